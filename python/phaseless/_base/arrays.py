"""Small array helpers. A batch holds one signal in each row, and is reduced row by row."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Box: TypeAlias = tuple[slice, ...]
Rng: TypeAlias = "np.random.Generator"

# Entries for which NumPy's temporaries stay in cache, so that a formula costs one trip to memory.
STRIP = 2**14


def real_view(a: Array) -> Array:
    """The real and imaginary parts of contiguous rows, interleaved."""
    return a.view(a.real.dtype) if a.dtype.kind == "c" else a


def complex_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    return np.result_type(dtype, np.complex64)


def inner(a: Array, b: Array) -> Array:
    """Re <a, b> for each signal."""
    return np.vecdot(a, b).real


def norm(a: Array) -> Array:
    return np.sqrt(inner(a, a))


def scaled(factor: Array, a: Array) -> Array:
    """Each signal times its own factor, in the precision of the signals."""
    return factor.astype(a.dtype if factor.dtype.kind == "c" else a.real.dtype, copy=False)[:, None] * a


def ratio(top: Any, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom where bottom is positive."""
    positive = bottom > 0
    if np.count_nonzero(positive) == positive.size:  # several times faster than `all`
        return top / bottom
    return np.where(positive, top / np.where(positive, bottom, 1), otherwise)


def random_signs(rng: Rng, shape: tuple[int, ...]) -> Array:
    return 2 * rng.integers(2, size=shape, dtype=np.int8) - 1


def phase(u: Array) -> Array:
    """u / |u|, and 1 where u is 0."""
    size = np.abs(u)
    if size.dtype.kind == "f" and size.min(initial=1) >= np.finfo(size.dtype).tiny and np.iscomplexobj(u):
        return u * (1 / size)  # several times faster than the sign
    return np.sign(u) + (u == 0)


def gaussian(rng: Rng, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Independent normal entries of mean square 1, real or complex."""
    kind: Any = np.dtype(dtype)
    if kind.kind != "c":
        return rng.standard_normal(shape, dtype=kind)
    parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]), dtype=np.finfo(kind).dtype)
    parts *= 0.5**0.5
    return parts.view(kind)


def private_rng(rng: Rng) -> Rng:
    """For draws whose number differs from rank to rank: the shared stream has to stay in step."""
    return np.random.default_rng(rng.integers(2**63))


def spans(length: int, size: int) -> list[slice]:
    """range(length) in consecutive pieces of at most `size`."""
    size = max(size, 1)
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(int(each.stop - each.start) for each in box)


def first_position(flags: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(flags), flags.shape))


def without_phase_direction(v: Array, z: Array) -> Array:
    """v less its part along i z, which only turns the global phase."""
    if z.dtype.kind != "c":
        return v
    turn = scaled(1j * ratio(np.vecdot(z, v).imag, inner(z, z)), z)
    return np.subtract(v, turn, out=turn)


def energy(a: Array) -> Array:
    """|a|^2, without overflow in an integer type."""
    if a.dtype.kind != "c":
        return np.square(a, dtype=np.float64 if a.dtype.kind in "biu" else None)
    magnitude = np.abs(a)
    return np.square(magnitude, out=magnitude)


def fft(a: Array, dimensions: int, workers: int, *, inverse: bool = False, overwrite: bool = True) -> Array:
    """The unitary FFT over the last axes, in place unless told otherwise."""
    import scipy.fft

    transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
    # Waking threads costs more than a small transform.
    threads = workers if a.size >= 2**15 else 1
    return transform(a, axes=range(-dimensions, 0), norm="ortho", overwrite_x=overwrite, workers=threads)
