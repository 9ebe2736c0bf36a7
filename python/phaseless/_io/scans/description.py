"""What is known of a scan, whichever file or flag has told it, and the geometry that follows."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..stored import Stored


class Unknown(ValueError):
    """A part of the geometry that is needed, and that nobody has told."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclass
class Description:
    """Lengths are in metres. Pairs are (row, column), along the frames' own axes."""

    frames: Stored  # one axis or a raster's two count them
    kind: str = ""  # of file
    entry: Stored | None = None  # the frames as the file has them, if their axes were put in order
    positions: Array | None = None  # of the probe on the object
    wavelength: float | None = None
    distance: float | None = None  # from the object to the detector
    detector_pixel: Any = None  # a pair
    detector_angle: Any = None  # a pair, of a pixel, where only that is known
    pixel_size: Any = None  # a pair, of the object, where a file states it or a microscope's optics do
    focus_distance: float | None = None  # before the object. inf: a plane wave. None: the far field
    leds: Array | None = None  # sines
    aperture: float | None = None
    height: float | None = None  # of the LEDs
    good: Array | None = None
    dark: Stored | None = None
    white: Stored | None = None  # an image without the object
    lacks: dict[str, str] = field(default_factory=dict)  # by field, where the file was searched in vain
    faults: dict[str, str] = field(default_factory=dict)  # by field, what is wrong with the file's entry

    def get(self, name: str) -> Any:
        """A fault in a file matters only if that entry is used."""
        if getattr(self, name) is None and name in self.faults:
            raise Unknown(self.faults[name], name)
        return getattr(self, name)

    def need(self, name: str) -> Any:
        if (value := self.get(name)) is None:
            raise Unknown(self.lacks.get(name, f"the scan needs its {name.replace('_', ' ')}"), name)
        return value

    def magnification(self) -> float:
        """Of a cone beam, which by Fresnel's scaling acts as a plane wave over distance / magnification."""
        if not (value := 1 + self.need("distance") / self.need("focus_distance")):
            raise ValueError("the focus lies on the detector, so the frames are no images")
        return value

    def object_pixel(self) -> Array:
        """For whole frames. It is negative where a focus behind the object inverts the image."""
        if self.focus_distance is not None:
            sign = math.copysign(1, self.magnification())
            if self.pixel_size is None:
                return np.divide(self.need("detector_pixel"), self.magnification())
            return np.multiply(self.pixel_size, sign)
        if self.get("pixel_size") is not None:
            return np.asarray(self.pixel_size, float)
        if self.get("detector_angle") is not None:
            return self.need("wavelength") / (self.detector_angle * self.frames.shape[-2:])
        if "pixel_size" in self.lacks and self.detector_pixel is None:
            raise Unknown(self.lacks["pixel_size"], "pixel_size")
        reach = self.need("wavelength") * self.need("distance")
        return reach / np.multiply(self.need("detector_pixel"), self.frames.shape[-2:])

    def transfer(self, shape: tuple[int, ...], pixel: Array) -> Array | None:
        """To a detector in the near field, without the phase of the wave along the axis."""
        if self.focus_distance is None:
            return None
        lateral = np.add.outer(*(np.fft.fftfreq(*each) ** 2 for each in zip(shape, pixel, strict=True)))
        total = self.need("wavelength") ** -2
        lag = lateral / (total**0.5 + np.sqrt(np.maximum(total - lateral, 0)))
        return (lateral < total) * np.exp(-2j * np.pi * self.need("distance") / self.magnification() * lag)


def raster(shape: tuple[int, ...], step: Any) -> Array:
    return np.indices(shape).reshape(2, -1).T * np.asarray(step, float)


def turned(positions: Array, radians: float) -> Array:
    """From the rows' direction towards the columns'."""
    cosine, sine = math.cos(radians), math.sin(radians)
    return positions @ np.array([[cosine, sine], [-sine, cosine]])
