"""The base of the built-in operators: a stack of frames, each a unitary transform of a weighted signal."""

from abc import ABC, abstractmethod
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._backends import default_threads
from .._backends.frames_scipy import scipy_pass
from .._backends.optics import Operands, Optics, Schedule
from .._base.arrays import Array, complex_dtype, fft
from .._base.ranks import Ranks
from .._base.validation import check_flag, finite_array, numeric_array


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


class FramedOperator(ABC):
    """A subclass describes itself by `_optics`, which is all that a pass needs."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    _frame_shape: tuple[int, ...]
    _frames: int
    _precision: np.dtype[Any] | None  # None: it follows the data
    # Whether the zero frequency lies in the middle of each frame; None where frames are not in the far field.
    _centered: bool | None = None
    _acts_on_spectrum = False  # the entered basis is the signal's Fourier transform
    _centers_spectrum = False  # and is shifted as by fftshift

    def __repr__(self) -> str:
        return f"{type(self).__name__}(input_shape={self.input_shape}, output_shape={self.output_shape})"

    def forward(self, x: ArrayLike) -> Array:
        """The complex field at the detector. A camera records its squared modulus.

        Args:
            x: A signal of shape `input_shape`.

        Returns:
            A x, of shape `output_shape`.

        Example:
            >>> phaseless.operators.CodedDiffraction(np.ones((3, 8, 8))).forward(np.ones((8, 8))).shape
            (3, 8, 8)
        """
        signal = self._operand("x", x, self.input_shape)
        if self._acts_on_spectrum:
            signal = fft(signal, signal.ndim, default_threads())
        frames = np.empty(self.output_shape, signal.dtype)
        self._run(
            Operands((np.fft.fftshift(signal) if self._centers_spectrum else signal)[None], fields=frames)
        )
        return frames

    def adjoint(self, u: ArrayLike) -> Array:
        """The way back from the detector.

        Args:
            u: A field of shape `output_shape`.

        Returns:
            A^H u, of shape `input_shape`.

        Example:
            >>> phaseless.operators.CodedDiffraction(np.ones((3, 8, 8))).adjoint(np.ones((3, 8, 8))).shape
            (8, 8)
        """
        frames = self._operand("u", u, self.output_shape)
        total = np.zeros(self.input_shape, frames.dtype)
        self._run(Operands(target=total[None], fields=frames))
        total = np.fft.ifftshift(total) if self._centers_spectrum else total
        return fft(total, total.ndim, default_threads(), inverse=True) if self._acts_on_spectrum else total

    def _run(self, operands: Operands) -> None:
        every = Schedule.at_once(np.arange(self._frames))
        scipy_pass(SimpleNamespace(threads=default_threads()), self._optics(), every, operands)

    def _operand(self, name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = numeric_array(name, value)
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}; this operator needs {shape}")
        return array.astype(self._precision or precision_of(array) or np.complex128, order="C")

    def _optics_with(
        self,
        window: tuple[int, ...],
        corners: Array | None,
        factors: Array | None,
        transfer: Array | None = None,
    ) -> Optics:
        at = np.zeros((self._frames, len(window)), np.int64) if corners is None else corners
        inverse, centered = self._centered is None, bool(self._centered)
        return Optics(self.input_shape, window, self._frame_shape, at, factors, transfer, inverse, centered)

    @abstractmethod
    def _optics(self) -> Optics:
        """The frames of a signal in the entered basis."""

    def _shared_by(self, ranks: Ranks) -> Self:
        """As a part of a distributed operator, if that differs."""
        return self

    def _calibrates(self, names: tuple[str, ...], automatic: bool) -> bool:
        """Whether parts of it are fitted with x, given the names in `fit`, and whether it is "auto"."""
        return False

    def _is_plain_fourier(self) -> bool:
        """Whether the data are the magnitude of a single Fourier transform."""
        return False

    def _gram_is_diagonal(self) -> bool:
        """In the entered basis."""
        return True

    def _has_lens(self) -> bool:
        """Whether its masks are a round pupil, in which x is the wavefront."""
        return False

    def _forms_image(self) -> bool:
        """Whether a smooth x shows as such, which makes a constant a better first guess than noise."""
        return True
