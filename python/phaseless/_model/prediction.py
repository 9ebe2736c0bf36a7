"""A fitted model in the user's units, and the measurements that it predicts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends import select_kernels
from .._base.arrays import Array
from .._base.filters import blurred
from .._base.ranks import Ranks
from .._base.validation import check_flag, numeric_array
from .._maps import LinearMap, as_map, split_off_ranks
from .._maps.readout import Readout, spread_of
from .._maps.scan import Instrument
from ..operators import CodedDiffraction
from .fitted_planes import FittedPlanes
from .fitted_scan import FittedScan
from .modulator import harmonics_of


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel:
    """`intensity = gain * pivot * (blur(abs(A x + reference)**2) / pivot)**gamma + background`.

    What was not fitted is None.

    Attributes:
        noise: "amplitude", "robust" (the same, without outliers), "poisson" or "intensity".
        background: An intensity. A level for each signal, or an array that broadcasts against the frames.
        gain: One for each frame or row, with a mean of 1, longer exposures of dim frames aside.
        reference: The amplitude of unmodulated light, for each signal; x has its phase relative to it.
        response: c for h = -2, -1, 2, 3, where A stands for `A + sum(c[h] abs(A) exp(i h angle(A)))`.
        probe: Of a scan, (modes, height, width).
        pupil: Of Fourier ptychography, with its zero frequency in the middle.
        positions: The corner of each frame's window in x, or the sines of each LED.
        lit: Boolean and shaped like x. True where a scan has put enough light to see the object.
        illumination: The curved wavefront of the LEDs, which has been divided out of x.
        blur: The standard deviation of a Gaussian, in pixels. The detector's, or the size of a bead.
        gamma: The power of the light that the detector records.
        pivot: The intensity that gamma leaves as it is.
        distances: Of the planes.
        shifts: Of their images, (row, column) in pixels.
        support: Boolean and shaped like x. Where the prior "compact" has found x.
        center: How many pixels a pattern's centre lies from the operator's zero frequency, along each axis.
        prtf: Two rows: frequencies in cycles per pixel of x, and the phase retrieval transfer function.
        resolution: The period, in pixels of x, at which that falls below a half.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> model = phaseless.solve(A, y**2 + 50, intensity=True, fit=["background"], seed=0).model
        >>> round(model.background), model.gain
        (50, None)
    """

    noise: str = "amplitude"
    background: Any = None
    gain: Array | None = None
    reference: Any = None
    response: Array | None = None
    probe: Array | None = None
    pupil: Array | None = None
    positions: Array | None = None
    lit: Array | None = None
    illumination: Array | None = None
    blur: float | None = None
    gamma: float | None = None
    pivot: float | None = None
    distances: Array | None = None
    shifts: Array | None = None
    support: Array | None = None
    center: Array | None = None
    prtf: Array | None = None
    resolution: float | None = None
    _planes: dict[str, Any] | None = field(default=None, repr=False)  # the fields of a FittedPlanes
    _scan: FittedScan | None = field(default=None, repr=False)
    _sampled_blur: bool = field(default=False, repr=False)  # at the pixels; a bead's is of the image itself
    _intensities: bool = field(default=False, repr=False)  # what y held

    def _read_out(self, light: Array) -> Array:
        """Of (exposures, *frame), in the user's units."""
        if self.blur and not self._sampled_blur:
            light = blurred(light, self.blur**2)
        spread = spread_of(self.blur) if self.blur and self._sampled_blur else None
        return Readout(spread, self.gamma, self.pivot or 1.0)(light[None], np.ones(1))[0]

    def _as_plain(self) -> dict[str, Any]:
        scan = self._scan and vars(self._scan) | {"instrument": vars(self._scan.instrument)}
        return vars(self) | {"_scan": scan}

    @classmethod
    def _of(cls, plain: dict[str, Any]) -> "FittedModel":
        if scan := plain["_scan"]:
            plain = plain | {"_scan": FittedScan(**scan | {"instrument": Instrument(**scan["instrument"])})}
        return cls(**plain)


def _light(
    A: Any, ranks: Ranks, x: Array, many: bool, model: FittedModel, new: bool
) -> tuple[Array, LinearMap]:
    if model.response is not None:
        matrix = numeric_array("A", A)
        A = matrix + np.tensordot(model.response, harmonics_of(matrix), 1)
    signals = x.reshape(-1, x.shape[-1]).T if many else x.reshape(1, -1)
    if isinstance(A, CodedDiffraction) and not new and not (model.distances is None and model.shifts is None):
        A = A._moved(model.distances, model.shifts)
    linear_map = as_map(
        A, select_kernels(), ranks, "complex" if x.dtype.kind == "c" else "real", x.real.dtype
    )
    if linear_map.n != signals.shape[1]:
        raise ValueError(f"A takes signals of shape {linear_map.input_shape}, but x has shape {x.shape}")
    u = linear_map.forward(linear_map.as_signal(signals))
    light = abs(u if model.reference is None else u + np.reshape(model.reference, (-1, 1))) ** 2
    if model.blur or model.gamma:
        light = np.array([model._read_out(each).ravel() for each in linear_map.as_frames(light)])
    return light.T, linear_map


def predict(A: Any, x: Array, many: bool, model: FittedModel, new: bool) -> Array:
    check_flag("new", new)
    local, ranks = split_off_ranks(A)
    with ranks.together():
        linear_map: LinearMap
        if model._planes is not None:
            light, linear_map = FittedPlanes(**model._planes).light(local, ranks, new, model._read_out)
            shape = light.shape
        elif model._scan is None:
            light, linear_map = _light(local, ranks, x, many, model, new)
            shape = linear_map.output_shape
        else:
            light, linear_map = model._scan.light(local, ranks, new, model._read_out)
            shape = light.shape
    # From here on: (exposures, pixels, signals).
    signals, own = x.shape[-1] if many else 1, linear_map.exposures
    light = light.reshape(own.stop - own.start, -1, signals)
    background = np.asarray(0.0 if model.background is None else model.background)
    if not many and background.ndim:
        by_frame = background.ndim == len(shape)
        background = background.reshape(len(background) if by_frame else 1, -1, 1)
    else:
        background = background.reshape(1, 1, -1)
    fitted = max(len(background), 0 if model.gain is None else len(model.gain))
    if new:
        background = background.mean(axis=0, keepdims=True)
    elif fitted > 1 and fitted != linear_map.total_exposures:
        raise ValueError(
            f"A has {linear_map.total_exposures} exposures, but the model was fitted to {fitted}; "
            "pass new=True for other rows or frames"
        )
    elif model.gain is not None:
        light *= model.gain[own, None, None]
    light += background[own] if len(background) > 1 else background
    light = light.reshape(*shape, *[signals] * many)
    return light if model._intensities else np.sqrt(np.maximum(light, 0))
