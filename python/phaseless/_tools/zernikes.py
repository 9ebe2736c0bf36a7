"""The aberrations of a pupil."""

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.validation import check_count, finite_array
from ..operators._fourier import CodedDiffraction, aperture_of


def zernikes(x: ArrayLike, bead: CodedDiffraction, terms: int = 15) -> Array:
    """The coefficients of Noll's polynomials 1 to `terms` in the unwrapped phase of x, in radians rms.

    Entry 0 is the piston, which means nothing, and entry 3 the defocus. The angle runs from the direction of
    the columns to that of the rows. The pupil x may lie in the corners or in the middle of its array.
    `bead` is the operator that it was found with.
    """
    check_count("terms", terms)
    aperture, pupil = aperture_of(bead), finite_array("x", x).astype(np.complex128)
    if pupil.shape != aperture.lit.shape:
        raise ValueError(f"x has shape {pupil.shape}; this operator's pupil has {aperture.lit.shape}")
    aperture.check_terms(terms)
    if not (values := aperture.values(pupil)).any():
        raise ValueError("x is 0 all over the pupil, so it has no phase")
    return aperture.coefficients(values, terms)
