"""Settings objects for `solve(A, y, method)`. Their defaults are the published ones."""

from collections.abc import Mapping
from types import MappingProxyType

from ._auto import Auto
from ._base import Method
from ._convex import PhaseCut, PhaseLift
from ._custom import Custom
from ._descent import SAFLBFGS
from ._flows import PAF, RAF, RWF, SAF, TAF, TWF, WF, ActivatedWF, SpectralSAF
from ._incremental import CoordinateDescent, Kaczmarz
from ._phasemax import PhaseLamp, PhaseMax
from ._projections import RRR, AltMin, Fienup, GerchbergSaxton
from ._reweighted import ReweightedWF
from ._second_order import GaussNewton, TrustRegion
from ._sketchy import SketchyCGM
from ._sweep import SAFSweep
from ._vamp import VAMP

__all__ = [
    "METHODS",
    "PAF",
    "RAF",
    "RRR",
    "RWF",
    "SAF",
    "SAFLBFGS",
    "TAF",
    "TWF",
    "VAMP",
    "WF",
    "ActivatedWF",
    "AltMin",
    "Auto",
    "CoordinateDescent",
    "Custom",
    "Fienup",
    "GaussNewton",
    "GerchbergSaxton",
    "Kaczmarz",
    "Method",
    "PhaseCut",
    "PhaseLamp",
    "PhaseLift",
    "PhaseMax",
    "ReweightedWF",
    "SAFSweep",
    "SketchyCGM",
    "SpectralSAF",
    "TrustRegion",
]

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        method.name: method
        for method in (
            Auto(),
            SAF(),
            SpectralSAF(),
            SAFSweep(),
            SAFLBFGS(),
            WF(),
            TWF(),
            TAF(),
            RWF(),
            PAF(),
            RAF(),
            ActivatedWF(),
            GerchbergSaxton(),
            AltMin(),
            Fienup(),
            RRR(),
            VAMP(),
            GaussNewton(),
            TrustRegion(),
            PhaseLift(),
            PhaseCut(),
            PhaseMax(),
            PhaseLamp(),
            SketchyCGM(),
            CoordinateDescent(),
            ReweightedWF(),
            Kaczmarz(),
        )
    }
)
