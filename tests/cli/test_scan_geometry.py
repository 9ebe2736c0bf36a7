"""From files and flags in people's units to the problem that the solver gets."""

import shlex
import shutil
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from bench import scans
from phaseless import load, solve
from phaseless._cli import camera, entry, outputs
from phaseless._cli.ranks import Team
from phaseless._io import images, npy
from phaseless.operators import Ptychography
from phaseless.scans import led_grid

FRAMES = np.random.default_rng(0).integers(1, 200, (12, 8, 8)).astype(np.int32)
GRID = np.indices((3, 4)).reshape(2, -1).T * [2.0, 3.0]
PIXEL = 1e-10 * 2 / (8 * 50e-6)  # 0.5 um
OPTICS = "--distance 2 --detector-pixel 50um"
D = "entry_1/instrument_1/detector_1/"


def read(line):
    options = entry._parser().parse_args([*shlex.split(line), "-o", "out.npz"])
    options.y_file = options.y_file[0]
    return options.run.args[0](options, Team())


def save_cxi(frames=FRAMES, places=GRID * PIXEL, **more):
    with h5py.File("scan.cxi", "w") as file:
        entries = {"data": frames, "translation": places[:, ::-1], "distance": 2.0, "x_pixel_size": 50e-6}
        file.update({D + name: value for name, value in (entries | more).items()})
        file["entry_1/instrument_1/source_1/wavelength"] = 1e-10


@pytest.fixture
def files(command):
    save_cxi()
    np.savez("a.npz", flat=FRAMES, cube=FRAMES.reshape(3, 4, 8, 8), metres=GRID * PIXEL, pixels=GRID.T)
    np.savez("motors.npz", y=GRID[:, 0], x=GRID[:, 1], table=np.c_[np.ones(12), GRID[:, ::-1]])
    table = np.c_[np.cos(range(12)), GRID[:, ::-1] / 2]
    np.savetxt("log.csv", table, delimiter=",", header="I0,x,y", comments="")
    np.savetxt("named.csv", GRID[:, ::-1] + 0.0001, delimiter=",", header="Column,Row", comments="")


@pytest.mark.parametrize(
    "line",
    [
        "scan.cxi",
        "scan.cxi:data --positions a.npz:pixels",
        "scan.cxi --step 1um,1.5um --raster 3x4",
        "a.npz:cube --step 2,3",
        "a.npz:flat --positions named.csv",
        "a.npz:flat --positions a.npz:metres --position-unit m --pixel-size 5e-7",
        "a.npz:flat --positions a.npz:metres --position-unit m --pixel-size 0.5 --unit um",
        f"a.npz:flat --positions log.csv --position-columns y,x --position-unit um --energy 12.3984 {OPTICS}",
        f"a.npz:flat --positions log.csv:2,1 --position-unit um --wavelength 1A {OPTICS}",
        "a.npz:flat --positions motors.npz --position-columns Y,X",
        "a.npz:flat --positions motors.npz:table --position-columns 2,1",
        "a.npz:cube --step 2,3 --position-unit A --voltage 300 --detector-angle 2.46094",
    ],
)
def test_many_ways_to_one_geometry(files, line):
    job = read(f"ptychography {line}")
    assert_allclose(job._positions, GRID, atol=1e-3)
    assert_array_equal(job.y, FRAMES)


def test_a_flag_overrides_only_what_it_names(files):
    save_cxi(distance=0, mask=np.eye(8), data_dark=np.ones((8, 8)))
    job = read("ptychography scan.cxi --distance 4")
    assert_allclose(job._positions, GRID / 2)
    assert_array_equal(job.y, FRAMES - 1)
    job = read("ptychography scan.cxi --positions a.npz:pixels --background 5")
    assert_array_equal(job.y, FRAMES - 5)
    assert_array_equal(job.good, [1 - np.eye(8)])


def test_order_choice_and_turn_of_the_frames(files):
    savemat("m.mat", {"cube": FRAMES.reshape(3, 4, 8, 8).transpose(2, 3, 0, 1)})
    job = read("ptychography m.mat --frames-last --step 2,3")
    order = np.lexsort(job._positions.T[::-1])
    assert_array_equal(job._positions[order], GRID)
    assert_array_equal(job.y[order], FRAMES)
    assert_array_equal(read("ptychography a.npz:cube --step 2,3 --snake")._positions[4:8], GRID[7:3:-1])
    assert_allclose(read("ptychography scan.cxi --mirror --rotation 90")._positions, GRID[:, ::-1], atol=1e-9)
    np.save("good.npy", FRAMES > 20)
    for choice, kept in ("1::2", np.s_[1::2]), (":2,5,7:", [0, 1, 5, 7, 8, 9, 10, 11]):
        job = read(f"ptychography a.npz:cube --step 2,3 --mask good.npy --frames {choice}")
        for found, whole in (job._positions, GRID), (job.y, FRAMES), (job.good, FRAMES > 20):
            assert_array_equal(found, whole[kept])


