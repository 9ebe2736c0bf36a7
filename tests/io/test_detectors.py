import struct
from pathlib import Path

import numpy as np
import pytest
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal
from PIL import Image

from phaseless._io import find, load, raw
from phaseless._maps.counts import is_worth_streaming

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write_cbf(name, frames):
    content = b""
    for frame in frames:
        CbfImage(frame).write(name)
        content += Path(name).read_bytes() + b"\r\n"
    Path(name).write_bytes(content)


def write_edf(name, frames):
    file = EdfImage(frames[0])
    for frame in frames[1:]:
        file.append_frame(data=frame)
    file.write(name)


def write_spe(name, *regions, between=None):
    """With bytes `between` the frames, it is LightField's."""
    header, (count, height, width) = bytearray(4100), regions[0].shape
    body = b"".join(b"".join(map(bytes, each)) + (between or b"") for each in zip(*regions, strict=True))
    kind = {"f4": 0, "i4": 1, "i2": 2, "u2": 3, "u4": 8}[regions[0].dtype.str[1:]]
    fields = [(42, "H", width), (656, "H", height), (108, "h", kind), (1446, "i", count)]
    fields += [(2996, "i", 0x01234567), (1992, "f", 2.5 if between is None else 3)]
    if between is not None:
        fields.append((678, "Q", 4100 + len(body)))
        blocks = "".join(f'<DataBlock width="{each.shape[2]}" height="{each.shape[1]}"/>' for each in regions)
        body += (
            '<SpeFormat xmlns="http://www.princetoninstruments.com/spe/2009"><DataFormat><DataBlock '
            f'count="{count}" stride="{len(body) // count}">{blocks}</DataBlock></DataFormat></SpeFormat>'
        ).encode()
    for offset, form, value in fields:
        struct.pack_into(f"<{form}", header, offset, value)
    Path(name).write_bytes(header + body)


def write_mib(name, frames, numbers=None, kind=None, depth=12, chips=1, width=None):
    (count, height, columns), size = frames.shape, 384 if chips == 1 else 768
    with open(name, "wb") as file:
        for number, frame in zip(numbers or range(1, count + 1), frames, strict=True):
            header = (
                f"MQ1,{number:06},{size:05},{chips:02},{width or columns:04},{height:04},"
                f"{kind or f'U{8 * frame.itemsize:02}'},   {'1x1' if chips == 1 else '2x2'},01,"
                f"2020-01-01 00:00:00.0,0.001,MQ1A,2020-01-01T00:00:00.0Z,1000000ns,{depth},"
            )
            file.write(header.encode().ljust(size, b"\0") + bytes(frame.astype(f">u{frame.itemsize}")))


def replace(name, old, new):
    content = Path(name).read_bytes()
    assert old in content
    Path(name).write_bytes(content.replace(old, new))


