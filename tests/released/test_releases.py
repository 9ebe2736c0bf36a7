"""What a release promised still holds. Each folder here is named after a release's commit, and has its
public names and flags, and files that it wrote."""

import dataclasses
import inspect
import json
import pickle
import re
from collections import defaultdict
from functools import reduce
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import phaseless
import phaseless.plots
from phaseless._cli import main
from phaseless.operators import FourierPtychography, Ptychography

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.txt"))
WITH_SCANS = [folder for folder in RELEASES if (folder / "scan.npz").exists()]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(params=WITH_SCANS, ids=lambda folder: folder.name)
def with_scans(request):
    return request.param


def read_npz(path):
    with np.load(path) as arrays:
        return dict(arrays)


def read_mat(path):
    return {name: value for name, value in loadmat(path, simplify_cells=True).items() if name[0] != "_"}


def read_h5(path):
    with h5py.File(path) as root:
        return {name: (item.asstr() if item.dtype == object else item)[()] for name, item in root.items()}


READERS = {"result.npz": read_npz, "result.mat": read_mat, "result.h5": read_h5}


def lines(release, pattern):
    found = (re.fullmatch(pattern, line) for line in (release / "interface.txt").read_text().splitlines())
    return [match.groups() for match in found if match]


NAME, ENTRY, FLAG = r"([\w.]+)", r"(\w+)\[(.+)\]", r"phaseless (.+) (--\S+)"
KEYWORD, POSITION = r"([\w.]+)\((\w+)=\)", r"([\w.]+)\((\w+) at (\d+)\)"


def resolve(name):
    return reduce(getattr, name.split("."), phaseless)


def parameters(name):
    return inspect.signature(resolve(name)).parameters


def test_every_line_is_of_a_kind_that_is_checked(release):
    kinds = [len(lines(release, pattern)) for pattern in (NAME, ENTRY, FLAG, KEYWORD, POSITION)]
    assert all(kinds)
    assert sum(kinds) == len(lines(release, "(.*)"))


def test_every_name_exists(release):
    for (name,) in lines(release, NAME):
        resolve(name)
    assert [(table, key) for table, key in lines(release, ENTRY) if key not in resolve(table)] == []


def test_every_argument_can_be_passed_as_before(release):
    for name, argument in lines(release, KEYWORD):
        if hasattr(tuple, name.rpartition(".")[2]):
            continue  # a named tuple's `count` or `index`, which is Python's
        found = parameters(name)[argument]
        assert found.kind not in (found.POSITIONAL_ONLY, found.VAR_POSITIONAL), (name, argument)
    for name, argument, position in lines(release, POSITION):
        found = [*parameters(name).values()][int(position)]
        assert found.name == argument, name
        assert found.kind in (found.POSITIONAL_ONLY, found.POSITIONAL_OR_KEYWORD), (name, argument)


