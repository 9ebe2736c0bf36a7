"""`solve`: check the arguments, solve chunk by chunk, and put the result together."""

import math
import secrets
import time
from collections.abc import Callable, Collection
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backends.blas import blas_threads
from .._base.arrays import Rng
from .._base.ranks import Ranks
from .._base.validation import check_choice, check_count, check_flag, check_number
from .._instruments import setup_for
from .._maps import split_off_ranks
from .._model.constraints import Constraints
from .._model.inputs import prepare
from .._model.spec import ModelSpec
from .._result import Result
from ..methods import METHODS, Auto, Method
from ..methods._starts import STARTS
from .driver import Driver
from .pipeline import Pipeline
from .progress import Reporter

_STREAM = 0x5AF  # sets the solver's random numbers apart from default_rng(seed), which x may come from


def solve(
    A: Any,
    y: ArrayLike,
    method: str | Method = "auto",
    *,
    init: str | ArrayLike | Result | None = None,
    field: str | None = None,
    intensity: bool = False,
    mask: ArrayLike | None = None,
    constraint: Any = None,
    fit: str | Collection[str] = "auto",
    noise: str = "auto",
    saturation: float | None = None,
    prior: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    seed: "int | np.random.Generator | None" = None,
    callback: Callable[[Any], object] | None = None,
    progress: bool = False,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Recovers x from y = |A @ x|, up to a global phase. Look at `success` before you use `x`.

    A            a matrix, memory map, sparse matrix, LinearOperator, or one of `phaseless.operators`
    y            amplitudes in A's output shape, with a last axis added for several signals; NaN is missing
    method       a key of `METHODS`, or a settings object from `phaseless.methods`
    init         None for the method's own start, one of `STARTS`, an array, or an earlier result
    field        "real" or "complex": what x is; by default, what A is
    intensity    whether y holds intensities, |A @ x|^2
    mask         boolean, broadcast against y; True is a good measurement
    constraint   "nonnegative", a boolean support, a function that projects x, or a list of these
    fit          what to fit beside x: "auto" for what the data show, () for nothing, or a list of
                 "background", "gain", "reference", "response", "probe", "pupil" and "positions"
    noise        "auto" to choose from the residuals, "amplitude", "poisson", "intensity" or "robust"
    saturation   values of y from here on mean "at least this"
    prior        what x is like: "sparse", "tv", a settings object from `phaseless.priors`, or a function
                 (x, strength) -> x, such as a denoiser
    tol          the relative residual to stop at: by default 1e-10, and 1e-5 in single precision. A noisy fit
                 ends at its statistical precision, unless tol is given and asks for more
    max_iter     a limit on the updates of any one signal
    max_seconds  a limit on the time, looked at between updates
    seed         an integer or a Generator; the same seed and thread count give the same bits
    callback     called after each update with an object that has `x`, `iteration`, `residual` and
                 `stage`; a true return stops. In a sweep the residual is the one met on the way
    progress     whether to draw a progress bar on standard error
    backend      "auto", "native" or "numba"
    threads      by default, what OpenMP's settings and the usable cores allow
    """
    began = time.perf_counter()
    local, ranks = split_off_ranks(A)
    with ranks.together():
        if not isinstance(method, Method):
            check_choice("method", method, METHODS)
            method = METHODS[method]
        _check_controls(init, tol, max_iter, max_seconds, callback, progress)
        constraints = Constraints.parse(constraint)
        linear_map, data = prepare(
            local,
            y,
            ranks,
            field=constraints.field(field),
            intensity=intensity,
            mask=mask,
            backend=backend,
            threads=threads,
        )
        spec = ModelSpec.parse(
            fit, noise, saturation, tol, intensity=intensity, automatic=isinstance(method, Auto)
        )
        work = Pipeline(setup_for(linear_map, data, constraints, spec, tol, init), method, prior)
        rng, seed = _random_stream(seed, ranks)
        reporter = Reporter(work.answers, callback, progress and ranks.rank == 0, began)
        deadline = began + (math.inf if max_seconds is None else max_seconds)
        driver = Driver(rng, reporter, method._max_iter if max_iter is None else max_iter, deadline, ranks)
        by_blas = linear_map.threads_by_blas or linear_map.total_rows >= method._blas_rows
        sharing = None if by_blas else linear_map.kernels.threads
        # Overflow on the way to a divergence is reported as a status, not as a warning.
        with (
            closing(reporter),
            np.errstate(all="ignore"),
            blas_threads(1 if work.setup.map.self_calibrating else threads, sharing),
        ):
            found = work.run(driver, reporter)
    if work.answers.clipped.all() or not intensity:
        data.warn_of_clipping(stacklevel=2)
    return Result(
        **found,
        passes=linear_map.passes / data.signals,
        seconds=time.perf_counter() - began,
        history=reporter.history(),
        method=method.name,
        backend=linear_map.kernels.name,
        seed=seed,
    )


def _check_controls(
    init: Any, tol: Any, max_iter: Any, max_seconds: Any, callback: Any, progress: Any
) -> None:
    if isinstance(init, str):
        check_choice("init", init, STARTS)
    if tol is not None:
        check_number("tol", tol, allow_low=True)
    if max_iter is not None:
        check_count("max_iter", max_iter, 0)
    if max_seconds is not None and max_seconds != math.inf:
        check_number("max_seconds", max_seconds, allow_low=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is of type {type(callback).__name__}; it must be a function")
    check_flag("progress", progress)


def _random_stream(seed: Any, ranks: Ranks) -> tuple[Rng, int | None]:
    """The same on every rank, and the seed that repeats it."""
    given_generator = isinstance(seed, np.random.Generator)
    if given_generator and ranks.size == 1:
        return seed, None
    if given_generator or seed is None:
        number = int(seed.integers(2**32)) if given_generator else secrets.randbits(32)
    else:
        check_count("seed", seed, 0)
        number = int(seed)
    if ranks.size > 1:
        number = int(ranks.collect(number % 2**52)[0])
    stream = np.random.default_rng(np.random.SeedSequence(number, spawn_key=(_STREAM,)))
    return stream, None if given_generator else number
