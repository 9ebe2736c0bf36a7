"""Settings objects for `solve(A, y, method)`. Their defaults are the published ones."""

from collections.abc import Iterator, Mapping
from functools import cache
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from .._base.lazy import on_first_use

if TYPE_CHECKING:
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

# Each method's name, its class, and the file of its family, which is read when it is first asked for.
_TABLE = {
    "auto": ("Auto", "._auto"),
    "saf": ("SAF", "._flows"),
    "saf-spectral": ("SpectralSAF", "._flows"),
    "saf-sweep": ("SAFSweep", "._sweep"),
    "saf-lbfgs": ("SAFLBFGS", "._descent"),
    "wf": ("WF", "._flows"),
    "twf": ("TWF", "._flows"),
    "taf": ("TAF", "._flows"),
    "rwf": ("RWF", "._flows"),
    "paf": ("PAF", "._flows"),
    "raf": ("RAF", "._flows"),
    "activated-wf": ("ActivatedWF", "._flows"),
    "gs": ("GerchbergSaxton", "._projections"),
    "altmin": ("AltMin", "._projections"),
    "fienup": ("Fienup", "._projections"),
    "rrr": ("RRR", "._projections"),
    "vamp": ("VAMP", "._vamp"),
    "gauss-newton": ("GaussNewton", "._second_order"),
    "trust-region": ("TrustRegion", "._second_order"),
    "phaselift": ("PhaseLift", "._convex"),
    "phasecut": ("PhaseCut", "._convex"),
    "phasemax": ("PhaseMax", "._phasemax"),
    "phaselamp": ("PhaseLamp", "._phasemax"),
    "sketchy-cgm": ("SketchyCGM", "._sketchy"),
    "coordinate-descent": ("CoordinateDescent", "._incremental"),
    "reweighted-wf": ("ReweightedWF", "._reweighted"),
    "kaczmarz": ("Kaczmarz", "._incremental"),
}
_attribute, __dir__ = on_first_use(
    __name__, {**dict(_TABLE.values()), "Custom": "._custom", "Method": "._base"}
)
if not TYPE_CHECKING:  # or a misspelt name would pass
    __getattr__ = _attribute


@cache
def _default(name: str) -> "Method":
    return _attribute(_TABLE[name][0])()


class _Defaults(Mapping[str, "Method"]):
    """With all that a read-only view of a dict offers."""

    def __getitem__(self, name: str) -> "Method":
        return _default(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_TABLE)

    def __reversed__(self) -> Iterator[str]:
        return reversed(_TABLE)

    def __len__(self) -> int:
        return len(_TABLE)

    def __repr__(self) -> str:
        return repr(self.copy())

    def __or__(self, other: Any) -> dict[str, Any]:
        return self.copy() | other

    def __ror__(self, other: Any) -> dict[str, Any]:
        return other | self.copy()

    def copy(self) -> dict[str, "Method"]:
        return dict(self)


METHODS: Mapping[str, "Method"] = MappingProxyType(_Defaults())
