"""Weights, new data, pickles, and losses and methods of the user's, crossed with the kinds of A and y."""

import pickle
import pickletools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import phaseless
import reference
from marks import slow
from phaseless import Objective, losses, methods, operators, relative_error, solve
from phaseless._base.arrays import gaussian


def draw(*shape, dtype=complex):
    return gaussian(np.random.default_rng(shape), shape, dtype)


CORNERS = np.random.default_rng(0).integers(5, size=(6, 2))
KINDS = {
    "dense": lambda: draw(40, 6),
    "real, by columns": lambda: np.asfortranarray(draw(40, 6, dtype=float)),
    "integers": lambda: np.sign(draw(40, 6, dtype=float)).astype(np.int8),
    "sparse": lambda: scipy.sparse.csr_array(draw(40, 6)),
    "foreign": lambda: aslinearoperator(draw(40, 6)),
    "masks": lambda: operators.CodedDiffraction(draw(5, 4, 6)),
    "unfused masks": lambda: operators.CodedDiffraction(draw(5, 17, 2)),
    "planes": lambda: operators.MultiPlane(draw(5, 4, 6)),
    "oversampled": lambda: operators.OversampledFourier((3, 3), (8, 8)),
    "scan": lambda: operators.Ptychography(draw(4, 4), CORNERS, (8, 8)),
    "scan between pixels": lambda: operators.Ptychography(draw(4, 4), CORNERS + 1.3, (12, 12)),
    "microscope": lambda: operators.FourierPtychography((4, 4), (CORNERS - 2) / 20, 0.5, 1.0, 0.15),
}
CROSSINGS = [(kind, "auto") for kind in KINDS] + [slow("dense", "numba"), ("masks", "numba")]


def forward(A, z, many):
    if many:
        return np.stack([forward(A, each, False) for each in np.moveaxis(z, -1, 0)], axis=-1)
    return A.forward(z) if hasattr(A, "forward") else A @ z


def case(kind, signals):
    """A, counts, a mask, z and v."""
    A = KINDS[kind]()
    shape = getattr(A, "input_shape", (6,))
    x, z, v = draw(3, *shape, *signals, dtype=float if kind in ("real, by columns", "integers") else complex)
    counts = np.rint(9 * abs(forward(A, x, bool(signals))) ** 2) + 1
    return A, counts, np.random.default_rng(1).random(counts.shape) < 0.8, 3 * z, v


def stored(counts, folder):
    mapped = np.lib.format.open_memmap(folder / "y.npy", "w+", float, counts.shape)
    mapped[...] = counts
    return [counts, counts.astype(np.uint16), mapped]


def on_amplitudes(intensity, measured):
    gap = np.sqrt(intensity) - np.sqrt(measured)
    return gap**2 / 2, gap / (2 * np.sqrt(intensity))


def on_intensities(intensity, measured):
    return (intensity - measured) ** 2 / 4, (intensity - measured) / 2


def descend(z, objective):
    return z - 0.8 * objective(z)[1]


def assert_alike(one, other, z, v, rtol=1e-7):
    assert one(z)[0] == pytest.approx(other(z)[0], rel=rtol, abs=0)
    for found, expected in (one(z)[1], other(z)[1]), (one.hessp(z, v), other.hessp(z, v)):
        assert found.dtype == expected.dtype
        assert_allclose(found, expected, atol=rtol * abs(expected).max(), rtol=0)


@pytest.mark.parametrize(("kind", "backend"), CROSSINGS)
@pytest.mark.parametrize("signals", [(), (2,)], ids=str)
def test_weights_and_own_losses_with_every_kind_of_input(kind, backend, signals, tmp_path):
    A, counts, good, z, v = case(kind, signals)
    weights, h = abs(draw(*counts.shape, dtype=float)), 1e-6
    axes = tuple(range(counts.ndim - len(signals)))

    def expected(z):
        terms = reference.amplitude(forward(A, z, bool(signals)), np.sqrt(counts))[0]
        return (weights * terms).mean(axis=axes, where=good).sum()

    settings = {"intensity": True, "weights": weights, "backend": backend}
    for y in stored(counts, tmp_path):
        built_in = Objective(A, y, "amplitude", mask=good, **settings)
        value, gradient = built_in(z)
        assert value == pytest.approx(expected(z), rel=1e-10)
        slope = (expected(z + h * v) - expected(z - h * v)) / (2 * h)
        assert np.vdot(gradient, v).real == pytest.approx(slope, rel=1e-5)
        change = (built_in(z + h * v)[1] - built_in(z - h * v)[1]) / (2 * h)
        assert_allclose(built_in.hessp(z, v), change, atol=1e-6 * abs(change).max())
        own = Objective(A, counts[::-1], losses.Custom(on_amplitudes), **settings).with_data(y, good)
        assert_alike(own, built_in, z, v)
        for each in own, built_in:
            assert_alike(pickle.loads(pickle.dumps(each)), each, z, v, rtol=0)


