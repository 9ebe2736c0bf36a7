"""What one look at all frames of a ptychographic scan tells, before any fit."""

import numpy as np

from .._base.arrays import Array, Rng, ratio, spans
from .._base.filters import filled
from . import parallax
from .parts import scan_of
from .scan_frames import ScanFrames, pixel_totals

_LEAST_BINNED = 32  # pixels of a side


def _is_centered(mean: Array, told: bool) -> bool:
    """Whether the zero frequency lies in the middle; as told, unless the amplitudes clearly differ."""
    middle = np.hypot(*parallax.frequencies(mean.shape)) < 0.25
    there, in_corners = (np.quantile(each[middle], 0.9) for each in (mean, np.fft.fftshift(mean)))
    return bool(there > in_corners) if max(there, in_corners) > 2 * min(there, in_corners) else told


class Survey:
    def __init__(self, setup: ScanFrames, blind: bool) -> None:
        scan = scan_of(setup.whole)
        totals = np.zeros((2, 2, *scan.instrument.frame_shape))
        for frames, y in setup.slabs():
            for group, members in enumerate((setup.fitted, setup.held)):
                totals[group] += pixel_totals(y[np.isin(frames, members)])
        totals = scan.ranks.sum(totals)
        # Amplitudes: of the fitted frames, and with the held-out ones too.
        self.mean, self.mean_of_all = (
            filled(ratio(sums, counts), counts == 0).astype(scan.real)
            for sums, counts in (totals[0], totals.sum(axis=0))
        )
        self.centered = scan.instrument.centered
        if blind and self.centered is not None:
            self.centered = _is_centered(self.mean, self.centered)
            self.deflections = self._deflections(setup)

    def middle(self, frames: Array) -> Array:
        """With the zero frequency there."""
        return frames if self.centered else np.fft.fftshift(frames, (-2, -1))

    def from_middle(self, frames: Array) -> Array:
        return frames if self.centered else np.fft.ifftshift(frames, (-2, -1))

    def _completed(self, frames: Array) -> Array:
        return np.where(np.isnan(frames), self.mean, frames)

    def _deflections(self, setup: ScanFrames) -> Array:
        """In the far field, the frequency at which each frame's light has its centre."""
        scan, beam = scan_of(setup.whole), self.mean > 0.1 * np.quantile(self.mean, 0.99)
        f = self.from_middle(parallax.beam(self.middle(self.mean))[0]) * beam
        found = np.zeros((scan.total_exposures, 2))
        for frames, y in setup.slabs():
            light = self._completed(y) ** 2
            moments = np.tensordot(light, f.astype(y.dtype), ((1, 2), (1, 2)))
            found[frames] = ratio(moments, light.sum(axis=(1, 2))[:, None])
        return scan.ranks.sum(found)

    def shadow(self, setup: ScanFrames, near: Array | None, rng: Rng) -> parallax.Shadow:
        """In the far field, for a scan with about this rotation, or with any. One that is lost in noise is
        sought again in binned frames, of which many more can be compared."""
        found, size = self._parallax(setup, 1, rng).shadow(near), 2
        while not found.is_sure and min(self.mean.shape) >= size * _LEAST_BINNED:
            binned = self._parallax(setup, size, rng).shadow(near)
            found, size = max(found, binned, key=lambda each: each.significance), 2 * size
        return found

    def _parallax(self, setup: ScanFrames, size: int, rng: Rng) -> parallax.Parallax:
        """Of some pairs of neighbours among the fitted frames, with pixels binned by this size."""

        def binned(frames: Array) -> Array:
            height, width = (side // size for side in self.mean.shape)
            whole = self.middle(self._completed(frames))[..., : height * size, : width * size]
            parts = (whole[..., i::size, j::size] for i in range(size) for j in range(size))
            return np.asarray(sum(parts))

        frames, mean = setup.fitted, binned(self.mean)
        pairs = frames[parallax.choose_pairs(setup.nominal[frames], mean.shape, rng).T]
        needed, places = np.unique(pairs, return_inverse=True)
        fetched = [binned(setup.fetch(needed[span])) for span in spans(len(needed), 2**20 // self.mean.size)]
        first, second = np.concatenate(fetched)[places.reshape(pairs.shape)]
        return parallax.Parallax(first, second, setup.nominal[pairs[1]] - setup.nominal[pairs[0]], mean)