def test_new_arguments_are_optional(release):
    known = defaultdict(set)
    for name, argument, *_ in lines(release, KEYWORD) + lines(release, POSITION):
        known[name].add(argument)
    for (name,) in lines(release, NAME):
        found = resolve(name)
        if inspect.isfunction(found) or (inspect.isclass(found) and dataclasses.is_dataclass(found)):
            known.setdefault(name, set())  # it had no arguments at all
    required = [
        (name, each.name)
        for name, old in known.items()
        for each in parameters(name).values()
        if each.name not in old
        and each.default is each.empty
        and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    assert required == []


def test_every_flag_exists(release, capsys):
    flags = defaultdict(set)
    for command, flag in lines(release, FLAG):
        flags[command].add(flag)
    for command, promised in flags.items():
        assert main([*command.split(), "--help"]) == 0
        # Only where a line of the help defines it: a mention would outlive the flag.
        definitions = re.findall(r"^  (-\S.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
        assert promised <= set(re.findall(r"--[\w-]+", " ".join(definitions))), command


@pytest.mark.parametrize("file", READERS)
def test_result_files_open_whole(release, file):
    opens_whole(release, file)


@pytest.mark.parametrize("file", ["scan.npz", "scan.mat", "scan.h5"])
def test_result_files_of_scans_open_whole(with_scans, file):
    opens_whole(with_scans, file)


def opens_whole(release, file):
    path = release / file
    written, fields = read_npz(path.with_suffix(".npz")), READERS[f"result{path.suffix}"](path)
    assert fields.keys() == written.keys()
    assert json.loads(str(fields.pop("settings")))["output"] == file
    for name, stored in fields.items():
        expected = written[name]
        found = stored if expected.dtype.kind == "U" else phaseless.load(f"{release / file}:{name}")
        # Each file is from a run of its own, which took its own time.
        np.testing.assert_array_equal(
            np.reshape(found, expected.shape), stored if "seconds" in name else expected, name
        )


@pytest.mark.parametrize("file", READERS)
def test_result_files_serve_as_a_start(release, file, tmp_path):
    inputs = [str(release / name) for name in ("A.npy", "y.npy")]
    one_small_step = ["--method", "saf", "--set", "step=1e-6", "--max-iter", "1"]
    status = main(
        ["solve", *inputs, "--init", str(release / file), *one_small_step, "-o", str(tmp_path / file)]
    )
    assert status in (0, 1)  # whatever the verdict on that step
    start, end = (phaseless.load(f"{folder / file}:x") for folder in (release, tmp_path))
    np.testing.assert_allclose(end, start, atol=1e-5)


def test_the_pickled_result_has_every_field_of_today(release):
    result = pickle.loads((release / "Result.pickle").read_bytes())
    assert type(result) is phaseless.Result
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(phaseless.Result)}
    for name, _ in inspect.getmembers(phaseless.Result, lambda member: isinstance(member, property)):
        getattr(result, name)
    assert "3 fitted" in repr(result)
    assert values["history"].residual.shape == (result.iterations,)
    A, y = (np.load(release / name) for name in ("A.npy", "y.npy"))
    residual = np.linalg.norm(abs(A @ result.x) - y, axis=0) / np.linalg.norm(y, axis=0)
    np.testing.assert_allclose(values["residual"], residual, rtol=1e-6)
    assert pickle.loads(pickle.dumps(result)).message == result.message


@pytest.mark.parametrize("file", ["scan.npz", "scan.mat", "scan.h5", "fpm.h5"])
def test_result_files_of_scans_serve_as_a_start(with_scans, file, tmp_path, monkeypatch):
    monkeypatch.chdir(with_scans)
    line = next(each for each in Path("commands.txt").read_text().splitlines() if f"-o {file}" in each)
    words = line.replace(f"-o {file}", f"--init {file} --max-iter 0 --threads 1").split()[1:]
    assert main([*words, "-o", str(tmp_path / file)]) == 1
    before, after = (phaseless.load(f"{folder / file}:misfit") for folder in (with_scans, tmp_path))
    assert after < 2 * before


@pytest.mark.parametrize("name", ["scan", "fpm"])
def test_pickled_scans_predict_as_before(with_scans, name):
    given = read_npz(with_scans / f"{name}_input.npz")
    if name == "scan":
        A = Ptychography.blind((16, 16), given["positions"], centered=True)
    else:
        A = FourierPtychography((16, 16), given["leds"], 0.5, 1.25, 0.1)
    result = pickle.loads((with_scans / f"{name}.pickle").read_bytes())
    expected = np.load(with_scans / f"{name}_predicted.npy")
    for each in result, pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(each.predict(A), expected, atol=1e-4 * expected.max())


def test_the_version_is_beyond_every_release(release):
    def number(text):
        return [int(part) for part in str(text).split(".")]

    assert number(phaseless.__version__) > number(read_npz(release / "result.npz")["phaseless_version"])
