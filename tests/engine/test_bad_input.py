"""Each refusal names its cause."""

import numpy as np
import pytest
import scipy.sparse

from phaseless import gaussian_problem, losses, methods, relative_error, solve
from phaseless._base import machine

A, X, Y = gaussian_problem(6, 48, "real", seed=0)


def spoilt(array, position, value):
    copy = array.copy()
    copy[position] = value
    return copy


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": A.T}, ValueError, r"\(48,\).*\(6, 48\).*A\.T"),
        ({"y": Y[:-1]}, ValueError, r"\(47,\).*\(48, 6\)"),
        ({"y": np.array([Y, Y])}, ValueError, r"y\.T"),
        ({"A": A[0]}, ValueError, "A has shape"),
        ({"A": A[:0]}, ValueError, "A is empty"),
        ({"y": []}, ValueError, "y is empty"),
        ({"A": "A.npy"}, TypeError, "A is of type str"),
        ({"A": A.astype(object)}, TypeError, "A has dtype object"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a rectangular"),
        ({"A": A.astype("f4") * 1e25}, ValueError, "too large"),
        ({"A": scipy.sparse.csr_array(spoilt(A, (7, 2), np.inf))}, ValueError, r"A\[7, 2\] is inf"),
        ({"A": A.astype("f4"), "y": Y * 1e-50}, ValueError, "outside the range of float32"),
        ({"y": spoilt(Y, 5, np.inf)}, ValueError, r"y\[5\] is inf"),
        ({"y": spoilt(Y + 0j, 3, 1j)}, TypeError, r"y is complex: y\[3\]"),
        ({"mask": np.zeros(48, bool)}, ValueError, "no good measurement"),
        ({"mask": np.ones(48)}, TypeError, "mask has dtype float64"),
        ({"mask": np.ones(47, bool)}, ValueError, r"mask has shape \(47,\)"),
        ({"method": "magic"}, ValueError, "method is 'magic'.*saf-sweep"),
        ({"method": methods.SAF}, TypeError, "method is of type"),
        ({"init": "zero"}, ValueError, "init is 'zero'.*spectral"),
        ({"init": X[:-1]}, ValueError, r"init has shape \(5,\)"),
        ({"init": X * 1j}, ValueError, "init is complex"),
        ({"init": spoilt(X, 1, np.nan)}, ValueError, r"init\[1\] is nan"),
        ({"field": "quaternion"}, ValueError, "field"),
        ({"backend": "gpu"}, ValueError, "backend"),
        ({"intensity": "yes"}, TypeError, "intensity"),
        ({"threads": 0}, ValueError, "threads"),
        ({"tol": -1}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
        ({"max_seconds": -1}, ValueError, "max_seconds"),
        ({"seed": -1}, ValueError, "seed"),
        ({"callback": 3}, TypeError, "callback"),
        ({"constraint": "positive"}, ValueError, "constraint is 'positive'"),
        ({"constraint": np.ones(6)}, TypeError, "constraint has dtype"),
        ({"constraint": np.ones(5, bool)}, ValueError, "support in constraint has shape"),
        ({"constraint": np.zeros(6, bool)}, ValueError, "support in constraint is empty"),
        ({"constraint": lambda x: x[1:]}, ValueError, "returned shape"),
        ({"constraint": "nonnegative", "field": "complex"}, ValueError, "makes x real"),
        ({"constraint": "nonnegative", "method": "saf-lbfgs"}, ValueError, "takes only a support"),
    ],
)
def test_solve_refuses(arguments, error, words):
    with pytest.raises(error, match=words):
        solve(**{"A": A, "y": Y, **arguments})


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": X},
        {"max_iter": 0},
        *({"method": name} for name in ("saf", "saf-lbfgs", "altmin", "vamp")),
    ],
)
def test_a_matrix_that_is_not_finite_is_refused_wherever_the_fault_lies(value, options):
    tall = np.tile(A, (8, 1))  # row 101 is outside the sample that sets the scale
    with pytest.raises(ValueError, match=r"A\[101, 4\] is (nan|inf)"):
        solve(spoilt(tall, (101, 4), value), np.tile(Y, 8), **options)


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (methods.SAF, {"beta": 0}),
        (methods.SAF, {"beta": 1.5}),
        (methods.SAF, {"step": -1}),
        (methods.SAF, {"epsilon": -1}),
        (methods.SAFSweep, {"step": np.inf}),
        (methods.SAFLBFGS, {"memory": 0}),
        (methods.VAMP, {"damping": 2}),
        (methods.RRR, {"beta": 3}),
        (losses.SmoothedAmplitude, {"beta": np.nan}),
        (gaussian_problem, {"n": 0}),
        (gaussian_problem, {"noise": -1}),
    ],
)
def test_settings_out_of_range(make, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} is"):
        make(**setting)


def test_unlike_shapes_have_no_error():
    with pytest.raises(ValueError, match=r"\(6,\).*\(5,\)"):
        relative_error(X, X[1:])


def test_what_cannot_fit_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr(machine, "usable_memory", lambda: 1e8)
    with pytest.raises(ValueError, match=r"needs about 12\.8 GB"):
        gaussian_problem(10_000)
