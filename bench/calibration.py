"""Many signals that share one A, as when a transmission matrix is calibrated."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import phaseless

from .baselines import gerchberg_saxton
from .problems import MATRICES, Rng, normal, phases
from .table import Table
from .timing import peak_bytes, require, timed

TOL = 3e-4
PUBLISHED = {"solver": "a GPU solver (arXiv 2308.02429)", "signals": 8685, "seconds": 42.0}
PATTERNS = (
    ("phase-only patterns", 8),
    ("phase-only patterns", 4),
    ("0/1 patterns", 8),
    ("+-1 patterns", 8),
    ("0/1, a tenth lit", 8),
    ("grey levels", 8),
    ("phases over half a turn", 8),
    ("drifting rows", 8),
)


def camera(rng: Rng, light: np.ndarray) -> np.ndarray:
    """12-bit counts, with shot noise, a read noise of 3 and a dark level of 100."""
    counts = rng.poisson(light) + 100 + 3 * rng.standard_normal(light.shape)
    return np.clip(np.rint(counts), 0, 4095).astype(np.uint16)


def counted(kind: str, m: int, n: int, signals: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """A, X and the camera's counts, for a mean of 400 photons."""
    rng = np.random.default_rng(seed)
    A, X = MATRICES[kind](rng, m, n), normal(rng, (n, signals)).astype(np.complex64)
    A = A.astype(np.complex64) if A.dtype.kind == "c" else A
    X *= (400 / np.mean(abs(A @ X[:, :256]) ** 2)) ** 0.5
    return A, X, np.hstack([camera(rng, abs(A @ X[:, k : k + 512]) ** 2) for k in range(0, signals, 512)])


def errors(found: np.ndarray, X: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Real patterns cannot tell x from its conjugate."""
    twins = [found] if A.dtype.kind == "c" else [found, found.conj()]
    return np.min([phaseless.relative_error(each, X) for each in twins], axis=0)


def _solved(A: np.ndarray, X: np.ndarray, Y: np.ndarray, traced: bool = False) -> dict[str, object]:
    call = partial(phaseless.solve, A, Y, intensity=True, field="complex", seed=0)
    cost, result = (peak_bytes if traced else timed)(call)
    error = errors(result.x, X, A)
    require(error[result.success].max(initial=0) < 0.3, "auto")
    return {
        "signals": X.shape[1],
        "successes": int(result.success.sum()),
        "median error": float(np.median(error)),
        "passes": result.passes,
    } | ({"MB besides x": (cost - result.x.nbytes) / 1e6} if traced else {"seconds": cost})


def patterns(n: int, signals: int) -> Table:
    table = Table(f"Raw 12-bit counts of signals of n = {n}, with no options")
    for kind, ratio in PATTERNS:
        table.rows.append({"patterns": kind, "m/n": ratio} | _solved(*counted(kind, ratio * n, n, signals)))
    A, X, Y = counted(PATTERNS[0][0], 8 * n, n, signals)
    Y[:, ::4] = camera(np.random.default_rng(1), np.zeros(Y[:, ::4].shape))
    table.rows.append({"patterns": "phase-only, a quarter of the pixels unlit", "m/n": 8} | _solved(A, X, Y))
    return table


def large(n: int, signals: int, traced: tuple[int, ...] = ()) -> Table:
    """The time for all the signals, and the memory for each of the `traced` numbers of them."""
    table = Table(f"Raw 12-bit counts of signals of n = {n}, through 8n phase-only patterns")
    A, X, Y = counted(PATTERNS[0][0], 8 * n, n, signals)
    table.rows += [{"solver": "phaseless"} | _solved(A, X[:, :k], Y[:, :k], traced=True) for k in traced]
    table.rows.append({"solver": "phaseless"} | _solved(A, X, Y))
    table.rows += [PUBLISHED] * (n == 1024)
    return table


def problem(n: int, signals: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A, X = phases(rng, (8 * n, n)).astype(np.complex64), normal(rng, (n, signals)).astype(np.complex64)
    return A, X, abs(A @ X)


def _recovered(found: np.ndarray, X: np.ndarray) -> int:
    return int(np.count_nonzero(phaseless.relative_error(found, X) < 2e-3))


def run(quick: bool) -> Iterator[Table]:
    n, signals = (64, 256) if quick else (256, 1024)
    table = Table(f"Signals of n = {n} that share a complex64, phase-only A with m = 8n, tol = {TOL}")
    A, X, Y = problem(n, signals)
    phaseless.solve(A, Y[:, :4], tol=TOL, seed=0)  # imports are not part of the race
    seconds, found = timed(partial(gerchberg_saxton, A, Y, 100, np.random.default_rng(1)))
    table.rows.append(
        {
            "solver": "100 Gerchberg-Saxton steps in NumPy",
            "signals": signals,
            "recovered": _recovered(found, X),
            "seconds": seconds,
        }
    )
    for count in (signals, 10 * signals):
        A, X, Y = problem(n, count)
        call = partial(phaseless.solve, A, Y, tol=TOL, seed=0)
        seconds, result = timed(call)
        recovered = _recovered(result.x, X)
        require(recovered >= result.success.sum(), "auto")
        working = (peak_bytes(call)[0] - result.x.nbytes) / 1e6
        table.rows.append(
            {
                "solver": "phaseless",
                "signals": count,
                "recovered": recovered,
                "seconds": seconds,
                "MB besides x": working,
            }
        )
    yield table
    yield patterns(*(32, 96) if quick else (128, 384))
    yield large(64, 256) if quick else large(1024, 8685, traced=(256, 512))
