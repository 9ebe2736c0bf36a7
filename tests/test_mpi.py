"""Real ranks on this machine: one launch of tests/mpi_checks.py for each number of them."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mpi_checks
from phaseless.operators import Distributed


@pytest.fixture(scope="module", params=[2, 3], ids="{}-ranks".format)
def launch(request):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not mpiexec or not importlib.util.find_spec("mpi4py"):
        pytest.skip("needs mpi4py and mpiexec")
    settings = {
        "OMP_NUM_THREADS": "1",
        "MPIEXEC_TIMEOUT": "280",  # ends a hang, and leaves no rank behind
        # There may be more ranks than cores, so those that wait must not spin.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    command = [mpiexec, "-n", str(request.param), sys.executable, mpi_checks.__file__]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
@pytest.mark.parametrize("name", mpi_checks.CHECKS)
def test_on_ranks(launch, name):
    failures = dict(json.loads(line) for line in launch.stdout.splitlines() if line.startswith('["'))
    if name not in failures:
        pytest.fail(f"the ranks hung or died in this check or before it:\n{launch.stderr}", pytrace=False)
    if failures[name]:
        pytest.fail(failures[name], pytrace=False)


def test_a_communicator_is_required():
    with pytest.raises(TypeError, match="comm is of type NoneType"):
        Distributed(np.ones((4, 2)), None)
