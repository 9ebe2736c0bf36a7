"""The base of the built-in operators: a stack of frames, each a unitary transform of a weighted signal."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._backends import default_threads
from .._backends.frames import Optics
from .._base.arrays import Array, complex_dtype
from .._base.ranks import Ranks
from .._base.validation import check_flag, finite_array, numeric_array


def fft(a: Array, dimensions: int, workers: int, *, inverse: bool = False, overwrite: bool = True) -> Array:
    """The unitary FFT over the last axes, in place unless told otherwise."""
    import scipy.fft

    transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
    # Waking threads costs more than a small transform.
    threads = workers if a.size >= 2**15 else 1
    return transform(a, axes=range(-dimensions, 0), norm="ortho", overwrite_x=overwrite, workers=threads)


def factors(name: str, values: ArrayLike, dimensions: tuple[int, ...], layout: str) -> Array:
    """Checked masks, a probe or transfer functions, as given: bytes are not widened."""
    array = finite_array(name, values)
    if array.ndim not in dimensions:
        raise ValueError(f"{name} has shape {array.shape}; it must have shape {layout}")
    return array


def centering(centered: bool) -> bool:
    check_flag("centered", centered)
    return bool(centered)


def precision_of(*arrays: Array) -> np.dtype[Any] | None:
    """The complex dtype that the floating-point arrays call for; None if there are none."""
    floating = [complex_dtype(a.dtype) for a in arrays if a.dtype.kind in "fc"]
    if not floating:
        return None
    return np.dtype(np.complex64 if all(each == np.complex64 for each in floating) else np.complex128)


def energy(a: Array) -> Array:
    if a.dtype.kind != "c":
        return np.square(a, dtype=np.float64 if a.dtype.kind in "biu" else None)
    magnitude = np.abs(a)
    return np.square(magnitude, out=magnitude)


class FramedOperator(ABC):
    """The private methods work on batches, whose first axis counts signals."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    _frame_shape: tuple[int, ...]
    _frames: int
    _precision: np.dtype[Any] | None  # None: it follows the data
    # Whether the zero frequency lies in the middle of each frame; None where frames are not in the far field.
    _centered: bool | None = None
    _acts_on_spectrum = False  # the entered basis is the signal's Fourier transform
    _centers_spectrum = False  # and is shifted as by fftshift
    _is_blind = False  # a part of it is unknown, so it cannot be applied

    def __repr__(self) -> str:
        return f"{type(self).__name__}(input_shape={self.input_shape}, output_shape={self.output_shape})"

    def forward(self, x: ArrayLike) -> Array:
        """A x, of shape `output_shape`."""
        signal, workers = self._operand("x", x, self.input_shape), default_threads()
        frames = self._forward(self._enter(signal[None], workers), slice(0, self._frames), workers)
        return frames.reshape(self.output_shape)

    def adjoint(self, u: ArrayLike) -> Array:
        """A^H u, of shape `input_shape`."""
        frames, workers = self._operand("u", u, self.output_shape), default_threads()
        total = self._adjoint(frames.reshape(1, -1, *self._frame_shape), slice(0, self._frames), workers)
        return self._leave(total, workers)[0]

    def _operand(self, name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = numeric_array(name, value)
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}; this operator needs {shape}")
        return array.astype(self._precision or precision_of(array) or np.complex128, order="C")

    def _enter(self, x: Array, workers: int) -> Array:
        """A unitary change of basis that all frames share. It leaves x untouched."""
        return fft(x, len(self.input_shape), workers, overwrite=False) if self._acts_on_spectrum else x

    def _leave(self, x: Array, workers: int) -> Array:
        """The inverse of `_enter`. It may overwrite x."""
        return fft(x, len(self.input_shape), workers, inverse=True) if self._acts_on_spectrum else x

    def _to_detector(self, waves: Array, workers: int) -> Array:
        """The last transform of `_forward`: to the far field, or back from a spectrum. It works in place."""
        axes = range(-len(self._frame_shape), 0)
        frames = fft(waves, len(axes), workers, inverse=self._centered is None)
        return np.fft.fftshift(frames, tuple(axes)) if self._centered else frames

    def _from_detector(self, frames: Array, workers: int) -> Array:
        """The inverse of `_to_detector`. It may overwrite frames."""
        axes = range(-len(self._frame_shape), 0)
        unshifted = np.fft.ifftshift(frames, tuple(axes)) if self._centered else frames
        return fft(unshifted, len(axes), workers, inverse=self._centered is not None)

    def _optics_with(
        self,
        window: tuple[int, ...],
        corners: Array | None,
        factors: Array | None,
        transfer: Array | None = None,
    ) -> Optics:
        at = np.zeros((self._frames, 2), np.int64) if corners is None else corners
        inverse, centered = self._centered is None, bool(self._centered)
        return Optics(self.input_shape, window, self._frame_shape, at, factors, transfer, inverse, centered)

    @abstractmethod
    def _optics(self) -> Optics:
        """`_forward` as the compiled kernel takes it, for a signal of two dimensions."""

    @abstractmethod
    def _forward(self, x: Array, frames: slice, workers: int) -> Array:
        """A new array (signals, frames, *frame shape), from x in the entered basis."""

    @abstractmethod
    def _adjoint(self, u: Array, frames: slice, workers: int, total: Array | None = None) -> Array:
        """The adjoint of `_forward`, added to `total` if there is one. It may overwrite u."""

    @abstractmethod
    def _coverage(self, frames: slice) -> Array:
        """A^H A of these frames, which is diagonal in the entered basis."""

    def _shared_by(self, ranks: Ranks) -> Self:
        """As a part of a distributed operator, if that differs."""
        return self

    def _is_plain_fourier(self) -> bool:
        """Whether the data are the magnitude of a single Fourier transform."""
        return False

    def _gram_is_diagonal(self) -> bool:
        """False where `_coverage` only approximates A^H A."""
        return True

    def _start(self) -> Array | None:
        """A shape for x that is a better first guess than noise, if the physics offers one."""
        return None
