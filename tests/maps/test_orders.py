"""The blocks and rounds of a sweep cover each row once, in the form that the kernels read fastest."""

from itertools import pairwise

import numpy as np
import pytest

from phaseless import gaussian_problem, relative_error, solve
from phaseless._maps.orders import count_rounds, rounds_of_blocks, shuffled_rows, sweep_block


@pytest.mark.parametrize("layout", "CF")
@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (50, 600), (1003, 40), (9001, 600)], ids=str)
@pytest.mark.parametrize("ranks", [1, 2, 9])
def test_every_row_comes_once(shape, layout, ranks):
    (m, n), A = shape, np.empty(shape, order=layout)
    rounds = count_rounds(ranks * m, n, A.itemsize, ranks)
    block, edges = (sweep_block(A), [0, m]) if ranks == 1 else rounds_of_blocks(A, rounds)
    order = shuffled_rows(A, np.random.default_rng(0), block, 1)
    visited = np.concatenate([order[first:end] for first, end in pairwise(edges)])
    np.testing.assert_array_equal(np.sort(visited), np.arange(m))
    assert ranks == 1 or len(edges) == rounds + 1  # or the ranks would fall out of step


@pytest.mark.parametrize(("layout", "consecutive"), [("C", False), ("F", True)])
def test_only_in_fortran_order_are_blocks_consecutive_rows(layout, consecutive):
    A = np.empty((9001, 600), order=layout)
    block = sweep_block(A)
    order = shuffled_rows(A, np.random.default_rng(0), block, 1)
    blocks = np.split(order, range(block, len(order), block))
    assert {bool((np.diff(rows) == 1).all()) for rows in blocks if len(rows) > 1} == {consecutive}


@pytest.mark.parametrize("field", ["real", "complex"])
def test_fortran_order_costs_no_more_passes(field):
    A, x, y = gaussian_problem(260, 2083, field, seed=0)
    by_rows, by_columns = (solve(A.copy(layout), y, seed=0) for layout in "CF")
    assert by_columns.status == "exact"
    assert relative_error(by_columns.x, x) < 1e-8
    assert by_columns.passes <= by_rows.passes + 1
