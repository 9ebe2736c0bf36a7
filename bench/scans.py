"""Simulated scans, made with NumPy alone, and the score by which scans are compared."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2
from scipy.ndimage import gaussian_filter

import phaseless
from phaseless.operators import FourierPtychography


@dataclass
class Scan:
    frames: np.ndarray  # intensities
    positions: np.ndarray  # pixels, or the sines of the LEDs
    x: np.ndarray
    probe: np.ndarray
    transfer: np.ndarray | None = None


def specimen(rng: np.random.Generator, shape: tuple[int, ...], radians: float = 1.0) -> np.ndarray:
    """Blobs with edges, at two scales."""

    def blobs(size: float) -> np.ndarray:
        noise = gaussian_filter(rng.standard_normal(shape), size, mode="wrap")
        return gaussian_filter((noise > 0) - 0.5, 0.7, mode="wrap")

    return (0.85 + 0.2 * blobs(3)) * np.exp(1j * radians * (0.6 * blobs(2) + 0.6 * blobs(5)))


def _counted(rng: np.random.Generator, intensities: np.ndarray, photons: float | None) -> np.ndarray:
    if photons is None:
        return intensities.astype(np.float32)
    return rng.poisson(intensities * (photons / intensities.mean())).astype(np.float32)


def ptychography(
    seed: int,
    side: int = 32,
    grid: int = 10,
    photons: float | None = 100,
    *,
    width: float = 0.4,
    aperture: float = 0.2,
    step: float = 3.0,
    jitter: float = 0.3,
    error: float = 0.0,
    second_mode: float = 0.0,
    radians: float = 1.0,
    pinhole: bool = False,
    near: bool = False,
) -> Scan:
    """Centred frames. `width` is the probe's diameter as a share of the side, signed like its defocus, and
    `aperture` the lens's radius in cycles per pixel. The positions are reported with an rms `error`."""
    rng = np.random.default_rng(seed)
    f, g = np.meshgrid(fftfreq(side), fftfreq(side), indexing="ij")
    squares, transfer = f**2 + g**2, None
    if near:
        probe = np.exp(8j * gaussian_filter(rng.standard_normal((side, side)), 1.5, mode="wrap"))
        transfer = np.exp(-1j * np.pi * width * side * squares)
    elif pinhole:
        hole = gaussian_filter(1.0 * (squares < (width / 2) ** 2), 0.6, mode="wrap")
        probe = fftshift(ifft2(fft2(hole) * np.exp(-0.3j * side * squares)))
    else:
        aberration = (
            np.pi * width * side / (2 * aperture) * squares + 0.5 * (f * g + f**3 / aperture) / aperture**2
        )
        probe = fftshift(
            ifft2(np.clip((aperture - squares**0.5) * side + 0.5, 0, 1) * np.exp(1j * aberration))
        )
    modes = [probe]
    if second_mode:
        other = probe * (np.arange(side) - side / 2)
        modes.append(other * np.linalg.norm(probe) / np.linalg.norm(other) * second_mode**0.5)
    positions = step * (np.indices((grid, grid)).reshape(2, -1).T + jitter * rng.uniform(-1, 1, (grid**2, 2)))
    positions -= positions.min(axis=0)
    x = specimen(rng, tuple(np.ceil(positions.max(axis=0)).astype(int) + side), radians)
    frames = np.zeros((grid**2, side, side))
    for frame, position in zip(frames, positions, strict=True):
        (row, column), (down, across) = np.round(position).astype(int), position - np.round(position)
        ramp = np.exp(-2j * np.pi * (f * down + g * across))
        u = fft2(ifft2(fft2(modes) * ramp) * x[row : row + side, column : column + side])
        frame[...] = (abs(ifft2(u * transfer / ramp) if near else fftshift(u, (1, 2))) ** 2).sum(axis=0)
    reported = positions + error * rng.standard_normal(positions.shape)
    return Scan(_counted(rng, frames, photons), reported, x, probe, transfer)


MICROSCOPE = {"wavelength": 0.5, "pixel_size": 1.25, "numerical_aperture": 0.1}


