"""The blocks in which a sweep takes the rows of a matrix, and their order."""

import numpy as np

from .._base.arrays import Array, Rng

_BLOCK_BYTES = 2**19  # keep the threads busy between two updates
_ROUND_BYTES = 2**23  # take a rank far longer to read than an exchange does
_FEW_RANKS = 4  # with more, the exchanges weigh too much for extra rounds to pay
_ROW_RUN_BYTES = 2048  # memory gives a shorter stretch slowly
_LINE_BYTES = 512  # in Fortran order, the least of a column that a block must hold to be read in place
_COLUMN_RUN_BYTES = 2**15


def _by_columns(matrix: Array) -> bool:
    return abs(matrix.strides[0]) < abs(matrix.strides[1])


def _in_windows(matrix: Array, block: int) -> bool:
    """Whether blocks should be consecutive rows, which the kernels read without transposing them."""
    lines = matrix.strides[0] == matrix.itemsize and block * matrix.itemsize >= _LINE_BYTES
    return lines and _by_columns(matrix) and block <= matrix.shape[1] // 4


def sweep_block(matrix: Array) -> int:
    """Small blocks converge in fewer passes, and large ones cost less for each row."""
    n = matrix.shape[1]
    block = max(1, min(n // 2, max(n // 5, _BLOCK_BYTES // (n * matrix.itemsize))))
    # Neighbouring rows may be alike, so a window holds fewer than a mixed block.
    window = max(n // 10, _LINE_BYTES // matrix.itemsize)
    block = window if _in_windows(matrix, window) else block
    return block - block % 8 * (block > 32)


def count_rounds(rows: int, n: int, entry_bytes: int, ranks: int) -> int:
    """In a sweep that ranks share. Shorter rounds need fewer passes, but each ends in an exchange."""
    affordable = ranks * _ROUND_BYTES // (n * entry_bytes) if ranks <= _FEW_RANKS else n
    return -(-rows // max(1, min(n // 2, max(n // 4, affordable))))


def rounds_of_blocks(matrix: Array, rounds: int) -> tuple[int, list[int]]:
    """A block, and the positions in the order at which to cut a sweep into rounds of about equal length."""
    m, n = matrix.shape
    most = max(1, min(n // 8, max(n // 16, _BLOCK_BYTES // (n * matrix.itemsize))))
    blocks = rounds * -(-m // (rounds * most))
    block = -(-m // blocks)
    grain = block if _in_windows(matrix, block) else 1  # a window that is cut would put the rest out of step
    grains = -(-m // grain)
    return block, [min(m, -(-i * grains // rounds) * grain) for i in range(rounds + 1)]


def shuffled_rows(matrix: Array, rng: Rng, block: int, least_run: int) -> Array:
    """Row numbers in consecutive runs: long enough to read fast and, but for windows, short enough that a
    block mixes rows from all over A, however they were sorted."""
    m, n = matrix.shape
    whole = m - m % block
    if least_run == 1 and _in_windows(matrix, block):
        # What the hardware fetches beyond one window is not wasted if the next adjoins it.
        run = block * -(-_COLUMN_RUN_BYTES // (block * matrix.itemsize))
        return np.concatenate([_shuffled_runs(rng, whole, run), np.arange(whole, m)])
    by_columns = _by_columns(matrix)
    for_speed = _ROW_RUN_BYTES // (matrix.itemsize * (1 if by_columns else n))
    order = _shuffled_runs(rng, m, max(1, min(max(for_speed, least_run), block // (2 if by_columns else 8))))
    order[:whole].reshape(-1, block).sort()  # each thread reads upwards
    return order


def _shuffled_runs(rng: Rng, count: int, run: int) -> Array:
    order = (run * rng.permutation(-(-count // run))[:, None] + np.arange(run)).reshape(-1)
    return order[order < count]
