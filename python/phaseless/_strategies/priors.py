"""A solve with a prior: each kind has its own search, and brings its own evidence to the verdict."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .. import priors
from .._base.arrays import Array
from .._base.status import Status
from .._instruments.setup import Setup
from .._model.basis import Basis
from .._model.parameters import BACKGROUND, GAIN
from .._model.problem import Problem
from ..methods import Auto, Method
from ..methods._base import Runner
from .fitting import Fit
from .sparse import SparseSearch
from .strength import DenoiserSearch, StrengthSearch, VariationSearch


@dataclass(frozen=True)
class PriorSolve:
    prior: priors.Prior
    basis: Basis

    @classmethod
    def parse(cls, given: Any, method: Method, setup: Setup) -> "PriorSolve":
        prior, linear_map, spec = priors._resolve(given), setup.given, setup.spec
        if not isinstance(method, Auto):
            raise ValueError(f"prior goes only with method 'auto'; {method.name!r} stays as published")
        possible = {BACKGROUND, GAIN} if linear_map.framed else {BACKGROUND}
        if setup.map.self_calibrating and isinstance(prior, priors.Sparse):
            raise ValueError(
                'sparsity needs a known A; with a fitted probe or pupil, take "tv" or a denoiser'
            )
        if "reference" in spec.names or not (setup.map.self_calibrating or possible >= set(spec.parameters)):
            raise ValueError(
                "prior takes one signal at a time, so beside x only a background and the gains "
                "of frames can be fitted"
            )
        if (
            isinstance(prior, priors.TotalVariation)
            and prior.shape
            and math.prod(prior.shape) != linear_map.n
        ):
            raise ValueError(f"shape is {prior.shape}, but x has {linear_map.n} entries")
        if not isinstance(prior, priors.Sparse):
            return cls(prior, Basis())
        if (prior.nonzeros or 0) > linear_map.n:
            raise ValueError(f"nonzeros is {prior.nonzeros}, but x has only {linear_map.n} entries")
        return cls(prior, Basis.parse(prior.basis, linear_map))

    def strength_search(self, runner: Runner, setup: Setup, problem: Problem) -> StrengthSearch:
        kind: Any = VariationSearch if isinstance(self.prior, priors.TotalVariation) else DenoiserSearch
        return kind(runner, problem, setup.spec, setup, self.prior)

    def search(self, runner: Runner, setup: Setup, problem: Problem, given: Array | None) -> Fit:
        """For a lone signal, from the user's start if there is one."""
        search: SparseSearch | StrengthSearch
        if isinstance(self.prior, priors.Sparse):
            search = SparseSearch(runner, problem, self.basis, self.prior.nonzeros, setup.spec)
        else:
            search = self.strength_search(runner, setup, problem)
        fit, evidence, confirmed = search.run(given)
        # With fewer measurements than unknowns, a penalised fit to all of them is no exact recovery.
        if not (fit.exact[0] and isinstance(search, SparseSearch)):
            fit.outcome.status[0] = runner.halt_status() or (
                Status.FITTED if confirmed else Status.STATIONARY
            )
        return replace(fit, evidence=evidence, choice=evidence.choice)
