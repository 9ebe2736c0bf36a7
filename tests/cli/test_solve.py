import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import phaseless
from phaseless._cli import holding_out, job
from phaseless._io import npy


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of the solver."""
    seen = []

    def solve(A, y, method, **settings):
        seen.append({"A": A, "y": y, "method": method, **settings})
        return phaseless.solve(A, y, method, **settings)

    monkeypatch.setattr(job, "solve", solve)
    return seen


def test_one_signal(command, lab):
    run = command("solve A.npy y.npy -o out.npz --seed 5 --tol 1e-9")
    assert lab.error(lab.x) < 1e-7
    assert run.err == ""
    assert "12 complex unknowns from 150 measurements" in run.words
    with np.load("out.npz", allow_pickle=False) as file:
        result = dict(file)
    assert (result["status"], result["format_version"], result["seed"]) == ("exact", 1, 5)
    assert json.loads(result["settings"].item())["tol"] == 1e-9
    assert len(result["history_residual"]) == len(result["history_stage"]) > 0


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_the_model_goes_into_the_summary_the_file_and_the_holdout(command, lab, suffix):
    counts = np.random.default_rng(0).poisson(100 * abs(lab.A @ lab.X + 2) ** 2) + 500.0
    counts[3, 1] = 1e6
    np.save("y.npy", counts)
    line = f"solve A.npy y.npy --intensity --holdout-rows 120: -o out.{suffix}"
    words = command(f"{line} --fit auto,reference").words
    assert all(each in words for each in ("a background of", "1 stray measurement", "Error bar", "Misfit"))
    assert_allclose(phaseless.load(f"out.{suffix}:model_background"), 500, rtol=0.1)
    assert_allclose(phaseless.load(f"out.{suffix}:model_reference"), 20, rtol=0.05)
    assert_array_equal(phaseless.load(f"out.{suffix}:outliers"), counts == 1e6)
    assert phaseless.load(f"out.{suffix}:holdout_correlation").min() > 0.99
    assert "--fit" in command(f"{line} --fit dark", status=2).err


def test_flags_for_the_model_reach_the_solver(command, lab, calls):
    command("solve A.npy y.npy -o out.npz --fit none --noise robust --at-least 99")
    assert [calls[0][name] for name in ("fit", "noise", "saturation")] == [[], "robust", 99]


def test_the_recorded_seed_repeats_the_run(command, lab):
    first = command("solve A.npy many.npy -o out.npz --holdout 0.2 --json").json
    second = command(f"solve A.npy many.npy -o again.h5 --holdout 0.2 --json --seed {first['seed']}").json
    assert first["holdout_rows"] == second["holdout_rows"]
    assert len(first["holdout_rows"]) == 30
    assert_array_equal(phaseless.load("out.npz:x"), phaseless.load("again.h5:x"))


@pytest.mark.parametrize("shape", [(1, 150), (150, 1)])
@pytest.mark.parametrize("save", [scipy.io.savemat, hdf5storage.savemat])
def test_matlab_vectors_are_one_signal(command, lab, save, shape):
    save("run.mat", {"P": lab.phases, "I": lab.y.reshape(shape) ** 2})
    command("solve run.mat:P run.mat:I --phases --intensity -o out.npz")
    assert lab.error(lab.x) < 1e-7


def test_a_camera_stack_is_many_signals(command, lab):
    tifffile.imwrite("frames.tif", lab.Y.reshape(150, 3, 2))
    assert command("solve A.npy frames.tif -o out.mat --json").json["status"] == ["exact"] * 6
    assert lab.error(lab.X.reshape(12, 3, 2), "out.mat") < 1e-7
    assert phaseless.load("out.mat:residual").shape == (3, 2)


def test_matlab_stacks_count_along_their_last_axis(command, lab):
    patterns, frames = lab.A.reshape(150, 3, 4), lab.Y.reshape(150, 3, 2)
    scipy.io.savemat("run.mat", {"A": np.moveaxis(patterns, 0, -1), "y": np.moveaxis(frames, 0, -1)})
    line = "solve run.mat:A run.mat:y --transpose-a --transpose-y"
    command(f"{line} -o out.npz")
    assert lab.error(lab.X.reshape(3, 4, 3, 2)) < 1e-7
    assert command(f"{line} -o again.npz --init out.npz --json").json["iterations"] <= 1


@pytest.mark.parametrize("order", "CF")
def test_a_mapped_matrix_is_not_copied(command, lab, calls, monkeypatch, order):
    monkeypatch.setattr(npy, "MAP_FROM_BYTES", 0)
    signs = np.sign(lab.A.real).astype(np.int8)
    np.save("A.npy", np.asarray(signs.reshape(150, 3, 4), order=order))
    np.save("y.npy", np.abs(signs @ lab.x.real))
    command("solve A.npy y.npy -o out.npz --holdout 0.1")
    assert lab.error(lab.x.real.reshape(3, 4)) < 1e-7
    assert (calls[0]["A"].dtype, Path(calls[0]["A"].filename).name) == (np.int8, "A.npy")


def test_held_out_rows_are_predicted_and_never_fitted(command, lab, monkeypatch):
    monkeypatch.setattr(holding_out, "_CHUNK_VALUES", 100)
    measured = lab.Y**2
    measured[100:] *= np.random.default_rng(1).uniform(0.5, 1.5, (50, 6))
    measured[149], measured[100:, 5] = np.nan, 7
    np.save("I.npy", measured)
    run = command("solve A.npy I.npy --intensity --holdout-rows 100: -o out.npz --json")
    assert lab.error(lab.X) < 1e-7
    expected = [np.corrcoef(measured[100:149, k], lab.Y[100:149, k] ** 2)[0, 1] for k in range(5)]
    assert_allclose(run.json["holdout_correlation"][:5], expected, rtol=1e-6)
    assert run.json["holdout_correlation"][5] is None


def test_method_settings_and_limits(command, lab, calls):
    run = command("solve A.npy y.npy -o out.npz --method saf --set beta=0.7 --max-iter 2 --init spectral", 1)
    assert (calls[0]["method"].beta, calls[0]["init"]) == (0.7, "spectral")
    assert np.load("out.npz")["status"] == "limit"
    assert "--init" in run.words
    assert "max_iter" not in run.out


def test_a_forgotten_phases_flag_gets_a_hint(command, lab):
    np.save("phases.npy", lab.phases)
    line = "y.npy -o out.npz --method saf-lbfgs --field real"
    assert "add --phases" in command(f"solve phases.npy {line}", status=1).words
    assert "--phases" not in command(f"solve A.npy {line}", status=1).words


def test_support_and_sign(command, lab):
    x = np.abs(lab.x) * (np.arange(12) < 9)
    np.save("y.npy", np.abs(lab.A @ x))
    np.savetxt("support.txt", x > 0)
    command("solve A.npy y.npy -o out.npz --support support.txt --nonnegative")
    found = np.load("out.npz")["x"]
    assert_allclose(found, x, atol=1e-7)
    assert not found[9:].any()


@pytest.mark.parametrize(
    ("number", "suffix"), [(signal.SIGINT, ".npz"), (signal.SIGTERM, ".mat"), (signal.SIGHUP, ".h5")]
)
def test_an_interrupt_saves_and_init_carries_on(command, lab, monkeypatch, number, suffix):
    def interrupted(*arguments, callback, **settings):
        def interrupt(state):
            if state.iteration == 30:
                signal.raise_signal(number)
            return callback(state)

        return phaseless.solve(*arguments, callback=interrupt, **settings)

    if signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip("this process ignores the signal, as under nohup")
    line, before = "solve A.npy y.npy --method saf --json --holdout 0.1", signal.getsignal(number)
    whole = command(f"{line} -o whole.npz --seed 1").json
    with monkeypatch.context() as patch:
        patch.setattr(job, "solve", interrupted)
        assert command(f"{line} -o part{suffix} --seed 1", status=1).json["status"] == ["stopped"]
    assert signal.getsignal(number) == before
    rest = command(f"{line} -o out.npz --init part{suffix}").json
    assert rest["iterations"] == pytest.approx(whole["iterations"] - 30, abs=2)
    assert rest["holdout_rows"] == whole["holdout_rows"]
    assert lab.error(lab.x) < 1e-7


# The system kills a process that writes past its file size limit, with no chance to clean up.
DIE_WHILE_WRITING = """
import resource, signal, sys
from phaseless import _cli, _io
write = _io.write_result
def limited(*arguments):
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    write(*arguments)
_io.write_result = limited
_cli.main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX resource limits")
def test_a_kill_while_writing_leaves_the_old_result(command, lab):
    command("solve A.npy y.npy -o out.npz")
    old = Path("out.npz").read_bytes()
    arguments = ["solve", "A.npy", "many.npy", "-o", "out.npz"]
    process = subprocess.run([sys.executable, "-B", "-c", DIE_WHILE_WRITING, *arguments], timeout=60)
    assert process.returncode == -signal.SIGXFSZ
    assert Path("out.npz").read_bytes() == old


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("A.npy", "required: Y_FILE"),
        ("A.npy absent.npy", "absent.npy: No such file"),
        ("y.npy A.npy", "swapped"),
        ("both.npz y.npy", "A (12, 150), y (6, 150)"),
        ("both.npz:A y.npy", "try --transpose-a"),
        ("A.npy both.npz:y", "(150, 12) and both.npz:y has shape (6, 150), but"),
        ("A.npy pairs.csv", "--decimal comma"),
        ("A.npy y.npy --phases", "complex already"),
        ("A.npy y.npy --holdout 20", "between 0 and 1"),
        ("A.npy y.npy --holdout 0.001", "1 of 150 rows"),
        ("A.npy y.npy --holdout-rows 150", "0 to 149"),
        ("A.npy y.npy --holdout-rows ::0", "such as 280:"),
        ("A.npy y.npy --method saf --set bet=1", "it has beta"),
        ("A.npy y.npy --method saf --set beta=-1", "--set beta=-1"),
        ("A.npy y.npy --method saf --set beta=big", "--set beta=big"),
        ("A.npy y.npy --init spectrl", "spectral"),
        ("A.npy y.npy --init y.npy", "needs (12,)"),
        ("A.npy y.npy --mask A.npy", "--mask has shape (150, 12)"),
        ("A.npy y.npy --saturation max", "needs integers"),
        ("A.npy y.npy --crop 8", "need images"),
        ("A.npy y.npy --operator masks", "the same shape"),
        ("A.npy y.npy --plot out.jpeg", ".png"),
        ("A.npy y.npy -o absent/out.npz", "cannot write"),
        ("A.npy y.npy --init both.npz:x -o both.npz", "one of the inputs"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(command, lab, calls, arguments, reason):
    np.savez("both.npz", A=lab.A.T, y=lab.Y.T)
    Path("pairs.csv").write_text("1,5\n2,5")
    files = sorted(os.listdir())
    run = command(f"solve -o out.npz {arguments}", status=2)
    assert run.err.startswith("error: ")
    assert reason in run.err
    assert (run.err.count("\n"), run.out, calls, sorted(os.listdir())) == (1, "", [], files)


def test_a_missing_matplotlib_is_noticed_before_the_work(command, lab, calls, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in command("solve A.npy y.npy -o out.npz --plot", status=2).err
    assert not calls


@pytest.mark.slow
def test_the_laboratory_transmission_matrix(command, lab_data):
    file = lab_data / "diffuser" / "matMeas.mat"
    line = f"solve '{file}:A' '{file}:B' --phases --intensity -o tm.npz --seed 0 --json"
    correlation = command(f"{line} --holdout-rows 280: --plot").json["holdout_correlation"]
    assert np.median(correlation) >= 0.96
    assert min(correlation) >= 0.85
    assert Path("tm.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("prior", "bound"), [("sparse", 1e-7), ("tv", 0.02)])
def test_a_prior_makes_do_with_fewer_patterns_than_pixels(command, calls, prior, bound):
    image = np.pad(np.ones((2, 2)), [(3, 3), (4, 6)]) + (prior == "tv")
    patterns = np.random.default_rng(0).standard_normal((90, 8, 12))
    np.save("A.npy", patterns)
    np.save("y.npy", abs(np.tensordot(patterns, image)))
    command(f"solve A.npy y.npy -o out.npz --prior {prior}")
    assert phaseless.relative_error(phaseless.load("out.npz:x"), image, axis=None) < bound
    assert calls[0]["prior"] in ("sparse", phaseless.priors.TotalVariation(shape=(8, 12)))
