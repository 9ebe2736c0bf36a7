"""From a scan's files to a result and a picture."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from bench import scans
from phaseless import load
from phaseless._cli import entry
from phaseless._cli.ptychography import PtychographyJob
from phaseless._cli.ranks import Team
from phaseless.scans import read_cxi

PIXEL = 1e-10 * 2 / (24 * 75e-6)


@pytest.fixture
def scan(command):
    scan = scans.ptychography(11, side=24, grid=7, width=0.5, aperture=0.25, photons=300, jitter=0)
    frames, flags = scan.frames.astype(np.int32), np.zeros((24, 24), np.uint32)
    frames[:, 9], flags[9], flags[12] = -1, 1, 0x1000
    with h5py.File("scan.cxi", "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector.update(data=frames, mask=flags, distance=2.0, x_pixel_size=75e-6, y_pixel_size=75e-6)
        file["entry_1/data_1/data"] = h5py.SoftLink(f"{detector.name}/data")
        file["entry_1/instrument_1/source_1/energy"] = 1.98644586e-15
        file["entry_1/sample_1/geometry_1/translation"] = np.pad(
            scan.positions[:, ::-1] * PIXEL, [(0, 0), (0, 1)]
        )
    return scan


def test_cxi_geometry(scan):
    found = read_cxi("scan.cxi")
    np.testing.assert_allclose(found.positions, scan.positions, atol=1e-6)
    assert found.pixel_size == pytest.approx((PIXEL, PIXEL))
    assert np.flatnonzero(~found.mask.all(axis=1)).tolist() == [9]
    assert found.frames.shape == scan.frames.shape


def test_a_cxi_file_is_solved_in_two_goes(command, scan):
    pytest.importorskip("matplotlib")
    line = "ptychography scan.cxi --holdout-rows 17,31 --threads 1"
    first = command(f"{line} -o first.mat --max-iter 6", status=1)
    assert "from 47 frames" in first.words
    assert "the result file as --init" in first.words
    run = command(f"{line} --init first.mat -o out.h5 --plot --json")
    assert run.json["holdout_rows"] == [17, 31]
    assert min(run.json["holdout_frame_correlation"]) > 0.98
    assert run.json["status"] == ["fitted"]
    assert run.json["checks"]["held-out data predicted"] == [True]
    assert run.json["pixel_size"] == pytest.approx(PIXEL)
    assert load("out.h5:model_probe").shape[1:] == (24, 24)
    assert scans.image_error(load("out.h5:x")[2:, 2:], scan.x, 12) < 0.08
    assert Path("out.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_4d_stack_with_its_resolution(command, scan):
    np.save("stack.npy", scan.frames.reshape(7, 7, 24, 24))
    run = command("ptychography stack.npy --step 3 --modes 1 --resolution -o out.npz --threads 1")
    assert "Resolution a period of" in run.words
    assert len(load("out.npz:model_probe")) == 1


@pytest.mark.parametrize("tile", [256, pytest.param(16, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_fpm_from_matlab_amplitudes(command, tile):
    slide = scans.fourier_ptychography(11, side=28, grid=5, pitch=0.06, defocus=0)
    savemat("slide.mat", {"frames": np.moveaxis(slide.frames[:, :16], 0, 2) ** 0.5, "leds": slide.positions})
    optics = "--leds slide.mat:leds --wavelength 0.5 --pixel-size 1.25 --na 0.1"
    line = f"fpm slide.mat:frames --amplitude {optics} --tile {tile} -o out.npz --threads 1"
    if tile == 16:
        assert "need a single tile" in command(f"{line} --holdout 0.1", status=2).err
    run = command(line + " --holdout-rows 7" * (tile != 16))
    assert tile == 16 or load("out.npz:holdout_correlation") > 0.9
    assert load("out.npz:x").shape == (32, 56)
    assert ("2 of 2 tiles" in run.words) == (tile == 16)


def test_missing_geometry_is_named(command, scan):
    np.save("frames.npy", scan.frames)
    np.save("few.npy", scan.positions[:9])
    with h5py.File("scan.cxi", "r+") as file:
        del file["entry_1/instrument_1/detector_1/distance"]
    for line, words in (
        ("scan.cxi", "has no entry_1/instrument_1/detector_1/distance"),
        ("scan.cxi --transfer frames.npy", "--transfer needs --positions"),
        ("frames.npy", "need --positions"),
        ("frames.npy --positions few.npy", "is for 9 frames"),
    ):
        assert words in command(f"ptychography {line} -o out.npz", status=2).err
    assert not Path("out.npz").exists()


@pytest.mark.parametrize(
    ("flags", "kept"), [("--bin 2", 24), ("--bin 5", 20), ("--crop 16", 16), ("--crop 17 --bin 2", 16)]
)
def test_the_geometry_follows_the_part_of_the_detector_that_is_used(scan, flags, kept):
    options = entry._parser().parse_args(["ptychography", "scan.cxi", "-o", "out.npz", *flags.split()])
    options.y_file = "scan.cxi"
    found = PtychographyJob(options, Team())
    assert found.figures["pixel_size"] == pytest.approx(PIXEL * 24 / kept)
    np.testing.assert_allclose(found._positions, scan.positions * kept / 24, atol=1e-6)
