from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

from phaseless._io import find, frame_files, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WRITERS = {
    "png": lambda name, frame: Image.fromarray(frame).save(name),
    "TIF": tifffile.imwrite,
    "npy": np.save,
    "csv": lambda name, frame: np.savetxt(name, frame, "%d", ","),
}


def save(stack, labels, suffix="png", folder="run [1]"):
    Path(folder).mkdir(exist_ok=True)
    names = [f"{folder}/{label}.{suffix}" for label in labels]
    for name, frame in zip(names, stack, strict=True):
        WRITERS[suffix](name, frame)
    return names


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_folder_a_pattern_and_a_list_give_the_same_stack(stack, suffix):
    names = save(stack, [f"img_{number}" for number in range(8, 13)], suffix)
    for clutter in "notes.txt" if suffix != "csv" else "notes.md", "Thumbs.db", f"._img_8.{suffix}":
        Path("run [1]", clutter).write_text("nothing")
    for source in "run [1]", Path("run [1]"), f"run [1]/img_*.{suffix}", names, sorted(names):
        assert_array_equal(load(source), stack)
    assert_array_equal(load(Path("run [1]").glob("img_*")), stack)
    assert_array_equal(find("run [1]").read(np.s_[1::2, 2:]), stack[1::2, 2:])
    assert_array_equal(load(f"run [1]/*12.{suffix}"), stack[-1])


@pytest.mark.parametrize(
    "labels",
    [
        ["z-2", "z-1", "z0", "z1", "z2"],
        ["z_-0.5um", "z_-0.25um", "z_0um", "z_+0.25um", "z_+0.5um"],
        ["img-8", "img-9", "img-10", "img-11", "img-12"],
        ["scan1.1", "scan1.2", "scan1.9", "scan1.10", "scan2.1"],
        ["r1_c9", "r1_c10", "r2_c1", "r2_c2", "r10_c1"],
        [
            "2024-01-31_23-59-58",
            "2024-01-31_23-59-59",
            "2024-02-01_00-00-00",
            "2024-02-01_00-00-01",
            "2024-02-01_00-00-02",
        ],
    ],
    ids=lambda labels: labels[0],
)
def test_numbers_in_names_go_by_their_values(stack, labels):
    save(stack, labels)
    assert_array_equal(load("run [1]"), stack)


@given(
    st.lists(st.integers(-999, 999), min_size=1, unique=True), st.sampled_from(["z{}", "a_{:04}_b", "{:+}"])
)
def test_any_series_is_put_in_order(numbers, form):
    numbers = list(dict.fromkeys([*numbers, 0]))
    order = frame_files.listed_order([Path(form.format(number) + ".png") for number in numbers])
    assert [numbers[place] for place in order] == sorted(numbers)


def test_names_without_numbers_stay_as_listed(stack):
    assert_array_equal(load(save(stack[:3], ["near", "focus", "far"])), stack[:3])


def test_a_series_listed_out_of_order_is_sorted_with_a_warning(stack):
    with pytest.warns(UserWarning, match="not as listed"):
        assert_array_equal(load(save(stack, range(5))[::-1]), stack)


def test_a_gap_in_the_numbering_is_told(stack):
    save(stack, [1, 2, 3, 5, 6])
    with pytest.warns(UserWarning, match=r"jumps from 3\.png to 5\.png"):
        load("run [1]")


def test_a_dark_frame_beside_the_series_is_not_taken_in_silence(stack):
    save(stack, ["img1", "img2", "img3", "img4", "dark"], folder="run")
    with pytest.raises(ValueError, match=r"several series.*'run.img\*\.png'"):
        load("run")
    with pytest.warns(UserWarning, match=r"dark\.png is not named like"):
        load("run/*.png")


def test_the_frame_that_does_not_fit_is_named(stack):
    names = save(stack, range(5))
    for frame, reason in (stack[0, 1:], r"3\.png has shape \(5, 7\)"), (stack[0].astype("u1"), "holds uint8"):
        Image.fromarray(frame).save(names[3])
        with pytest.raises(ValueError, match=reason):
            load(names)
    Path(names[3]).write_bytes(Path(names[0]).read_bytes()[:80])
    with pytest.raises(ValueError, match=r"3\.png: it is a truncated"):
        load(names)


def test_a_real_frame_before_complex_ones_loses_nothing():
    assert_array_equal(load(save([np.ones(2), np.full(2, 1j)], "01", "npy")), [[1, 1], [1j, 1j]])


def test_nothing_to_read():
    for source, reason in ("*.png", "no file matches"), ([], "list of files is empty"), ("", "names no file"):
        with pytest.raises(ValueError, match=reason):
            load(source)
