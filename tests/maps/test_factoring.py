import numpy as np
import pytest

from bench.problems import normal
from phaseless._backends import select_kernels
from phaseless._base.ranks import Ranks
from phaseless._maps import as_map
from phaseless._maps.factoring import Whiteners


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize(("n", "gap", "rank"), [(1, 1, 1), (75, 1, 75), (75, 1e-4, 75), (75, 3e-8, 74)])
def test_the_exact_whitener_makes_independent_columns_orthonormal(field, n, gap, rank):
    A = normal(np.random.default_rng(0), (200, n), field) * np.logspace(0, 3, n)
    A[:, 0] = gap * A[:, 0] + A[:, -1] / 1000
    whitener = Whiteners(as_map(A, select_kernels(), Ranks(), None, np.dtype(float)), None, None).best()
    white = A @ whitener.apply(np.eye(n, dtype=A.dtype)).T
    assert len(whitener.spectrum) == rank
    np.testing.assert_allclose(white.conj().T @ white, np.diag(np.arange(n) < rank), atol=1e-6)
