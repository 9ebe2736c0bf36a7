import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from bench import scans
from bench.problems import normal, phases
from phaseless import relative_error, solve
from phaseless._engine import keeper, pipeline
from phaseless.operators import CodedDiffraction, Ptychography

RNG = np.random.default_rng(0)
A, X = phases(RNG, (96, 8)), normal(RNG, (8, 96))
CLEAN = abs(A @ X)
NOISY = abs(CLEAN + 0.02 * RNG.normal(size=CLEAN.shape))
GAINS = RNG.uniform(0.9, 1.1, (96, 1))
FILE = Path("work.npz")
SETTINGS = {"seed": 0, "threads": 1, "checkpoint": FILE}


class CrashError(Exception):
    pass


@pytest.fixture(autouse=True)
def _three_chunks_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)


@pytest.fixture
def always_due(monkeypatch):
    monkeypatch.setattr(keeper, "_SECONDS", 0)
    monkeypatch.setattr(keeper, "_SHARE", np.inf)


def after(iterations):
    return lambda state: state.iteration >= iterations


def in_second_chunk(state):
    return state.residual[32] != 1


def crash(state):
    if in_second_chunk(state):
        raise CrashError


@pytest.mark.slow
def test_a_solve_that_is_killed_outright_carries_on():
    np.savez("data.npz", A=A, y=NOISY)
    program = """
import os, signal, numpy as np, phaseless
from phaseless._engine import keeper, pipeline
pipeline._CHUNK_ENTRIES, keeper._SECONDS, keeper._SHARE = 1, 0, np.inf
def kill(state):
    if state.residual[64] < 0.1:
        os.kill(os.getpid(), signal.SIGKILL)
phaseless.solve(**np.load("data.npz"), seed=0, threads=1, checkpoint="work.npz", callback=kill)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    whole, resumed = solve(A, NOISY, seed=0, threads=1), solve(A, NOISY, **SETTINGS)
    assert resumed.success.all()
    assert resumed.passes < 0.4 * whole.passes
    np.testing.assert_array_equal(resumed.x[:, :64], whole.x[:, :64])
    assert relative_error(resumed.x, X).max() < 0.02
    assert os.listdir() == ["data.npz"]


@pytest.mark.slow
def test_finished_signals_come_back_with_all_that_is_said_of_them():
    y = GAINS * NOISY**2 + 0.2
    y[5, :8] += 60
    settings = SETTINGS | {"intensity": True, "fit": ["gain", "background"], "noise": "robust"}
    first = solve(A, y[:, :64], **settings, callback=in_second_chunk)
    assert first.success.tolist() == [True] * 32 + [False] * 32
    seen = []
    second = solve(A, y[:, :64], **settings, callback=lambda state: seen.append(state.x[:, :32]))
    assert second.success.all()
    assert second.outliers[5, :8].all()
    assert relative_error(second.x, X[:, :64]).max() < 0.05
    for old, new in (
        *((getattr(first, name), getattr(second, name)) for name in ("x", "error", "misfit", "outliers")),
        *zip(first.checks.values(), second.checks.values(), strict=True),
        (first.model.background, second.model.background),
        (first.x, seen[0]),
    ):
        np.testing.assert_array_equal(old[..., :32], new[..., :32])
    np.testing.assert_array_equal(first.model.gain, second.model.gain)
    assert not os.listdir()


def test_an_error_saves_on_its_way_out():
    with pytest.raises(CrashError):
        solve(A, CLEAN[:, :64], **SETTINGS, callback=crash)
    with np.load(FILE, allow_pickle=False) as saved:
        assert saved["checkpoint_version"] == 1
        assert relative_error(saved["state.finished.arrays.x"].T, X[:, :32]).max() < 1e-8


@pytest.mark.parametrize(
    ("kind", "method"),
    [(np.asfortranarray, "auto"), (scipy.sparse.csr_array, "saf"), (aslinearoperator, "auto")],
)
def test_a_signal_in_work_carries_on_with_its_own_matrix_only(kind, method):
    first = solve(kind(A), CLEAN[:, 0], method, **SETTINGS, callback=lambda state: state.residual < 1e-3)
    assert first.status == "stopped"
    other = A.copy()
    other[50, 3] *= -1
    with pytest.raises(ValueError, match="another A"):
        solve(kind(other), CLEAN[:, 0], method, **SETTINGS)
    second = solve(kind(A), CLEAN[:, 0], method, **SETTINGS)
    assert (second.status, os.listdir()) == ("exact", [])
    assert second.history.residual[0] < 2e-3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": np.roll(NOISY[:, 0], 1)}, "another y"),
        ({"mask": np.arange(96) > 0}, "another y or mask"),
        ({"intensity": True}, "another y"),
        *(
            ({name: value}, "other settings")
            for name, value in {
                "method": "saf",
                "field": "real",
                "fit": (),
                "tol": 1e-3,
                "prior": "tv",
                "init": X[:, 0],
                "constraint": np.arange(8) > 0,
            }.items()
        ),
    ],
)
def test_another_solve_is_refused_and_the_file_stays(change, words):
    solve(A, NOISY[:, 0], **SETTINGS, callback=after(2))
    before = FILE.read_bytes()
    with pytest.raises(ValueError, match=words):
        solve(A, **{"y": NOISY[:, 0]} | SETTINGS | change)
    assert FILE.read_bytes() == before


def test_masks_are_part_of_an_operator():
    masks = phases(RNG, (6, 8, 8))
    y = abs(CodedDiffraction(masks).forward(normal(RNG, (8, 8))))
    solve(CodedDiffraction(masks), y, **SETTINGS, callback=after(2))
    with pytest.raises(ValueError, match="another A"):
        solve(CodedDiffraction(masks[::-1]), y, **SETTINGS)
    assert solve(CodedDiffraction(masks.copy()), y, **SETTINGS).success


def test_what_is_no_checkpoint_is_left_alone():
    solve(A, NOISY[:, 0], **SETTINGS, callback=after(2))
    whole = FILE.read_bytes()
    np.savez("result.npz", x=X)
    for content in (
        b"",
        b"notes",
        whole[:-99],
        whole.replace(b"header.npy", b"hexder.npy"),
        Path("result.npz").read_bytes(),
    ):
        FILE.write_bytes(content)
        with pytest.raises(ValueError, match="not a checkpoint, or is damaged"):
            solve(A, NOISY[:, 0], **SETTINGS)
        assert FILE.read_bytes() == content
    np.savez(FILE, checkpoint_version=2)
    with pytest.raises(ValueError, match="format 2"):
        solve(A, NOISY[:, 0], **SETTINGS)


def test_a_bad_place_shows_before_the_work(monkeypatch):
    for place, error, words in (
        ("no/file", ValueError, "folder"),
        (".", ValueError, "not a file"),
        (True, TypeError, "path"),
    ):
        with pytest.raises(error, match=words):
            solve(A, NOISY, checkpoint=place, callback=pytest.fail)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(ValueError, match="MB free"):
        solve(A, NOISY, **SETTINGS, callback=pytest.fail)


@pytest.mark.usefixtures("always_due")
def test_a_disk_that_fills_up_costs_neither_the_solve_nor_the_last_save(monkeypatch):
    solve(A, NOISY[:, 0], **SETTINGS, callback=after(1))
    before = FILE.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="not up to date.*No space") as caught:
        solve(A, NOISY[:, 0], **SETTINGS, callback=after(3))
    assert (len(caught), os.listdir(), FILE.read_bytes()) == (1, [FILE.name], before)


def test_time_that_runs_out_keeps_the_file_and_max_iter_does_not():
    solve(A, NOISY[:, 0], **SETTINGS, callback=after(2))
    assert solve(A, NOISY[:, 0], **SETTINGS, max_seconds=0).residual < 0.5
    assert FILE.exists()
    assert solve(A, NOISY[:, 0], **SETTINGS, max_iter=1).status == "limit"
    assert not FILE.exists()


@pytest.mark.slow
@pytest.mark.usefixtures("always_due")
def test_a_scan_carries_on_with_its_probe_and_saving_changes_nothing():
    scan = scans.ptychography(11, side=24, grid=7, width=0.5, aperture=0.25, photons=300)
    problem, settings = (
        (Ptychography.blind((24, 24), scan.positions), scan.frames),
        SETTINGS | {"intensity": True},
    )
    plain = solve(*problem, **settings | {"checkpoint": None}, callback=after(25))
    first = solve(*problem, **settings, callback=after(25))
    np.testing.assert_array_equal(first.x, plain.x)
    second = solve(*problem, **settings)
    assert (second.status, os.listdir()) == ("fitted", [])
    assert second.history.residual[0] < 1.1 * first.misfit


@pytest.mark.slow
def test_a_solve_without_one_imports_nothing_for_it():
    program = """
import sys, phaseless
phaseless.solve(*phaseless.gaussian_problem(8, noise=0.01, seed=0)[::2])
print(*sys.modules)
"""
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.split()
    assert "phaseless._engine.pipeline" in loaded
    assert not {"phaseless._engine.keeper", "phaseless._io", "tqdm"} & {*loaded}
