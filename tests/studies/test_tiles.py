import itertools
import os
from functools import partial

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


@pytest.fixture(scope="module")
def in_tiles():
    slide = scans.fourier_ptychography(12, side=28, grid=3, pitch=0.06, defocus=0)
    settings = scans.MICROSCOPE | {"intensity": True, "seed": 0, "threads": 1, "tile": 16}
    return partial(solve_in_tiles, slide.frames, slide.positions, **settings)


def stop_at(count):
    calls = itertools.count(1)
    return lambda _: next(calls) >= count


def test_max_seconds_covers_all_tiles(in_tiles, capsys):
    mosaic = in_tiles(max_seconds=0, progress=True)
    assert [tile.status for tile in mosaic.tiles.values()] == ["limit"]
    assert "0/4" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.slow
def test_tiles_carry_on_from_their_checkpoints(in_tiles, tmp_path):
    (tmp_path / "work.tile-9").write_text("not ours")
    settings = {"checkpoint": tmp_path / "work", "max_iter": 12}
    first = in_tiles(**settings, callback=stop_at(30))
    assert [tile.status == "stopped" for tile in first.tiles.values()] == [False, False, True]
    second = in_tiles(**settings)
    assert [len(tile.history) > 0 for tile in second.tiles.values()] == [False, False, True, True]
    old, new = first.tiles[0, 12], second.tiles[0, 12]
    np.testing.assert_equal((old.x, old.message, old.checks), (new.x, new.message, new.checks))
    np.testing.assert_equal(old.model._as_plain(), new.model._as_plain())
    assert os.listdir(tmp_path) == ["work.tile-9"]


@pytest.mark.slow
def test_tiles_start_from_an_earlier_mosaic_or_its_image(in_tiles):
    first = in_tiles(max_iter=12, callback=stop_at(30))
    for init in (first, first.x):
        again = in_tiles(init=init, max_iter=1)
        assert len(again.tiles) == 4 > len(first.tiles)
        assert again.tiles[0, 0].residual < 0.7 * first.tiles[0, 0].history.residual[0]
    with pytest.raises(ValueError, match="other tiles"):
        in_tiles(init=first, tile=20)
    with pytest.raises(ValueError, match="stitched image"):
        in_tiles(init=first.x[1:])