def fourier_ptychography(
    seed: int,
    side: int = 32,
    grid: int = 7,
    photons: float | None = 1000,
    *,
    defocus: float = 3.0,
    pitch: float = 0.045,
    stretch: float = 1.0,
    degrees: float = 0.0,
    offset: float = 0.0,
    flicker: float = 0.0,
    radians: float = 1.0,
) -> Scan:
    """Through MICROSCOPE, with `defocus` radians at the pupil's edge. The frames are cut from a wider view,
    so their edges are not periodic. The true LEDs are the reported ones, stretched, turned and offset."""
    rng = np.random.default_rng(seed)
    wavelength, pixel, aperture = MICROSCOPE.values()
    leds = pitch * (np.indices((grid, grid)).reshape(2, -1).T - (grid - 1) / 2)
    turned = (leds @ [1, 1j]) * stretch * np.exp(1j * np.radians(degrees)) + offset
    wide, finer = 2 * side, 4
    x = specimen(rng, (finer * wide, finer * wide), radians)
    x = ifft2(fft2(x) * np.exp(-30 * np.add.outer(*2 * [fftfreq(finer * wide) ** 2])))
    where = (np.arange(finer * wide) - finer * wide / 2) * pixel / finer
    squares = np.add.outer(*2 * [fftfreq(wide, pixel) ** 2]) * (wavelength / aperture) ** 2
    pupil, band = (squares < 1) * np.exp(1j * defocus * squares), (fftfreq(wide) * wide).round().astype(int)
    frames = []
    for led in turned * (2 * np.pi / wavelength):
        tilt = np.outer(np.exp(-1j * led.real * where), np.exp(-1j * led.imag * where))
        image = abs(ifft2(fft2(x * tilt)[np.ix_(band, band)] * pupil)) ** 2
        frames.append(image[side // 2 : -side // 2, side // 2 : -side // 2] * np.exp(flicker * rng.normal()))
    cut = slice(finer * side // 2, -finer * side // 2)
    return Scan(_counted(rng, np.array(frames), photons), leds, x[cut, cut], fftshift(pupil))


def blood(folder: Path) -> tuple[FourierPtychography, np.ndarray]:
    frames = np.moveaxis(phaseless.load(f"{folder}/bloodsmear_green.mat:imlow_HDR"), 2, 0) ** 2
    return FourierPtychography((128, 128), np.loadtxt(folder / "leds.txt"), 0.532, 1.845, 0.1), frames


def target(folder: Path) -> tuple[FourierPtychography, np.ndarray]:
    with np.load(folder / "target.npz") as stored:
        frames, leds = stored["frames"][:61, 64:192, 64:192].astype(np.float32), stored["leds"][:61]
    return FourierPtychography((128, 128), leds, 0.523, 1.0, 0.1), frames


def held_out(frames: int) -> np.ndarray:
    return np.arange(frames) % 10 == 5


def score(predicted: np.ndarray, measured: np.ndarray, *, offset: bool = False) -> float:
    """The relative residual of amplitudes, from intensities, with each frame's best gain, and if asked
    the best offset of its intensity."""
    from scipy.optimize import minimize_scalar

    total = 0.0
    for model, frame in zip(np.asarray(predicted, float), np.sqrt(np.asarray(measured, float)), strict=True):

        def misfit(level: float, model: np.ndarray = model, frame: np.ndarray = frame) -> float:
            a = np.sqrt(np.maximum(model + level * model.mean(), 0))
            return float(np.vdot(frame, frame) - np.vdot(a, frame) ** 2 / (np.vdot(a, a) or 1))

        best = misfit(0)
        if offset:
            found = minimize_scalar(lambda t, misfit=misfit: misfit(np.expm1(t)), bounds=(-3, 6))
            best = min(best, found.fun)
        total += best
    return float(np.sqrt(max(total, 0) / np.sum(measured, dtype=float)))


def mean_pattern_score(frames: np.ndarray, held: np.ndarray) -> float:
    pattern = np.sqrt(frames[~held], dtype=float).mean(axis=0) ** 2
    return score(np.broadcast_to(pattern, frames[held].shape), frames[held])


def image_error(found: np.ndarray, truth: np.ndarray, margin: int) -> float:
    """The relative error away from the edges, after the best shift, phase ramp and complex factor."""
    from scipy.optimize import minimize

    height, width = np.minimum(found.shape, truth.shape)
    found, truth = found[:height, :width], truth[:height, :width]
    inside = np.s_[margin : height - margin, margin : width - margin]
    f, g = np.meshgrid(fftfreq(height), fftfreq(width), indexing="ij")
    rows, columns = np.indices((height, width))
    spectrum, wanted = fft2(truth), found[inside]

    def error(p: np.ndarray) -> float:
        moved = ifft2(spectrum * np.exp(-2j * np.pi * (f * p[0] + g * p[1])))
        moved = (moved * np.exp(1j * (rows * p[2] / height + columns * p[3] / width)))[inside]
        return 1 - abs(np.vdot(moved, wanted)) ** 2 / (np.vdot(moved, moved) * np.vdot(wanted, wanted)).real

    detail = np.zeros_like(found)
    detail[inside] = wanted - gaussian_filter(wanted, 3)
    peak = np.unravel_index(abs(ifft2(fft2(detail) * spectrum.conj() * (f**2 + g**2 > 0))).argmax(), f.shape)
    start = [f[peak] * height, g[peak] * width, 0, 0]
    return float(np.sqrt(max(minimize(error, start, method="BFGS", options={"gtol": 1e-7}).fun, 0)))


def in_band(x: np.ndarray, leds: np.ndarray, frame_side: int) -> np.ndarray:
    """With only the frequencies that some LED brings into the pupil of MICROSCOPE."""
    wavelength, pixel, aperture = MICROSCOPE.values()
    sines = wavelength * fftfreq(len(x), pixel * frame_side / len(x))
    return ifft2(fft2(x) * np.any([np.hypot(sines[:, None] - a, sines - b) < aperture for a, b in leds], 0))


def error_in_band(found: np.ndarray, scan: Scan) -> float:
    from scipy.signal import resample

    side = len(scan.x)
    images = resample(resample(found, side, axis=0), side, axis=1), scan.x
    return image_error(*(in_band(each, scan.positions, scan.frames.shape[1]) for each in images), side // 10)
