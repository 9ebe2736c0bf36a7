"""A compact object from one far-field pattern, and its command."""

from types import SimpleNamespace

import numpy as np
import pytest

import phaseless
from bench.pattern import simulate, solve
from phaseless._backends import select_kernels
from phaseless._base.alignment import aligned, centred
from phaseless._cli import main
from phaseless._model.pattern import Pattern, Support
from phaseless._strategies import shrinkwrap
from phaseless._verdict.compact import most_hidden
from phaseless.operators import OversampledFourier


def pattern_of(y):
    owner = SimpleNamespace(kernels=select_kernels(), passes=0, complex_signal=True)
    return Pattern(owner, y.astype(np.float32), np.zeros(y.ndim), False, True)


def flake(**flaws):
    return simulate("even", 1, 32, 12, 1e3, **flaws)


@pytest.mark.parametrize("shape", [(12, 10), (14, 11), (9, 12, 10), (8, 7, 11)])
def test_the_steps_are_those_of_numpy(shape, monkeypatch):
    rng, inside = np.random.default_rng(0), np.zeros(shape, bool)
    inside[(slice(2, 6),) * len(shape)] = rng.random((4,) * len(shape)) < 0.7
    x, y = inside * (rng.random(shape) + 1j * rng.random(shape)), rng.random(shape)
    y[1, 2] = np.nan
    pattern, support = pattern_of(y), Support.around(inside)

    def projected(v):
        u = np.fft.fftn(v, norm="ortho")
        return np.fft.ifftn(np.where(np.isnan(y), u, y * u / abs(u)), norm="ortho")

    found, reduced = pattern.settled(x[support.box], support, 2, 0), inside * projected(x)
    np.testing.assert_allclose(found.whole, reduced, atol=1e-3)
    np.testing.assert_allclose(found.unconfined, projected(reduced)[support.surroundings], atol=1e-3)
    assert found.residual == pytest.approx(pattern.misfit(reduced, 0), rel=1e-3)

    monkeypatch.setattr(shrinkwrap, "_STEPS", 2)
    start = shrinkwrap.Start(pattern, support, x[support.box])
    start._stirred(planes := start._planes(), support, False)
    for _ in range(2):
        x = np.where(inside, projected(x), 0.97 * (x - 0.9 * projected(x)))
    np.testing.assert_allclose(pattern.field(0).read(planes, (slice(None),) * len(shape)), x, atol=2e-3)


def test_speckles_beyond_the_reach_of_a_support_count_for_more_than_noise():
    counts, x = simulate("curved", 3, 48, 20, 100)
    pattern = pattern_of(np.fft.ifftshift(counts) ** 0.5)
    x = np.where(abs(x) > 1e-3, x, 0) * (pattern.power**0.5 / np.linalg.norm(x))
    spot = np.fft.ifft2(pattern.y, norm="ortho")
    spot *= np.fft.ifftshift(np.hypot(*np.indices(x.shape) - 24) < 3)
    for each, least, most in ((x, 1, 1.01), (spot, 2, 5)):
        misfit = pattern.misfit(each, 0)
        assert least <= pattern.unexplained(each, misfit) / misfit <= most


@pytest.mark.parametrize(("dimensions", "radius"), [(2, 1.2), (2, 4), (3, 5.5)])
def test_what_a_beamstop_hides_is_the_largest_singular_value(dimensions, radius):
    places = np.moveaxis(np.indices((16,) * dimensions), 0, -1)
    outline, missing = (places < 5).all(axis=-1), np.linalg.norm(places - 7, axis=-1) < radius
    matrix = np.exp(-2j * np.pi * places[missing] @ places[outline].T / 16) / outline.size**0.5
    assert most_hidden(outline, missing) == pytest.approx(np.linalg.norm(matrix, 2) ** 2, abs=0.003)


def test_an_object_across_the_edge_is_put_in_the_middle():
    x = np.pad(np.ones((3, 5)), [(7, 6), (6, 5)])
    np.testing.assert_array_equal(centred(np.roll(x, (8, -7), (0, 1))), x)


