"""Smooth phases under an image, found without unwrapping it."""

import numpy as np

from .._base.arrays import Array


def plane_terms(shape: tuple[int, ...]) -> Array:
    """(2, *shape): rows and columns, in pixels from the middle."""
    return np.array(np.meshgrid(*(np.arange(side) - side // 2 for side in shape), indexing="ij"), float)


def fit_phase(image: Array, terms: Array, weights: Array) -> Array:
    """The coefficients of the terms whose sum best matches the image's phase, up to a constant."""

    def least_squares(columns: Array, values: Array, weights: Array) -> Array:
        weighted = columns * weights
        return np.linalg.lstsq(weighted @ columns.T, weighted @ values)[0]

    # Steps between neighbours do not wrap, and bring the rest within one turn.
    steps = np.concatenate(
        [(image[1:] * image[:-1].conj()).ravel(), (image[:, 1:] * image[:, :-1].conj()).ravel()]
    )
    slopes = np.hstack([np.diff(terms, axis=axis).reshape(len(terms), -1) for axis in (1, 2)])
    between = np.concatenate([weights[1:].ravel(), weights[:, 1:].ravel()])
    found = least_squares(slopes, np.angle(steps), between * abs(steps))
    rest = image * np.exp(-1j * np.tensordot(found, terms, 1))
    rest *= np.sum(rest * weights).conj()
    coherent = abs(np.sum(rest * weights)) > 0.5 * np.sum(abs(rest) * weights)
    columns = np.vstack([terms.reshape(len(terms), -1), np.ones(image.size)])
    return (
        found + coherent * least_squares(columns, np.angle(rest).ravel(), (weights * abs(image)).ravel())[:-1]
    )
