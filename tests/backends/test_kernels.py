"""Every kernel of every backend against tests/reference.py."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from phaseless._backends.protocol import Kind, Pointwise

# (A, the signal). The precision is the signal's.
FLOATING = [(a, z) for pair in (("f4", "c8"), ("f8", "c16")) for a in pair for z in pair]
BYTES = [("i1", "f4"), ("i1", "c8"), ("u1", "f8"), ("u1", "c16"), ("?", "f8"), ("?", "c16")]
CONVERTED = [(a, z) for a in ("i2", "u2", "i4", "u4", "i8", "u8") for z in ("f4", "c16")]
CONVERTED += [("f4", "f8"), ("f8", "f4"), ("c8", "c16"), ("c16", "f4")]
# Each of these would cost Numba two more seconds of compiling, for the same source.
NATIVE_BYTES = [("i1", "f8"), ("i1", "c16"), ("u1", "f4"), ("u1", "c8"), ("?", "f4")]
SIZES = [(1, 1), (2, 1), (1, 7), (3, 2), (5, 15), (4, 16), (7, 17), (63, 33), (65, 64), (131, 67), (9, 1031)]


def _draw(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind in "iu":
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)


@dataclass
class Case:
    A: np.ndarray
    z: np.ndarray
    v: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    kind: Kind

    @classmethod
    def draw(cls, m, n, stored, signal, kind=Kind.SMOOTHED_AMPLITUDE, seed=0, untidy=True):
        rng, real = np.random.default_rng([seed, m, n]), np.finfo(signal).dtype
        A = _draw(rng, (m, n), stored)
        if np.dtype(stored).itemsize == 8 and A.dtype.kind in "iu" and real == np.float32:
            A >>= 24  # whose squares fit single precision, and which still fill both halves
        size = np.sqrt(n * np.mean(abs(reference.widened(A)) ** 2)) or 1
        z, v = (_draw(rng, (2, n), signal) / size).astype(signal)
        y, weights = abs(_draw(rng, m, real)), rng.uniform(0.5, 2, m).astype(real)
        if untidy:
            y[2::7], y[3::11], weights[4::13] = np.nan, 0, 0
        return cls(A, z, v, y, weights if untidy else None, kind)

    @property
    def parameters(self):
        return reference.LOSSES[self.kind][1]

    @property
    def loss(self):
        return Pointwise.of(self.kind, *self.parameters)

    @property
    def tangents(self):
        return [None, self.v] if self.kind in reference.CURVED else [None]

    def agree(self, found, expected, size=0.0):
        """`size` is that of the terms, where their sum may be much smaller."""
        tolerance = 1e-4 if self.y.dtype == np.float32 else 1e-12
        error = np.linalg.norm(np.ravel(found) - np.ravel(expected))
        assert error <= tolerance * max(np.linalg.norm(expected), size)

    @property
    def row_norm(self):
        return np.linalg.norm(reference.widened(self.A), axis=1).max()


def check_evaluate(kernels, case):
    for v in case.tangents:
        found = kernels.evaluate(case.A, *case.loss, case.y, case.weights, case.z, v, 0.25)
        expected = reference.evaluate(case.A, case.kind, case.parameters, case.y, case.weights, case.z, v)
        for total, wanted in zip(found[0][0], expected[0], strict=True):
            assert np.isfinite(total)
            case.agree(total, total if np.isnan(wanted) else wanted, 1)
        assert (found[2] is None) == (v is None)
        for vector, wanted in zip(found[1 : 2 if v is None else 3], expected[1:], strict=False):
            assert (vector.shape, vector.dtype) == ((1, len(case.z)), case.z.dtype)
            case.agree(4 * vector, wanted, case.row_norm)


def check_products(kernels, case):
    A = reference.widened(case.A)
    u = kernels.forward(case.A, case.z)
    assert u.real.dtype == case.y.dtype
    case.agree(u, A @ case.z, 1)
    case.agree(kernels.adjoint(case.A, u), A.conj().T @ u)
    energy = np.full_like(case.y, np.nan)
    kernels.row_energy(case.A, energy)
    case.agree(energy, (abs(A) ** 2).sum(axis=1))


def check_sweep(kernels, case, block, order=None):
    m, n = case.A.shape
    order = np.random.default_rng(m).permutation(m) if order is None else order
    step = 0.02 * min(1, n / m)
    energy = np.full_like(case.y, np.nan)
    for measure, tangent in (True, None), (False, case.tangents[-1]), (True, case.tangents[-1]):
        z, v = case.z.copy(), None if tangent is None else tangent.copy()
        visited, misfit = kernels.sweep(
            case.A, *case.loss, case.y, z, v, energy, measure, order, block, step, 0
        )
        wanted = reference.sweep(
            case.A, case.kind, case.parameters, case.y, case.z, tangent, order, block, step
        )
        assert visited == m
        case.agree(energy, (abs(reference.widened(case.A)) ** 2).sum(axis=1))
        case.agree(misfit, wanted[2].sum(), 1)
        case.agree(z, wanted[0])
        case.agree(z - case.z, wanted[0] - case.z, 0.02 * np.linalg.norm(case.z))
        if v is not None:
            case.agree(v, wanted[1])


def check_all(kernels, case, block=6):
    check_evaluate(kernels, case)
    check_products(kernels, case)
    check_sweep(kernels, case, block)


@pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name.lower())
def test_every_loss(kernels, kind):
    for types in FLOATING:
        for untidy in False, True:
            case = Case.draw(101, 19, *types, kind, untidy=untidy)
            check_evaluate(kernels, case)
        check_sweep(kernels, case, 40)


@pytest.mark.parametrize("types", FLOATING + BYTES, ids="-".join)
def test_awkward_sizes(kernels, types):
    for m, n in SIZES:
        check_all(kernels, Case.draw(m, n, *types), block=m // 2 + 1)


def test_other_storage(kernels):
    for types in CONVERTED + (NATIVE_BYTES if kernels.name == "native" else []):
        case = Case.draw(13, 71, *types)
        check_all(kernels, case)
        check_evaluate(kernels, replace(case, A=reference.layouts(case.A)["byte-swapped"]))


@pytest.mark.parametrize("types", [*FLOATING[::3], ("c16", "c16"), BYTES[0], ("i2", "f8")], ids="-".join)
def test_layouts(kernels, types):
    case = Case.draw(70, 37, *types)
    for A in reference.layouts(case.A).values():
        check_all(kernels, replace(case, A=A), block=50)
    for repeated in case.A[:1], case.A[:, :1]:
        check_evaluate(kernels, replace(case, A=np.broadcast_to(repeated, case.A.shape)))


@pytest.mark.parametrize(
    ("m", "n", "stored", "signal", "layout"),
    [
        (811, 521, "f8", "f8", "c"),
        (811, 521, "c8", "c8", "fortran"),
        (2, 200_003, "f8", "c16", "c"),  # fewer rows than threads
        (1009, 2111, "i1", "f4", "c"),
    ],
)
def test_threads_agree_and_repeat_their_bits(kernels_on, m, n, stored, signal, layout):
    case = Case.draw(m, n, stored, signal)
    case.A = np.asarray(case.A, order=layout[0].upper())
    check_evaluate(kernels_on(3), case)
    check_products(kernels_on(3), case)
    if m * n < 10**6:
        check_sweep(kernels_on(3), case, 600)

    def bits(threads):
        kernels, z, energy = kernels_on(threads), case.z.copy(), np.empty_like(case.y)
        kernels.sweep(case.A, *case.loss, case.y, z, None, energy, True, np.arange(m), 600, 0.1, 0)
        results = z, *kernels.evaluate(case.A, *case.loss, case.y, case.weights, case.z, case.v, 1)
        return b"".join(each.tobytes() for each in results)

    assert bits(2) == bits(2)
    assert bits(3) == bits(3)
    if m > 2 and kernels_on(2).threads == 2:
        assert bits(1) != bits(2), "the work was never split, so this test shows nothing"


def runs_of(m, block):
    """Whole blocks of consecutive rows in a shuffled order, and then the rest, which lie in the middle."""
    gap, rest = m // block // 2 * block, m % block
    starts = np.random.default_rng(m).permutation(m // block) * block
    starts += rest * (starts >= gap)
    return np.concatenate([(starts[:, None] + np.arange(block)).ravel(), gap + np.arange(rest)])


@pytest.mark.parametrize("types", FLOATING + BYTES[:4], ids="-".join)
def test_fortran_order_in_blocks_of_consecutive_rows(kernels, types):
    for m, n, block in (32, 2, 32), (33, 17, 32), (131, 67, 41), (1301, 35, 600):
        case = Case.draw(m, n, *types)
        case.A = np.asfortranarray(case.A[:, ::-1])[:, ::-1] if n == 17 else np.asfortranarray(case.A)
        check_evaluate(kernels, case)
        check_products(kernels, case)
        check_sweep(kernels, case, block, runs_of(m, block))
        check_sweep(kernels, case, block, np.arange(m))


@pytest.mark.parametrize("types", [("f8", "f8"), ("f8", "c16"), ("c16", "f8"), ("c8", "c8")], ids="-".join)
def test_fortran_order_over_many_windows_and_threads(kernels, types):
    case = Case.draw(6301, 41, *types, Kind.AMPLITUDE)  # no knee for the reference's differences to straddle
    case.A = np.asfortranarray(case.A)
    check_evaluate(kernels, case)
    check_products(kernels, case)
    check_sweep(kernels, case, 900, runs_of(6301, 900))


@pytest.mark.parametrize("layout", "CF")
def test_sweep_ends_after_the_first_block_that_meets_the_goal(kernels, layout):
    case, order = Case.draw(120, 9, "f8", "f8", untidy=False), np.arange(120)
    case.A = np.asarray(case.A, order=layout)
    arguments = case.A, case.kind, case.parameters, case.y, case.z, None
    misfits = reference.sweep(*arguments, order, 20, 0.1)[2]
    blocks = int(np.argmin(misfits[:-1])) + 1
    z, energy, goal = case.z.copy(), (case.A**2).sum(axis=1), 1.001 * misfits[blocks - 1] / 20
    visited, misfit = kernels.sweep(case.A, *case.loss, case.y, z, None, energy, False, order, 20, 0.1, goal)
    assert visited == 20 * blocks
    case.agree(misfit, misfits[:blocks].sum())
    case.agree(z, reference.sweep(*arguments, order[:visited], 20, 0.1)[0])


@pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name.lower())
def test_pointwise_with_parameters_for_each_signal(kernels, kind):
    for signal, length in ("f4", 1), ("f8", 1025), ("c8", 2051), ("c16", 17):
        cases = [Case.draw(length, 1, "f8", signal, kind, seed) for seed in range(3)]
        case, rng = cases[0], np.random.default_rng(length)
        y, (u, tangent) = np.array([each.y for each in cases]), _draw(rng, (2, 3, length), signal)
        table = np.outer([1, 0.9, 1.1], case.parameters)
        loss = Pointwise.of(kind, *table.T)
        for weights, v in (None, None), (case.weights, tangent if kind in reference.CURVED else None):
            psi, change = u.copy(), None if v is None else v.copy()
            sums = kernels.pointwise(
                loss.kind, loss.for_signals(3), y, weights, psi, change, None, None, None
            )
            for k in range(3):
                wanted = reference.pointwise(kind, table[k], y[k], weights, u[k], None if v is None else v[k])
                case.agree(sums[k], wanted[0], 1)
                case.agree(psi[k], wanted[1], 1)
                if v is not None:
                    case.agree(change[k], wanted[2], 1)


@pytest.mark.parametrize("kind", [Kind.SMOOTHED_AMPLITUDE, Kind.INTENSITY, Kind.POISSON, Kind.CAUCHY])
@pytest.mark.parametrize("signal", ["f8", "c16"])
def test_gains_backgrounds_and_a_ceiling(kernels, kind, signal):
    case, rng, h = Case.draw(600, 1, "f8", signal, kind), np.random.default_rng(0), 1e-6
    (u, v), (gain, background) = _draw(rng, (2, 600), signal), rng.uniform(0.2, 1.5, (2, 600))
    y = np.minimum(case.y, 1.2)

    def terms(u, gain, background):
        predicted = np.sqrt(gain * abs(u) ** 2 + background + 0.1)
        counted = (y < 1.2) | (predicted < y)
        value = reference.LOSSES[kind][0](predicted, np.nan_to_num(y), *case.parameters)[0]
        return np.where(counted, case.weights * value, 0), np.where(counted, (predicted - y) ** 2, 0)

    def slope(du=0, dg=0, db=0):
        ahead, behind = (terms(u + t * du, gain + t * dg, background + t * db)[0] for t in (h, -h))
        return (ahead - behind) / (2 * h)

    def respond(u, v=None, tallies=None):
        psi, loss = u[None].copy(), Pointwise.of(kind, *case.parameters, level=0.1, ceiling=1.2)
        return kernels.pointwise(*loss, y[None], case.weights, psi, v, gain, background, tallies)[0], psi[0]

    change, tallies = v[None].copy(), np.zeros((3, 600))
    sums, psi = respond(u, change, tallies)
    value, squares = terms(u, gain, background)
    np.testing.assert_allclose(sums[[0, 1, 3]], [value.sum(), squares.sum(), slope(db=1).sum()], 1e-6)
    np.testing.assert_allclose(tallies, [slope(dg=1), slope(db=1), squares], 1e-5, 1e-7)
    np.testing.assert_allclose((psi.conj() * v).real, slope(du=v), 1e-5, 1e-7)
    np.testing.assert_allclose(
        change[0], (respond(u + h * v)[1] - respond(u - h * v)[1]) / (2 * h), 1e-5, 1e-7
    )


@pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name.lower())
def test_zeros_give_finite_values(kernels, kind):
    for types in FLOATING:
        case = Case.draw(30, 18, *types, kind)
        case.A[:12] = 0
        for z in case.z, np.zeros_like(case.z):
            results = kernels.evaluate(case.A, *case.loss, case.y, None, z, case.v, 1)
            assert all(np.isfinite(each).all() for each in results)
            case.agree(results[1], reference.evaluate(case.A, kind, case.parameters, case.y, None, z)[1])
        check_sweep(kernels, replace(case, kind=Kind.INTENSITY), 12)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_row_energy_shows_exactly_the_rows_that_are_not_finite(kernels, bad):
    for types, layout in itertools.product(FLOATING[::3], "CF"):
        case = Case.draw(39, 21, *types)
        case.A = np.asarray(case.A, order=layout)
        case.A[[0, 4, 8], [20, 0, 13]] = bad
        energy = np.empty_like(case.y)
        kernels.row_energy(case.A, energy)
        assert np.flatnonzero(~np.isfinite(energy)).tolist() == [0, 4, 8]


cases = st.builds(
    lambda m, n, types, kind, seed: Case.draw(m, n, *types, kind, seed),
    st.integers(1, 140),
    st.integers(1, 140),
    st.sampled_from(FLOATING + BYTES),
    st.sampled_from(Kind),
    st.integers(0, 99),
)


@given(cases, st.sampled_from(list(reference.layouts(np.ones((1, 1))))))
def test_any_problem_agrees_and_is_left_unchanged(kernels, case, layout):
    laid = replace(case, A=reference.layouts(case.A)[layout])
    inputs = laid.A, case.y, case.weights, case.z, case.v
    before = [each.tobytes() for each in inputs]
    check_evaluate(kernels, laid)
    check_products(kernels, laid)
    assert [each.tobytes() for each in inputs] == before


@given(cases)
def test_a_missing_measurement_is_as_good_as_no_row(kernels, case):
    good = ~np.isnan(case.y)
    whole = kernels.evaluate(case.A, *case.loss, case.y, case.weights, case.z, None, 1)
    part = kernels.evaluate(case.A[good], *case.loss, case.y[good], case.weights[good], case.z, None, 1)
    case.agree(whole[0], part[0])
    case.agree(whole[1], part[1], case.row_norm)


@pytest.mark.parametrize("kind", reference.SMOOTH, ids=lambda kind: kind.name.lower())
def test_the_reference_itself_has_psi_as_its_gradient(kind):
    case, h = Case.draw(50, 5, "c16", "c16", kind), 1e-6

    def at(z):
        return reference.evaluate(case.A, kind, case.parameters, case.y, case.weights, z)

    slope = (at(case.z + h * case.v)[0][0] - at(case.z - h * case.v)[0][0]) / (2 * h)
    assert slope == pytest.approx(np.vdot(at(case.z)[1], case.v).real, rel=1e-6)