@pytest.mark.parametrize("shape", [(), (4, 6), (5, 1, 1), (5, 4, 6), (5, 4, 6, 1), (2,)], ids=str)
def test_weights_broadcast_as_a_mask_does(shape):
    signals = (2,) if shape in [(5, 4, 6), (5, 4, 6, 1), (2,)] else ()
    A, counts, _, z, v = case("masks", signals)
    weights = np.random.default_rng(0).random(shape)
    whole = np.broadcast_to(weights[..., None] if shape == (5, 4, 6) else weights, counts.shape).copy()
    assert_alike(Objective(A, counts, weights=weights), Objective(A, counts, weights=whole), z, v, 1e-12)


def test_weights_are_copied_and_may_be_anything_under_the_mask():
    A, counts, good, z, v = case("dense", ())
    weights = np.where(good, 1.0, np.inf)
    objective = Objective(A, counts, mask=good, weights=weights)
    weights[:] = 2
    assert_alike(objective.with_data(counts, good), Objective(A, counts, mask=good), z, v, 1e-14)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (np.ones(3), r"weights has shape \(3,\)"),
        (np.arange(40) - 1, r"weights is -1 at y\[0\]"),
        (np.nan, "weights is nan"),
        (1j, "weights is complex"),
        ("heavy", "weights is of type str"),
    ],
)
def test_bad_weights_are_named(weights, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Objective(draw(40, 6), np.ones(40), weights=weights)


@pytest.mark.parametrize("shape", [(), (5, 1, 1), (4, 6)], ids=["level", "by frame", "by pixel"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_an_own_loss_sees_the_detector_and_negative_intensities(shape, dtype):
    rng, (_, counts, good, z, v) = np.random.default_rng(0), case("masks", ())
    settings = {"gain": 1 + rng.random(5), "background": rng.random(shape), "saturation": 12, "mask": good}
    A, y = operators.CodedDiffraction(draw(5, 4, 6, dtype=dtype)), np.minimum(counts - 3, 12)
    own, built_in = (
        Objective(A, y, loss, intensity=True, **settings)
        for loss in (losses.Custom(on_intensities), "intensity")
    )
    assert_alike(own, built_in, z, v, 1e-4 if dtype == np.complex64 else 1e-7)
    for each in own, built_in:
        assert_alike(pickle.loads(pickle.dumps(each)), each, z, v, rtol=0)


def test_an_own_loss_is_finite_in_the_dark_and_free_of_units():
    A, counts, _, z, v = case("dense", ())
    A[0] = 0
    for unit in 1e-12, 1e12:
        own, built_in = (
            Objective(unit * A, unit * counts, f) for f in (losses.Custom(on_amplitudes), "amplitude")
        )
        assert_alike(own, built_in, z, v)
        assert not own(0 * z)[1].any()
    assert np.isnan(own(z * np.nan)[0])


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda a, b: a - b, "must return a pair"),
        (lambda a, b: (a.sum(), b), r"terms of dtype float64 and shape \(\)"),
        (lambda a, b: (a, 1j * b), "slopes of dtype complex128"),
        (lambda a, b: (np.log(-a), b), "NaN for an intensity of 36 and a measured one of 4"),
        ("huber", "f is of type str"),
    ],
)
def test_a_bad_loss_is_named(f, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Objective(np.ones((40, 6)), np.full(40, 2), losses.Custom(f))(np.ones(6))
    with pytest.raises(TypeError, match=r"pass losses\.Custom"):
        Objective(np.ones((40, 6)), np.ones(40), on_amplitudes)


def test_new_data_do_not_read_A_again_or_change_the_first_objective():
    A, counts, good, z, v = case("dense", (3,))
    first = Objective(A, counts[:, 0], "poisson", intensity=True, mask=good[:, 0], background=0.5)
    before, passes = first(z[:, 0])[0], first._map.passes
    second = first.with_data(counts)
    assert second._map.passes == passes
    assert_alike(second, Objective(A, counts, "poisson", intensity=True, background=0.5), z, v, rtol=0)
    assert first(z[:, 0])[0] == before
    with pytest.raises(ValueError, match="y has shape"):
        first.with_data(counts[1:])
    with pytest.warns(UserWarning, match="NaN") as caught:
        first.with_data(np.where(good, counts, np.nan))
    assert caught[0].filename == __file__


def test_new_data_and_their_pickle_keep_the_first_precision():
    A, counts, _, z, v = case("oversampled", ())
    objective = Objective(A, counts.astype(np.float32), intensity=True).with_data(counts.astype(np.uint16))
    assert objective.dtype == np.complex64
    assert_alike(pickle.loads(pickle.dumps(objective)), objective, z, v, 1e-6)


def test_a_pickle_names_nothing_private_but_its_own_class():
    A, counts, good, *_ = case("dense", ())
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(Objective(A, counts, mask=good)))}
    modules = {word for word in words if isinstance(word, str) and word.startswith("phaseless")}
    assert modules == {Objective.__module__, "phaseless.losses"}


