"""The built-in operators against their formulas."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import fft

from bench.problems import normal
from phaseless import Objective
from phaseless.operators import CodedDiffraction, MultiPlane, OversampledFourier, Ptychography, check_adjoint

SHAPES = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)
ORTHO = {"norm": "ortho"}


def agree(operator, x, expected):
    """In forward and adjoint, and as the solver applies it."""
    np.testing.assert_allclose(operator.forward(x), expected, atol=1e-12)
    assert check_adjoint(operator) < 1e-12
    matrix = np.array([operator.forward(unit.reshape(x.shape)).ravel() for unit in np.eye(x.size)]).T
    y, v = abs(operator.forward(x**2)), x.conj() + 1
    free, dense = Objective(operator, y), Objective(matrix, y.ravel())
    assert free(x)[0] == pytest.approx(dense(x.ravel())[0])
    np.testing.assert_allclose(free(x)[1].ravel(), dense(x.ravel())[1], atol=1e-10)
    np.testing.assert_allclose(free.hessp(x, v).ravel(), dense.hessp(x.ravel(), v.ravel()), atol=1e-8)


@given(shape=SHAPES, count=st.integers(1, 3))
def test_coded_diffraction_and_multi_plane(shape, count):
    x, *stack = normal(np.random.default_rng(0), (count + 1, *shape))
    agree(CodedDiffraction(stack), x, [fft.fftn(mask * x, **ORTHO) for mask in stack])
    agree(MultiPlane(stack), x, [fft.ifftn(transfer * fft.fftn(x)) for transfer in stack])


@given(shape=SHAPES, padding=st.integers(0, 3))
def test_oversampled_fourier(shape, padding):
    x = normal(np.random.default_rng(0), shape)
    expected = fft.fftn(np.pad(x, (0, padding)), **ORTHO)
    agree(OversampledFourier(shape, expected.shape), x, expected)


@pytest.mark.parametrize("near", [False, True])
def test_ptychography(near):
    rng = np.random.default_rng(0)
    x, (probe, transfer), positions = normal(rng, (7, 9)), normal(rng, (2, 3, 4)), [(0, 0), (4, 5), (1, 2)]
    far = np.array([fft.fft2(probe * x[r : r + 3, c : c + 4], **ORTHO) for r, c in positions])
    operator = Ptychography(probe, positions, x.shape, transfer if near else None)
    agree(operator, x, fft.ifft2(transfer * far, **ORTHO) if near else far)


def test_a_tilted_plane_wave_gains_the_phase_of_its_axial_frequency():
    wave = np.exp(2j * np.pi * 3 * np.arange(16) / 16) * np.ones((8, 1))
    operator = MultiPlane.angular_spectrum((8, 16), [0, 7.0], wavelength=0.5, pixel_size=0.4)
    axial = np.sqrt(0.5**-2 - (3 / 16 / 0.4) ** 2)
    np.testing.assert_allclose(
        operator.forward(wave), [wave, wave * np.exp(2j * np.pi * axial * 7)], atol=1e-12
    )


def test_the_pupil_ends_at_the_numerical_aperture():
    masks = CodedDiffraction.defocus((64, 64), [0.3], 0.52, 0.13, 0.85).masks
    assert np.count_nonzero(masks) == 577


@given(shape=SHAPES)
def test_centered_frames_are_shifted_as_by_fftshift(shape):
    x, *masks = normal(np.random.default_rng(0), (3, *shape))
    shifted = [fft.fftshift(fft.fftn(mask * x, **ORTHO)) for mask in masks]
    agree(CodedDiffraction(masks, centered=True), x, shifted)
    padded = fft.fftshift(fft.fftn(np.pad(x, (0, 1)), **ORTHO))
    agree(OversampledFourier(shape, padded.shape, centered=True), x, padded)


@pytest.mark.parametrize("frame", [(3, 4), (7, 5)])
def test_centered_ptychography(frame):
    rng = np.random.default_rng(0)
    x, arguments = normal(rng, (8, 7)), (normal(rng, frame), [(0, 0), (1, 2)], (8, 7))
    shifted = fft.fftshift(Ptychography(*arguments).forward(x), (1, 2))
    agree(Ptychography(*arguments, centered=True), x, shifted)


def test_a_centered_microscope_has_its_focus_in_the_middle():
    microscope = CodedDiffraction.defocus((45, 32), [0], 0.52, 0.13, 0.85, centered=True)
    image = abs(microscope.forward(np.ones((45, 32)))[0])
    assert image[22, 16] == image.max()


@pytest.mark.parametrize(
    ("distances", "wavelength", "pixel_size", "aperture", "words"),
    [
        ([0, 1], 520, 0.13, 0.85, "only 1 of the 4096"),
        ([0, 1], 0.52, 0.13, 0.1, "only 9 of the 4096"),
        ([0, 1], 0.52, 1.3e-7, None, "only 1 of the 4096"),
        ([0, 1], 0.52, 6.5, 0.85, "needs at most 0.306"),
        ([-300, 300], 0.52, 0.13, 0.85, "aliased to noise"),
        ([0, 2000], 0.52e-6, 2e-6, None, "aliased to noise"),
        ([-0.003, 0.003], 0.52, 0.13, 0.85, "look alike"),
        ([0.01, 0.02], 0.52, 2, None, "look alike"),
    ],
)
def test_optics_that_cannot_be_meant(distances, wavelength, pixel_size, aperture, words):
    optics = (64, 64), distances, wavelength, pixel_size
    with pytest.warns(UserWarning, match=words) as caught:
        CodedDiffraction.defocus(*optics, aperture) if aperture else MultiPlane.angular_spectrum(*optics)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3])
def test_sound_optics_pass_in_any_unit(unit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        CodedDiffraction.defocus((32, 32), np.array([-3.6, 3.6]) * unit, 0.52 * unit, 0.13 * unit, 0.85)
        CodedDiffraction.defocus((32, 32), [0], 0.5 * unit, 0.25 * unit, 1.0, index=1.33)
        MultiPlane.angular_spectrum((128, 96), np.array([2e3, 5e3]) * unit, 0.5 * unit, 2 * unit)
        MultiPlane.angular_spectrum((64,), np.array([0, 1]) * unit, 0.5 * unit, 0.1 * unit)
    assert not caught


def test_single_precision_stays_single():
    operator = CodedDiffraction(np.ones((2, 4), "c8"))
    assert operator.forward(np.ones(4)).dtype == operator.adjoint(np.ones((2, 4))).dtype == "c8"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: CodedDiffraction(np.ones(4)), "masks has shape"),
        (lambda: MultiPlane([[1, np.nan]]), r"transfer\[0, 1\] is nan"),
        (lambda: CodedDiffraction(np.ones((2, 4))).forward(np.ones(5)), r"x has shape \(5,\)"),
        (lambda: OversampledFourier((4, 4), (8, 3)), "output_shape"),
        (lambda: Ptychography(np.ones((3, 3)), [(0, 0), (0, 6)], (8, 8)), r"positions\[1\] is \[0, 6\]"),
        (lambda: Ptychography(np.ones((3, 3)), [(0, 0)], (8, 8), np.ones((3, 3)), centered=True), "centered"),
        (lambda: CodedDiffraction.defocus((8, 8), [0], 0.5, 0.1, 1.4), "numerical_aperture is 1.4"),
        (lambda: MultiPlane.angular_spectrum((4, 4), [1], wavelength=0, pixel_size=1), "wavelength"),
        (
            lambda: Objective(CodedDiffraction(np.ones((2, 4, 4))), np.ones((4, 4))),
            r"output has shape \(2, 4, 4\)",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()
