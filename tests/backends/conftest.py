import pytest

from marks import INSTRUCTION_SETS
from phaseless import _backends


@pytest.fixture(scope="session", params=[*INSTRUCTION_SETS, "numba"])
def kernels_on(request):
    """kernels_on(threads), for each instruction set of the compiled core and for Numba."""
    if request.param == "numba":
        return lambda threads: _backends.select_kernels("numba", threads)
    return lambda threads: _backends.core.NativeKernels(request.param, threads, False)


@pytest.fixture(scope="session")
def kernels(kernels_on):
    return kernels_on(3)
