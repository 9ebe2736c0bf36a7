"""What the core's OpenMP threads are seen to do, in a process that has no others."""

import sys
import textwrap

import pytest
from threadpoolctl import threadpool_info

from fresh import python
from phaseless._backends import core
from phaseless._base.machine import usable_cores

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not (core and core.openmp), reason="needs Linux, and a core with OpenMP"
)
two_cores = pytest.mark.skipif(usable_cores() < 2, reason="there is only one core")
gnu = pytest.mark.skipif(not core or "GNU" not in core.compiler, reason="is about GNU's OpenMP")

_TOOLS = """
    import ctypes, os, signal, threading, time, numpy as np
    signal.alarm(60)
    rng = np.random.default_rng(0)
    A, u = rng.standard_normal((2000, 200)), rng.standard_normal(2000)
    def kernels(threads=None):
        from phaseless._backends import select_kernels
        return select_kernels("native", threads)
    def work(threads):
        z = kernels(threads).adjoint(A, u)
        assert np.allclose(z, u @ A)
        return z.tobytes()
    def others():
        return [int(task) for task in os.listdir("/proc/self/task") if int(task) != os.getpid()]
    def eventually(condition):
        while not condition():
            time.sleep(0.01)
        return True
    def in_child(condition):
        if (child := os.fork()) == 0:
            signal.alarm(20)
            os._exit(not condition())
        return os.waitpid(child, 0)[1] == 0
"""


def run(script, **variables):
    return python(textwrap.dedent(_TOOLS) + textwrap.dedent(script), OPENBLAS_NUM_THREADS="1", **variables)


def _runtime():
    return next(pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "openmp")


def test_openmp_runs_the_threads_and_a_fork_costs_neither_side_its_team():
    script = """
        os.dup2(1, 2)  # LLVM's OpenMP reports on one stream, and GNU's on the other
        first = work(3)
        def same():
            return work(3) == first and len(others()) == 2
        assert in_child(lambda: same() and in_child(same))
        assert work(3) == first
    """
    words = run(script, OMP_DISPLAY_AFFINITY="true", OMP_AFFINITY_FORMAT="%n/%N")
    assert set(words) == {"0/3", "1/3", "2/3"}


@gnu
def test_a_child_may_be_the_first_to_import_after_its_parent_used_openmp():
    script = f"""
        body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
        ctypes.CDLL({_runtime()!r}).GOMP_parallel(body, None, 2, 0)
        print(len(others()), in_child(lambda: work(2) and in_child(lambda: work(2))))
    """
    assert run(script) == ["1", "True"]


def test_the_thread_limit_binds_any_count():
    script = """
        from phaseless._backends import select_kernels
        work(4)
        print(kernels(4).threads, len(others()), select_kernels("numba", 4).threads)
    """
    assert run(script, OMP_THREAD_LIMIT="2") == ["2", "1", "2"]


def test_the_bits_do_not_depend_on_the_threads_that_the_system_or_openmp_grant():
    script = """
        import resource
        kernels(3), u @ A
        before = resource.getrlimit(resource.RLIMIT_AS)
        in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**20, before[1]))  # no room for a stack
        alone = work(3)
        print(len(others()))
        resource.setrlimit(resource.RLIMIT_AS, before)
        print(eventually(lambda: work(3) == alone and len(others()) == 2))
        from phaseless import _core
        ctypes.CDLL(_core.__file__).omp_set_max_active_levels(0)
        print(work(3) == alone != work(1))
    """
    assert run(script) == ["0", "True", "True"]


@gnu
def test_idle_threads_spin_briefly_unless_the_user_chose_otherwise():
    script = "os.dup2(1, 2); kernels(); print('GOMP_SPINCOUNT' in os.environ)"
    for settings, count in ({}, "'10000'"), ({"OMP_WAIT_POLICY": "passive"}, "'0'"):
        words = run(script, OMP_DISPLAY_ENV="verbose", **settings)
        assert (words[words.index("GOMP_SPINCOUNT") + 2], words[-1]) == (count, "False")


@gnu
def test_a_team_ends_with_its_leader():
    script = """
        for _ in range(5):
            caller = threading.Thread(target=work, args=[3])
            caller.start()
            caller.join()
        print(eventually(lambda: not others()))
    """
    assert run(script) == ["True"]


@two_cores
def test_a_team_keeps_off_its_leaders_core_and_follows_a_changed_affinity():
    script = """
        default, cores = kernels(), os.sched_getaffinity(0)
        def masks():
            work(2)
            return [os.sched_getaffinity(task) for task in others()]
        print(eventually(lambda: [len(cores - mask) for mask in masks()] == [1]))
        for core in min(cores), max(cores):
            os.sched_setaffinity(0, [core])
            print(default.threads, eventually(lambda: masks() == [{core}]))
    """
    assert run(script) == ["True", "1", "True", "1", "True"]


def test_the_bits_do_not_depend_on_which_thread_gets_to_run():
    """On one core the leader does most shares itself."""
    script = """
        import phaseless
        A, x, y = phaseless.gaussian_problem(n=400, m=3200, seed=0)
        def bits():
            results = [phaseless.solve(a, y, "saf-sweep", seed=0, threads=3) for a in (A, A.copy("F"))]
            assert all(phaseless.relative_error(result.x, x) < 1e-8 for result in results)
            return [result.x.tobytes() for result in results]
        spread = bits()
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(bits() == spread)
    """
    assert run(script) == ["True"]