WRITERS = {
    "cbf": write_cbf,
    "edf": write_edf,
    "spe": write_spe,
    "v3.spe": lambda name, frames: write_spe(name, frames, between=b"stamp"),
    "mib": write_mib,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_stack_is_known_by_its_content_and_can_be_read_in_part(stack, suffix):
    WRITERS[suffix]("run.dat", stack)
    assert_array_equal(load("run.dat"), stack, strict=True)
    assert_array_equal(find("run.dat").read(np.s_[1::2, 2:, :3]), stack[1::2, 2:, :3])


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_folder_of_frames_among_logs_and_previews(stack, suffix):
    for k, frame in enumerate(stack):
        WRITERS[suffix](f"frame_{8 + k}.{suffix}", frame[None])
        Path(f"frame_{8 + k}.txt").write_text("1 2")
    assert_array_equal(load("."), stack, strict=True)
    for k in range(5):
        assert_array_equal(load("."), stack)
        Image.fromarray(stack[0]).save(f"preview_{k}.png")
    with pytest.warns(UserWarning, match=r"\.png files were read"):
        load(".")
    assert_array_equal(load(f"*.{suffix}"), stack)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_cut_file_never_gives_other_values(stack, suffix):
    path = Path(f"a.{suffix}")
    WRITERS[suffix](path.name, stack[:1])
    whole = path.read_bytes()
    for length in [*range(1, len(whole), len(whole) // 25), len(whole) - 1]:
        path.write_bytes(whole[:length])
        try:
            outcome = load(path)
        except ValueError as error:
            outcome = str(error)
        assert "truncated" in outcome if isinstance(outcome, str) else np.array_equal(outcome, stack[0])


@pytest.mark.parametrize(
    ("suffix", "module"), [("cbf", "fabio.compression"), ("edf", "fabio.edfimage"), ("spe", "imageio.v3")]
)
def test_a_missing_package_is_named(stack, uninstall, suffix, module):
    WRITERS[suffix]("a", stack)
    uninstall(module)
    with pytest.raises(ValueError, match=rf"\[formats\].*pip install {module.split('.')[0]}"):
        load("a")


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(hnp.arrays(st.sampled_from(["u1", "i2", "u2", "i4", "u4"]), hnp.array_shapes(min_dims=2, max_dims=2)))
def test_cbf_keeps_any_integers(frame):
    write_cbf("a.cbf", [frame])
    assert_array_equal(load("a.cbf"), frame, strict=True)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "reason"),
    [
        ("cbf", b"\x04\xd5\x80", b"\x04\xd5\x7f", "checksum"),
        ("cbf", b"SECTION--\r\nContent", b"SECTIOM--\r\nContent", "lost its header"),
        ("spe", bytes(64) + b"\3\0", bytes(64) + b"\5\0", "bytes or doubles"),
        ("cbf", b"BYTE_OFFSET", b"PACKED", "x-CBF_PACKED; convert"),
        ("cbf", b"Encoding: BINARY", b"Encoding: BASE64", "BASE64 text; convert"),
        ("cbf", b"Second-Dimension: 6", b"Second-Dimension: 5", "does not fit its shape"),
        ("edf", b"Dim_2 = 6", b"Dim_2 = 7", "take 98 bytes, but there are 84"),
        ("edf", b"DataType", b"Datatypo", "lacks the DataType"),
        ("edf", b"Image = 0", b"Compression = RLE", "compression RLE"),
        ("mib", b"MQ1,000005", b"MQ2,000005", "whole frame"),
        ("mib", b"01,0007,0006,U16", b"04,0007,0006,R64", "4 chips as 1x1"),
    ],
)
def test_what_the_libraries_would_misread_is_refused(stack, suffix, old, new, reason):
    WRITERS[suffix]("a", stack)
    replace("a", old, new)
    with pytest.raises(ValueError, match=reason):
        load("a")


def test_cbf_without_compression_or_checksum(stack):
    header = (
        "###CBF: VERSION 1.5\n_array_data.data\n;\n--CIF-BINARY-FORMAT-SECTION--\n"
        'Content-Type: application/octet-stream\nX-Binary-Element-Type: "signed 32-bit real IEEE"\n'
        "X-Binary-Size: 168\nX-Binary-Size-Fastest-Dimension: 7\nX-Binary-Size-Second-Dimension: 6\n\n"
    )
    Path("a.cbf").write_bytes(header.encode() + b"\x0c\x1a\x04\xd5" + bytes(stack[0].astype("<f4")))
    assert_array_equal(load("a.cbf"), stack[0].astype("f4"), strict=True)


def test_edf_with_its_values_in_another_file(stack):
    keys = "EDF_BinaryFileName = a.bin; Size = 0; ByteOrder = HighByteFirst; DataType = UnsignedShort;"
    Path("a.ehf").write_text(f"{{\n{keys} Dim_1 = 7; Dim_2 = 6; DataValueOffset = 9;".ljust(510) + "}\n")
    with pytest.raises(ValueError, match=r"a\.bin, which is missing"):
        load("a.ehf")
    stack[0].astype(">u2").tofile("a.bin")
    with pytest.warns(UserWarning, match="without its DataValueOffset of 9"):
        assert_array_equal(load("a.ehf"), stack[0], strict=True)
    stack[0, 1:].tofile("a.bin")
    with pytest.raises(ValueError, match="truncated"):
        load("a.ehf")


def test_unlike_images_in_one_file_are_numbered(stack):
    small = stack[:, :2, :3].copy()
    write_edf("a.edf", [*stack, *small])
    write_spe("a.spe", stack, small, between=bytes(8))
    for name in "a.edf", "a.spe":
        with pytest.raises(ValueError, match=r"0 \(5, 6, 7\), 1 \(5, 2, 3\)"):
            load(name)
        assert_array_equal(load(f"{name}:1"), small, strict=True)


@pytest.mark.parametrize("dtype", ["f4", "i4", "i2", "u4"])
def test_spe_types(stack, dtype):
    write_spe("a.spe", stack.astype(dtype))
    assert_array_equal(load("a.spe"), stack.astype(dtype), strict=True)


@pytest.mark.parametrize(("depth", "chips"), [(1, 1), (6, 1), (12, 1), (24, 1), (1, 4), (12, 4)])
def test_raw_merlin_frames_are_unscrambled(depth, chips):
    frames = np.random.default_rng(0).integers(0, 2**depth, (2, 4, 128))
    rows = frames
    if chips == 4:
        top, bottom = frames[:, :2], frames[:, :1:-1, ::-1]
        rows = np.concatenate([bottom, top[..., 64:], top[..., :64]], axis=2)
    if depth == 24:
        rows = np.concatenate([frames >> 12, frames & 4095], axis=1).reshape(2, 4, 256)
    bits = {1: 1, 6: 8}.get(depth, 16)
    pixels = rows.reshape(*rows.shape[:2], -1, 64 // bits).astype("u8")
    words = (pixels << np.arange(0, 64, bits, dtype="u8")).sum(axis=-1)
    write_mib("a.mib", words, kind="R64", depth=depth, chips=chips, width=rows.shape[2])
    assert_array_equal(load("a.mib"), frames)
    assert_array_equal(find("a.mib").read(np.s_[1:, 1:, ::3]), frames[1:, 1:, ::3])


def test_a_merlin_header_joins_its_files_into_a_raster():
    frames = np.arange(12 * 6, dtype="u1").reshape(12, 2, 3)
    Path("a.hdr").write_text("HDR,\t\nFrames in Acquisition (Number):\t12\nFrames per Trigger (Number):\t3\n")
    for k in 0, 5, 10:
        write_mib(f"a{k}.mib", frames[k : k + 5], range(k + 1, min(k + 6, 13)))
    assert_array_equal(load("a.hdr"), frames.reshape(4, 3, 2, 3), strict=True)
    assert_array_equal(find("a.hdr").read(np.s_[1::2, 1:]), frames.reshape(4, 3, 2, 3)[1::2, 1:])
    Path("a5.mib").unlink()
    with pytest.raises(ValueError, match="break at frame 6"):
        load("a.hdr")
    write_mib("a.mib", frames[:9])
    for name in "a.hdr", "a.mib":
        with pytest.warns(UserWarning, match="9 frames, but the .hdr file promises 12"):
            assert_array_equal(load(name), frames[:9])
    write_mib("b.mib", frames[:3], [1, 2, 5])
    with pytest.warns(UserWarning, match="2 of its frames were lost"):
        load("b.mib")


def settings_of(mode, x, y):
    sides = f"<scan_resolution_x>{x}</scan_resolution_x><scan_resolution_y>{y}</scan_resolution_y>"
    return f'<scan_parameters mode="{mode}">{sides}</scan_parameters>'


@pytest.mark.parametrize(
    ("name", "description", "scan"),
    [
        ("a.raw", "<type>series</type><count>6</count>", (6,)),
        ("a.raw", "<pix_x>3</pix_x><pix_y>2</pix_y>", (2, 3)),
        ("a.raw", settings_of("search", 2, 3) + settings_of("acquire", 3, 2), (2, 3)),
        ("a.raw", settings_of("search", 2, 3) + settings_of("acquire", 8, 8), (3, 2)),
        ("scan_x3_y2.raw", "", (2, 3)),
    ],
)
def test_empad_frames_lose_their_two_rows_of_metadata(name, description, scan):
    stored = np.random.default_rng(0).random((*scan, 130, 128), "f4")
    stored.tofile(name)
    Path("a.xml").write_text(f'<root><raw_file filename="D:\\run\\{name}"/>{description}</root>')
    assert_array_equal(load("a.xml" if description else name), stored[..., :128, :], strict=True)
    stored[1:].tofile(name)
    with pytest.raises(ValueError, match="truncated"):
        load("a.xml")
    Path(name).unlink()
    with pytest.raises(ValueError, match=f"{name}, which is missing"):
        load("a.xml")


def test_large_files_are_mapped(stack, monkeypatch):
    monkeypatch.setattr(raw, "MAP_FROM_BYTES", stack.nbytes)
    write_mib("a.mib", stack)
    mapped = load("a.mib")
    assert isinstance(mapped, np.memmap)
    assert is_worth_streaming(mapped, np.dtype(np.float32))
    assert not mapped.flags.writeable
    assert_array_equal(mapped, stack)


@pytest.mark.parametrize(
    ("start", "named"),
    [
        (struct.pack(">3i", 3, 5000, 1), "DM3.*RosettaSciIO"),
        (struct.pack(">iqi", 4, 5000, 1), "DM4.*RosettaSciIO"),
        (b"Andor Technology Multi-Channel File\n65538 1\n", "SIF.*Solis"),
        (struct.pack("<3H", 0x4949, 0x197, 0x220), "TIA"),
        (struct.pack("<2IB", 0x70, 500, 0x2A), "Leica"),
        (struct.pack("<2I", 0x0ABECEDA, 32), "ND2.*Fiji"),
        (b"{\nHEADER_BYTES=  512;\nDIM=2;", "SMV.*fabio-convert"),
        (bytes(128) + b"DICM\2\0", "DICOM"),
    ],
    ids=range(8),
)
@pytest.mark.parametrize(("name", "source"), [("a", "."), ("a.tif", "a.tif")])
def test_other_detectors_files_are_refused_by_name(name, source, start, named):
    Path(name).write_bytes(start + bytes(5000))
    with pytest.raises(ValueError, match=named):
        load(source)
