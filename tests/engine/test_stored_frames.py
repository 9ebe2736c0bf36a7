"""However y is stored, and whichever kernel reads it, there is one answer."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from bench import scans
from marks import slow
from phaseless import relative_error
from phaseless._model import measurements
from phaseless.operators import Ptychography
from simulated import TINY, blind, microscope, periodic_slide, solved

STORAGE = [
    "u2",
    "u2 mask",
    "u1 masked-array",
    "i4 mask",
    ">u2 mask",
    ">f8 masked-array",
    "u2 mapped mask",
    ">i2 mapped",
    "f4 mapped mask amplitudes",
    ">f4 mapped nan",
]
FAST, AWKWARD = 16, 14  # the compiled transform takes no factor above 5
QUICK = {
    ("u2 mask", AWKWARD, "auto", "probe"),
    ("f4 mapped mask amplitudes", AWKWARD, "auto", "probe"),
    ("u2 mapped mask", FAST, "auto", "blind"),
    ("u2", FAST, "numba", "probe"),
    (">f8 masked-array", FAST, "auto", "pupil"),
    ("u2 mapped mask", FAST, "numba", "pupil"),
    ("u1 masked-array", FAST, "auto", "known"),
    (">u2 mask", FAST, "numba", "known"),
    ("i4 mask", AWKWARD, "auto", "known"),
    (">i2 mapped", FAST, "auto", "known"),
    (">f4 mapped nan", AWKWARD, "numba", "known"),
}
CROSSING = [
    *product(STORAGE, [FAST, AWKWARD], ["auto", "numba"], ["known", "probe", "pupil"]),
    # Its search for a start costs more than all the rest.
    *product(["u2 mapped mask", "f4 mapped mask amplitudes"], [FAST, AWKWARD], ["auto", "numba"], ["blind"]),
]


@cache
def experiment(side, instrument):
    """A, counts that fit in a byte, the good pixels, and settings. A few updates show any difference."""
    settings = {"max_iter": 3}
    if instrument == "pupil":
        data = periodic_slide(0, side, None)
        pupil = np.add.outer(*2 * [np.fft.fftfreq(side) ** 2]) < 0.25**2
        A, settings["fit"] = microscope(data, pupil=np.fft.fftshift(pupil) + 0j), ["auto", "pupil"]
    else:
        data = scans.ptychography(0, **TINY | {"side": side, "grid": 4}, photons=None)
        known = Ptychography(data.probe, data.positions, data.x.shape, centered=True)
        A = blind(data) if instrument == "blind" else known
        settings["fit"] = ["auto", "probe", "positions"] if instrument == "probe" else "auto"
    rng = np.random.default_rng(0)
    counts = rng.poisson(180 * data.frames / data.frames.max())
    return A, counts, rng.random((side, side)) > 0.05, settings


@cache
def expected(side, instrument, masked):
    A, counts, good, settings = experiment(side, instrument)
    return solved(A, counts.astype(float), mask=good if masked else None, **settings)


@pytest.mark.filterwarnings("ignore:.* are NaN")
@pytest.mark.parametrize(
    ("storage", "side", "backend", "instrument"),
    [each if each in QUICK else slow(*each) for each in CROSSING],
)
def test_one_answer(storage, side, backend, instrument, tmp_path, monkeypatch):
    A, y, good, settings = experiment(side, instrument)
    dtype, *ways = storage.split()
    masked = not {"mask", "masked-array", "nan"}.isdisjoint(ways)
    wanted = expected(side, instrument, masked)

    y = np.sqrt(y) if "amplitudes" in ways else y
    y = (np.where(good, y, np.nan if "nan" in ways else 250) if masked else y).astype(dtype)
    if "mapped" in ways:
        np.save(tmp_path / "y.npy", y)
        y = np.load(tmp_path / "y.npy", mmap_mode="r")
    if "masked-array" in ways:
        y = np.ma.masked_array(y, np.broadcast_to(~good, y.shape))
    monkeypatch.setattr(measurements, "_STREAM_FROM", 0)  # as if y were large
    mask = good if "mask" in ways else None
    found = solved(A, y, mask=mask, intensity="amplitudes" not in ways, backend=backend, **settings)

    assert (found.status, found.iterations) == (wanted.status, wanted.iterations)
    assert found.misfit == pytest.approx(wanted.misfit, rel=1e-3)
    assert relative_error(found.x, wanted.x, axis=None) < 1e-3
