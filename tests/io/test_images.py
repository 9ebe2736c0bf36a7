import logging
import subprocess
import sys
from pathlib import Path

import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image, ImageFile, ImageOps

from phaseless._io import load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def colours(stack):
    return np.moveaxis(stack[:3], 0, -1).copy()


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.png", "u2"), ("a.png", "u1"), ("a.png", bool), ("a.bmp", "u1"), ("a.bmp", bool)]
)
def test_grey_pictures_keep_their_values_and_type(stack, name, dtype):
    frame = stack[0] > 2000 if dtype is bool else stack[0].astype(dtype)
    Image.fromarray(frame).save(name)
    assert_array_equal(load(name), frame, strict=True)


@pytest.mark.parametrize("name", ["a.png", "a.bmp"])
def test_colour_needs_a_channel_unless_it_is_grey(colours, name):
    colours = colours.astype(np.uint8)
    Image.fromarray(colours).save(name)
    assert_array_equal(load(f"{name}:blue"), colours[..., 2], strict=True)
    with pytest.raises(ValueError, match=r"in colour.*:green"):
        load(name)
    Image.fromarray(colours[..., 0]).convert("RGBA").save(name)
    assert_array_equal(load(name), colours[..., 0], strict=True)


def test_sixteen_bits_of_colour_are_never_cut_to_eight(colours, uninstall):
    Path("a.png").write_bytes(imagecodecs.png_encode(colours))
    assert_array_equal(load("a.png:green"), colours[..., 1], strict=True)
    uninstall("imagecodecs")
    with pytest.raises(ValueError, match=r'pip install "\.\[formats\]"'):
        load("a.png:green")


def test_a_colour_tiff_gives_a_channel_or_says_that_it_has_them(colours):
    tifffile.imwrite("a.tif", np.stack([colours] * 2), photometric="rgb", metadata=None)
    assert_array_equal(load("a.tif:red"), [colours[..., 0]] * 2)
    with pytest.warns(UserWarning, match="in colour"):
        assert load("a.tif").shape == (2, 6, 7, 3)


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])
def test_a_palette_is_never_ignored_in_silence(stack, name):
    indices, ramp = stack[0].astype(np.uint8), np.arange(256, dtype=np.uint8)
    image = Image.fromarray(indices)
    image.putpalette(np.repeat(ramp[::-1], 3))
    image.save(name)
    with pytest.warns(UserWarning, match="palette"):
        assert_array_equal(load(name), 255 - indices, strict=True)
    image.putpalette(np.stack([ramp, ramp // 2, 0 * ramp], 1).ravel())
    image.save(name)
    with pytest.raises(ValueError, match=r"colour palette.*:index"):
        load(name)
    assert_array_equal(load(f"{name}:index"), indices)
    assert_array_equal(load(f"{name}:green"), indices // 2)


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.jpg"])
def test_a_cut_picture_is_refused_even_if_pillow_was_told_to_pad(monkeypatch, name):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (64, 64), np.uint8)).save(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-300])
    with pytest.raises(ValueError, match="truncated"):
        load(name)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "zstd"},
        {"compression": "packbits", "tile": (16, 16)},
        {"bitspersample": 12},
        {"bigtiff": True, "byteorder": ">"},
    ],
    ids=str,
)
def test_tiff_codings(stack, options):
    tifffile.imwrite("a.tif", stack, **options)
    assert_array_equal(load("a.tif"), stack, strict=True)


def test_missing_packages_are_named_and_no_file_is_called_damaged(stack):
    import h5py
    import hdf5plugin

    tifffile.imwrite("lzw.tif", stack, compression="lzw")
    tifffile.imwrite("12.tif", stack, bitspersample=12)
    fits.writeto("a.fits", stack)
    mrcfile.write("a.mrc", stack)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=stack, **hdf5plugin.Bitshuffle())
    script = """
import os, sys
sys.modules.update(dict.fromkeys(["imagecodecs", "hdf5plugin", "astropy", "mrcfile"]))
import phaseless
for name in os.listdir():
    try:
        phaseless.load(name)
    except ValueError as error:
        print(error)
del sys.modules["hdf5plugin"]
print(phaseless.load("a.h5").sum())
"""
    *messages, total = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert ['pip install ".[formats]"' in each and "damaged" not in each for each in messages] == [True] * 5
    assert int(total) == stack.sum()


@pytest.mark.parametrize("options", [{"imagej": True}, {}], ids=str)
def test_a_cut_stack_with_one_directory_is_refused_without_a_log(stack, monkeypatch, options):
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", True)
    tifffile.imwrite("a.tif", stack, truncate=True, **options)
    assert_array_equal(load("a.tif"), stack)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[: -stack[0].nbytes])
    with pytest.raises(ValueError, match="truncated"):
        load("a.tif")


