"""The compiled pass over frames, on every instruction set, against NumPy's FFT and finite differences."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
from bench.problems import normal
from marks import INSTRUCTION_SETS
from phaseless import _backends
from phaseless._backends.frames import compiled_pass, has_fast_transform
from phaseless._backends.optics import Camera, Operands, Optics, Schedule
from phaseless._backends.protocol import MISFIT, VALUE, Kind, Pointwise

SIDES = [side for side in range(1, 41) if has_fast_transform((max(side, 2), 2))]
PRECISIONS = ["c8", "c16"]


@pytest.fixture(scope="module", params=INSTRUCTION_SETS)
def run(request):
    def call(optics, operands, camera=None, threads=3, schedule=None):
        kernels = _backends.core.NativeKernels(request.param, threads, False)
        chosen = schedule or Schedule.at_once(np.arange(len(optics.corners)))
        return compiled_pass(kernels, optics, chosen, operands, camera)

    return call


def agree(found, expected, dtype):
    tolerance = 1e-4 if np.finfo(dtype).bits == 32 else 1e-11
    assert np.linalg.norm(np.ravel(found) - np.ravel(expected)) <= tolerance * np.linalg.norm(expected)


def windows(optics):
    height, width = optics.window_shape
    return [np.s_[r : r + height, c : c + width] for r, c in optics.corners]


def forward(optics, z):
    """(frames, modes, *frame) for one signal."""
    waves = np.array([z[window] for window in windows(optics)], complex)[:, None]
    waves = waves * (1 if optics.factors is None else optics.factors)
    if optics.transfer is not None:
        waves = np.fft.fft2(waves, optics.frame_shape, norm="ortho") * optics.transfer
    u = (np.fft.ifft2 if optics.inverse else np.fft.fft2)(waves, optics.frame_shape, norm="ortho")
    return np.fft.fftshift(u, (-2, -1)) if optics.centered else u


def adjoint(optics, u):
    u = np.fft.ifftshift(u, (-2, -1)) if optics.centered else u
    waves = (np.fft.fft2 if optics.inverse else np.fft.ifft2)(u.astype(complex), norm="ortho")
    if optics.transfer is not None:
        waves = np.fft.ifft2(waves * optics.transfer.conj(), norm="ortho")
    waves = waves[..., : optics.window_shape[0], : optics.window_shape[1]]
    waves = waves * (1 if optics.factors is None else optics.factors.conj())
    total = np.zeros(optics.signal_shape, complex)
    for window, modes in zip(windows(optics), waves, strict=True):
        total[window] += modes.sum(axis=0)
    return total


@dataclass
class Case:
    optics: Optics
    z: np.ndarray
    v: np.ndarray
    y: np.ndarray
    rng: np.random.Generator

    @classmethod
    def draw(cls, dtype, frame=(12, 10), frames=4, modes=1, padding=0, near=False, shared=True, **flags):
        rng = np.random.default_rng([*frame, frames])
        window = tuple(max(1, side - padding) for side in frame)
        signal = (window[0] + 5, window[1] + 3)
        factors = (normal(rng, (1 if shared else frames, modes, *window)) / modes**0.5).astype(dtype)
        transfer = normal(rng, (1, 1, *frame)).astype(dtype) if near else None
        optics = Optics(
            signal, window, frame, rng.integers((6, 4), size=(frames, 2)), factors, transfer, **flags
        )
        z, v = normal(rng, (2, 1, *signal)).astype(dtype)
        y = abs(normal(rng, (1, frames, *frame))).astype(z.real.dtype)
        y.reshape(-1)[2::7] = np.nan
        return cls(optics, z, v, y, rng)

    def camera(self, kind=Kind.SMOOTHED_AMPLITUDE, **more):
        return Camera(*Pointwise.of(kind, *reference.LOSSES[kind][1]), self.y)._replace(**more)

    def reals(self, *shape):
        return self.rng.uniform(0.5, 2, shape).astype(self.y.dtype)

    def expected(self, kind, z, v=None, weights=None, frames=slice(None)):
        """(sums, gradient, product) for one mode."""
        optics = self.optics._replace(corners=self.optics.corners[frames])
        u = [None if each is None else forward(optics, each[0]).ravel() for each in (z, v)]
        sums, *psi = reference.pointwise(
            kind, reference.LOSSES[kind][1], self.y[0, frames].ravel(), weights, *u
        )
        shape = (-1, 1, *optics.frame_shape)
        return sums, *(None if each is None else adjoint(optics, each.reshape(shape))[None] for each in psi)


def check_transforms(run, case):
    dtype, expected = case.z.dtype, forward(case.optics, case.z[0])
    u, back = np.empty(expected.shape, dtype), np.zeros_like(case.z)
    run(case.optics, Operands(case.z, fields=u))
    agree(u, expected, dtype)
    u = normal(case.rng, u.shape).astype(dtype)
    run(case.optics, Operands(target=back, fields=u))
    agree(back, adjoint(case.optics, u), dtype)


def check_evaluation(run, case, kind=Kind.SMOOTHED_AMPLITUDE, weights=None):
    camera, v = case.camera(kind, weights=weights), case.v if kind in reference.CURVED else None
    gradient, product = np.zeros_like(case.z), None if v is None else np.zeros_like(v)
    sums = run(case.optics, Operands(case.z, v, gradient, product, scale=0.25), camera)
    expected = case.expected(kind, case.z, v, None if weights is None else weights.ravel())
    agree(sums, expected[0], case.z.dtype)
    agree(4 * gradient, expected[1], case.z.dtype)
    if v is not None:
        agree(4 * product, expected[2], case.z.dtype)
    agree(run(case.optics, Operands(case.z), camera), sums, case.z.dtype)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_every_length_along_either_axis(run, dtype):
    for side in [*SIDES, 64, 75, 81, 96, 125, 128, 256, 360, 512, 1000, 1024, 2048]:
        for frame in ((side, 3), (2, side)):
            check_transforms(run, Case.draw(dtype, frame, frames=1))


@given(
    dtype=st.sampled_from(PRECISIONS),
    frame=st.tuples(st.sampled_from(SIDES), st.sampled_from(SIDES)),
    frames=st.integers(1, 5),
    modes=st.integers(1, 3),
    padding=st.integers(0, 20),
    near=st.booleans(),
    shared=st.booleans(),
    inverse=st.booleans(),
    centered=st.booleans(),
)
@settings(max_examples=60)
def test_any_optics(run, dtype, frame, frames, modes, padding, near, shared, inverse, centered):
    case = Case.draw(dtype, frame, frames, modes, padding, near, shared, inverse=inverse, centered=centered)
    check_transforms(run, case)
    if modes == 1:
        check_evaluation(run, case, Kind.INTENSITY)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("kind", Kind)
def test_every_loss(run, dtype, kind):
    case = Case.draw(dtype)
    check_evaluation(run, case, kind, case.reals(*case.y.shape))


# Threads take whole frames if there are many, and share them if there are few.
THREADED = [((30, 36), 50), ((90, 150), 4)]


@pytest.mark.parametrize(("frame", "frames"), THREADED)
@pytest.mark.parametrize("near", [False, True])
def test_threads_agree_with_numpy_and_repeat_their_bits(run, frame, frames, near):
    case = Case.draw("c8", frame, frames, padding=0 if near else 11, near=near)
    check_transforms(run, case)
    check_evaluation(run, case, Kind.INTENSITY)
    gradients = np.zeros((4, *case.z.shape), "c8")
    sums = [run(case.optics, Operands(case.z, target=each), case.camera()) for each in gradients]
    assert (gradients == gradients[0]).all()
    assert (np.array(sums) == sums[0]).all()


@pytest.mark.parametrize(
    ("frame", "frames", "block"),
    [((6, 9), 7, 1), ((30, 36), 50, 16), ((90, 150), 4, 1), ((90, 150), 5, 2), ((240, 288), 2, 1)],
)
@pytest.mark.parametrize(("real", "moving"), [(False, False), (True, True)])
def test_a_sweep_updates_after_each_block(run, frame, frames, block, real, moving):
    case = Case.draw("c16", frame, frames)
    case.optics.corners[...] *= moving
    part = np.real if real else np.asarray
    z, v = (part(each).astype(complex) for each in (case.z, case.v))
    order, boost = case.rng.permutation(frames), case.reals(*case.z.shape)
    expected, misfit = [z.copy(), v.copy()], 0
    for first in range(0, frames, block):
        sums, *changes = case.expected(Kind.POISSON, *expected, frames=order[first : first + block])
        expected = [old - 0.01 * boost * part(change) for old, change in zip(expected, changes, strict=True)]
        misfit += sums[MISFIT]
    update = Operands(z, v, z, v, scale=-0.01, boost=boost, real_signal=real)
    schedule = Schedule(order, np.array([*range(0, frames, block), frames]))
    sums = run(case.optics, update, case.camera(Kind.POISSON), schedule=schedule)
    assert sums[0, MISFIT] == pytest.approx(misfit)
    agree([z, v], expected, "c16")


@pytest.mark.parametrize(("frame", "frames"), [((5, 9), 3), *THREADED])
@pytest.mark.parametrize(("near", "shared"), [(False, True), (True, False)])
def test_modes_and_detector_against_finite_differences(run, frame, frames, near, shared):
    case = Case.draw("c16", frame, frames, modes=2, near=near, shared=shared)
    point = [case.z, case.optics.factors, case.reals(frames), case.reals(frames), case.reals(1, 1, *frame)]

    def terms(z, factors, gain, by_frame, by_pixel):
        power = (abs(forward(case.optics._replace(factors=factors), z[0])) ** 2).sum(axis=1)
        predicted = gain[:, None, None] * power + by_frame[:, None, None] + by_pixel[0]
        return np.nan_to_num((np.sqrt(predicted) - case.y[0]) ** 2)

    def derivatives(z):
        gradient, product, by_factors = np.zeros_like(z), np.zeros_like(z), np.zeros_like(point[1])
        by_frame, by_pixel = np.zeros((3, frames)), np.zeros((3, *frame))
        camera = Camera(*case.camera(Kind.AMPLITUDE)[:7], *point[2:], by_frame, by_pixel)
        sums = run(case.optics, Operands(z, case.v, gradient, product, factor_gradient=by_factors), camera)
        return sums[0], product, [gradient, by_factors, *by_frame[:2], by_pixel[1]], by_frame, by_pixel

    sums, product, gradients, by_frame, by_pixel = derivatives(case.z)
    squares, h = terms(*point), 1e-5
    assert sums[VALUE] == pytest.approx(squares.sum() / 2)
    agree(by_frame[2], squares.sum(axis=(1, 2)), "c16")
    agree(by_pixel[2], squares.sum(axis=0), "c16")
    assert by_pixel[0].sum() == pytest.approx(by_frame[0].sum())
    for i, gradient in enumerate(gradients):
        d = normal(case.rng, point[i].shape, "complex" if i < 2 else "real")
        ahead, behind = (terms(*point[:i], point[i] + s * d, *point[i + 1 :]) for s in (h, -h))
        assert np.vdot(gradient, d).real == pytest.approx((ahead - behind).sum() / (4 * h), rel=1e-6)
    ahead, behind = (derivatives(case.z + s * case.v)[2][0] for s in (h, -h))
    np.testing.assert_allclose(product, (ahead - behind) / (2 * h), atol=1e-6 * abs(product).max())


@pytest.mark.parametrize("stored", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_data_and_real_factors_are_read_as_stored(run, dtype, stored):
    case = Case.draw(dtype, (9, 45), 3)
    counts = case.rng.integers(-5, 100, case.y.shape)
    counts = (abs(counts) if stored[0] == "u" else counts).astype(stored)
    good = case.rng.random((1, 1, 9, 45)) < 0.8
    case.y = np.where(good, 0.3 * np.sqrt(np.maximum(counts.astype(float), 0)), np.nan)
    for arrange in (np.asarray, np.asfortranarray, lambda a: a[..., ::-1].copy()[..., ::-1]):
        case.optics = case.optics._replace(factors=arrange(counts[:, :1]))
        camera = case.camera(y=arrange(counts), good=arrange(good), units=np.array([0.3]), intensities=True)
        gradient = np.zeros_like(case.z)
        sums = run(case.optics, Operands(case.z, target=gradient), camera)
        expected = case.expected(Kind.SMOOTHED_AMPLITUDE, case.z)
        agree(sums, expected[0], dtype)
        agree(gradient, expected[1], dtype)


def _read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("part", "member", "value"),
    [
        ("optics", "frame_shape", (12, 14)),
        ("optics", "frame_shape", (0, 10)),
        ("optics", "window_shape", (15, 10)),
        ("optics", "signal_shape", (2**40, 2**40)),
        ("optics", "corners", np.full((4, 2), 6)),
        ("optics", "corners", np.full((4, 2), -1)),
        ("optics", "corners", np.zeros((4, 2), "i4")),
        ("optics", "corners", None),
        ("optics", "factors", np.ones((2, 1, 12, 10), "c8")),
        ("optics", "factors", np.ones((1, 0, 12, 10), "c8")),
        ("optics", "factors", np.ones((1, 1, 12, 1), "c8")),
        ("optics", "factors", np.ones((1, 1, 12, 10), "c16")),
        ("optics", "factors", np.ones((1, 1, 12, 10), "c8", order="F")),
        ("optics", "transfer", np.ones((12, 10), "c8")),
        ("schedule", "order", np.array([0, 1, 2, 4])),
        ("schedule", "bounds", np.array([0, 5])),
        ("schedule", "bounds", np.array([0, 6, 4])),
        ("schedule", "bounds", np.array([], "i8")),
        ("operands", "source", np.ones((1, 17, 12), "c8")),
        ("operands", "source", None),
        ("operands", "tangent", np.ones((1, 17, 13), "c8")),
        ("operands", "target", np.ones((1, 17, 13), "c16")),
        ("operands", "target", _read_only(np.ones((1, 17, 13), "c8"))),
        ("operands", "fields", np.ones((4, 12, 10), "c8")),
        ("operands", "factor_gradient", np.ones((4, 12, 10), "c8")),
        ("operands", "boost", [1.0]),
        ("camera", "loss", 99),
        ("camera", "y", np.ones((1, 3, 12, 10))),
        ("camera", "y", np.ones((1, 4, 12, 10), ">u2")),
        ("camera", "y", np.ones((1, 4, 12, 10), "c8")),
        ("camera", "y", np.ones((1, 4, 12, 10), "f2")),
        ("camera", "y", np.ones(961, "u1")[1:].view("u2").reshape(1, 4, 12, 10)),
        ("camera", "units", np.ones(2)),
        ("camera", "gain", np.ones(3, "f4")),
        ("camera", "frame_tallies", np.ones((3, 4))),
    ],
)
def test_bad_arguments_are_refused(run, part, member, value):
    case = Case.draw("c8")
    arguments = {
        "optics": case.optics,
        "operands": Operands(case.z, target=case.v),
        "camera": case.camera(),
        "schedule": Schedule.at_once(np.arange(4)),
    }
    arguments[part] = arguments[part]._replace(**{member: value})
    with pytest.raises((TypeError, ValueError)):
        run(**arguments)
