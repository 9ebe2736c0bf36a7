"""Factors moved by fractions of a pixel: the compiled pass and SciPy's, against NumPy and differences."""

import numpy as np
import pytest

from bench.problems import normal
from marks import INSTRUCTION_SETS
from phaseless import _backends
from phaseless._backends.frames import Camera, Operands, Optics, Schedule, pass_over_frames
from phaseless._backends.frames_scipy import scipy_pass
from phaseless._backends.protocol import VALUE, Kind, Pointwise

FRAMES, MODES = 6, 2


def expected_fields(optics, z):
    height, width = optics.frame_shape
    f, g = np.meshgrid(np.fft.fftfreq(height), np.fft.fftfreq(width), indexing="ij")
    fields = []
    for (r, c), (down, across) in zip(optics.corners, optics.shifts, strict=True):
        ramp = np.exp(-2j * np.pi * (f * down + g * across))
        probe = np.fft.ifft2(optics.factors[0] * ramp, norm="ortho")
        u = np.fft.fft2(probe * z[r : r + height, c : c + width], norm="ortho")
        if optics.transfer is None:
            fields.append(np.fft.fftshift(u, (1, 2)))
        else:
            fields.append(np.fft.ifft2(u * optics.transfer[0] / ramp, norm="ortho"))
    return np.array(fields)


# One thread, a frame to each thread, and all threads on each frame.
@pytest.mark.parametrize(("shape", "threads"), [((9, 10), 1), ((48, 50), 3), ((300, 240), 2)])
@pytest.mark.parametrize("near", [False, True])
@pytest.mark.parametrize("route", [*INSTRUCTION_SETS, "scipy"])
def test_fields_and_gradients(route, near, shape, threads):
    rng = np.random.default_rng(3)
    frames = FRAMES if shape[0] < 100 else 2
    extent = (shape[0] + 5, shape[1] + 5)
    z, factors = normal(rng, extent), normal(rng, (1, MODES, *shape))
    corners, shifts = rng.integers(6, size=(frames, 2)), rng.uniform(-1, 1, (frames, 2))
    transfer = normal(rng, (1, 1, *shape)) if near else None
    optics = Optics(extent, shape, shape, corners, factors, transfer, near, not near, shifts)
    y, loss = rng.uniform(0.5, 2, (1, frames, *shape)), Pointwise.of(Kind.AMPLITUDE)
    camera = Camera(loss.kind, loss.parameters, y, gain=rng.uniform(1, 2, frames))

    def run(optics, operands, camera=None):
        if route == "scipy":
            return scipy_pass(
                _backends.select_kernels("auto", 1),
                optics,
                Schedule.at_once(np.arange(frames)),
                operands,
                camera,
            )
        kernels = _backends.core.NativeKernels(route, threads, False)
        return pass_over_frames(kernels, optics, Schedule.at_once(np.arange(frames)), operands, camera)

    fields = np.empty((1, frames, MODES, *shape), complex)
    run(optics, Operands(z[None], fields=fields))
    np.testing.assert_allclose(fields[0], expected_fields(optics, z), atol=1e-11)

    gradients = np.zeros_like(z), np.zeros_like(factors), np.zeros_like(shifts)
    wanted = Operands(z[None], None, gradients[0][None], factor_gradient=gradients[1], scale=0.5)
    run(optics, wanted._replace(shift_gradient=gradients[2]), camera)
    for number, gradient in enumerate(gradients):
        direction = 1e-6 * normal(rng, gradient.shape, "complex" if number < 2 else "real")

        def value(sign, number=number, direction=direction):
            point = [
                each + sign * direction if i == number else each
                for i, each in enumerate((z, factors, shifts))
            ]
            moved = optics._replace(factors=point[1], shifts=point[2])
            return run(moved, Operands(point[0][None]), camera)[0, VALUE]

        assert 2 * np.vdot(gradient, direction).real == pytest.approx((value(1) - value(-1)) / 2, rel=1e-4)
