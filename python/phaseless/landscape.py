"""The shape of the loss: its curvature at a point, and the SAF paper's expectations for a real Gaussian A."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._base.arrays import Array, gaussian, real_view, without_phase_direction
from ._base.validation import check_count, check_number, finite_array
from ._model.objective import Objective

__all__ = ["Curvature", "expected_loss", "g0", "smallest_curvature"]

_NODES = 48


class Curvature(NamedTuple):
    """What `smallest_curvature` returns.

    Attributes:
        value: The least eigenvalue of the Hessian, in the units of the objective.
        direction: Its eigenvector, of norm 1 and shaped as z.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> value, direction = phaseless.landscape.smallest_curvature(phaseless.Objective(A, y), 0 * x)
        >>> value < 0, direction.shape
        (True, (16,))
    """

    value: float
    direction: Array  # of norm 1, shaped as z


def smallest_curvature(objective: Objective, z: ArrayLike, *, seed: int = 0) -> Curvature:
    """The least second derivative of the loss at z along a unit vector, and that vector, by Lanczos.

    Where the gradient vanishes, a negative value marks a saddle or a maximum, and a positive one a minimum.
    For a complex signal the direction 1j * z is left out: it only turns the global phase.

    Args:
        objective: Of one signal, with any operator and loss.
        z: The point.
        seed: For Lanczos's start.

    Returns:
        A `Curvature`.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.landscape.smallest_curvature(phaseless.Objective(A, y), x).value > 0
        True
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    if not isinstance(objective, Objective):
        raise TypeError(f"objective is of type {type(objective).__name__}; it must be a phaseless.Objective")
    if len(objective._y) > 1:
        raise ValueError(f"objective has {len(objective._y)} signals; make one objective for each")
    check_count("seed", seed, 0)
    point = finite_array("z", z)
    wide = np.result_type(objective.dtype, np.float64)
    objective(point)  # refuses a z of the wrong shape or field
    row = (point if wide.kind == "c" else point.real).astype(wide).reshape(1, -1)

    # The Hessian is symmetric only as a real matrix, so vectors hold real and imaginary parts.
    def across(v: Array) -> Array:
        return real_view(without_phase_direction(np.ascontiguousarray(v).reshape(1, -1).view(wide), row))[0]

    def hessian(v: Array) -> Array:
        return across(real_view(objective.hessp(point, v.view(wide)).astype(wide)))

    vector = across(real_view(gaussian(np.random.default_rng(seed), (point.size,), wide)))
    vector /= np.linalg.norm(vector)
    size = float(np.linalg.norm(hessian(vector))) or 1.0

    def shifted(v: Array) -> Array:
        """The wanted eigenvalue is now below -1: clear of the phase's 0, and fit for a relative tolerance."""
        v = across(v)
        return hessian(v) / size - 2 * v

    if len(vector) > 1:
        operator = LinearOperator((len(vector),) * 2, shifted, dtype=np.float64)
        accuracy = np.finfo(objective.dtype).eps ** 0.5
        vector = eigsh(operator, 1, which="SA", v0=vector, tol=accuracy)[1][:, 0].copy()
    direction = vector.view(wide).astype(objective.dtype).reshape(point.shape)
    return Curvature(float(vector @ hessian(vector)), direction)


def expected_loss(correlation: ArrayLike, norm: ArrayLike, beta: float = 0.5) -> Any:
    """The mean of the SAF loss over a real standard Gaussian A, for an x of norm 1.

    It is the paper's closed form for the amplitude loss, plus a quadrature for the smoothed part.

    Args:
        correlation: The cosine of the angle between z and x.
        norm: That of z. The two broadcast.
        beta: The loss's.

    Returns:
        The mean loss at each such z.

    Example:
        >>> phaseless.landscape.expected_loss([0, 0.5, 1], 1).round(2).tolist()
        [0.32, 0.25, 0.0]
    """
    check_number("beta", beta, 0, 1)
    sigma, size = _within("correlation", correlation, -1, 1), _within("norm", norm, 0, np.inf)
    tau = np.sqrt(1 - sigma**2)
    mean_product = 2 / np.pi * (tau + sigma * np.arcsin(sigma))  # the paper's E|UV|
    loss = (1 + size**2) / 2 - size * mean_product

    # That is the amplitude loss. Smoothing adds to it where the ratio t = <a, z> / <a, x> is within beta.
    # With t = along + aside * tan(angle), the weight <a, x>^2 becomes the density 2 cos(angle)^2 / pi.
    along, aside = (size * sigma)[..., None], (size * tau)[..., None]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for low, high in pairwise(np.arctan2(t - along, aside) for t in (-beta, 0, beta)):
        angle = (high + low) / 2 + (high - low) / 2 * nodes
        t = np.abs(along + aside * np.tan(angle))
        added = (t**2 / (2 * beta) + beta / 2 - 1) ** 2 - (t - 1) ** 2
        loss = loss + (added * np.cos(angle) ** 2 * (high - low) / (2 * np.pi)) @ weights
    return loss


def g0(beta: ArrayLike) -> Any:
    """The paper's g_0: the expected curvature along x, at a z orthogonal to x and of the same norm. The
    theorem needs it to be negative.

    Args:
        beta: The loss's, or an array of them.

    Returns:
        The curvature for each.

    Example:
        >>> phaseless.landscape.g0([0.5, 0.75]).round(3).tolist()
        [-0.131, -0.034]
    """
    b = _within("beta", beta, 0, 1)
    if not b.all():
        raise ValueError("beta holds 0; it must be above 0 and at most 1")
    return (
        1 - (3 + b**2 + 2 * b) / (np.pi * (1 + b**2) * b) + (3 - b**2 - 2 * b) / (np.pi * b**2) * np.arctan(b)
    )


def _within(name: str, value: ArrayLike, low: float, high: float) -> Array:
    array = finite_array(name, value)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; it must be real")
    if (outside := array[(array < low) | (array > high)]).size:
        raise ValueError(f"{name} holds {outside[0]}; it must lie between {low} and {high}")
    return array.astype(np.float64)