@pytest.mark.parametrize(("kind", "backend"), CROSSINGS)
def test_an_own_method_works_in_the_users_units(kind, backend, monkeypatch):
    monkeypatch.setattr("phaseless._model.measurements._STREAM_FROM", 0)
    A, counts, good, z, _ = case(kind, (2,))
    settings = {"intensity": True, "backend": backend}
    method = methods.Custom(descend, losses.Custom(on_amplitudes))
    result = solve(A, counts.astype(np.uint16), method, init=z, mask=good, max_iter=2, **settings)
    objective = Objective(A, counts, "amplitude", mask=good, **settings)
    lit = objective(z)[1] != 0  # solve sets the others to 0
    assert_allclose(result.x[lit], descend(descend(z, objective), objective)[lit], atol=1e-9)


def test_an_own_method_gets_a_verdict_and_keeps_to_constraints():
    A, x, _ = phaseless.gaussian_problem(8, 96, "real", seed=0)
    x, method = abs(x), methods.Custom(descend)
    result = solve(A, abs(A @ x), method, constraint="nonnegative", seed=0)
    assert (result.success, result.method, set(result.history.stage)) == (True, "custom", {"custom"})
    assert_allclose(result.x, x, atol=1e-8)
    assert solve(A, abs(A @ x) + 0.1, method, init=x).status == "stationary"
    assert solve(A, abs(A @ x), methods.Custom(lambda z, _: z), init=1.01 * x).status == "stationary"
    assert solve(A, abs(A @ x), methods.Custom(lambda z, _: z * np.nan), seed=0).status == "diverged"


def test_an_own_method_may_write_into_z():
    A, x, y = phaseless.gaussian_problem(8, 96, seed=0)
    in_place = methods.Custom(lambda z, objective: np.subtract(z, 0.8 * objective(z)[1], out=z))
    result = solve(A, y, in_place, seed=0)
    assert_array_equal(result.x, solve(A, y, methods.Custom(descend), seed=0).x)
    assert relative_error(result.x, x) < 1e-8


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda z, _: None, "step returned None"),
        (lambda z, _: z[1:], "the z that step returned has shape"),
        (lambda z, _: 1j * z, "the z that step returned is complex"),
        (lambda z, objective: pickle.dumps(objective), "cannot be pickled"),
        (0.1, "step is of type float"),
    ],
)
def test_a_bad_step_is_named(step, words):
    A, _, y = phaseless.gaussian_problem(4, field="real", seed=0)
    with pytest.raises((ValueError, TypeError), match=words):
        solve(A, y, methods.Custom(step), seed=0)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_own_methods_are_compared_even_if_their_names_are_the_same(workers):
    steps = [lambda z, objective: descend(z, objective), lambda z, _: z]
    table = phaseless.compare([*map(methods.Custom, steps)], 12, trials=2, n=8, workers=workers).table
    assert table.method.tolist() == ["Custom(<lambda>)", "Custom(<lambda>) 2"]
    assert table.success_rate.tolist() == [1, 0]