def test_alignment_undoes_a_shift_a_phase_and_the_mirror():
    x = simulate("textured", 0, 32, 12, 1)[1]
    twin = np.fft.ifft2(np.fft.fft2(x).conj() * np.exp(2j * np.pi * (3.3 * np.fft.fftfreq(32) + 0.2)))
    moved, distance = aligned(twin, x)
    assert distance < 0.02
    assert np.linalg.norm(moved - x) < 0.02 * np.linalg.norm(x)


def test_the_support_is_found_behind_a_beamstop_and_off_centre():
    counts, x = flake(beamstop=1.2, off=(0.7, 0))
    result = solve(counts)
    assert result.status == "fitted"
    assert aligned(result.x, x)[1] < min(0.1, 2 * result.error)
    assert result.model.support.sum() == pytest.approx(np.sum(abs(x) > 0.5), rel=0.2)
    assert result.model.center == pytest.approx((0.7, 0), abs=0.2)
    assert result.model.prtf[1, 0] > 0.95
    assert result.model.blur is None
    assert result.residual == pytest.approx(result.misfit, rel=1e-3)


def test_a_tolerance_that_any_x_meets_does_not_stall_the_search():
    assert solve(flake()[0], tol=2, max_iter=3, max_seconds=30).iterations == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dimensions", "side"), [("phase", 2, 48), ("dots", 2, 40), ("textured", 3, 20)]
)
def test_other_objects(kind, dimensions, side):
    counts, x = simulate(kind, 0, side, side // 3, 1e4, dimensions=dimensions)
    result = solve(counts)
    assert result.success
    assert aligned(result.x, x)[1] < 0.1


@pytest.mark.slow
def test_a_blur_is_fitted_and_predicted():
    counts, x = simulate("dots", 1, 48, 20, 1e4, blur=0.5)
    result = solve(counts)
    assert result.success
    assert aligned(result.x, x)[1] < 0.1
    assert result.model.blur == pytest.approx(0.5, abs=0.1)
    predicted = result.predict(OversampledFourier(counts.shape, counts.shape, centered=True)).clip(0)
    misfit = np.linalg.norm(predicted**0.5 - counts**0.5) / counts.sum() ** 0.5
    assert result.misfit == pytest.approx(misfit, rel=0.01)
    assert result.misfit < result.residual / 2
    assert solve(counts, fit=(), max_iter=40).model.blur is None


@pytest.mark.slow
def test_a_real_object_in_a_smaller_input_and_from_an_earlier_result():
    counts, x = flake()
    A, y = OversampledFourier((16, 16), (32, 32)), np.fft.ifftshift(counts) ** 0.5
    first = phaseless.solve(A, y, prior="compact", constraint="nonnegative", seed=0)
    for result in (first, phaseless.solve(A, y, prior="compact", init=first, seed=1)):
        assert result.success
        assert aligned(np.pad(result.x, 8) + 0j, x)[1] < 0.1
    assert first.x.min() == 0
    cut = phaseless.solve(OversampledFourier((6, 6), (32, 32)), y, prior="compact", seed=0)
    assert not cut.success
    assert "does not fit into" in cut.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "beamstop", "words"),
    [
        (("even", 4, 24, 19, 1e4), 0, "undersampled"),
        (("even", 4, 40, 14, 1e4), 5.5, "centre is missing"),
        (("even", 4, 40, 14, 50), 3.1, "could hide in the missing pixels"),
        (("soft", 6, 32, 12, 2), 0, "uncertain by"),
    ],
)
def test_a_spoilt_pattern_is_no_success(case, beamstop, words):
    result = solve(simulate(*case, beamstop=beamstop)[0])
    assert not result.success
    assert words in result.message


