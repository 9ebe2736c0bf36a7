"""The compiled pass over frames against the one on SciPy, and data as stored against amplitudes."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.problems import normal
from marks import slow
from phaseless import Objective, _backends, relative_error, solve
from phaseless._backends import frames
from phaseless._backends.protocol import MISFIT, Kind, Pointwise
from phaseless._base.ranks import Ranks
from phaseless._bench.problems import four_phase_masks
from phaseless._maps import as_map, framed
from phaseless._maps.base import LinearMap
from phaseless._maps.counts import Counts
from phaseless._maps.detector import Detector, Tallies
from phaseless.operators import CodedDiffraction, MultiPlane, OversampledFourier, Ptychography

pytestmark = pytest.mark.skipif(not _backends.core, reason="the compiled core is missing")

LOSS = Pointwise.of(Kind.SMOOTHED_AMPLITUDE, 0.5, level=0.1, ceiling=2.0)
OPERATORS = {
    "masks": lambda rng: CodedDiffraction(normal(rng, (3, 9, 10)), centered=True),
    "bytes": lambda rng: CodedDiffraction(rng.integers(-1, 2, (40, 6, 5), np.int8)),
    "fortran": lambda rng: CodedDiffraction(np.asfortranarray(normal(rng, (3, 4, 6)))),
    "planes": lambda rng: MultiPlane(normal(rng, (3, 15, 8))),
    "far": lambda rng: Ptychography(
        normal(rng, (5, 6)), rng.integers(9, size=(35, 2)), (13, 14), centered=True
    ),
    "near": lambda rng: Ptychography(
        normal(rng, (5, 6)), rng.integers(9, size=(35, 2)), (13, 14), normal(rng, (5, 6))
    ),
    "padded": lambda rng: OversampledFourier((7, 11), (15, 24), centered=True),
}


def map_of(A, field=None):
    return as_map(A, _backends.select_kernels("native", 2), Ranks(), field, np.dtype(float))


def every_pass(linear_map, y):
    """The results of each method that takes data, and of the two products."""
    rng = np.random.default_rng(1)
    z, v = linear_map.as_signal(normal(rng, (2, len(y), linear_map.n)))
    pixels = linear_map.pixels
    exposures = linear_map.m // pixels
    tallies = Tallies.zeros(exposures, pixels)
    detector = Detector(*rng.uniform(0.5, 2, (2, exposures)), rng.random(pixels), tallies)
    results = [linear_map.forward(z), linear_map.adjoint(normal(rng, y.shape))]
    results.append(linear_map.gather(linear_map.responses(LOSS, y, z, detector)))
    results += linear_map.evaluate(LOSS, y, None, z, None, 0.5)
    results += linear_map.evaluate(LOSS, y, rng.random(linear_map.m), z, v, 0.5, detector)
    results += [linear_map.misfit(y, z, LOSS), linear_map.misfit(y, z, LOSS, detector)]
    for project in (None, lambda each: each * (np.arange(linear_map.n) % 5 > 0)):
        results += [linear_map.sweep(LOSS, y, z, v, 0.7, 0.0, rng, project)[0], z.copy(), v.copy()]
    return [*results, tallies.by_exposure, tallies.by_pixel, linear_map.passes]


def all_agree(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(
    ("field", "signals", "slab"), [("complex", 1, 2**26), ("real", 1, 200), ("complex", 3, 200)]
)
def test_the_compiled_pass_agrees_with_scipy(name, field, signals, slab, monkeypatch):
    monkeypatch.setattr(framed, "SLAB", slab)
    rng = np.random.default_rng(0)
    operator = OPERATORS[name](rng)
    fast = map_of(operator, field)
    y = abs(normal(rng, (signals, fast.m)))
    y[rng.random(y.shape) < 0.1] = np.nan
    with monkeypatch.context() as patch:
        patch.setattr(frames, "scipy_pass", None)
        compiled = every_pass(fast, y)
    monkeypatch.setattr(frames, "has_fast_transform", lambda shape: False)
    all_agree(compiled, every_pass(map_of(operator, field), y))


@pytest.mark.parametrize("name", [*OPERATORS, "spot"])
@pytest.mark.parametrize("share", [1, 0.5, 0.01])
def test_touched_unknowns_are_those_that_random_data_reach(name, share):
    rng = np.random.default_rng(0)
    spot = Ptychography(np.tri(4), [(0, 0), (2, 3), (5, 5)], (10, 10))
    linear_map = map_of(spot if name == "spot" else OPERATORS[name](rng))
    good = rng.random((2, linear_map.m)) < share
    np.testing.assert_array_equal(linear_map.touched(good, rng), LinearMap.touched(linear_map, good, rng))


def test_one_block_bounds_the_misfit_from_below():
    rng = np.random.default_rng(0)
    linear_map = map_of(CodedDiffraction(normal(rng, (4, 256, 256))))
    y, z = abs(normal(rng, (1, linear_map.m))), normal(rng, (1, linear_map.n))
    bound = linear_map.least_misfit(y, z, LOSS, None)
    assert linear_map.passes == 1 / 8
    assert bound == pytest.approx(linear_map.misfit(y, z, LOSS)[:, MISFIT] / 4, rel=0.1)


def test_an_image_is_solved_and_shown_to_be_unique_by_sweeps_alone():
    operator = CodedDiffraction(four_phase_masks(6, 256))
    x = normal(np.random.default_rng(0), operator.input_shape).astype("c8")
    first, second = (solve(operator, abs(operator.forward(x)), seed=0, threads=2) for _ in range(2))
    assert first.status == "exact"
    assert first.passes < 40
    assert relative_error(first.x, x, axis=None) < 1e-5
    np.testing.assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("kind", ["fused", "scipy", "dense"])
@pytest.mark.parametrize(
    ("stored", "signals", "intensities"), [("u2", 1, True), (">i2", 2, True), ("f4", 2, False)]
)
def test_counts_stand_for_amplitudes(kind, stored, signals, intensities):
    rng = np.random.default_rng(0)
    A = (
        normal(rng, (60, 8))
        if kind == "dense"
        else CodedDiffraction(normal(rng, (3, 6, 7 + (kind == "fused"))))
    )
    shape = map_of(A).output_shape
    values = np.moveaxis(rng.integers(-3 * (stored != "u2"), 50, (*shape, signals)).astype(stored), -1, 0)
    good, units = np.broadcast_to(rng.random(shape[-2:]) < 0.9, values.shape), rng.uniform(0.1, 0.2, signals)
    y = np.where(good, np.maximum(values.astype(float), 0) ** (0.5 if intensities else 1), np.nan)
    y = np.ascontiguousarray(y.reshape(signals, -1) * units[:, None])
    counts = Counts(values, good, intensities, units, np.dtype(float))
    assert counts.good_counts().tolist() == (~np.isnan(y)).sum(axis=1).tolist()
    all_agree(every_pass(map_of(A), counts), every_pass(map_of(A), y))


@given(rows=st.slices(60) | st.lists(st.integers(0, 59), min_size=1).map(np.array))
def test_counts_are_indexed_like_an_array(rows):
    values = np.arange(120, dtype="u1").reshape(2, 3, 4, 5)
    counts = Counts(values, values % 7 > 0, False, np.ones(2), np.dtype("f4")).scaled(np.array([1, 2]))
    y = np.where(values % 7 > 0, values, np.nan).reshape(2, 60) * [[1], [2]]
    np.testing.assert_array_equal(counts[:, rows], y[:, rows])
    np.testing.assert_array_equal(counts[np.array([False, True])].whole(), y[1:])


@pytest.mark.parametrize("side", [32, slow(31)])
def test_a_memory_mapped_scan_is_not_copied(side, tmp_path):
    rng = np.random.default_rng(0)
    scan = Ptychography(normal(rng, (side, side)).astype("c8"), rng.integers(9, size=(4000, 2)), (40, 40))
    np.save(tmp_path / "frames.npy", rng.integers(100, size=scan.output_shape, dtype="u2"))
    stored, z = np.load(tmp_path / "frames.npy", "r"), normal(rng, (40, 40)).astype("c8")
    options = {"intensity": True, "mask": rng.random((side, side)) < 0.9}
    value, gradient = Objective(scan, stored.astype("f4").copy(), **options)(z)
    tracemalloc.start()
    objective = Objective(scan, stored, **options)
    tracemalloc.reset_peak()
    streamed = objective(z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes / 3
    assert streamed[0] == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(streamed[1], gradient, atol=1e-5 * abs(gradient).max())
