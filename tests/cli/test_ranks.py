"""Real ranks on this machine."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench import scans

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not MPIEXEC or not importlib.util.find_spec("mpi4py"), reason="needs mpi4py and mpiexec"
    ),
]

# Runs the command, with an accident on rank 1 in the third iteration.
WITH_ACCIDENT = """
import signal, sys
from mpi4py import MPI
from phaseless import _cli, solve
def unlucky(*arguments, callback, **settings):
    def watch(state):
        if MPI.COMM_WORLD.rank == 1 and state.iteration == 3:
            {accident}
        return callback(state)
    return solve(*arguments, callback=watch, **settings)
_cli.job.solve = unlucky
sys.exit(_cli.main())
"""


def mpi(ranks, arguments, status=0, accident=None, name="solve"):
    program = ["-c", WITH_ACCIDENT.format(accident=accident)] if accident else ["-m", "phaseless"]
    line = [
        MPIEXEC,
        "-n",
        str(ranks),
        sys.executable,
        *program,
        name,
        "--mpi",
        "--seed=0",
        *arguments.split(),
    ]
    # MPICH's launcher ends its ranks after MPIEXEC_TIMEOUT, so a hang leaves nothing behind.
    environment = os.environ | {"MPIEXEC_TIMEOUT": "60"}
    process = subprocess.run(line, capture_output=True, text=True, timeout=70, env=environment)
    assert process.returncode == status, process.stdout + process.stderr
    return process


@pytest.mark.parametrize(("ranks", "signals"), [(2, ()), (3, (2,)), (2, (3, 2))])
def test_ranks_agree_with_one_process(command, lab, ranks, signals):
    count = int(np.prod(signals))
    measured = lab.Y[:149, :count].copy()
    measured[::5] += np.random.default_rng(0).uniform(size=(30, count))
    np.save("A.npy", lab.A[:149])
    np.save("y.npy", measured.reshape(149, *signals))
    line = "A.npy y.npy --holdout-rows ::5 --json -o out.npz"
    report = json.loads(mpi(ranks, line).stdout)
    assert lab.error(lab.X[:, :count].reshape(12, *signals)) < 1e-7
    assert_allclose(report["holdout_correlation"], command(f"solve {line}").json["holdout_correlation"], 1e-6)


def test_an_error_that_all_ranks_share_is_printed_once(lab):
    assert mpi(2, "A.npy absent.npy -o out.npz", status=2).stderr.count("absent.npy") == 1


def test_a_rank_that_fails_while_the_others_wait_in_the_solver_ends_all(lab):
    process = mpi(2, "A.npy y.npy -o out.npz", status=2, accident="raise RuntimeError('a broken cable')")
    assert process.stderr == "error: rank 1: RuntimeError: a broken cable\n"


def test_a_rank_that_fails_while_the_others_work_on_their_own_signals_aborts_them(lab):
    never_ending = "--method saf --set step=1e-6 --max-iter 1000000000"
    process = mpi(
        2, f"A.npy many.npy -o out.npz {never_ending}", status=2, accident="raise OSError('no disk')"
    )
    assert "error: rank 1: no disk" in process.stderr


def test_a_signal_to_one_rank_stops_all_and_saves(lab):
    mpi(2, "A.npy y.npy -o out.npz", status=1, accident="signal.raise_signal(signal.SIGTERM)")
    assert np.load("out.npz")["status"] == "stopped"


def test_ranks_share_a_scan_and_its_held_out_frames(command):
    scan = scans.ptychography(11, side=24, grid=7, width=0.5, aperture=0.25, photons=300)
    np.savez("scan.npz", frames=scan.frames, positions=scan.positions, probe=scan.probe)
    files = "scan.npz:frames --positions scan.npz:positions --probe scan.npz:probe"
    mpi(2, f"{files} --holdout-rows 17,31 -o out.npz --threads 1", name="ptychography")
    correlation = np.load("out.npz")["holdout_frame_correlation"]
    assert correlation.shape == (2,)
    assert correlation.min() > 0.98
