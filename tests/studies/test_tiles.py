import numpy as np
import pytest

from bench import scans
from phaseless.scans import solve_in_tiles


@pytest.mark.slow
def test_a_masked_array_is_as_good_as_a_mask():
    slide = scans.fourier_ptychography(12, side=16, grid=3, pitch=0.06, defocus=0)
    good = np.random.default_rng(0).random(slide.frames.shape) > 0.05
    spoiled = np.where(good, slide.frames, 1e6)
    settings = scans.MICROSCOPE | {"intensity": True, "seed": 0, "threads": 1, "max_iter": 2}
    masked = solve_in_tiles(np.ma.masked_array(spoiled, ~good), slide.positions, **settings)
    np.testing.assert_array_equal(masked.x, solve_in_tiles(spoiled, slide.positions, mask=good, **settings).x)
