from types import SimpleNamespace

import numpy as np
import pytest

from phaseless._base.ranks import MpiRanks


@pytest.mark.parametrize("size", [1449, 1451, 4097, 100_003])
def test_thousands_of_ranks_that_agree_are_not_said_to_disagree(size):
    def allreduce(own, total):
        total[:] = size * own

    ranks = MpiRanks(SimpleNamespace(Get_rank=lambda: 0, Get_size=lambda: size, Allreduce=allreduce))
    for length in range(65_501, 65_536, 2):
        assert ranks.sum(np.ones(length))[-1] == size