@pytest.mark.slow
def test_a_pattern_without_fringes_is_no_success():
    """It is that of a wide beam with a curved phase, and of its focus too."""
    squares = np.sum((np.indices((32, 32)) - 16) ** 2, axis=0) / 40
    light = abs(np.fft.fftshift(np.fft.fft2(np.exp((3j - 3) * squares)))) ** 2
    result = solve(np.random.default_rng(0).poisson(100 * light).astype(float))
    assert not result.success
    assert "no clear fringes" in result.message


@pytest.mark.slow
def test_noise_and_a_pattern_in_the_corners_are_no_success():
    assert not solve(np.random.default_rng(0).exponential(size=(16, 16))).success
    assert "centered=False" in solve(np.fft.ifftshift(flake()[0])).message


@pytest.mark.parametrize("max_iter", [0, 3])
def test_a_limit_ends_the_search(max_iter):
    result = solve(flake()[0], max_iter=max_iter)
    assert (result.status, result.iterations) == ("limit", max_iter)


def test_bad_input_is_refused():
    y = np.ones((16, 16))
    for call, words in [
        (lambda: phaseless.solve(OversampledFourier(8, 16), y[0], prior="compact"), "two or three"),
        (lambda: phaseless.solve(y, y[0], prior="compact"), "OversampledFourier"),
        (lambda: solve(y, constraint=y > 0), "finds its support"),
        (lambda: solve(y, fit=["background"]), "does not go with"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_rrr_stops_where_the_projection_has_led_it_to_a_noisy_solution():
    rng, x, A = np.random.default_rng(0), np.zeros((16, 16)), OversampledFourier((16, 16), (16, 16))
    x.flat[rng.choice(256, 10, replace=False)] = 1 + rng.random(10)
    y = abs(A.forward(x)) * (1 + 0.03 * rng.standard_normal(x.shape))

    def ten_atoms(v):
        return np.where(v >= np.sort(v, None)[-10], v, 0)

    result = phaseless.solve(A, y, "rrr", constraint=ten_atoms, field="real", seed=0)
    assert result.iterations < 800
    assert aligned(result.x + 0j, x + 0j)[1] < 0.05


@pytest.mark.slow
def test_rrr_does_not_stop_on_its_slow_way_to_an_exact_solution():
    x, A = (
        np.pad(np.random.default_rng(4).random((6, 7)), [(0, 10), (0, 9)]),
        OversampledFourier((16, 16), (16, 16)),
    )
    inside = np.pad(np.ones((7, 8)), [(0, 9), (0, 8)])
    result = phaseless.solve(
        A, abs(A.forward(x)), "rrr", constraint=lambda v: v.clip(0) * inside, field="real", seed=4
    )
    assert result.residual < 1e-9


def test_the_command_advises_a_flag_that_it_has(tmp_path, capsys):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).exponential(100, (16, 16)))
    flags = ["--nonnegative", "--max-iter", "1", "--seed", "0", "--threads", "1", "-o"]
    assert main(["pattern", str(tmp_path / "noise.npy"), *flags, str(tmp_path / "out.npz")]) == 1
    assert "If x may be complex, leave out --nonnegative." in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
def test_the_command(tmp_path):
    counts, x = flake()
    counts[16, 16] = 0
    np.save(tmp_path / "frame.npy", counts.astype(np.uint32))
    flags = ["--beamstop", "0.5", "--seed", "0", "--threads", "1", "--plot", "-o"]
    assert main(["pattern", str(tmp_path / "frame.npy"), *flags, str(tmp_path / "out.npz")]) == 0
    with np.load(tmp_path / "out.npz") as found:
        assert aligned(found["x"], x)[1] < 0.1
        assert (found["model_support"] == (found["x"] != 0)).all()
    assert (tmp_path / "out.png").exists()


@pytest.mark.slow
def test_a_real_pattern(lab_data):
    frame = np.load(lab_data / "pattern" / "pattern.npz")["frame"]
    result = solve(frame, mask=np.hypot(*np.indices(frame.shape) - 128) > 1.5)
    assert result.success
    assert result.misfit <= 0.18
    assert result.model.support.sum() == pytest.approx(2300, rel=0.2)