def test_an_eiger_s_mask_and_codes_are_missing_values(files):
    frames, flags = FRAMES.astype(np.uint32), np.zeros((8, 8), np.uint32)
    frames[5, 1, 1], flags[2], flags[3] = 2**32 - 1, 1, 2**31
    with h5py.File("master.h5", "w") as file:
        file["entry/data/data_000001"] = frames
        file["entry/instrument/detector/detectorSpecific/pixel_mask"] = flags
    assert_array_equal(
        read("ptychography master.h5 --step 2 --raster 3x4").good, (frames < 200) & (flags != 1)
    )
    save_cxi(np.where(FRAMES < 9, -1, FRAMES))
    assert_array_equal(read("ptychography scan.cxi").good, FRAMES >= 9)
    save_cxi(FRAMES - 9)  # Here -1 is noise.
    assert read("ptychography scan.cxi").good is None


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("a.npz:flat --positions a.npz:metres", "Give --position-unit"),
        ("a.npz:flat --positions a.npz:metres --position-unit m", "its wavelength; give --wavelength"),
        ("a.npz:flat --positions log.csv", "--position-columns 2,1, or two of I0, x, y"),
        ("a.npz:flat --positions stray.npy --frames 2:", "position of frame 7 lies"),
        ("a.npz:flat --positions lost.npy", "position of frame 7 is [nan"),
        ("a.npz:flat --step 2", "--raster"),
        ("scan.cxi --energy 9000", "is in keV"),
        ("scan.cxi --distance 2ft", "alone or with m, cm"),
        ("scan.cxi --frames 20:", "names none of the 12"),
        ("scan.cxi --probe a.npz:pixels", "--probe has shape (2, 12)"),
        ("scan.cxi --convergence 3", "needs a whole bright disc"),
    ],
)
def test_bad_geometry_is_named(command, files, line, reason):
    for name, slip in ("stray", 500), ("lost", np.nan):
        np.save(name, GRID + np.where(np.arange(12) == 7, slip, 0)[:, None])
    assert reason in command(f"ptychography {line} -o out.npz", status=2).err


def test_the_library_names_a_stray_position():
    with pytest.raises(ValueError, match="position of frame 0 lies"):
        solve(Ptychography.blind((8, 8), np.r_[[[-900, 0]], GRID[1:]]), FRAMES, intensity=True)


def test_what_is_known_of_the_probe_is_the_start(command):
    squares = np.add.outer(*2 * [np.fft.fftfreq(32, 1e-10) ** 2])
    far = (squares < (0.005 / 2e-12) ** 2) * np.exp(-1j * np.pi * 2e-12 * 1e-7 * squares)
    probe = np.fft.fftshift(np.fft.ifft2(far, norm="ortho"))  # 100 nm behind its focus
    np.save("frames.npy", np.broadcast_to(np.fft.fftshift(abs(far) ** 2), (3, 4, 32, 32)))
    np.savez("earlier.npz", x=np.ones((2, 2)), model_probe=[7 * probe])
    line = "ptychography frames.npy --step 2A --wavelength 2pm"
    for flags in ("--pixel-size 1A --defocus 100nm", "--pixel-size 1A --probe earlier.npz"):
        assert_allclose(read(f"{line} {flags}").settings["init"].model.probe, probe, atol=1e-6)
    assert_allclose(read(f"{line} --convergence 5").pixel, 1e-10, rtol=0.03)


def test_the_near_field_is_suggested_and_solved(command):
    scan = scans.ptychography(3, side=24, grid=6, photons=3000, width=0.1, near=True)
    # With this magnification the transfer function is the simulated one.
    magnification = 0.1 * 24 * 50e-6**2 / (1e-10 * 2)
    save_cxi(scan.frames, scan.positions * 50e-6 / magnification)
    job = read(f"ptychography scan.cxi --focus-distance {2 / (magnification - 1)}")
    assert_allclose(job._transfer, scan.transfer, atol=1e-5)
    assert_allclose(job._positions, scan.positions, atol=1e-9)
    hint = read("ptychography scan.cxi").remarks(SimpleNamespace(status="stationary"))[-1][1]
    assert float(hint.split("magnify ")[1].split()[0]) == pytest.approx(magnification, rel=0.1)
    far = scans.ptychography(3, side=24, grid=6)
    save_cxi(far.frames, far.positions * PIXEL / 3)
    assert read("ptychography scan.cxi")._near_field() is None


