import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from phaseless._cli import camera, entry
from phaseless._io import Stored

STACK = np.random.default_rng(0).integers(100, 200, (4, 6, 7)).astype(np.uint16)
EVERYTHING = np.s_[:, :, :]


def read(flags, stack=STACK, part=EVERYTHING):
    options = entry._parser().parse_args(["solve", "A", "y", "-o", "out", *flags.split()])
    values, good = camera.Frames(Stored.whole(stack.shape, lambda: stack), options).read(part)
    return values, np.broadcast_to(True if good is None else good, values.shape)


@pytest.mark.parametrize(
    ("saved", "meant"), [((4, 6, 7),) * 2, ((6, 7), (1, 6, 7)), ((4,), (4, 1, 1)), ((1, 4), (4, 1, 1))]
)
def test_masks_and_dark_frames_are_lined_up_and_cropped_with_y(command, saved, meant):
    pattern = np.arange(np.prod(saved)) % 3
    np.save("p.npy", pattern.reshape(saved))
    full, window = np.broadcast_to(pattern.reshape(meant), STACK.shape), np.s_[1:, 2:4, 2:5]
    values, good = read("--mask p.npy --background p.npy --crop 2x3", part=np.s_[1:, :, :])
    assert_array_equal(values, (STACK - full)[window])
    assert_array_equal(good, full[window] != 0)
    assert_array_equal(read("--mask p.npy --invert-mask")[1], full == 0)


def test_a_mask_that_fits_two_ways_is_refused(command):
    np.save("p.npy", np.ones(6))
    with pytest.raises(ValueError, match=r"\(1, 6\) for one value per pixel, or \(6, 1\)"):
        read("--mask p.npy", np.ones((6, 6)), np.s_[:, :])


def test_background_does_not_wrap_around_and_comes_after_saturation():
    values, good = read("--background 150 --saturation 190")
    assert_array_equal(values, STACK - 150.0)
    assert_array_equal(good, STACK < 190)


def test_a_part_has_the_background_of_the_whole():
    assert_array_equal(read("--background median", part=np.s_[:1, :, :])[0], STACK[:1] - np.median(STACK))


def test_the_peak_becomes_the_zero_frequency_and_ignores_gaps(monkeypatch):
    monkeypatch.setattr(camera, "_CHUNK_VALUES", 50)
    stack = STACK.copy()
    stack[:, 3, 4], stack[0, 2, 3] = 1000, 65535
    values, good = read("--center peak --crop 4x5 --saturation max --operator masks", stack)
    assert_array_equal(values, np.fft.ifftshift(stack[:, 1:5, 2:7], axes=(1, 2)))
    assert_array_equal(good, values != 65535)
    with pytest.raises(ValueError, match="leaves the images"):
        read("--center 3,5 --crop 4x5")


@pytest.mark.parametrize("width", [0.8, 2.5])
@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[2, 3, 20], 1e6),
        (np.s_[:, 3, 20], 1e6),
        (np.s_[0, 11, 15], 1e6),
        (np.s_[2, 5, 5:9], 1e6),
        (np.s_[:, 11, 14], 0),
        (np.s_[:, 11, 14], np.nan),
    ],
)
def test_no_single_pixel_moves_the_peak(where, value, width):
    squares = np.add.outer((np.arange(24) - 11) ** 2, (np.arange(28) - 14) ** 2)
    spreads = width**2 * (1 + (np.arange(5)[:, None, None] - 2) ** 2)
    stack = np.random.default_rng(0).poisson(100 + 3e4 * np.exp(-squares / (2 * spreads)) / spreads) * 1.0
    stack[where] = value
    options = entry._parser().parse_args(["solve", "A", "y", "-o", "out", "--center", "peak"])
    assert camera.Frames(Stored.whole(stack.shape, lambda: stack), options).center == (11, 14)


def test_a_zero_order_of_one_pixel_is_the_peak_and_a_hit_is_not():
    stack = np.random.default_rng(0).exponential(size=(6, 24, 24))
    stack[:, 9, 13], stack[3, 20, 2] = 200, 1e4
    assert read("--center peak --operator masks", stack)[0][0, 0, 0] == 200


@pytest.mark.parametrize("dark", [0, 50])
def test_saturated_counts_get_a_warning_that_names_the_flag(command, lab, dark):
    counts = lab.Y**2 * 1500 + dark
    assert (counts > 65535).any()
    np.save("I.npy", counts.clip(max=65535).round().astype(np.uint16))
    line = "solve A.npy I.npy --intensity -o out.npz" + f" --background {dark}" * bool(dark)
    warned = command(f"{line} --max-iter 1", status=1).err
    assert warned.count("\n") == 1
    assert warned.startswith("warning: ")
    assert "--saturation" in warned
    assert command(f"{line} --tol 5e-4 --saturation max").err == ""
    assert lab.error(lab.X * 1500**0.5) < 2e-3


def test_the_flat_field_loses_the_mean_dark_frame_and_keeps_y_in_counts(command):
    response = np.linspace(0.5, 1.5, 42).reshape(6, 7)
    np.save("darks.npy", [np.full((6, 7), level) for level in (9, 10, 11)])
    np.save("gains.npy", response)
    np.save("flat.npy", 500 * response + 10)
    for flat in "flat.npy", "gains.npy":
        values, _ = read(f"--background darks.npy --flat {flat} --crop 2x3", STACK * response + 10)
        assert_allclose(values, STACK[:, 2:4, 2:5])


def test_a_pixel_that_is_dead_in_the_flat_field_is_left_out(command):
    np.save("flat.npy", np.arange(42).reshape(6, 7))
    assert_array_equal(np.argwhere(~read("--flat flat.npy")[1]), [(k, 0, 0) for k in range(4)])
    np.save("flat.npy", np.zeros((6, 7)))
    with pytest.raises(ValueError, match="--flat has no value above 0"):
        read("--flat flat.npy")


def test_binning_adds_light_and_one_bad_pixel_spoils_its_block():
    blocks = STACK[:, :, :6].reshape(4, 3, 2, 2, 3).astype(float)
    values, good = read("--bin 2x3 --intensity --saturation 195", part=np.s_[1:, 1:, :])
    assert_array_equal(values, blocks.sum(axis=(2, 4))[1:, 1:])
    assert_array_equal(good, (blocks < 195).all(axis=(2, 4))[1:, 1:])
    assert_allclose(read("--bin 2x3")[0] ** 2, (blocks**2).sum(axis=(2, 4)))
    assert read("--bin 2x3 --intensity --center 3,4 --operator masks")[0][0, 0, 0] == blocks[0, 1, :, 1].sum()
    with pytest.raises(ValueError, match="larger than the images"):
        read("--bin 7")
