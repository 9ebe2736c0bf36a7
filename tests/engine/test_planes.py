"""Several planes: the stage, the margin, smooth phases, the focus and band limits."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from marks import slow
from phaseless import Solver, relative_error, solve
from phaseless._backends import select_kernels
from phaseless._base.ranks import Ranks
from phaseless._instruments.smooth_phase import SmoothPhase
from phaseless._instruments.stage import DISTANCES, SHIFTS
from phaseless._maps.base import Setting
from phaseless._maps.planes import PlaneMap
from phaseless._model.constraints import Constraints
from phaseless._model.geometry import Geometry
from phaseless._model.joint import Joint
from phaseless._model.problem import Problem
from phaseless.operators import CodedDiffraction, MultiPlane

Z = np.array([10.0, 25, 45, 70, 100])


def planes(side, distances=Z, pixel=1.0):
    return MultiPlane.angular_spectrum((side, side), distances, 0.5, pixel)


def bumps(rng, side, width):
    found = gaussian_filter(rng.standard_normal((side, side)), width, mode="wrap")
    return found / found.std()


def sample(rng, side):
    return (1 + 0.1 * bumps(rng, side, 1.5)) * np.exp(0.5j * bumps(rng, side, 1.5))


def light(x, distances=Z, shifts=None, pixel=1.0):
    spectra = planes(len(x), distances, pixel).transfer * np.fft.fft2(x)
    if shifts is not None:
        f = np.fft.fftfreq(len(x))
        spectra *= np.exp(-2j * np.pi * (shifts[:, :1, None] * f[:, None] + shifts[:, 1:, None] * f))
    return abs(np.fft.ifft2(spectra)) ** 2


def counts(rng, intensities):
    return rng.poisson(2000 * intensities) / 2000


def solved(A, y, **options):
    return solve(A, y, intensity=True, seed=0, threads=1, **options)


def error(x, truth):
    return relative_error(x, truth, axis=None)


def stage(rng, pixels, length):
    """The nearest plane is where it should be."""
    moves = rng.standard_normal((len(Z), 3)) * [pixels, pixels, length] * (Z[0] < Z)[:, None]
    return moves[:, :2], Z + moves[:, 2]


@pytest.mark.parametrize(
    ("shape", "backend"),
    [((12, 10), "auto"), ((7, 9), "auto"), ((15,), "auto"), ((4, 5, 3), "auto"), slow((12, 10), "numba")],
)
def test_gradients_match_finite_differences(shape, backend):
    rng = np.random.default_rng(0)
    A = MultiPlane.angular_spectrum(shape, [2, 5, 9], 0.5, 0.8)
    linear_map = PlaneMap(A, Setting(select_kernels(backend, 1), Ranks(), "complex", False))
    y = 1 + rng.random((1, linear_map.m))
    y[0, ::7] = np.nan
    problem = Problem.normalised(Geometry(linear_map, linear_map.n**0.5, Constraints()), y, 0, 1e-10)
    z = (1 + 0.3 * rng.standard_normal((1, 2 * linear_map.n)).view(complex)) / linear_map.n**0.5
    smooth = (SmoothPhase(problem),) if len(shape) == 2 else ()
    joint = Joint.of(problem, (SHIFTS, DISTANCES, *smooth), z, np.array([0.1]))
    point = joint.pack(z) + 0.01 * rng.standard_normal(joint.pack(z).shape)
    gradient = joint.objective(point).gradient
    bounds = np.cumsum([0, 2 * z.size, *(each.size for each in joint.steps)])
    for first, last in itertools.pairwise(bounds):
        step = np.zeros_like(point)
        step[0, first:last] = 1e-6 * rng.standard_normal(last - first)
        change = (joint.objective(point + step).value - joint.objective(point - step).value) / 2
        assert change[0] == pytest.approx(np.vdot(gradient, step), rel=1e-4)


def test_a_stage_that_is_off_is_fitted_predicts_and_pickles():
    rng = np.random.default_rng(0)
    x, (shifts, distances) = sample(rng, 32), stage(rng, 0.7, 2)
    A, clean = planes(32), light(x, distances, shifts)
    result = pickle.loads(data := pickle.dumps(solved(A, counts(rng, clean))))
    assert result.status == "fitted"
    assert error(result.x, x) < 0.03
    assert abs(result.model.shifts - shifts).max() < 0.05
    assert abs(result.model.distances - distances).max() < 0.2
    assert "a shift of each plane" in result.message
    assert abs(result.predict(A) - clean).std() < 0.02
    assert result.residual > 5 * result.misfit
    assert b"phaseless._" not in data
    with pytest.raises(ValueError, match="pass new=True"):
        result.predict(planes(32, Z[:3]))
    assert np.allclose(result.predict(planes(32, Z[:3]), new=True), result.predict(A)[:3])


@pytest.mark.parametrize("photons", [0, slow(2000)])
def test_an_exact_stage_is_left_alone(photons):
    rng = np.random.default_rng(1)
    x = sample(rng, 24)
    result = solved(planes(24), counts(rng, light(x)) if photons else light(x))
    assert result.status == ("fitted" if photons else "exact")
    assert (result.model.shifts, result.model.distances, result.model.gain) == (None, None, None)


@pytest.mark.slow
def test_masked_planes_lie_between_their_neighbours_and_init_brings_the_stage():
    rng, distances = np.random.default_rng(2), np.arange(10.0, 80, 10)
    shifts = np.outer(np.sqrt(distances) - 10**0.5, [0.3, -0.2])
    A, clean = planes(32, distances), light(sample(rng, 32), distances, shifts)
    y, solver = counts(rng, clean), Solver(A, intensity=True, mask=(distances != 40)[:, None, None], seed=0)
    result = solver.solve(y)
    assert abs(result.model.shifts - shifts).max() < 0.05
    assert np.corrcoef(result.predict(A)[3].ravel(), clean[3].ravel())[0, 1] > 0.99
    again = solver.solve(y, init=result)
    assert again.success
    assert again.iterations < result.iterations
    assert abs(again.model.shifts - shifts).max() < 0.05
    assert solver.solve(counts(rng, light(sample(rng, 32), distances))).model.shifts is None


@pytest.mark.slow
def test_shifts_beyond_the_width_of_the_fringes():
    rng = np.random.default_rng(3)
    x, (shifts, _) = sample(rng, 64), stage(rng, 3, 0)
    result = solved(planes(64), counts(rng, light(x, Z, shifts)))
    assert result.success
    assert error(result.x, x) < 0.03


@pytest.mark.parametrize(("shape", "method"), [slow((64,), "auto"), slow((16, 16), "saf-lbfgs")])
def test_shifts_on_request_of_any_transfer(shape, method):
    rng = np.random.default_rng(4)
    x = 1 + 0.2 * rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    transfer = np.exp(7j * rng.random((8, *shape)))
    shifts = 0.1 * rng.standard_normal(8) * (np.arange(8) > 0)
    moved = transfer * np.exp(
        -2j * np.pi * np.multiply.outer(shifts, np.fft.fftfreq(shape[-1]) * np.ones(shape))
    )
    y = abs(MultiPlane(moved).forward(x))
    result = solve(MultiPlane(transfer), y, method, init=np.ones(shape), fit="shifts", seed=0)
    assert np.allclose(result.model.shifts[:, -1], shifts, atol=1e-4)
    assert error(result.x, x) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("pixels", [0, 1])
def test_a_sample_that_extends_beyond_the_camera(pixels):
    rng, view, inside = np.random.default_rng(5), np.s_[20:60, 20:60], np.s_[5:-5, 5:-5]
    x, (shifts, _) = sample(rng, 80), stage(rng, pixels, 0)
    A, clean = planes(40), light(x, Z, shifts)[:, *view]
    y = counts(rng, clean)
    result = solved(A, y)
    assert result.status == "fitted"
    assert "beyond the camera" in result.message
    assert error(result.x[inside], x[view][inside]) < (0.12 if pixels else 0.03)
    assert abs(result.predict(A) - clean).std() < 0.025


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "radians", "side"), [(10, 2, 64), (11, 3, 64), (12, 2, 45)])
def test_a_smooth_phase_of_several_radians(seed, radians, side):
    rng, distances = np.random.default_rng(seed), [5, 15, 30, 50]
    x = np.exp(0.1 * bumps(rng, side, 3) + 1j * radians * bumps(rng, side, side / 12))
    result = solved(planes(side, distances), counts(rng, light(x, distances)))
    assert result.status == "fitted"
    assert error(result.x, x) < min(0.06, 3 * result.error)


@pytest.mark.slow
@pytest.mark.parametrize("charge", [0, -1, 2])
def test_a_hollow_beam_winds_the_right_way(charge):
    rng, (down, across) = np.random.default_rng(6), np.indices((48, 48)) - 24
    radius = np.hypot(down, across) / 8
    x = (
        3
        * radius**2
        * np.exp(-(radius**2) + 1j * charge * np.arctan2(down, across) + 0.3j * bumps(rng, 48, 3))
    )
    result = solved(planes(48), counts(rng, light(x)))
    assert result.status == "fitted"
    assert error(result.x, x) < 0.05


@pytest.mark.slow
def test_slanting_light_is_not_taken_for_drift():
    rng = np.random.default_rng(7)
    x = sample(rng, 48) * np.exp(2j * np.pi * 2 * np.arange(48) / 48)
    result = solved(planes(48), counts(rng, light(x)))
    assert result.success
    assert result.model.shifts is None
    assert error(result.x, x) < 0.03


@pytest.mark.slow
def test_wrong_vortices_are_no_success():
    rng = np.random.default_rng(0)
    x = bumps(rng, 48, 3) + 1j * bumps(rng, 48, 3)
    result = solved(planes(48), rng.poisson(1e5 * light(x)) / 1e5)
    assert not result.success or error(result.x, x) < 0.05


@pytest.mark.parametrize("depth", [0.6, slow(0.8j)])
def test_the_focus_on_request(depth):
    rng = np.random.default_rng(8)
    x = np.exp(-depth * (bumps(rng, 24, 2) > 0.7)) + 0j
    A, y = planes(24, Z - 10), light(x)
    result = solved(A, y, fit="focus", tol=1e-4)
    assert abs(result.model.distances - Z).max() < 0.3
    assert error(result.x, x) < 0.03
    assert np.allclose(result.predict(A), y, atol=0.01)


@pytest.mark.slow
def test_a_random_field_has_no_focus():
    x = np.random.default_rng(9).standard_normal((32, 64)).view(complex)
    result = solved(planes(32), light(x), fit="focus")
    assert "No plane is clearly the sharpest" in result.message
    assert error(result.x, x) < 1e-6


def test_a_band_limited_beam_has_fewer_unknowns():
    A = planes(32, [1, 3], pixel=0.11)
    x = np.fft.ifft2(np.fft.fft2(sample(np.random.default_rng(0), 32)) * (A.transfer[0] != 0))
    result = solved(A, y := abs(A.forward(x)) ** 2)
    assert result.status == "exact"
    assert error(result.x, x) < 1e-6
    assert "touches" not in result.message
    # One plane cannot tell the field there from its conjugate, however many pixels it has.
    assert solved(A, y, mask=np.array([True, False])[:, None, None], max_iter=20).status == "ambiguous"
    assert solved(MultiPlane(A.transfer[[0, 0]]), y[[0, 0]], max_iter=20).status == "ambiguous"


def test_what_cannot_be_fitted_is_refused():
    A, y = planes(16, [1, 5, 9]), np.ones((3, 16, 16))
    for operator, data, options, words in [
        (MultiPlane(A.transfer), y, {"fit": "distances"}, "angular_spectrum"),
        (MultiPlane(A.transfer), y, {"fit": "focus"}, "angular_spectrum"),
        (A, np.stack([y, y], -1), {"fit": "shifts"}, "one stack at a time"),
        (A, y, {"fit": "focus", "field": "real"}, "already says where"),
        (A, y, {"fit": "shifts", "prior": "tv"}, "only a background"),
        (CodedDiffraction(A.transfer), y, {"fit": "focus"}, "does not have"),
    ]:
        with pytest.raises(ValueError, match=words):
            solve(operator, data, **options)


@pytest.mark.slow
def test_holograms_of_a_cell(lab_data):
    with np.load(lab_data / "planes" / "planes.npz") as file:
        frames, distances = file["frames"], file["distances"]
    even, odd = (MultiPlane.angular_spectrum((192, 192), distances[k::2], 0.532, 0.64) for k in (0, 1))
    result = solved(even, frames[::2])
    assert result.status == "fitted"
    assert result.passes <= 250
    pairs = zip(result.predict(odd, new=True)[:, 32:160, 32:160], frames[1::2, 32:160, 32:160], strict=True)
    assert np.median([np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in pairs]) >= 0.93
    empty = abs(result.x)
    empty[40:160, 20:180] = np.nan
    assert np.nanstd(empty) / np.nanmean(empty) <= 0.08
