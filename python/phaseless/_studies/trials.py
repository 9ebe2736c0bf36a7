"""Trials of a study: one problem each, shared by all methods, and spread over processes."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._backends.blas import blas_threads
from .._base.arrays import Array, phase
from .._engine.solve import solve
from .simulation import gaussian_problem


class Trial(NamedTuple):
    ratio: float
    noise: float
    number: int


class Run(NamedTuple):
    """One method on one problem."""

    error: float  # of the result
    status: str
    costs: list[tuple[int, float, float]]  # iterations, passes and seconds to each target, or to the end
    reached: list[bool]
    curve: Array | None  # the error after each iteration


def _error(estimate: Array, x: Array) -> float:
    """`relative_error` of one signal without its checks, which would outweigh a small iteration."""
    gap = estimate * phase(np.asarray(np.vdot(estimate, x))) - x
    return float(np.vdot(gap, gap).real / np.vdot(x, x).real) ** 0.5


@cache
def _warm_up(field: str) -> None:
    """Keeps imports and Numba's compilation out of the first trial's time."""
    A, _, y = gaussian_problem(8, 64, field, noise=0.1, seed=0)  # noise takes auto through more stages
    for method in ("auto", "twf"):
        solve(A, y, method, seed=0, max_iter=50, threads=1)


@dataclass(frozen=True)
class Study:
    methods: dict[str, dict[str, Any]]  # a label, and arguments of `solve`
    problem: Callable[..., tuple[Any, Any, Any]]
    n: int
    field: str
    targets: tuple[float, ...]
    seed: int
    curves: bool

    def run(self, trials: Sequence[Trial], workers: int, title: str | None) -> list[list[Run]]:
        """With a progress bar, if there is a title for it."""
        from joblib import Parallel, delayed
        from tqdm import tqdm

        # joblib's workers do not import the user's script again, and take functions from a notebook.
        spread = Parallel(min(workers, len(trials)), return_as="generator")
        results = spread(delayed(self.trial)(trial) for trial in trials)
        return list(tqdm(results, title, len(trials), unit=" trials") if title else results)

    def trial(self, trial: Trial) -> list[Run]:
        """It depends on nothing but the seed, m and its number, so studies can be cut up or extended."""
        m = round(trial.ratio * self.n)
        problem_seed, solver_seed = np.random.SeedSequence([self.seed, m, trial.number]).generate_state(2)
        with blas_threads(1):
            _warm_up(self.field)
            A, x, y = self.problem(n=self.n, m=m, field=self.field, noise=trial.noise, seed=int(problem_seed))
            # A residual says little about an error of the same size, so the solver's own goal lies lower.
            shared = {
                "field": self.field,
                "seed": int(solver_seed),
                "tol": min(1e-10, min(self.targets) / 100),
            }
            # On clean Gaussian data a large residual rules out a small error, which spares measuring it.
            clean = self.problem is gaussian_problem and not trial.noise and not self.curves
            hopeless = 1000 * max(self.targets) if clean else np.inf
            return [self._watch(A, np.asarray(x), y, shared | own, hopeless) for own in self.methods.values()]

    def _watch(self, A: Any, x: Array, y: Any, arguments: dict[str, Any], hopeless: float) -> Run:
        errors: list[float] = []
        arrivals: dict[float, tuple[int, float]] = {}

        def note(estimate: Array, iteration: int) -> float:
            if estimate.shape != x.shape:
                raise ValueError(f"problem gave an x of shape {x.shape}; its A needs {estimate.shape}")
            error = _error(estimate, x)
            for target in self.targets:
                if error <= target and target not in arrivals:
                    arrivals[target] = iteration, time.process_time() - began
            return error

        def on_target(state: Any) -> bool:
            if state.residual > hopeless:
                return False
            errors.append(note(state.x, state.iteration))
            return errors[-1] <= min(self.targets)

        began = time.process_time()
        result = solve(A, y, **arguments, callback=on_target, threads=1)
        end = result.iterations, time.process_time() - began
        error = note(result.x, result.iterations)
        costs = []
        for target in self.targets:
            iterations, seconds = arrivals.get(target, end)
            on_the_way = target in arrivals and iterations > 0
            costs.append(
                (iterations, result.history.passes[iterations - 1] if on_the_way else result.passes, seconds)
            )
        reached = [target in arrivals for target in self.targets]
        return Run(error, str(result.status), costs, reached, np.array(errors) if self.curves else None)
