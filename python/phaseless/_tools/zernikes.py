"""The aberrations of a pupil."""

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.validation import check_count, finite_array
from ..operators._fourier import CodedDiffraction, aperture_of


def zernikes(x: ArrayLike, bead: CodedDiffraction, terms: int = 15) -> Array:
    """The coefficients of Noll's polynomials in the unwrapped phase of a pupil.

    The angle runs from the direction of the columns to that of the rows.

    Args:
        x: The pupil. It may lie in the corners or in the middle of its array.
        bead: The operator that it was found with.
        terms: How many polynomials.

    Returns:
        Terms 1 to `terms`, in radians rms. Entry 0 is the piston, which means nothing, and entry 3 the
        defocus.

    Example:
        >>> bead = phaseless.operators.CodedDiffraction.defocus((32, 32), [-1, 1], 0.52, 0.13, 0.85)
        >>> across = np.fft.fftfreq(32, 0.13) * 0.52 / 0.85  # 1 at the pupil's edge
        >>> tilted = np.ones((32, 32)) * np.exp(0.5j * 2 * across)
        >>> print(phaseless.zernikes(tilted, bead)[1].round(2))
        0.5
    """
    check_count("terms", terms)
    aperture, pupil = aperture_of(bead), finite_array("x", x).astype(np.complex128)
    if pupil.shape != aperture.lit.shape:
        raise ValueError(f"x has shape {pupil.shape}; this operator's pupil has {aperture.lit.shape}")
    aperture.check_terms(terms)
    if not (values := aperture.values(pupil)).any():
        raise ValueError("x is 0 all over the pupil, so it has no phase")
    return aperture.coefficients(values, terms)
