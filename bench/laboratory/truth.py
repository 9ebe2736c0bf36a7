"""The relative distance from the truth, up to what no data of the instrument can tell."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fft2, fftfreq, ifft2
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize


def distance(found: np.ndarray, wanted: np.ndarray) -> float:
    """After the best complex factor, so it is at most 1."""
    sizes = np.linalg.norm(found) * np.linalg.norm(wanted)
    return float(np.sqrt(max(1 - (abs(np.vdot(found, wanted)) / sizes) ** 2, 0))) if sizes > 0 else 1.0


def _peak(image: np.ndarray) -> np.ndarray:
    side = len(image)
    return (np.array(np.unravel_index(image.argmax(), image.shape)) + side // 2) % side - side // 2


@dataclass(frozen=True)
class Truth:
    """With a `region`, x is a square canvas on the solver's grid, and an answer begins at `corner` in it."""

    x: np.ndarray
    region: np.ndarray | None = None
    corner: int = 0
    band: np.ndarray | None = None  # the frequencies of the canvas that count
    ramp: bool = False  # whether a ramp of phase is open
    shift: bool = False  # and a shift too

    def error(self, found: np.ndarray) -> float:
        if not np.isfinite(found).all():
            return 1.0
        if self.region is None:
            return distance(found.astype(complex), self.x)
        canvas = np.zeros(self.x.shape, complex)
        room = canvas[self.corner :, self.corner :][: found.shape[0], : found.shape[1]]
        room[...] = found[: room.shape[0], : room.shape[1]]
        if not self.ramp:
            return distance(canvas[self.region], self.x[self.region])
        # A microscope's x covers just its view. That of a scan may lie anywhere.
        moves = self._likely_moves(canvas) if self.shift and self.band is None else {(0, 0)}
        return min(self._aligned(np.roll(canvas, move, (0, 1)) * self.region) for move in moves)

    def _likely_moves(self, canvas: np.ndarray) -> set[tuple[int, ...]]:
        """By normalised correlation, of the images and of their detail, which a ramp disturbs less."""
        moves = set()
        for a, b in (canvas, self.x), [each - gaussian_filter(each, 2) for each in (canvas, self.x)]:
            match = abs(ifft2(fft2(b * self.region) * fft2(a).conj())) ** 2
            power = ifft2(fft2(self.region) * fft2(abs(a) ** 2).conj()).real
            moves.add(tuple(_peak(match / (power + 0.01 * power.max() + 1e-300))))
        return moves

    def _aligned(self, canvas: np.ndarray) -> float:
        side, spectrum = len(canvas), fft2(self.x)
        turns, places = -2j * np.pi * fftfreq(side), 2j * np.pi * np.arange(side) / side

        def squared(p: np.ndarray) -> float:
            a, b = canvas * np.outer(np.exp(places * p[0]), np.exp(places * p[1])), self.x
            if self.shift:
                b = ifft2(spectrum * np.outer(np.exp(turns * p[2]), np.exp(turns * p[3])))
            b = b * self.region
            if self.band is not None:
                a, b = fft2(a)[self.band], fft2(b)[self.band]
            return distance(a, b) ** 2

        start = [*_peak(abs(fft2(self.x * canvas.conj()))), *[0.0] * (2 * self.shift)]
        return float(minimize(squared, start, method="L-BFGS-B", options={"maxiter": 25}).fun ** 0.5)
