import sys

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack():
    return np.random.default_rng(0).integers(0, 4096, (5, 6, 7)).astype(np.uint16)


@pytest.fixture
def uninstall(monkeypatch):
    return lambda name: monkeypatch.setitem(sys.modules, name, None)
