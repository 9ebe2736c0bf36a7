import re
import shlex
import sys

import pytest

import phaseless
from phaseless._cli import entry
from phaseless._studies import paper


def test_demo_reports_its_error_and_backend(command):
    report = command("demo -n 20 --json").json
    assert report["status"] == ["exact"]
    assert report["relative_error"][0] < 1e-8
    assert f"{report['backend']} backend" in command("demo -n 20").words


def test_a_hopeless_demo_fails(command):
    assert "ambiguous" in command("demo -n 20 -m 10", status=1).out


def test_info(command):
    assert command("info --json").json == phaseless.info()
    assert f"version {phaseless.__version__}" in command("info").words


@pytest.mark.parametrize("name", ["", "demo", "solve", "masks", "reproduce"])
def test_the_examples_in_the_help_parse(command, name):
    text = command(f"{name} --help").out.partition("examples:")[2].replace("\\\n", "")
    examples = [line for line in re.findall(r"^ +phaseless (.*)", text, re.M) if "--help" not in line]
    assert examples
    for example in examples:
        assert callable(entry._parser().parse_args(shlex.split(example)).run)


def test_progress_is_drawn_on_a_terminal_only(command, monkeypatch):
    assert command("demo -n 20").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\r" in command("demo -n 20").err
    assert command("demo -n 20 --no-progress").err == ""


def test_reproduce(command, tmp_path, monkeypatch):
    calls = []

    def reproduce(names, folder, **settings):
        calls.append((names, folder.is_dir(), settings))
        return [folder / "one.csv"]

    monkeypatch.setattr(paper, "reproduce", reproduce)
    names = command("reproduce --list").out.split()
    assert "one.csv" in command(f"reproduce {names[0]} --quick --seed 3 -o new/folder").out
    command("reproduce")
    assert calls == [
        (names[:1], True, {"quick": True, "progress": False, "seed": 3}),
        (list(paper.EXPERIMENTS), True, {"quick": False, "progress": False, "seed": 0}),
    ]
    assert names[0] in command("reproduce nonsense", status=2).err