def test_leds_from_flags_tables_and_ptylab(files):
    leds = led_grid((3, 4), 4, 90, "snake", offset=(0.5, 0))
    places = 90 * leds / np.sqrt(1 - np.sum(leds**2, axis=1, keepdims=True))
    np.save("places.npy", np.c_[places, np.ones(12)])
    with h5py.File("fpm.h5", "w") as file:
        file.update(ptychogram=FRAMES, encoder=-places / 1e3, zled=0.09, NA=0.1)
        file.update(wavelength=5e-7, dxd=8e-6, magnification=4)
    optics = "a.npz:flat --wavelength 500nm --pixel-size 2 --na 0.1 --height 9cm"
    for line in (
        "fpm.h5",
        f"{optics} --led-grid 3x4 --led-pitch 4mm --led-order snake --led-offset 500,0",
        f"{optics} --leds places.npy --led-columns 0,1 --led-unit mm",
    ):
        job = read(f"fpm {line}")
        assert_allclose(job._leds, leds)
        assert_allclose(job._optics, (5e-7, 2e-6, 0.1))
    assert_allclose(read("fpm fpm.h5 --height 6cm")._leds, led_grid((3, 4), 4, 60, "snake", offset=(0.5, 0)))


@pytest.mark.parametrize(
    "flags", ["--background 0.5 --saturation 190", "--saturation 190", "--bin 2 --crop 30"]
)
def test_a_large_stack_is_prepared_outside_memory(command, monkeypatch, flags):
    np.save("big.npy", np.random.default_rng(0).integers(1, 200, (20, 20, 48, 48), np.uint16))
    line = f"ptychography big.npy --step 3 {flags}"
    small = read(line)
    monkeypatch.setattr(npy, "MAP_FROM_BYTES", 0)
    monkeypatch.setattr(camera, "_SPOOL_FROM", 0)
    monkeypatch.setattr(camera, "_SLAB_VALUES", 10_000)
    tracemalloc.start()
    large = read(line)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 48 * 48 * 0.75  # less than a byte for each value
    assert_array_equal(large.y, small.y)
    assert_array_equal(large.good, small.good)
    assert [path.name for path in Path().iterdir()] == ["big.npy"]


@pytest.mark.slow
def test_tiffs_and_a_plot_that_is_refreshed(command, files, monkeypatch):
    pytest.importorskip("matplotlib")
    pytest.importorskip("skimage")
    drawn = []
    monkeypatch.setattr(outputs, "_REFRESH_SECONDS", 0)
    monkeypatch.setattr(outputs.plots, "scan", lambda *_, **__: drawn.append(Path("out.png").stat().st_size))
    command("ptychography scan.cxi -o out.npz --max-iter 2 --plot --tiff --unwrap --threads 1", status=1)
    assert drawn[0] > 5000  # There was a picture before the last one.
    with tifffile.TiffFile("out_amplitude.tif") as file:
        assert_allclose(file.asarray(), abs(load("out.npz:x")), rtol=1e-6)
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", pytest.approx((2, 2)))
    assert_array_equal(load("out_phase.tif"), load("out.npz:unwrapped_phase"))


def test_noise_where_no_light_fell_does_not_spoil_the_unwrapping():
    pytest.importorskip("skimage")
    phase = np.add.outer(*2 * [np.linspace(-3, 3, 40) ** 2])
    x = np.exp(1j * np.where(lit := phase < 9, phase, np.random.default_rng(0).uniform(0, 7, phase.shape)))
    assert np.ptp((images.unwrapped_phase(x, lit) - phase)[lit]) < 1e-5


def test_what_would_fail_after_the_work_is_refused_before(command, lab, files, monkeypatch):
    assert "need one image" in command("solve A.npy y.npy -o out.npz --tiff", status=2).err
    monkeypatch.setitem(sys.modules, "skimage.restoration", None)
    assert "install scikit-image" in command("ptychography scan.cxi -o out.npz --unwrap", status=2).err
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "0.00 MB free" in command("solve A.npy y.npy -o out.npz", status=2).err
    assert not Path("out.npz").exists()
