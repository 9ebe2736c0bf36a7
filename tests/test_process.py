"""Safe inside other programs: arrays as they come, threads, fork, signals and outside limits."""

import os
import platform
import shutil
import signal
import sys
import sysconfig
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import phaseless
import reference
from fresh import python
from phaseless._backends import core, select_kernels

needs_core = pytest.mark.skipif(core is None, reason="the compiled core is missing")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
both_backends = pytest.mark.parametrize("backend", [pytest.param("native", marks=needs_core), "numba"])


@pytest.fixture(scope="module")
def problem():
    """Large enough for two threads on either backend."""
    return phaseless.gaussian_problem(n=200, m=2400, field="real", seed=0)


# Arrays


@both_backends
def test_any_layout_gives_the_same_answer(backend):
    A, x, y = phaseless.gaussian_problem(n=23, m=211, seed=0)
    measured = reference.layouts(y[None])
    for name, laid in reference.layouts(A).items():
        result = phaseless.solve(laid, measured[name][0], seed=0, backend=backend)
        assert result.status == "exact", name
        assert phaseless.relative_error(result.x, x) < 1e-8, name


@both_backends
def test_no_layout_is_copied(backend):
    A, x, y = phaseless.gaussian_problem(n=200, m=6000, field="real", seed=0)
    laid = reference.layouts(A)
    phaseless.solve(A[:80, :8], y[:80], max_iter=1, backend=backend)  # loads what is needed
    for name in "c", "fortran", "reversed", "byte-swapped", "unaligned", "read-only":
        tracemalloc.start()
        result = phaseless.solve(laid[name], y, seed=0, backend=backend, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert phaseless.relative_error(result.x, x) < 1e-8, name
        assert peak < A.nbytes / 2, name


@on_linux
@both_backends
def test_more_than_two_to_the_31_entries(backend, tmp_path):
    """In a sparse file, where only the rows that are visited cost anything."""
    m, n = 2**18 + 3, 2**14
    A = np.memmap(tmp_path / "A", np.int8, "w+", shape=(m, n))
    rows, rng = np.array([m - 1, 0, 2**17, 2**18]), np.random.default_rng(0)  # at 2^31 and 2^32 entries
    A[rows] = rng.integers(-9, 10, (4, n))
    y, start, energy = np.ones(m, "f4"), rng.standard_normal(n, "f4"), np.zeros(m, "f4")
    kernels, z = select_kernels(backend, 2), start.copy()
    kernels.sweep(A, 0, np.array([0.5, 0, 0, 0, np.inf]), y, z, None, energy, True, rows, 2, 1.0, 0.0)
    expected = reference.sweep(A[rows], 0, (0.5,), y[rows], start, None, np.arange(4), 2, 1.0)[0]
    np.testing.assert_allclose(z - start, expected - start, atol=1e-5)
    for far_apart in A[:: 2**17], A[:: -(2**17)], A[:: 2**17].T:
        ones = np.ones(far_apart.shape[1], "f4")
        np.testing.assert_array_equal(kernels.forward(far_apart, ones), far_apart.sum(axis=1))


# The process


@on_linux
@both_backends
@pytest.mark.slow
def test_a_child_solves_after_a_fork_and_so_does_a_thread_that_outlives_main(backend, problem):
    phaseless.Objective(problem[0], problem[2], backend=backend)(problem[1])  # fills Numba's cache
    script = f"""
        import os, signal, threading, phaseless
        A, x, y = phaseless.gaussian_problem(n=200, m=2400, field="real", seed=0)
        def bits():
            result = phaseless.solve(A, y, "saf-lbfgs", seed=0, threads=2, backend={backend!r})
            return result.success and result.x.tobytes()
        first = bits()
        assert first
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(bits() != first)
        print(os.waitpid(child, 0)[1], bits() == first)
        threading.Thread(target=lambda: threading.main_thread().join() or print(bits() == first)).start()
    """
    assert python(script) == ["0", "True", "True"]


@on_linux
@both_backends
def test_ctrl_c_ends_a_long_solve(backend, problem):
    A, x, y = problem
    iterations, heard_at = [], []

    def interrupt():
        signal.raise_signal(signal.SIGINT)
        heard_at.append(len(iterations))

    sender = threading.Thread(target=interrupt)

    def watch(state):
        iterations.append(state.iteration)
        if len(iterations) == 3:
            sender.start()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    crawl = phaseless.methods.SAF(step=1e-3)
    try:
        with pytest.raises(KeyboardInterrupt):
            phaseless.solve(A, y, crawl, max_iter=10**5, callback=watch, backend=backend, threads=2)
    finally:
        signal.signal(signal.SIGINT, previous)
    sender.join()
    assert len(iterations) <= heard_at[0] + 2
    assert phaseless.relative_error(phaseless.solve(A, y, seed=0, backend=backend, threads=2).x, x) < 1e-8


@both_backends
def test_solves_from_several_threads_give_the_same_bits(backend, problem):
    A, x, y = problem

    def solve(seed):
        return phaseless.solve(A, y, seed=seed, backend=backend, threads=2).x

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(4)))
    np.testing.assert_array_equal(together, [solve(seed) for seed in range(4)])
    assert phaseless.relative_error(together[0], x) < 1e-8


