from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from phaseless._io import find, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write(path, content, attributes=(), **options):
    Path(path).parent.mkdir(exist_ok=True)
    with h5py.File(path, "w", **options) as file:
        file.update(content)
        for name, values in dict(attributes).items():
            file[name].attrs.update(values)


def write_virtual(path, shape, sources):
    layout = h5py.VirtualLayout(shape, "u2")
    for rows, (name, own_shape) in sources:
        layout[rows] = h5py.VirtualSource(name, "data", own_shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lambda: Path("run/b.h5").unlink(), r"b\.h5, which is missing"),
        (lambda: Path("run/b.h5").write_text("cut"), "cannot be opened"),
        (lambda: write("run/b.h5", {"other": 1}), "that file does not have"),
        (lambda: write("run/b.h5", {"data": np.ones((2, 6, 7), "u2")}), "only the shape"),
        (
            lambda: write_virtual("run/b.h5", (3, 6, 7), [(np.s_[:], ("c.h5", (3, 6, 7)))]),
            r"c\.h5, which is missing",
        ),
    ],
)
def test_a_virtual_dataset_needs_every_source(stack, harm, reason):
    write("run/a.h5", {"data": stack[:2]})
    write("run/b.h5", {"data": stack[2:]})
    write_virtual(
        "run/all.h5", stack.shape, [(np.s_[:2], ("a.h5", (2, 6, 7))), (np.s_[2:], ("b.h5", (3, 6, 7)))]
    )
    assert_array_equal(load("run/all.h5"), stack)
    harm()
    with pytest.raises(ValueError, match=reason):
        load("run/all.h5")


def test_values_that_were_never_written_are_told(stack):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", stack.shape, "u2", chunks=(1, 6, 7))[:4] = stack[:4]
        file.create_dataset("marked", stack.shape, "f4", chunks=(1, 6, 7), fillvalue=np.nan)[:4] = stack[:4]
    write("b.h5", {"data": stack[:4]})
    write_virtual("gaps.h5", stack.shape, [(np.s_[:4], ("b.h5", (4, 6, 7)))])
    for source in "a.h5:data", "gaps.h5":
        with pytest.warns(UserWarning, match="20% of /data was never written"):
            load(source)
    assert np.isnan(load("a.h5:marked")[4]).all()


def test_values_in_a_raw_file_must_all_be_there(stack):
    write("run/a.h5", {})
    with h5py.File("run/a.h5", "a") as file:
        file.create_dataset("data", stack.shape, "u2", external=[("frames.raw", 0, stack.nbytes)])
    stack.tofile("run/frames.raw")
    assert_array_equal(load("run/a.h5"), stack)
    stack[:4].tofile("run/frames.raw")
    with pytest.raises(ValueError, match=r"frames\.raw, which is missing or truncated"):
        load("run/a.h5")


@pytest.mark.parametrize(
    "link", [h5py.SoftLink("/gone"), h5py.ExternalLink("gone.h5", "data")], ids=["soft", "external"]
)
@pytest.mark.parametrize("place", ["scan/data", "scan"])
def test_a_link_that_leads_nowhere_still_counts(stack, link, place):
    write("a.h5", {place: link, "dark/data": stack})
    for source in "a.h5", "a.h5:data", "a.h5:scan/data", f"a.h5:{place}":
        with pytest.raises(ValueError, match=r"link to .*gone.*missing"):
            load(source)
    assert_array_equal(load("a.h5:/dark/data"), stack)


def test_ragged_rows_and_records_count_too(stack):
    write("a.h5", {"dark": stack, "log": np.array([(1, 2.5), (2, 3.5)], [("shot", "i4"), ("volts", "f8")])})
    assert_array_equal(load("a.h5:volts"), [2.5, 3.5])
    write("b.h5", {"dark": stack})
    with h5py.File("b.h5", "a") as file:
        file.create_dataset("events", (3,), h5py.vlen_dtype("f8"))
    np.savez("c.npz", dark=stack, log=np.zeros(3, [("volts", "f8")]))
    for name in "a.h5", "b.h5", "c.npz":
        with pytest.raises(ValueError, match="several arrays"):
            load(name)


def test_an_eiger_master_file_joins_its_parts(stack):
    links = {f"entry/data/data_00000{k}": h5py.ExternalLink(f"part{k}.h5", "data") for k in (1, 2, 3)}
    write("master.h5", links | {"entry/instrument/detector/pixel_mask": stack[0]})
    for k in range(3):
        write(f"part{k + 1}.h5", {"data": stack[2 * k : 2 * k + 2]})
    for source in "master.h5", "master.h5:data", "master.h5:/entry/data", "master.h5:entry/data/data":
        assert_array_equal(load(source), stack, strict=True)
    assert_array_equal(find("master.h5").read(np.s_[1::3, 2:]), stack[1::3, 2:])
    Path("part3.h5").unlink()
    with pytest.raises(ValueError, match=r"part3\.h5"):
        load("master.h5")
    assert_array_equal(load("master.h5:data_000002"), stack[2:4])


def test_ptypy_chunks_are_joined_by_their_numbers():
    frames = np.arange(11 * 6).reshape(11, 2, 3)
    chunks = {f"chunks/{k}/data": frames[k : k + 1] for k in range(10)}
    write("part.h5", {"data": frames[10:], "positions": np.ones((1, 2))})
    write("a.ptyd", chunks | {"chunks/10": h5py.ExternalLink("part.h5", "/"), "meta/psize": [1, 1]})
    for source in "a.ptyd", "a.ptyd:data", "a.ptyd:chunks":
        assert_array_equal(load(source), frames, strict=True)
    Path("part.h5").unlink()
    with pytest.raises(ValueError, match=r"part\.h5"):
        load("a.ptyd")
    write("gap.ptyd", {name: part for name, part in chunks.items() if "3" not in name})
    with pytest.raises(ValueError, match="chunks/3 is missing"):
        load("gap.ptyd")


@pytest.mark.parametrize("kind", ["array", 1])
def test_an_emd_file_gives_its_data_cube(stack, kind):
    cube, mark = stack.reshape(5, 2, 3, 7), {"emd_group_type": kind}
    content = {"root/cube/data": cube, "root/cube/dim0": [0, 1], "root/mean/data": stack[0]}
    write("a.emd", content, {"root/cube": mark, "root/mean": mark})
    assert_array_equal(load("a.emd"), cube, strict=True)
    write("b.emd", content | {"root/vacuum/data": cube}, {"root/cube": mark, "root/vacuum": mark})
    with pytest.raises(ValueError, match="several arrays"):
        load("b.emd")


def test_nexus_defaults_lead_to_the_signal(stack):
    content = {"first/plot/counts": stack[:1], "second/plot/counts": stack, "second/plot/angle": np.arange(5)}
    signals = {f"{entry}/plot": {"signal": np.bytes_("counts")} for entry in ("first", "second")}
    write("a.nxs", content, signals | {"/": {"default": "second"}, "second": {"default": "plot"}})
    write("old.nxs", content, {"second/plot/counts": {"signal": 1}})
    write("undecided.nxs", content, signals)
    for source in "a.nxs", "old.nxs", "undecided.nxs:second/plot":
        assert_array_equal(load(source), stack)
    with pytest.raises(ValueError, match="several arrays"):
        load("undecided.nxs")


def test_a_large_user_block(stack):
    write("a.dat", {"a": stack}, userblock_size=2**17)
    assert_array_equal(load("a.dat"), stack)
