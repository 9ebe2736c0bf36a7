"""One scan, saved in each maker's layout."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from phaseless import scans
from phaseless._io.scans import units

RNG = np.random.default_rng(0)
FRAMES = RNG.integers(1, 200, (12, 8, 10)).astype(np.int32)
WAVELENGTH, DISTANCE, PITCH = 1.3776022e-10, 2.0, 75e-6  # 9 keV
PIXEL = WAVELENGTH * DISTANCE / (PITCH * np.array([8, 10]))
PLACES = 1e-6 * np.indices((3, 4)).reshape(2, -1).T  # of the probe, in metres
GOOD = np.arange(80).reshape(8, 10) != 13
D, INSTRUMENT = "entry_1/instrument_1/detector_1/", "entry_1/instrument_1/"
MOVES = np.column_stack([PLACES[:, ::-1], np.zeros(12)])
CXI = {
    D + "data": FRAMES,
    D + "translation": MOVES,
    D + "distance": DISTANCE,
    D + "x_pixel_size": PITCH,
    D + "y_pixel_size": PITCH,
    INSTRUMENT + "source_1/wavelength": WAVELENGTH,
}
NO_WAVELENGTH = CXI | {INSTRUMENT + "source_1/wavelength": None}
PTYLAB = {"ptychogram": FRAMES, "encoder": PLACES, "wavelength": [WAVELENGTH], "zo": [[2.0]], "dxd": PITCH}
PTYPY = {"meta/energy": 9.0, "meta/distance": DISTANCE, "meta/psize": [PITCH, PITCH]}
for k in range(12):  # Chunk 10 sorts before chunk 2.
    PTYPY |= {f"chunks/{k}/data": FRAMES[k : k + 1], f"chunks/{k}/positions": PLACES[k : k + 1]}
    PTYPY[f"chunks/{k}/weights"] = np.zeros(0)


def cube(steps, unit, first=0):
    axes = zip((1e3, 1e3, *steps), ("nm", "nm", unit, unit), strict=True)
    dims = {f"r/c/dim{first + k}": ([0, step], {"units": name}) for k, (step, name) in enumerate(axes)}
    return {"r/c/data": FRAMES.reshape(3, 4, 8, 10), **dims}


CUBE = cube([PITCH / WAVELENGTH / DISTANCE * 1e-10] * 2, "A^-1")


def save(path, entries):
    with h5py.File(path, "w") as file:
        for name, entry in entries.items():
            value, attributes = entry if isinstance(entry, tuple) else (entry, {})
            if value is not None:
                file.create_dataset(name, data=value).attrs.update(attributes)
        if "r/c" in file:
            file["r/c"].attrs["emd_group_type"] = "array"
    return path


LAYOUTS = {
    "CXI": CXI,
    "units": NO_WAVELENGTH
    | {
        D + "translation": (MOVES.T * 1e6, {"units": "\u00b5m"}),
        D + "distance": (np.full(12, 2e3), {"units": np.bytes_("millimeters")}),
        D + "x_pixel_size": (75, {"units": "microns"}),
        D + "y_pixel_size": None,
        INSTRUMENT + "source_1/energy": (9.0, {"units": "keV"}),
    },
    "eV with no unit": NO_WAVELENGTH | {INSTRUMENT + "source_1/energy": 9000},
    "NXptycho": NO_WAVELENGTH
    | {
        D + "data": (FRAMES.reshape(3, 4, 8, 10), {"axes": "x:y:.:."}),
        INSTRUMENT + "source_1/energy": (3.0, {"units": "GeV"}),
        INSTRUMENT + "beam_1/incident_beam_energy": (9000, {"units": "eV"}),
    },
    "corner": CXI | {D + "distance": None, D + "corner_position": [0.1, 0.2, DISTANCE]},
    "turned detector": CXI
    | {D + "basis_vectors": [[PITCH, 0, 0], [0, -PITCH, 0]], D + "translation": PLACES * [-1, 1]},
    "frames last": CXI | {D + "data": (FRAMES.transpose(1, 2, 0), {"axes": "y:x:translation"})},
    "x before y": CXI | {D + "data": (FRAMES.transpose(0, 2, 1), {"axes": "translation:x:y"})},
    "PtyLab": PTYLAB,
    "PtyLab, transposed and flipped": PTYLAB | {"orientation": 5, "encoder": (PLACES[:, ::-1] * [1, -1]).T},
    "ptypy": PTYPY,
    "py4DSTEM": CUBE,
    "old py4DSTEM": cube([PITCH / WAVELENGTH / DISTANCE * 1e-9] * 2, "[n_m^-1]", first=1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scan(tmp_path, layout):
    scan = scans.read(save(tmp_path / "scan.dat", LAYOUTS[layout]))
    assert_array_equal(scan.frames, FRAMES)
    assert_allclose(scan.pixel_size, PIXEL, rtol=1e-6)
    assert_allclose(scan.positions, PLACES / PIXEL, atol=1e-4)
    assert scan.mask is scan.transfer is None


@pytest.mark.parametrize(("opened", "unit"), [("dp", 1), ("para", 1e-10)])
def test_fold_slice_has_two_files(tmp_path, opened, unit):
    save(tmp_path / "roi0_dp.hdf5", {"dp": FRAMES})
    with pytest.raises(ValueError, match=r"roi0_para\.hdf5 has no ppY"):
        scans.read(tmp_path / "roi0_dp.hdf5")
    geometry = {"ppY": PLACES[:, :1], "ppX": PLACES[:, 1:], "dx": np.array([2e-7])}
    save(tmp_path / "roi0_para.hdf5", {name: value / unit for name, value in geometry.items()})
    scan = scans.read(tmp_path / f"roi0_{opened}.hdf5")
    assert_array_equal(scan.frames, FRAMES)
    assert_allclose([*scan.pixel_size, *scan.positions[-1]], [2e-7, 2e-7, 10, 15])


def test_py4dstem_with_angles_and_a_rotation(tmp_path):
    calibration = {"r/metadatabundle/calibration/QR_rotation_degrees": 90.0}
    path = save(tmp_path / "cube.h5", cube([PITCH / DISTANCE * 1e3] * 2, "mrad") | calibration)
    with pytest.raises(ValueError, match="needs its wavelength"):
        scans.read(path)
    # It takes the detector's first axis to the scan's second.
    expected = PLACES[:, ::-1] * [1, -1] / PIXEL
    assert_allclose(scans.read(path, wavelength=WAVELENGTH).positions, expected, atol=1e-9)


@pytest.mark.parametrize(
    "entries",
    [
        CXI | {D + "mask": np.where(GOOD, 0x1000, 4)},
        LAYOUTS["x before y"] | {D + "mask": 1 * ~GOOD.T},
        CXI | {D + "data": np.where(GOOD, FRAMES, -2)},
        CXI | {D + "data": np.where(GOOD, FRAMES, 2**32 - 1.0).astype(np.float32)},
        PTYLAB | {"ptychogram": np.where(GOOD, FRAMES, 255).astype(np.uint8)},
        PTYPY | {"meta/weight2d": 0.5 * GOOD},
        PTYPY | {f"chunks/{k}/weights": GOOD[None] for k in range(12)},
    ],
)
def test_masks_and_gaps(tmp_path, entries):
    mask = scans.read(save(tmp_path / "scan", entries)).mask
    assert_array_equal(np.broadcast_to(mask, FRAMES.shape), [GOOD] * 12)


def test_dark_and_white_frames(tmp_path):
    dark, gain = RNG.integers(300, 360, (8, 10)), RNG.uniform(0.6, 1.4, (8, 10))
    raw = CXI | {D + "data": FRAMES * gain + dark, D + "data_dark": [dark - 1, dark + 1]}
    scan = scans.read_cxi(save(tmp_path / "flat", raw | {D + "data_white": 500 * gain + dark}))
    assert_allclose(scan.frames, FRAMES * gain.mean())
    with pytest.warns(UserWarning, match="data_white seems to show the beam"):
        scan = scans.read(save(tmp_path / "beam", raw | {D + "data_white": 1e4 * ~GOOD + 20 + dark}))
    assert_allclose(scan.frames, FRAMES * gain)


@pytest.mark.parametrize(("focus", "magnification"), [(0.01, 201), (np.inf, 1), (-0.01, -199)])
def test_a_cone_beam_is_a_plane_wave_with_smaller_pixels(tmp_path, focus, magnification):
    scan = scans.read(save(tmp_path / "scan", CXI), focus_distance=focus)
    pixel = PITCH / magnification
    assert_allclose(scan.positions, PLACES / pixel)
    squares = np.add.outer(np.fft.fftfreq(8, pixel) ** 2, np.fft.fftfreq(10, pixel) ** 2)
    assert_allclose(scan.transfer, np.exp(-1j * np.pi * WAVELENGTH * 2 / magnification * squares), atol=1e-4)
    assert (
        scans.read(save(tmp_path / "ptyd", PTYPY | {"info/propagation": "nearfield"})).pixel_size[0] == PITCH
    )


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        (CXI | {D + "distance": (2, {"units": "feet"})}, "distance in .* is in 'feet'"),
        (CXI | {D + "distance": 0}, "distance in .* must be a positive"),
        (CXI | {D + "translation": MOVES[:11]}, "is for 11 frames"),
        (CXI | {D + "mask": np.zeros((4, 4))}, r"mask has \(4, 4\)"),
        (NO_WAVELENGTH | {INSTRUMENT + "source_1/energy": (3, {"units": "GeV"})}, "the machine's"),
        (PTYLAB | {"zo": None}, "has no zo"),
        (PTYPY | {"meta/psize": [0, np.nan]}, "psize in .* must be"),
        (cube([1, 1], "pixels"), "not calibrated"),
        ({"frames": FRAMES}, "not an HDF5 file in the layout of CXI"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, entries, reason):
    with pytest.raises(ValueError, match=reason):
        scans.read(save(tmp_path / "scan", entries))


def test_electrons_are_relativistic():
    assert units.electron_wavelength(300e3) == pytest.approx(1.9687e-12, rel=1e-4, abs=0)