@both_backends
def test_python_runs_while_a_kernel_does(backend):
    """Were the GIL held, no other thread could ever see the output half written."""
    A, energy, finished = np.ones((4000, 1000)), np.zeros(4000), threading.Event()
    kernels = select_kernels(backend, 1)

    def measure_until_seen():
        for _ in range(2000):
            if not finished.is_set():
                energy[:] = 0
                kernels.row_energy(A, energy)

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(measure_until_seen)
        while not (finished.is_set() or job.done()):
            if energy[::3999].tolist() == [1000, 0]:
                finished.set()
            time.sleep(1e-4)
        job.result()
    assert finished.is_set()


@on_linux
@pytest.mark.slow
def test_the_default_thread_count_obeys_outside_limits():
    if phaseless._base.machine.usable_cores() < 2 or (core and not core.openmp):
        pytest.skip("there is only one thread to begin with")
    counts = """
        import os, threadpoolctl, phaseless
        from phaseless._backends import select_kernels
        def show():
            print(*(select_kernels(backend).threads > 1 for backend in ("auto", "numba")), sep=",")
        show()
    """
    limits = """
        with threadpoolctl.threadpool_limits(1):
            show()
        show()
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        show()
    """
    assert python(counts + limits) == ["True,True", "False,False", "True,True", "False,False"]
    assert python(counts, OMP_NUM_THREADS="1") == ["False,False"]


@on_linux
@needs_core
@pytest.mark.parametrize("binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}], ids=str)
def test_binding_threads_to_cores_costs_none_of_them(binding):
    cores = phaseless._base.machine.usable_cores()
    if cores < 2 or not core.openmp:
        pytest.skip("there is only one thread to begin with")
    script = """
        import os
        before = os.sched_getaffinity(0)
        import phaseless
        print(phaseless.info()["threads"], os.sched_getaffinity(0) == before)
        os.sched_setaffinity(0, [min(before)])  # as OpenMP leaves it, if another package loaded it first
        print(phaseless.info()["threads"])
    """
    assert python(script, **binding) == [str(cores), "True", str(cores)]


def test_a_thread_limit_reaches_a_blas_that_is_not_loaded_yet():
    script = """
        import phaseless, threadpoolctl
        def show(_):
            import scipy.linalg
            pools = threadpoolctl.threadpool_info()
            print(max([1, *(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")]))
            return True
        A, _, y = phaseless.gaussian_problem(n=4, seed=0)
        phaseless.solve(A, y, "saf", seed=0, threads=1, callback=show)
    """
    assert python(script) == ["1"]


@needs_core
@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free-threaded Python")
def test_the_core_leaves_the_gil_off():
    assert python("import sys, phaseless._core; print(sys._is_gil_enabled())") == ["False"]


@pytest.mark.slow
def test_a_read_only_install_with_no_home(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    package = Path(phaseless.__file__).parent
    copy = shutil.copytree(package, tmp_path / "phaseless", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = copy / "_backends" / "__pycache__"
    blocked.touch()
    script = """
        import numpy, phaseless
        objective = phaseless.Objective(numpy.ones((4, 2)), numpy.ones(4), backend="numba")
        from phaseless._backends.numba_loops import measure
        print(measure.stats.cache_path, len(measure.signatures))
    """
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"], str(blocked / "x"))
    assert python(script, PYTHONPATH=str(tmp_path), **nowhere) == ["None", "1"]


@needs_core
@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-x86_64 (qemu-user)"
)
@pytest.mark.skipif(not os.environ.get("PHASELESS_TEST_OLD_CPUS"), reason="set PHASELESS_TEST_OLD_CPUS=1")
@pytest.mark.parametrize(("processor", "chosen"), [("Nehalem", "baseline"), ("Haswell", "avx2")])
def test_an_old_processor_meets_no_illegal_instruction(processor, chosen):
    script = """
        import phaseless
        print(phaseless.info()["instruction_set"])
        for field, single in ("real", "f4"), ("complex", "c8"):
            A, x, y = phaseless.gaussian_problem(n=20, m=240, field=field, seed=0)
            for stored in A, A.astype(single, order="F"), (A.real * 20).astype("i1"):
                print(phaseless.solve(stored, abs(stored @ x), field=field, seed=0, backend="native").status)
    """
    assert python(script, launcher=["qemu-x86_64", "-cpu", processor]) == [chosen] + ["exact"] * 6


def test_importing_loads_nothing_heavy_and_starts_nothing():
    script = """
        import os, sys, threading, numpy
        before, environment = set(sys.modules), dict(os.environ)
        import phaseless
        assert threading.active_count() == 1 and environment == dict(os.environ)
        print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
    """
    assert set(python(script)) - {"numpy", "cython_runtime"} == {"phaseless"}


def test_a_program_loads_only_what_it_uses():
    script = """
        import sys, phaseless
        A, x, y = phaseless.gaussian_problem(64, noise=0.08, seed=0)
        phaseless.Objective(A, y)(x)
        assert not any(name.startswith(("phaseless._engine", "phaseless.methods")) for name in sys.modules)
        assert phaseless.solve(A, y, seed=0).success
        print(*sys.modules)
    """
    assert not {"scipy.linalg", "phaseless.methods._flows", "phaseless.methods._convex"} & set(python(script))


@pytest.mark.parametrize("package", [phaseless, phaseless.methods], ids=lambda package: package.__name__)
def test_every_public_name_loads(package):
    assert set(package.__all__) <= {name for name in dir(package) if hasattr(package, name)}
    assert not hasattr(package, "nonsense")


def test_the_table_of_methods_reads_like_a_dict():
    table = phaseless.METHODS
    assert [method.name for method in table.values()] == [*table] == [*reversed(table)][::-1]
    assert table | {} == {} | table == table.copy() == {**table}
    assert "nonsense" not in table
