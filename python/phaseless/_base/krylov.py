"""Krylov methods for a whole batch at once. SciPy's take one right side at a time, and treat a map that
is only linear over the reals, as a Hessian is, as if it were complex."""

from collections.abc import Callable, Iterator

import numpy as np

from .arrays import Array, inner, norm, ratio, scaled

Product = Callable[[Array], Array]


def conjugate_gradient_steps(product: Product, right_side: Array) -> Iterator[tuple[Array, Array]]:
    """Ever better (solution, remainder) for product(solution) = right_side, positive semidefinite."""
    solution, remainder, direction = np.zeros_like(right_side), right_side, right_side
    energy = inner(remainder, remainder)
    while True:
        image = product(direction)
        length = ratio(energy, inner(direction, image))
        solution = solution + scaled(length, direction)
        remainder = remainder - scaled(length, image)
        yield solution, remainder
        previous, energy = energy, inner(remainder, remainder)
        direction = remainder + scaled(ratio(energy, previous), direction)


def conjugate_gradients(
    product: Product, right_side: Array, accuracy: float | Array, max_steps: int
) -> Array:
    """Each signal stops at its own relative accuracy: going on in a singular system would blow it up."""
    goal = accuracy * norm(right_side)
    result, unfinished = np.zeros_like(right_side), goal > 0
    steps = conjugate_gradient_steps(product, right_side)
    for _ in range(max_steps):
        if not unfinished.any():
            break
        solution, remainder = next(steps)
        result[unfinished] = solution[unfinished]
        unfinished &= norm(remainder) > goal
    return result


def leading_eigenvector(product: Product, start: Array, steps: int, halted: Callable[[], bool]) -> Array:
    """For each signal, the unit vector of the largest algebraic eigenvalue of a Hermitian map (Lanczos)."""
    signals, n = start.shape
    steps = min(steps, n)
    basis = np.zeros((signals, steps, n), start.dtype)
    projection = np.zeros((signals, steps, steps))
    vector = scaled(ratio(1, norm(start)), start)
    for j in range(steps):
        basis[:, j] = vector
        image = product(vector)
        size = norm(image)
        # A vector that has run out of new directions must not add an eigenvalue of 0.
        projection[:, j, j] = np.where(vector.any(axis=1), inner(vector, image), projection[:, 0, 0] - 1)
        if j + 1 == steps or halted():
            break
        for _ in range(2):  # twice is enough to stay orthogonal in single precision
            overlaps = np.vecdot(basis[:, : j + 1], image[:, None])
            image = image - (overlaps[:, None] @ basis[:, : j + 1])[:, 0]
        rest = norm(image)
        rest[rest < 64 * np.finfo(rest.dtype).eps * size] = 0
        projection[:, j + 1, j] = rest
        vector = scaled(ratio(1, rest), image)
    coordinates = np.linalg.eigh(np.nan_to_num(projection[:, : j + 1, : j + 1]))[1][:, None, :, -1]
    return (coordinates.astype(start.dtype) @ basis[:, : j + 1])[:, 0]
