import os
import signal
from pathlib import Path

import numpy as np
import pytest

import phaseless
from bench import scans
from phaseless import load
from phaseless._cli import job, outputs
from phaseless._engine import keeper

INPUTS = {"A.npy", "y.npy", "many.npy"}


@pytest.fixture
def stopped(command, lab, monkeypatch):
    """Runs a command that is told to end at its fourth iteration."""

    def interrupted(*arguments, callback, **settings):
        def interrupt(state):
            if state.iteration == 4:
                signal.raise_signal(signal.SIGTERM)
            return callback(state)

        return phaseless.solve(*arguments, callback=interrupt, **settings)

    def run(line):
        with monkeypatch.context() as patch:
            patch.setattr(job, "solve", interrupted)
            return command(line, status=1)

    return run


def test_the_same_command_carries_on_and_holds_out_the_same_rows(command, stopped):
    line = "solve A.npy y.npy -o out.npz --holdout 0.2"
    assert "carries on from out.npz.checkpoint" in stopped(line).words
    first = dict(np.load("out.npz"))
    assert not command(line).err
    assert load("out.npz:history_residual")[0] < first["history_residual"][-1]
    np.testing.assert_array_equal(load("out.npz:holdout_rows"), first["holdout_rows"])
    assert {*os.listdir()} == INPUTS | {"out.npz"}


@pytest.mark.parametrize("change", ["--seed 5", "--method saf"])
def test_another_command_sets_the_checkpoint_aside_until_it_ends(command, stopped, change):
    stopped("solve A.npy y.npy -o out.npz")
    before = Path("out.npz.checkpoint").read_bytes()
    assert "other settings" in stopped(f"solve A.npy y.npy -o out.npz {change}").err
    assert Path("out.npz.checkpoint.old").read_bytes() == before
    command(f"solve A.npy y.npy -o out.npz {change}")
    assert {*os.listdir()} == INPUTS | {"out.npz"}


@pytest.mark.slow
def test_the_work_outlives_a_result_that_cannot_be_written(command, lab, monkeypatch):
    def full(*_):
        raise OSError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write", full)
        patch.setattr(keeper, "_SECONDS", 0)
        command("solve A.npy many.npy -o out.h5", status=2)
    assert command("solve A.npy many.npy -o out.h5 --json").json["passes"] == 0
    assert lab.error(lab.X, "out.h5") < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "shape"), [("npz", ()), ("h5", (6,)), ("mat", (3, 2))])
def test_init_leaves_finished_signals_alone(command, lab, suffix, shape):
    counts = np.random.default_rng(0).poisson(20 * lab.Y**2 + 50)[:, : int(np.prod(shape))]
    counts[7] = 30_000
    np.save("counts.npy", counts.reshape(-1, *shape))
    first = command(f"solve A.npy counts.npy --intensity -o a.{suffix} --json").json
    again = command(f"solve A.npy counts.npy --intensity -o b.{suffix} --json --init a.{suffix}").json
    assert again["iterations"] == 0
    assert all(again[name] == first[name] for name in ("status", "message", "error", "checks"))
    for name in ("x", "outliers", "model_background", "fingerprint"):
        np.testing.assert_array_equal(load(f"b.{suffix}:{name}"), load(f"a.{suffix}:{name}"))


@pytest.mark.slow
def test_tiles_carry_on_from_a_result(command):
    slide = scans.fourier_ptychography(12, side=28, grid=3, pitch=0.06, defocus=0)
    np.savez("slide.npz", frames=slide.frames, leds=slide.positions)
    optics = "--wavelength {wavelength} --pixel-size {pixel_size} --na {numerical_aperture}"
    line = f"fpm slide.npz:frames --leds slide.npz:leds {optics.format(**scans.MICROSCOPE)} --tile 16 --json"
    cold = command(f"{line} --max-iter 1 -o cold.npz", status=1).json
    command(f"{line} --max-iter 20 -o a.mat", status=1)
    assert command(f"{line} --max-iter 1 -o b.npz --init a.mat", status=1).json["misfit"] < cold["misfit"]
    assert "3 had not begun" in command(f"{line} --max-seconds 1e-9 -o c.npz", status=1).json["message"]
