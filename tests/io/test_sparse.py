from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from phaseless._io import load

MATRIX = np.array([[1.5, 0, 2], [0, 0, -3], [2, -3, 0]])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipys_npz(layout):
    scipy.sparse.save_npz("a.npz", scipy.sparse.coo_array(MATRIX[:2]).asformat(layout))
    assert_array_equal(load("a.npz"), MATRIX[:2])


@pytest.mark.parametrize(("index", "starts"), [(10**8, [0, 1, 1]), (0, [0, 10**8, 0])])
def test_an_index_outside_the_matrix_is_refused(index, starts):
    np.savez("a.npz", format=b"csr", shape=(2, 2), data=[1.0], indices=[index], indptr=starts)
    with pytest.raises(ValueError, match="damaged"):
        load("a.npz")


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX[:2] * 1j, np.triu(MATRIX, 1) - np.tril(MATRIX, -1)])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market(kind, matrix):
    scipy.io.mmwrite("a.mtx", kind(matrix))
    lines = Path("a.mtx").read_text().splitlines()
    Path("a.txt").write_text("\r\n".join(lines), "utf-8-sig")
    assert_array_equal(load("a.txt"), matrix)
    Path("a.txt").write_text("\n".join(lines[:-1]))
    with pytest.raises(ValueError, match="truncated"):
        load("a.txt")


@pytest.mark.parametrize(
    ("field", "value"), [("real", "1,5"), ("real", "1.5 2.5"), ("integer", "1.5"), ("real", "1.5.5")]
)
def test_matrix_market_values_are_never_read_in_part(field, value):
    Path("a.mtx").write_text(f"%%MatrixMarket matrix coordinate {field} general\n2 2 1\n1 1 {value}\n")
    with pytest.raises(ValueError, match=f"'1 1 {value}' is no entry"):
        load("a.mtx")
