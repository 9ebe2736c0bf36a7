"""A solve with a prior: each kind has its own search, and brings its own evidence to the verdict."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .. import priors
from .._base.arrays import Array
from .._base.status import Status
from .._instruments.setup import Setup
from .._model.basis import Basis
from .._model.constraints import Constraints
from .._model.parameters import BACKGROUND, GAIN, Parameter
from .._model.problem import Problem
from .._model.readout_terms import BLUR
from ..methods import Auto, Method
from ..methods._base import Runner
from ..operators._fourier import OversampledFourier, aperture_of
from .fitting import Fit
from .sparse import SparseSearch
from .strength import DenoiserSearch, StrengthSearch, VariationSearch


def _check_plain(setup: Setup, prior: str, fits: tuple[str, ...]) -> None:
    """For a search that brings its own model of the measurements."""
    if setup.data.signals > 1 or setup.map.ranks.size > 1:
        raise ValueError(f"{prior} takes one signal in one process; solve each by itself, without MPI")
    if setup.spec.noise is not None:
        raise ValueError(f'{prior} weighs the noise itself; leave noise at "auto"')
    for name in (name for name in setup.spec.names if name not in fits):
        raise ValueError(f"fit names {name!r}, which does not go with {prior}")


def _check_pattern(setup: Setup) -> None:
    prior, shape = 'the prior "compact"', setup.given.output_shape
    if not isinstance(setup.given.operator, OversampledFourier) or len(shape) not in (2, 3) or min(shape) < 8:
        raise ValueError(
            f"{prior} needs OversampledFourier in two or three dimensions, with 8 pixels or more along each"
        )
    _check_plain(setup, prior, (BLUR.name,))
    if setup.constraints.supports or setup.constraints.functions:
        raise ValueError(f'{prior} finds its support; its only constraint is "nonnegative"')


@dataclass(frozen=True)
class PriorSolve:
    prior: priors.Prior
    basis: Basis

    @classmethod
    def parse(cls, given: Any, method: Method, setup: Setup) -> "PriorSolve":
        prior, linear_map, spec = priors._resolve(given), setup.given, setup.spec
        if not isinstance(method, Auto):
            raise ValueError(f"prior goes only with method 'auto'; {method.name!r} stays as published")
        if isinstance(prior, priors.Zernike):
            aperture_of(linear_map.operator).check_terms(max(prior.terms, 11))
            _check_plain(setup, "a Zernike prior", (BACKGROUND.name, GAIN.name, BLUR.name))
            if not linear_map.complex_signal or setup.constraints != Constraints():
                raise ValueError('a Zernike prior takes no constraint, and no field="real"')
        if isinstance(prior, priors.Compact):
            _check_pattern(setup)
        possible: set[Parameter] = {BACKGROUND, GAIN} if linear_map.framed else {BACKGROUND}
        possible |= {BLUR} if isinstance(prior, priors.Zernike | priors.Compact) else set()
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
        if isinstance(self.prior, priors.Zernike):
            from .wavefront import WavefrontSearch

            return WavefrontSearch(runner, problem, setup.spec, self.prior.terms).run(given)
        if isinstance(self.prior, priors.Compact):
            from .compact import CompactSearch

            return CompactSearch(runner, problem, setup.spec).run(given)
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