def test_an_ome_stack_in_several_files_is_read_once_and_needs_them_all(stack):
    names = ["run.ome.tif", *(f"run_{k}.ome.tif" for k in range(1, 5))]
    planes = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{k}</UUID></TiffData>'
        for k, name in enumerate(names)
    )
    for k, name in enumerate(names):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" '
            f'SizeZ="5" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(name, stack[k], description=description, metadata=None)
    for source in names[0], ".", "*.tif":
        assert_array_equal(load(source), stack)
    Path(names[3]).unlink()
    for source in names[0], ".":
        with pytest.raises(ValueError, match=r"1 of its 5 images are missing; put run_3\.ome\.tif beside it"):
            load(source)


def test_fits_units_tables_and_undefined_pixels(stack):
    science = fits.ImageHDU(stack, name="SCI")
    science.header["BLANK"] = int(stack[0, 0, 0]) - 32768
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "D", array=[1.5, 2.5])], name="LOG")
    fits.HDUList([fits.PrimaryHDU(), science, fits.CompImageHDU(stack, name="PACKED"), table]).writeto(
        "a.fits"
    )
    assert_array_equal(load("a.fits:SCI"), np.where(stack == stack[0, 0, 0], np.nan, stack))
    assert_array_equal(load("a.fits:2"), stack, strict=True)
    assert_array_equal(load("a.fits:flux"), [1.5, 2.5], strict=True)
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[: 3 * 2880 + 100])
    with pytest.raises(ValueError, match="truncated"):
        load("a.fits")


def test_an_mrc_file_without_its_signature(stack):
    mrcfile.write("a.mrc", stack)
    content = Path("a.mrc").read_bytes()
    Path("a.mrc").write_bytes(content[:208] + bytes(8) + content[216:])
    assert_array_equal(load("a.mrc"), stack, strict=True)


@pytest.mark.parametrize(
    ("imod_flags", "limits", "dtype"),
    [(0, (0, -1), "u1"), (1, (0, -1), "i1"), (None, (0, 255), "u1"), (None, (-128, 127), "i1")],
)
def test_the_header_of_an_mrc_file_tells_the_sign_of_its_bytes(stack, imod_flags, limits, dtype):
    with mrcfile.new("a.mrc", stack.astype("i1")) as file:
        file.header.dmin, file.header.dmax, file.header.nversion = *limits, 0
    if imod_flags is not None:
        if not imod_flags:
            with pytest.warns(UserWarning, match="read as signed"):
                load("a.mrc")
        content = Path("a.mrc").read_bytes()
        Path("a.mrc").write_bytes(content[:152] + b"IMOD" + bytes([imod_flags]) + content[157:])
    assert_array_equal(load("a.mrc"), stack.astype(dtype), strict=True)


@pytest.mark.parametrize("code", range(2, 9))
def test_an_orientation_is_told_and_can_be_applied(colours, code):
    colours, image = colours.astype("u1"), Image.fromarray(colours.astype("u1"))
    image.getexif()[274] = code
    upright = np.asarray(ImageOps.exif_transpose(image))
    image.save("a.png", exif=image.getexif())
    tifffile.imwrite("a.tif", colours, extratags=[(274, "H", 1, code)])
    for name in "a.png", "a.tif":
        with pytest.warns(UserWarning, match=rf"orientation {code}.*:shown\.red"):
            assert_array_equal(load(f"{name}:red"), colours[..., 0])
        assert_array_equal(load(f"{name}:stored.red"), colours[..., 0])
        assert_array_equal(load(f"{name}:shown.red"), upright[..., 0])
    with pytest.warns(UserWarning, match="in colour"):
        assert_array_equal(load("a.tif:shown"), upright)


def test_values_that_a_viewer_would_change(stack):
    tifffile.imwrite("white.tif", stack, photometric="miniswhite", bitspersample=12)
    tifffile.imwrite("line.tif", stack, imagej=True, metadata={"cf": 0, "c0": -100, "c1": 0.5})
    for name, remark, shown in (
        ("white.tif", "0 as white", 4095 - stack),
        ("line.tif", "ImageJ", stack / 2 - 100),
    ):
        with pytest.warns(UserWarning, match=remark):
            assert_array_equal(load(name), stack)
        assert_array_equal(load(f"{name}:shown"), shown, strict=True)
    tifffile.imwrite("signed.tif", stack + 32000, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})
    assert_array_equal(load("signed.tif"), stack.astype("i2") - 768, strict=True)
    tifffile.imwrite("mask.tif", stack > 2000)
    assert_array_equal(load("mask.tif"), stack > 2000, strict=True)
