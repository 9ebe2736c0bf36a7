"""One model of a measurement: intensity = gain * readout(|A z|^2) + background, then noise."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from .._backends.protocol import CEILING, LEVEL, Kind, Pointwise
from .._base.arrays import Array
from .._maps.readout import Readout
from .noise import AMPLITUDE_NOISE, CAUCHY_NOISE, READ_NOISE, SHOT_NOISE, Noise

_FAR = 1e6  # an offset beside which no intensity counts
_amplitude_loss = lru_cache(8)(partial(Pointwise.of, AMPLITUDE_NOISE.kind))
_PER_SIGNAL = ("level", "shift", "width", "ceiling")


@dataclass(frozen=True)
class Model:
    """In normalised units. The first four arrays have an entry for each signal; all signals share the rest,
    which cover the exposures of all ranks."""

    level: Array  # the background
    shift: Array  # added to measured and predicted intensities alike, so that negative ones can count
    width: Array  # of the noise
    ceiling: Array  # amplitudes from here on are saturated
    noise: Noise = AMPLITUDE_NOISE
    gain: Array | None = None
    by_exposure: Array | None = None  # further backgrounds, for a lone signal
    by_pixel: Array | None = None
    readout: Readout | None = None
    instrument: dict[str, Array] = field(default_factory=dict)  # the fitted parts of A, by name
    fitted: tuple[Any, ...] = ()  # of Parameter
    sharers: int = 1  # the signals that the shared parameters were fitted to

    @classmethod
    def plain(cls, signals: int) -> "Model":
        return cls(np.zeros(signals), np.zeros(signals), np.zeros(signals), np.full(signals, np.inf))

    @cached_property
    def has_detector(self) -> bool:
        return any(each is not None for each in (self.gain, self.by_exposure, self.by_pixel))

    @cached_property
    def has_levels(self) -> bool:
        return bool(self.level.any() or self.shift.any() or np.isfinite(self.ceiling).any())

    @property
    def is_plain(self) -> bool:
        terms = self.fitted or self.has_levels or self.has_detector or self.readout
        return self.noise is AMPLITUDE_NOISE and not terms

    @property
    def gamma(self) -> float:
        return (self.readout and self.readout.gamma) or 1.0

    def take(self, which: Array) -> "Model":
        return replace(self, **{name: getattr(self, name)[which] for name in _PER_SIGNAL})

    def with_rows(self, rows: Array, other: "Model") -> "Model":
        """With these signals' own values from `other`, which has no others."""
        arrays = {name: getattr(self, name).copy() for name in _PER_SIGNAL}
        for name, values in arrays.items():
            values[rows] = getattr(other, name)
        return replace(self, **arrays)

    def rescaled(self, factor: Array) -> "Model":
        """For amplitudes that are multiplied by this, for each signal."""
        square = factor**2
        return replace(
            self,
            level=self.level * square,
            shift=self.shift * square,
            width=self.width * (factor if self.noise is CAUCHY_NOISE else square),
            ceiling=self.ceiling * factor,
            by_exposure=None if self.by_exposure is None else self.by_exposure * square,
            by_pixel=None if self.by_pixel is None else self.by_pixel * square,
        )

    @property
    def offset(self) -> Any:
        """Of the variance, which goes as this plus the intensity."""
        return self.width if self.noise is SHOT_NOISE else self.shift

    def loss(self, beta: float) -> Pointwise:
        if self.noise is AMPLITUDE_NOISE:
            return _amplitude_loss(beta)
        own = (self.offset - self.shift,) if self.noise.on_intensities else (beta, self.width)
        return Pointwise.of(self.noise.kind, *own)

    def linearised_loss(self) -> Pointwise:
        """Its Hessian is that of `loss` without the part that comes from the residuals."""
        if self.noise is READ_NOISE:
            return Pointwise.of(Kind.LINEARISED, _FAR, 2 * _FAR)
        return Pointwise.of(Kind.LINEARISED, self.offset - self.shift)

    def with_levels(self, loss: Pointwise) -> Pointwise:
        if not self.has_levels:
            return loss
        parameters = loss.for_signals(len(self.level)).copy()
        parameters[:, LEVEL] = self.level + self.shift
        parameters[:, CEILING] = np.sqrt(self.ceiling**2 + self.shift)
        return Pointwise(loss.kind, parameters)

    def curvature(self, intensity: Array, floor: Array) -> Array:
        """Of the loss by the intensity, near a fit, for (signals, ...). Amplitudes are taken to be no
        better known than the root of `floor`."""
        if self.noise is READ_NOISE:
            return np.full_like(intensity, 0.5)
        offset = np.maximum(self.offset, floor)
        return 0.25 / (intensity + offset.reshape(-1, *(1,) * (intensity.ndim - 1)).astype(intensity.dtype))
