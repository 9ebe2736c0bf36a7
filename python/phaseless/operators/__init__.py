"""Measurement operators that are never stored as matrices. FFTs are unitary."""

from ._adjoint import check_adjoint
from ._distributed import Distributed
from ._fourier import CodedDiffraction, MultiPlane, OversampledFourier
from ._fourier_ptychography import FourierPtychography
from ._ptychography import Ptychography

__all__ = [
    "CodedDiffraction",
    "Distributed",
    "FourierPtychography",
    "MultiPlane",
    "OversampledFourier",
    "Ptychography",
    "check_adjoint",
]
