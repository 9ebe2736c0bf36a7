"""Operators made of one FFT of the whole signal for each frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._backends.optics import Optics
from .._base.arrays import Array, complex_dtype
from .._base.validation import check_number, check_shape
from ._aperture import Aperture
from ._framed import FramedOperator, centering, factors, precision_of
from ._propagation import FreeSpace, propagation


class _Modulated(FramedOperator):
    """Frame k is a Fourier transform of factors[k] times the entered signal."""

    def __init__(self, name: str, stack: ArrayLike) -> None:
        self._factors = factors(name, stack, (2, 3, 4), "(count, *signal shape), in 1, 2 or 3 dimensions")
        self.output_shape = self._factors.shape
        self._frames = len(self._factors)
        self.input_shape = self._frame_shape = self._factors.shape[1:]
        self._precision = precision_of(self._factors)

    def _optics(self) -> Optics:
        return self._optics_with(self.input_shape, None, self._factors[:, None])


class CodedDiffraction(_Modulated):
    """`forward(x)[k] = fftn(masks[k] * x)`: the far field of a signal behind each of several masks.

    Args:
        masks: Their first axis counts them. The others are those of x, in 1, 2 or 3 dimensions.
        centered: Whether each frame is shifted as by `fftshift`, so that its zero frequency lies in the
            middle, as on a camera. The masks and x stay as they are.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> camera = phaseless.operators.CodedDiffraction(np.exp(2j * np.pi * rng.random((6, 16, 16))))
        >>> phaseless.solve(camera, abs(camera.forward(rng.random((16, 16)))), seed=0).success
        True
    """

    _lens: Aperture | None = None  # if `defocus` made it

    def __init__(self, masks: ArrayLike, *, centered: bool = False) -> None:
        super().__init__("masks", masks)
        self._centered = centering(centered)

    @property
    def masks(self) -> Array:
        """One for each frame, shaped like x."""
        return self._factors

    @classmethod
    def defocus(
        cls,
        shape: Sequence[int],
        distances: ArrayLike,
        wavelength: float,
        pixel_size: float,
        numerical_aperture: float,
        index: float = 1.0,
        *,
        centered: bool = False,
    ) -> "CodedDiffraction":
        """From a microscope's pupil field to its point-spread function. All lengths are in one unit.

        The pupil has its centre at index 0. `phaseless masks defocus` and `phaseless pupil` put it in the
        middle; `zernikes` and `plots` take either.

        Args:
            shape: Of one image.
            distances: Of the planes, from focus.
            wavelength: In vacuum.
            pixel_size: At the sample.
            numerical_aperture: Of the objective.
            index: The refractive index of the immersion medium.
            centered: Whether the bead lies in the middle of the images, and not at index 0.

        Returns:
            The operator, with a mask for each distance.

        Example:
            >>> bead = phaseless.operators.CodedDiffraction.defocus((32, 32), [-1, 1], 0.52, 0.13, 0.85)
            >>> bead.output_shape
            (2, 32, 32)
        """
        check_number("index", index)
        check_number("numerical_aperture", numerical_aperture, 0, index)
        masks = propagation(shape, distances, wavelength, pixel_size, index, numerical_aperture)
        operator = cls(masks, centered=centered)
        if masks.ndim == 3 and len(masks):
            lens = Aperture(masks[0] != 0, False, numerical_aperture * pixel_size / wavelength)
            axial = 2 * np.pi / wavelength * np.sqrt(index**2 - abs(numerical_aperture * lens.places) ** 2)
            operator._lens = replace(lens, distances=np.array(distances, float, ndmin=1), axial=axial)
        return operator

    def _moved(self, distances: Array | None, shifts: Array | None) -> "CodedDiffraction":
        """With its frames at these distances, and moved by these rows and columns."""
        lens, masks = aperture_of(self), self._factors.astype(complex_dtype(self._factors.dtype))
        if (count := len(distances if distances is not None else np.asarray(shifts))) != len(masks):
            raise ValueError(f"A has {len(masks)} planes, but the model was fitted to {count}; pass new=True")
        if distances is not None and lens.distances is not None and lens.axial is not None:
            masks[:, lens.lit] *= np.exp(1j * np.outer(distances - lens.distances, lens.axial))
        if shifts is not None:
            turns = shifts @ [lens.places.imag, lens.places.real] * lens.radius
            masks[:, lens.lit] *= np.exp(2j * np.pi * turns)
        return CodedDiffraction(masks, centered=bool(self._centered))

    def _is_plain_fourier(self) -> bool:
        return self._frames == 1

    def _has_lens(self) -> bool:
        return bool(self._lens or Aperture.of_masks(self.masks))

    def _forms_image(self) -> bool:
        # Random masks average out and favour no start. Smooth ones, such as defocus, image a smooth x.
        first = self._factors[0].reshape(-1)[: 2**16].astype(np.complex128)
        first -= first[first != 0].mean() * (first != 0) if first.any() else 0
        return bool(abs(np.vdot(first[1:], first[:-1])) >= 0.5 * np.vdot(first, first).real)


def aperture_of(operator: object) -> Aperture:
    if isinstance(operator, CodedDiffraction) and (
        found := operator._lens or Aperture.of_masks(operator.masks)
    ):
        return found
    raise ValueError(
        "Zernike's polynomials need a round pupil in two dimensions: take CodedDiffraction.defocus, or masks "
        "that are 0 outside a disc around their corner or their middle"
    )


class MultiPlane(_Modulated):
    """`forward(x)[k] = ifftn(transfer[k] * fftn(x))`: one field seen in several planes.

    Args:
        transfer: A transfer function for each plane, shaped like x, with the zero frequency at index 0.

    Example:
        >>> f = np.fft.fftfreq(32)
        >>> phaseless.operators.MultiPlane([np.exp(-1j * z * f**2) for z in (10, 20, 40)]).output_shape
        (3, 32)
    """

    _acts_on_spectrum = True
    _free_space: FreeSpace | None = None  # where the optics are known

    def __init__(self, transfer: ArrayLike) -> None:
        super().__init__("transfer", transfer)

    @property
    def transfer(self) -> Array:
        """One transfer function for each plane."""
        return self._factors

    @classmethod
    def angular_spectrum(
        cls,
        shape: Sequence[int],
        distances: ArrayLike,
        wavelength: float,
        pixel_size: float,
        index: float = 1.0,
    ) -> "MultiPlane":
        """Free propagation, with periodic edges and without evanescent waves. All lengths are in one unit.

        Where the data call for it, `solve` corrects the distances and lets the sample extend beyond the
        edges.

        Args:
            shape: Of one image.
            distances: From x to each plane.
            wavelength: In vacuum.
            pixel_size: At the sample.
            index: The refractive index of the medium.

        Returns:
            The operator.

        Example:
            >>> planes = phaseless.operators.MultiPlane.angular_spectrum((32, 32), [10, 25, 45], 0.5, 1.0)
            >>> np.allclose(abs(planes.forward(np.ones((32, 32)))), 1)
            True
        """
        planes = cls(propagation(shape, distances, wavelength, pixel_size, index))
        planes._free_space = FreeSpace(np.array(distances, float, ndmin=1), wavelength / index, pixel_size)
        return planes

    def _resized(self, shape: tuple[int, ...]) -> "MultiPlane":
        """The same free space on a grid of another size, up to a phase for each plane."""
        space = self._free_space
        assert space is not None
        lags = np.multiply.outer(space.distances, space.lag(shape))
        planes = MultiPlane((space.squared_sines(shape) < 1) * np.exp(1j * lags))
        planes._free_space = space
        return planes


class OversampledFourier(FramedOperator):
    """`forward(x)` is `fftn` of x padded with zeros: one far-field pattern.

    Far harder to invert than the others. Use `prior="compact"`, which finds the support; or `fienup` or
    `rrr`, with a known support as the constraint.

    Args:
        shape: Of x.
        output_shape: Of the pattern. Take at least twice the object's extent along each axis.
        centered: Whether the pattern is shifted as by `fftshift`.

    Example:
        >>> detector = phaseless.operators.OversampledFourier((8, 8), (16, 16), centered=True)
        >>> print(abs(detector.forward(np.ones((8, 8))))[8, 8])
        4.0
    """

    def __init__(
        self, shape: Sequence[int] | int, output_shape: Sequence[int] | int, *, centered: bool = False
    ) -> None:
        self.input_shape = check_shape("shape", shape)
        self.output_shape = self._frame_shape = check_shape("output_shape", output_shape)
        if len(self.input_shape) != len(self.output_shape) or np.any(
            np.less(self.output_shape, self.input_shape)
        ):
            raise ValueError(
                f"output_shape is {self.output_shape}; it must be at least shape, {self.input_shape}, "
                "along each of the same axes"
            )
        self._frames = 1
        self._precision = None
        self._centered = centering(centered)

    def _is_plain_fourier(self) -> bool:
        return True

    def _optics(self) -> Optics:
        return self._optics_with(self.input_shape, None, None)

    def _forms_image(self) -> bool:
        return False
