"""What tests/test_mpi.py runs on every rank. The first prints a line of JSON for each check.

Checks assert only on what all ranks have gathered, so they fail on all or on none.
"""

import json
import os
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import phaseless
from phaseless import Objective, gaussian_problem, relative_error, solve
from phaseless._base import ranks
from phaseless._base.arrays import gaussian
from phaseless._engine import keeper
from phaseless.operators import CodedDiffraction, Distributed, MultiPlane, Ptychography

CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function


def mine(comm, count):
    """Unequal shares, in the ratio 1 : 3 : 5."""
    return slice(*(count * rank**2 // comm.size**2 for rank in (comm.rank, comm.rank + 1)))


def same_everywhere(comm, *values):
    assert len(set(comm.allgather(tuple(np.asarray(each).tobytes() for each in values)))) == 1


def solved(comm, local_A, local_y, *method, seed=0, tol=1e-4, **settings):
    """With more ranks than cores each reduction is slow, so the default `tol` is loose."""
    result = solve(Distributed(local_A, comm), local_y, *method, seed=seed, tol=tol, **settings)
    same_everywhere(comm, result.x, result.status, result.residual, result.iterations, result.message)
    return result


def by_rows(comm, A, y, *method, **settings):
    rows = mine(comm, len(y))
    return solved(comm, A[rows], y[rows], *method, **settings)


def recovered(result, x, bound=1e-3, **options):
    assert np.all(result.status == "exact"), result.message
    assert np.all(relative_error(result.x, x, **options) < bound)


def errors(comm, action):
    """Each rank's error as text, or None."""
    try:
        action()
    except (Exception, KeyboardInterrupt) as error:
        return comm.allgather(f"{type(error).__name__}: {error}")
    return comm.allgather(None)


def fails_everywhere(comm, words, action):
    found = errors(comm, action)
    assert all(words in str(each) for each in found), found


def on_last(comm, special, usual):
    return special if comm.rank == comm.size - 1 else usual


@check
def the_users_own_code(comm):
    A, x, y = gaussian_problem(6, 90, seed=0)
    rows, Y, Z = mine(comm, 90), np.outer(y, [1, 2]), np.outer(x, [2, 1j])
    shared, weights = Distributed(A[rows], comm), np.random.default_rng(0).random(Y.shape)
    expected = Objective(A, Y, "intensity", weights=weights)(Z)
    for loss in "intensity", phaseless.losses.Custom(lambda a, b: ((a - b) ** 2 / 4, (a - b) / 2)):
        objective = Objective(shared, 2 * Y[rows], loss, weights=weights[rows]).with_data(Y[rows])
        for found, wanted in zip(objective(Z), expected, strict=True):
            same_everywhere(comm, found)
            np.testing.assert_allclose(found, wanted)
    fails_everywhere(comm, "weights is -1", lambda: Objective(shared, y[rows], weights=on_last(comm, -1, 1)))

    def step(z, objective):
        return z - 0.8 * objective(z)[1]

    assert by_rows(comm, A, y, phaseless.methods.Custom(step), init=1.1 * x, tol=1e-2).status == "exact"
    broken = phaseless.methods.Custom(on_last(comm, lambda z, _: z[1:], step))
    fails_everywhere(comm, "step returned has shape", lambda: by_rows(comm, A, y, broken))


@check
def a_large_image(comm):
    """Its gradient is summed apart from the small numbers, and in several pieces."""
    rng = np.random.default_rng(0)
    probe, corners, part = gaussian(rng, (8, 8), "c8"), rng.integers(392, size=(90, 2)), mine(comm, 90)
    z, y = gaussian(rng, (400, 400), "c8"), rng.random((90, 8, 8), np.float32)

    objective = Objective(Distributed(Ptychography(probe, corners[part], z.shape), comm), y[part])
    (value, gradient), expected = objective(z), Objective(Ptychography(probe, corners, z.shape), y)(z)
    same_everywhere(comm, value, gradient)
    np.testing.assert_allclose(value, expected[0], rtol=1e-5)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-5 * abs(gradient).max())
    fails_everywhere(comm, "z has shape", lambda: objective(on_last(comm, z[1:], z)))
    fails_everywhere(
        comm, "disagree", lambda: on_last(comm, lambda: objective.hessp(z, z), lambda: objective(z))()
    )


@check
def dense(comm):
    for field, single in ("real", "f4"), ("complex", "c8"):
        A, x, y = gaussian_problem(n=12, m=91, field=field, seed=0)
        recovered(by_rows(comm, A, y, tol=None), x, 1e-8)
        recovered(by_rows(comm, A.astype(single), y), x)
    patterns = A.real > 0
    recovered(by_rows(comm, patterns, abs(patterns @ x.real)), x.real)


@check
def sweeps_in_either_order(comm):
    A, x, y = gaussian_problem(n=256, m=1536, seed=0)
    rows = mine(comm, len(y))
    for order in "CF":
        result = solved(comm, A[rows].copy(order), y[rows], "saf-sweep", tol=1e-7)
        recovered(result, x, 1e-6)
        assert result.passes < 1.5 * solve(A, y, "saf-sweep", tol=1e-7, seed=0).passes


@check
def few_measurements_and_uneven_rows(comm):
    A, x, y = gaussian_problem(n=12, m=42, seed=0)
    scale = np.geomspace(1, 100, 42)
    recovered(by_rows(comm, A * scale[:, None], y * scale, tol=1e-8), x)
    assert by_rows(comm, A[:18], y[:18], max_iter=60).status in ("ambiguous", "limit")


@check
def the_first_ranks_seed_counts(comm):
    A, _, y = gaussian_problem(n=6, seed=0)
    for seed in None, 5 + comm.rank:
        result = by_rows(comm, A, y, seed=seed, max_iter=1)
        same_everywhere(comm, result.seed)
        assert np.array_equal(result.x, by_rows(comm, A, y, seed=result.seed, max_iter=1).x)
    assert result.seed == 5


@check
def matrix_free(comm):
    A, x, y = gaussian_problem(n=12, m=91, seed=0)
    rows, rng = mine(comm, len(y)), np.random.default_rng(0)
    for wrap in scipy.sparse.csr_array, aslinearoperator:
        recovered(solved(comm, wrap(A[rows]), y[rows]), x)
    image, screens = 1 + 0.3 * gaussian(rng, (8, 10), complex), np.exp(7j * rng.random((11, 8, 10)))
    corners = np.array([(i, j) for i in range(4) for j in range(6)])
    for build, stack in [
        (CodedDiffraction, screens),
        (MultiPlane, screens),
        (lambda positions: Ptychography(screens[0, :5, :5], positions, image.shape), corners),
    ]:
        local = build(stack[mine(comm, len(stack))])
        recovered(solved(comm, local, abs(local.forward(image)), tol=1e-5), image, axis=None)


@check
def planes_with_a_drift(comm):
    rng, distances = np.random.default_rng(0), 4.0 * np.arange(9)
    x = 1 + 0.2 * gaussian(rng, (16, 16), complex)
    y = abs(MultiPlane.angular_spectrum(x.shape, distances, 0.5, 1).forward(x))
    y[5] = np.roll(y[5], 1, 1)
    y += 0.01 * rng.standard_normal(y.shape)
    rows = mine(comm, len(y))
    local = MultiPlane.angular_spectrum(x.shape, distances[rows], 0.5, 1)
    result = solved(comm, local, y[rows], tol=None)
    assert result.status == "fitted", result.message
    assert abs(result.model.shifts[5] - [0, 1]).max() < 0.05
    assert max(comm.allgather((result.predict(Distributed(local, comm)) - y[rows]).std())) < 0.02


@check
def noise_gives_the_fit_of_one_process(comm):
    A, _, y = gaussian_problem(n=12, m=120, noise=0.1, seed=0)
    alone, shared = solve(A, y, tol=1e-8, seed=0), by_rows(comm, A, y, tol=1e-8)
    assert alone.status == shared.status == "fitted"
    assert relative_error(shared.x, alone.x) < 1e-5
    assert np.isclose(shared.residual, np.linalg.norm(abs(A @ shared.x) - y) / np.linalg.norm(y), rtol=1e-9)


@check
def the_model_is_that_of_all_ranks(comm):
    rng = np.random.default_rng(0)
    masks, x, rows = gaussian(rng, (12, 4, 4), complex), gaussian(rng, (4, 4), complex), mine(comm, 12)
    gain = np.linspace(0.8, 1.2, 12)
    light = gain[:, None, None] * abs(CodedDiffraction(masks).forward(x)) ** 2 + 0.2
    y = light.copy()
    y[11, 1, 2] = 500
    own = CodedDiffraction(masks[rows])
    result = solved(comm, own, y[rows], intensity=True)
    recovered(result, x, axis=None)
    predicted, outliers = (
        np.concatenate(comm.allgather(each))
        for each in (result.predict(Distributed(own, comm)), result.outliers)
    )
    assert np.allclose(result.model.gain, gain, atol=1e-2)
    assert np.allclose(predicted, light, atol=1e-2)
    assert np.array_equal(outliers, y != light)


@check
def blur_gamma_and_reference(comm):
    rng = np.random.default_rng(0)
    masks, x = np.exp(2j * np.pi * rng.random((9, 12, 12))), gaussian(rng, (12, 12), complex)
    light = gaussian_filter(abs(CodedDiffraction(masks).forward(x)) ** 2, (0, 0.5, 0.5), mode="wrap")
    y, own = rng.poisson(3000 * light**0.8), mine(comm, len(masks))
    result = solved(comm, CodedDiffraction(masks[own]), y[own], intensity=True, tol=None)
    assert result.success, result.message
    np.testing.assert_allclose([result.model.blur, result.model.gamma], [0.5, 0.8], atol=0.02)
    A, x = np.exp(2j * np.pi * rng.random((144, 8))), gaussian(rng, (8,), complex)
    result = by_rows(comm, A, abs(A @ x + 1), tol=1e-5)
    recovered(result, x)
    assert abs(result.model.reference - 1) < 1e-3


@check
def masks_and_missing_values_on_some_ranks(comm):
    A, x, y = gaussian_problem(n=12, m=96, seed=0)
    rows = mine(comm, len(y))
    if comm.rank == 0:  # none of whose data counts
        result = solved(comm, A[rows], y[rows] + 9, mask=np.zeros(rows.stop, bool))
    else:
        result = solved(comm, A[rows], y[rows])
    recovered(result, x)
    y[-9:] = np.nan
    recovered(by_rows(comm, A, y), x)


@check
def many_signals(comm):
    rng = np.random.default_rng(0)
    A, x = gaussian(rng, (96, 12), complex), gaussian(rng, (12, 5), complex) * [1, 0, 1e3, 1, 1]
    y = abs(A @ x)
    y[-4:, 3] = y[:3, 4] = np.nan
    recovered(by_rows(comm, A, y), x)


@check
def raw_counts_with_unlit_pixels(comm):
    rng = np.random.default_rng(0)
    A, x = gaussian(rng, (192, 12), complex), gaussian(rng, (12, 16), complex) * (np.arange(16) > 1) * 6
    result = by_rows(comm, A, rng.poisson(abs(A @ x) ** 2 + 5) + 100, intensity=True, tol=None)
    assert result.checks["some light"].tolist() == result.success.tolist() == x.any(axis=0).tolist()
    assert relative_error(result.x[:, 2:], x[:, 2:]).max() < 0.04


@check
def starts_and_constraints(comm):
    A, x, y = gaussian_problem(n=8, m=128, field="real", seed=0)
    for start in [*phaseless.STARTS, x + 0.1]:
        recovered(by_rows(comm, A, y, "saf-lbfgs", init=start), x)
    x = np.maximum(x, 0)
    recovered(by_rows(comm, A, abs(A @ x), constraint=["nonnegative", np.arange(8) != x.argmin()]), x)


@check
def every_method_works(comm):
    A, x, y = gaussian_problem(n=6, m=96, field="real", seed=0)
    for name in phaseless.METHODS:
        # So few measurements misjudge the norm of x, which bounds the sketched method's trace.
        method, tol = (phaseless.methods.SketchyCGM(trace=1.5), 0.02) if "sketchy" in name else (name, 1e-3)
        assert relative_error(by_rows(comm, A, y, method, tol=tol).x, x) < min(10 * tol, 0.05), name


@check
def priors(comm):
    A, x, _ = gaussian_problem(n=60, m=48, field="real", seed=0)
    sparse = x * (np.arange(60) % 20 == 0)
    recovered(by_rows(comm, A, abs(A @ sparse), prior="sparse"), sparse)
    steps = np.repeat([1.0, 2.0], 30)
    result = by_rows(comm, A, abs(A @ steps), prior=phaseless.priors.TotalVariation(0.02), seed=1)
    assert result.success
    assert relative_error(result.x, steps) < 0.05


@check
def scans_with_an_unknown_instrument(comm):
    sys.path.append(str(Path(__file__).parents[1]))  # this file runs as a script
    from bench import scans
    from simulated import microscope, periodic_slide

    periodic = periodic_slide(1)  # which the dark frames of one rank do not show
    scan = scans.ptychography(11, side=24, grid=7, width=0.5, aperture=0.25, photons=300)
    slide = scans.fourier_ptychography(11, side=16, grid=5, pitch=0.06, defocus=0)
    scan.frames += 500
    scan.frames[:, 13] = -1
    for data, make in (
        (scan, lambda places: phaseless.operators.Ptychography.blind((24, 24), places, centered=True)),
        (slide, lambda leds: phaseless.operators.FourierPtychography((16, 16), leds, **scans.MICROSCOPE)),
        (periodic, lambda leds: microscope(periodic, leds)),
    ):
        own = np.array_split(np.arange(len(data.frames)), comm.size)[comm.rank]
        A, whole = Distributed(make(data.positions[own]), comm), make(data.positions)
        settings = {
            "intensity": True,
            "seed": 0,
            "max_iter": 8,
            "fit": ["auto"] if data is scan else ["gain", "positions"],
        }
        shared, alone = (
            phaseless.solve(A, data.frames[own], **settings),
            phaseless.solve(whole, data.frames, **settings),
        )
        assert phaseless.relative_error(shared.x, alone.x, axis=None) < 0.01
        assert scans.score(shared.predict(A), alone.predict(whole)[own]) < 0.01


@check
def a_checkpoint_carries_on_with_each_ranks_outliers(comm):
    A, x, y = gaussian_problem(8, 160, seed=0)
    both = np.column_stack([y, y])
    both[[3, 150]] += 30 * y.mean()
    with tempfile.TemporaryDirectory() as folder:  # each rank's own: only the first has the file
        settings = {"checkpoint": Path(folder, "work")}
        with mock.patch.multiple(keeper, _SECONDS=0), mock.patch("phaseless._engine.pipeline.spans") as spans:
            spans.return_value = [slice(0, 1), slice(1, 2)]
            first = by_rows(comm, A, both, **settings, callback=lambda state: state.residual[1] < 1)
            other = both + on_last(comm, 1e-9, 0)
            fails_everywhere(comm, "another y", lambda: by_rows(comm, A, other, **settings))
            second = by_rows(comm, A, both, **settings)
        assert (first.status.tolist(), comm.allgather(os.listdir(folder))) == (
            ["exact", "stopped"],
            [[]] * comm.size,
        )
    recovered(second, np.column_stack([x, x]))
    assert np.array_equal(first.x[:, 0], second.x[:, 0])
    assert np.flatnonzero(np.concatenate(comm.allgather(second.outliers[:, 0]))).tolist() == [3, 150]


@check
def tiles_travel_in_pieces_and_carry_on(comm):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from bench import scans

    slide, sizes = scans.fourier_ptychography(12, side=28, grid=3, pitch=0.06, defocus=0), []

    class Watched(type(comm)):
        allgather = None

        def Bcast(self, buffer, root):
            sizes.append(len(buffer))
            super().Bcast(buffer, root)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(ranks, "_MESSAGE", 5000):
        settings = scans.MICROSCOPE | {
            "intensity": True,
            "seed": 0,
            "tile": 16,
            "max_iter": 3,
            "fit": ["pupil"],
        }
        settings |= {"comm": Watched(comm), "checkpoint": Path(comm.bcast(folder), "work")}
        stop = on_last(comm, lambda _: True, None)
        first = phaseless.scans.solve_in_tiles(slide.frames, slide.positions, **settings, callback=stop)
        second = phaseless.scans.solve_in_tiles(slide.frames, slide.positions, **settings)
        assert comm.allgather(os.listdir(folder)) == [[]] * comm.size
    same_everywhere(comm, second.x)
    assert (len(second.tiles), len(second.tiles[0, 0].history), max(sizes)) == (4, 0, 5000)
    assert np.array_equal(first.tiles[0, 0].x, second.tiles[0, 0].x)


@check
def objective_and_adjoint(comm):
    rng = np.random.default_rng(0)
    A, rows = gaussian(rng, (50, 5), complex), mine(comm, 50)
    shared = Distributed(A[rows], comm)
    for signals in (), (3,):
        y, (z, v) = abs(gaussian(rng, (50, *signals), float)), gaussian(rng, (2, 5, *signals), complex)
        alone, together = Objective(A, y), Objective(shared, y[rows])
        found = *together(z), together.hessp(z, v)
        same_everywhere(comm, *found)
        for each, wanted in zip(found, (*alone(z), alone.hessp(z, v)), strict=True):
            np.testing.assert_allclose(each, wanted, rtol=1e-11)
    np.testing.assert_allclose(shared.adjoint(shared.forward(z[:, 0])), A.conj().T @ A @ z[:, 0])


@check
def one_rank_stops_all(comm):
    A, _, y = gaussian_problem(n=8, seed=0)
    for method in "auto", "saf", "saf-lbfgs":
        result = by_rows(comm, A, y, method, callback=on_last(comm, lambda state: state.iteration == 2, None))
        assert (result.status, result.iterations <= 3) == ("stopped", True)
        result = by_rows(comm, A, y, method, max_seconds=on_last(comm, 0, None))
        assert (result.status, result.iterations <= 1) == ("limit", True)


@check
def bad_input_on_one_rank(comm):
    A, _, y = gaussian_problem(n=8, seed=comm.rank)
    for words, changes in [
        ("y has shape", {"y": y[1:]}),
        ("y[0] is inf", {"y": y + np.inf}),
        ("A[0, 0] is", {"A": A * np.nan}),
        ("A[3, 5] is", {"A": np.where(np.arange(A.size).reshape(A.shape) == 29, np.inf, A)}),
        ("A is of type NoneType", {"A": None}),
        ("is empty", {"A": A[:0], "y": y[:0]}),
        ("columns", {"A": A[:, 1:]}),
        ("dtype", {"A": A.astype("c8")}),
        ("signals", {"y": np.outer(y, [1, 1])}),
        ("backend is 'gpu'", {"backend": "gpu"}),
    ]:
        given = {"A": A, "y": y} | on_last(comm, changes, {})
        given["A"] = Distributed(given["A"], comm)
        for door in solve, Objective:
            fails_everywhere(comm, words, lambda door=door, given=given: door(**given))


@check
def different_settings_never_give_different_results(comm):
    A, _, y = gaussian_problem(n=8, seed=0)
    for changes in {"method": "gs"}, {"method": "rwf"}, {"max_iter": 2}, {"tol": 0.1}, {"init": np.ones(8)}:
        settings, rows = {"method": "saf", "init": np.arange(8)} | on_last(comm, changes, {}), mine(comm, 64)
        shared = Distributed(A[rows], comm)
        fails_everywhere(comm, "disagree", lambda A=shared, y=y[rows], s=settings: solve(A, y, **s))


@check
def an_operator_fails_at_any_point(comm):
    A, x, y = gaussian_problem(n=4, seed=0)
    rows, calls_left = mine(comm, len(y)), [0]

    def forward(z):
        calls_left[0] -= 1
        if calls_left[0] == 0:
            raise OSError("the disk is gone")
        return A[rows] @ z

    local = LinearOperator(A[rows].shape, forward, lambda u: A[rows].conj().T @ u, dtype=complex)
    for fatal in 1, 2, 3, 5, 8, 13:
        calls_left[0] = on_last(comm, fatal, 0)
        fails_everywhere(comm, "the disk is gone", lambda: solved(comm, local, y[rows]))
    objective = Objective(Distributed(local, comm), y[rows])
    calls_left[0] = on_last(comm, 1, 0)
    fails_everywhere(comm, "the disk is gone", lambda: objective(x))
    fails_everywhere(comm, "z has shape", lambda: objective(on_last(comm, x[1:], x)))
    assert objective(x)[0] < 1e-20


@check
def ctrl_c_at_the_end_of_any_reduction(comm):
    class Interrupting:
        Get_rank, Get_size, allgather = comm.Get_rank, comm.Get_size, comm.allgather

        def __init__(self, calls):
            self.calls_left = calls

        def Allreduce(self, *buffers):
            comm.Allreduce(*buffers)
            self.calls_left -= 1
            if self.calls_left == 0:
                signal.raise_signal(signal.SIGINT)

    A, _, y = gaussian_problem(n=8, seed=comm.rank)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for calls in range(1, 25):
        shared = Distributed(A, Interrupting(on_last(comm, calls, 0)))
        fails_everywhere(comm, "KeyboardInterrupt", lambda shared=shared: solve(shared, y))


def main():
    from mpi4py.MPI import COMM_WORLD

    warnings.filterwarnings("ignore", ".*are NaN")
    for name, function in CHECKS.items():
        try:
            function(COMM_WORLD.Dup())
            failure = ""
        except Exception:
            failure = traceback.format_exc()
        failures = COMM_WORLD.gather(failure)
        if failures:
            print(json.dumps([name, max(failures)]), flush=True)


if __name__ == "__main__":
    main()
