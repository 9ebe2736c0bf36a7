"""What `solve` returns. Released pickles name this module, so it stays where it is."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._base.arrays import Array
from ._model.prediction import FittedModel, predict

__all__ = ["FittedModel", "Result"]


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `solve` returns.

    With k signals, `x` has a last axis of length k, and `success`, `status`, `residual`, `misfit`, `error`
    and each of the `checks` are arrays of length k.

    Attributes:
        x: The recovered signal, up to a global phase.
        success: Whether `status` is "exact" or "fitted".
        status: "exact", "fitted", "stationary", "ambiguous", "limit", "diverged" or "stopped".
        message: What happened, and what to try.
        residual: `norm(abs(A @ x) - y) / norm(y)` over the good measurements.
        iterations: Updates made; with many signals, the most that any one chunk of them took.
        passes: Forward-and-adjoint applications of all of A, set-up and checks included, for each signal.
        seconds: Wall-clock time.
        history: A record array with `stage`, `residual`, `passes` and `seconds` for each iteration. Its
            residual is the median of the signals in work; for a sweep, the one met on the way.
        method: The method's name.
        backend: "native" or "numba".
        seed: The integer that repeats this run, or None if a `Generator` was given.
        error: The error bar, an estimate of the relative error of x. NaN where there is none.
        misfit: The relative residual of the amplitudes under the whole model, without the outliers.
        outliers: Boolean and shaped like y; None if none were found.
        model: The noise, and what was fitted beside x.
        checks: For the name of each check behind a success, True or False. None if it did not apply, or an
            earlier one failed.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, m=200, noise=0.1, seed=0)
        >>> result = phaseless.solve(A, y, seed=0)
        >>> print(result.status, result.x.shape, result.checks["enough measurements"])
        fitted (16,) True
    """

    __module__ = "phaseless"

    x: Array
    success: Any
    status: Any
    message: str
    residual: Any
    iterations: int
    passes: float
    seconds: float
    history: "np.recarray[Any, Any]"
    method: str
    backend: str
    seed: int | None
    # Pickles from before these fields find the defaults on the class.
    error: Any = field(default=np.nan, kw_only=True)
    misfit: Any = field(default=np.nan, kw_only=True)
    outliers: Array | None = field(default=None, kw_only=True)
    model: FittedModel = field(default=FittedModel(), kw_only=True)
    checks: dict[str, Any] = field(default_factory=dict, kw_only=True)
    _fingerprint: Any = field(default=0, kw_only=True)  # of each solved signal's data and settings

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, so that a pickle names no private class."""
        return vars(self) | {"model": self.model._as_plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.get("model", FittedModel())
        vars(self).update(
            {"checks": {}} | state, model=FittedModel._of(model) if isinstance(model, dict) else model
        )

    def predict(self, A: Any, *, new: bool = False) -> Array:
        """y as the whole model has it, masked measurements too.

        Args:
            A: The matrix or operator that was solved.
            new: Whether A has other rows or frames instead. They get a gain of 1.

        Returns:
            An array shaped like the y of that A, of amplitudes or intensities as y was.

        Example:
            >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
            >>> result = phaseless.solve(A[:100], y[:100], seed=0)
            >>> np.allclose(result.predict(A[100:], new=True), y[100:])
            True
        """
        return predict(A, self.x, np.ndim(self.status) > 0, self.model, new)

    def __repr__(self) -> str:
        if np.ndim(self.status):
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            verdict = ", ".join(f"{count} {status}" for status, count in counts)
            residual = f"median residual={np.median(self.residual):.2e}"
        else:
            verdict, residual = f"status={self.status!r}", f"residual={self.residual:.2e}"
        return (
            f"Result({verdict}, {residual}, x of shape {self.x.shape}, method={self.method!r}, "
            f"iterations={self.iterations}, seconds={self.seconds:.3g})"
        )
