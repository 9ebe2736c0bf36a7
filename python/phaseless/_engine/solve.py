"""`solve` and `Solver`: check the settings and A once, and take each y through the pipeline."""

import inspect
import math
import os
import secrets
import time
from collections.abc import Callable, Collection
from contextlib import closing
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from .._backends.blas import blas_threads
from .._base.arrays import Rng
from .._base.ranks import Ranks
from .._base.validation import check_choice, check_count, check_flag, check_number
from .._instruments import setup_for
from .._maps import LinearMap, split_off_ranks
from .._model.constraints import Constraints
from .._model.inputs import map_for, measurements_for
from .._model.measurements import measured_array
from .._model.spec import ModelSpec
from .._result import Result
from ..methods import METHODS, Auto, Method
from ..methods._starts import STARTS
from .driver import Driver
from .pipeline import Pipeline
from .progress import Reporter
from .tracking import Track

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
    checkpoint: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Recovers x from `y = abs(A @ x)`, up to a global phase. Look at `success` before you use `x`.

    It never changes its inputs, and prints only if asked.

    Args:
        A: A matrix, memory map, sparse matrix, `LinearOperator`, or one of `phaseless.operators`. Precision
            follows it; for an integer or boolean A it is double, unless y is `float32`.
        y: Amplitudes, of shape `(m,)` or an operator's `output_shape`. A last axis of length k makes k
            signals, and x then has it too. NaN is a missing measurement.
        method: A key of `METHODS`, or a settings object from `phaseless.methods`.
        init: None for the method's own start, one of `STARTS`, an array shaped like x, or an earlier
            `Result`, whose finished signals stay as they are.
        field: What x is, `"real"` or `"complex"`. By default, what A is.
        intensity: Whether y holds intensities, `abs(A @ x) ** 2`, as a camera's counts do.
        mask: Boolean, broadcast against y; True is a good measurement. A mask shaped like one signal's y
            holds for all signals.
        constraint: A boolean support, `"nonnegative"`, a function that projects x, or a list of these.
        fit: What to fit beside x. `"auto"` takes what the data show, and `()` nothing. A list takes just the
            parts that it names, and the rest too if it holds `"auto"`.
            Of the detector: "background", "gain", "blur", "gamma", "reference", "response".
            Of a scan: "probe", "pupil", "positions". Of several planes: "shifts", "distances", "focus".
        noise: `"auto"` to choose from the residuals, `"amplitude"`, `"poisson"`, `"intensity"` or `"robust"`.
        saturation: Values of y from here on mean "at least this". In the command this is `--at-least`,
            whereas `--saturation` leaves such values out, as `mask` does.
        prior: What x is like. `"sparse"`, `"tv"`, `"compact"`, a settings object from `phaseless.priors`, or
            a function `(x, strength) -> x`, such as a denoiser.
        tol: The relative residual to stop at, by default 1e-10, and 1e-5 in single precision. A noisy fit
            ends at its statistical precision, unless `tol` is given and asks for more.
        max_iter: A limit on the updates of any one signal.
        max_seconds: A limit on the time of the whole call, looked at between updates.
        seed: An integer or a `Generator`. The same seed and thread count give the same bits. The stream
            differs from that of `default_rng(seed)`.
        callback: Called after each update with an object that has `x`, `iteration`, `residual` and `stage`. A
            true return stops. In a sweep the residual is the one met on the way.
        progress: Whether to draw a progress bar on standard error.
        checkpoint: A file in which the work is saved as it goes. The same call carries on from it, and it is
            removed once the solve has run to its end.
        backend: `"auto"`, `"native"` or `"numba"`.
        threads: How many; by default, what OpenMP's settings and the usable cores allow.

    Returns:
        A `Result`, with x, the verdict on it and an error bar.

    Raises:
        ValueError: An argument has a wrong value or shape, or memory would not suffice.
        TypeError: An argument is of a wrong kind.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> result = phaseless.solve(A, y, seed=0)
        >>> result.success, phaseless.relative_error(result.x, x) < 1e-8
        (True, True)
    """
    settings = locals().copy()
    began, each_time = (
        time.perf_counter(),
        {name: settings.pop(name) for name in ("y", "init", "mask", "seed")},
    )
    # Not by its constructor: here the first sweep checks A, which saves a read of it.
    solver = Solver.__new__(Solver)
    solver._local, solver._ranks = split_off_ranks(settings.pop("A"))
    return solver._solve(began, **each_time, settings=settings)


class Solver:
    """`solve` for one A and many y. The settings are those of `solve`.

    A is checked and measured once, and factored at most once. It is not copied: do not change it while the
    solver is in use. Give each Python thread a solver of its own.

    Args:
        A: As in `phaseless.solve`.
        method: Likewise.
        **settings: Any of its other arguments. They hold for every solve.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> solver = phaseless.Solver(A, intensity=True)
        >>> [solver.solve(exposure * y**2, seed=0).success for exposure in (1, 10)]
        [True, True]
    """

    def __init__(self, A: Any, method: str | Method = "auto", **settings: Any) -> None:
        given = inspect.signature(solve).bind(A, None, method, **settings)
        given.apply_defaults()
        self._defaults = {name: given.arguments.pop(name) for name in ("y", "init", "mask", "seed")}
        self._local, self._ranks = split_off_ranks(given.arguments.pop("A"))
        with self._ranks.together():
            self._prepare(**given.arguments)
            self._map_for(np.dtype(float)).check_finite()

    def _prepare(
        self,
        method: str | Method,
        field: str | None,
        intensity: bool,
        constraint: Any,
        fit: str | Collection[str],
        noise: str,
        saturation: float | None,
        prior: Any,
        tol: float | None,
        max_iter: int | None,
        max_seconds: float | None,
        callback: Callable[[Any], object] | None,
        progress: bool,
        checkpoint: Any,
        backend: str,
        threads: int | None,
    ) -> None:
        if not isinstance(method, Method):
            check_choice("method", method, METHODS)
            method = METHODS[method]
        _check_controls(tol, max_iter, max_seconds, callback, progress)
        check_flag("intensity", intensity)
        self._constraints = Constraints.parse(constraint)
        self._field, automatic = self._constraints.field(field), isinstance(method, Auto)
        self._spec = ModelSpec.parse(fit, noise, saturation, tol, intensity=intensity, automatic=automatic)
        self._method, self._intensity, self._prior, self._tol = method, intensity, prior, tol
        self._max_iter = method._max_iter if max_iter is None else max_iter
        self._max_seconds = math.inf if max_seconds is None else max_seconds
        self._callback, self._progress, self._backend, self._threads = callback, progress, backend, threads
        self._checkpoint = checkpoint
        self._maps: dict[bool, LinearMap] = {}
        self._memo: dict[Any, Any] = {}
        self._tracks: WeakKeyDictionary[Result, Track] = WeakKeyDictionary()

    def _map_for(self, y_dtype: np.dtype[Any]) -> LinearMap:
        """An A of integers takes its precision from y."""
        known = next(iter(self._maps.values()), None)
        if known and not known.follows_data:
            return known
        if (single := y_dtype.kind == "f" and y_dtype.itemsize <= 4) not in self._maps:
            self._maps[single] = map_for(
                self._local, y_dtype, self._ranks, self._field, self._backend, self._threads
            )
        return self._maps[single]

    def solve(
        self,
        y: ArrayLike,
        *,
        init: str | ArrayLike | Result | None = None,
        mask: ArrayLike | None = None,
        seed: "int | np.random.Generator | None" = None,
    ) -> Result:
        """As `phaseless.solve`. What is None here is taken from the settings.

        If `init` is a success of this solver, its model and its evidence come along, and following one signal
        through a random A takes a few passes. A signal that has jumped is solved and judged afresh.

        Args:
            y: The measurements.
            init: A start, or an earlier result.
            mask: True for good measurements.
            seed: An integer or a `Generator`.

        Returns:
            A `Result`.

        Example:
            >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
            >>> solver = phaseless.Solver(A)
            >>> before = solver.solve(y, seed=0)
            >>> solver.solve(abs(A @ (x + 0.01)), init=before, seed=0).success
            True
        """
        given = {"y": y, "init": init, "mask": mask, "seed": seed}
        own = {name: self._defaults[name] if value is None else value for name, value in given.items()}
        return self._solve(time.perf_counter(), **own)

    def _solve(self, began: float, y: Any, init: Any, mask: Any, seed: Any, settings: Any = None) -> Result:
        ranks = self._ranks
        with ranks.together():
            if settings:  # in this block, since Ctrl-C between two would leave the other ranks waiting
                self._prepare(**settings)
            method = self._method
            if isinstance(init, str):
                check_choice("init", init, STARTS)
            y = y if isinstance(y, np.ndarray) else measured_array(y)
            linear_map = self._map_for(y.dtype)
            linear_map.start_over()
            data = measurements_for(linear_map, y, mask, self._intensity)
            setup = setup_for(linear_map, data, self._constraints, self._spec, self._tol, init, self._memo)
            work = Pipeline(setup, method, self._prior)
            work.track = self._tracks.get(init) if isinstance(init, Result) else None
            rng, seed = _random_stream(seed, ranks)
            reporter = Reporter(work.answers, self._callback, self._progress and ranks.rank == 0, began)
            driver = Driver(rng, reporter, self._max_iter, began + self._max_seconds, ranks)
            by_blas = linear_map.threads_by_blas or linear_map.total_rows >= method._blas_rows
            sharing = None if by_blas else linear_map.kernels.threads
            limit = blas_threads(1 if setup.map.self_calibrating else self._threads, sharing)
            # Overflow on the way to a divergence is reported as a status, not as a warning.
            with closing(reporter), np.errstate(all="ignore"), limit:
                found = work.run(driver, reporter, self._checkpoint)
        if data.negatives and (work.answers.clipped.all() or not self._intensity):
            data.warn_of_clipping()
        result = Result(
            **found,
            passes=linear_map.passes / data.signals,
            seconds=time.perf_counter() - began,
            history=reporter.history(),
            method=method.name,
            backend=linear_map.kernels.name,
            seed=seed,
        )
        if work.track and result.success is True:
            self._tracks[result] = work.track
        return result


def _check_controls(tol: Any, max_iter: Any, max_seconds: Any, callback: Any, progress: Any) -> None:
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
