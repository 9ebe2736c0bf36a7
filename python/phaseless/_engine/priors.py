"""A solve with a prior: each kind has its own search, and brings its own evidence to the verdict."""

import math
from dataclasses import dataclass
from typing import Any

from .. import priors
from .._base.arrays import Array
from .._base.status import Status
from .._maps import LinearMap
from .._model.basis import Basis
from .._model.parameters import BACKGROUND, GAIN
from .._model.problem import Problem
from .._model.wishes import Wishes
from ..methods import Auto, Method
from ..methods._base import Runner
from .fitting import Fit
from .sparse import SparseSearch
from .strength import DenoiserSearch, VariationSearch


@dataclass(frozen=True)
class PriorSolve:
    prior: priors.Prior
    basis: Basis

    @classmethod
    def parse(cls, given: Any, method: Method, linear_map: LinearMap, wishes: Wishes) -> "PriorSolve":
        prior = priors._resolve(given)
        if not isinstance(method, Auto):
            raise ValueError(f"prior goes only with method 'auto'; {method.name!r} stays as published")
        possible = {BACKGROUND, GAIN} if linear_map.pixels > 1 else {BACKGROUND}
        if "reference" in wishes.names or not possible >= set(wishes.parameters):
            raise ValueError(
                "prior takes one signal at a time and a known A, so beside x only a background and the gains "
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

    def search(self, runner: Runner, problem: Problem, given: Array | None, wishes: Wishes) -> Fit:
        """For a lone signal, from the user's start if there is one."""
        prior = self.prior
        search: SparseSearch | VariationSearch | DenoiserSearch
        if isinstance(prior, priors.Sparse):
            search = SparseSearch(runner, problem, self.basis, prior.nonzeros, wishes)
        elif isinstance(prior, priors.TotalVariation):
            search = VariationSearch(runner, problem, wishes, prior)
        else:
            assert isinstance(prior, priors.Denoiser)
            search = DenoiserSearch(runner, problem, wishes, prior)
        fit, evidence, confirmed = search.run(given)
        # With fewer measurements than unknowns, a penalised fit to all of them is no exact recovery.
        if not (fit.exact[0] and isinstance(search, SparseSearch)):
            fit.outcome.status[0] = runner.halt_status() or (
                Status.FITTED if confirmed else Status.STATIONARY
            )
        return Fit(fit.problem, fit.outcome, evidence)
