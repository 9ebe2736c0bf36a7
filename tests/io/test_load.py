import io
import logging
import pickle
import zipfile

import h5py
import hdf5storage
import mrcfile
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal

from phaseless._io import find, hdf5, load, npy, split_source

RNG = np.random.default_rng(0)
COMPLEX = RNG.normal(size=(3, 5)) + 1j * RNG.normal(size=(3, 5))
STACK = RNG.integers(0, 60000, (5, 6, 7)).astype(np.uint16)
ARRAYS = [COMPLEX, COMPLEX.astype(np.complex64), COMPLEX.real, COMPLEX.real > 0, STACK]


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_v73(path, arrays):
    hdf5storage.savemat(str(path), arrays, store_python_metadata=False)


WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": write_v73,
    "data.h5": write_hdf5,
}
ALL_WRITERS = WRITERS | {
    "a.npy": lambda path, arrays: np.save(path, arrays["a"]),
    "a.tif": lambda path, arrays: tifffile.imwrite(path, arrays["a"]),
    "lzw.tif": lambda path, arrays: tifffile.imwrite(path, arrays["a"], compression="lzw", predictor=True),
    "a.ome.tif": lambda path, arrays: tifffile.imwrite(path, arrays["a"]),
    "a.fits": lambda path, arrays: fits.writeto(path, arrays["a"]),
    "a.mrc": lambda path, arrays: mrcfile.write(path, arrays["a"]),
    "imagej.tif": lambda path, arrays: tifffile.imwrite(path, arrays["a"], imagej=True),
    "bare.tif": lambda path, arrays: tifffile.imwrite(path, arrays["a"], metadata=None, compression="zlib"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_arrays_come_back_as_their_author_saw_them(tmp_path, name):
    WRITERS[name](tmp_path / name, {f"a{number}": array for number, array in enumerate(ARRAYS)})
    for number, array in enumerate(ARRAYS):
        assert_array_equal(load(f"{tmp_path / name}:a{number}"), array, strict=True)


@pytest.mark.parametrize("name", ALL_WRITERS)
def test_one_array_needs_no_name_and_can_be_read_in_part(tmp_path, name):
    ALL_WRITERS[name](tmp_path / name, {"a": STACK, "exposure": np.float64(0.1)})
    assert_array_equal(load(tmp_path / name), STACK, strict=True)
    stored = find(tmp_path / name)
    assert stored.shape == STACK.shape
    assert_array_equal(stored.read(np.s_[1:3, 2:]), STACK[1:3, 2:])
    turned = stored.with_axes([2, None, 0, 1])
    assert_array_equal(turned.read(np.s_[1:3, :, 4:]), STACK.transpose(2, 0, 1)[1:3, None, 4:])


@pytest.mark.parametrize("name", WRITERS)
def test_several_arrays_are_listed(tmp_path, name):
    WRITERS[name](tmp_path / name, {"A": COMPLEX, "y": STACK})
    for suffix in ("", ":absent"):
        with pytest.raises(ValueError, match=r"A \(3, 5\), y \(5, 6, 7\)"):
            load(f"{tmp_path / name}{suffix}")


@pytest.mark.parametrize("name", ALL_WRITERS)
def test_a_truncated_file_is_refused_or_read_in_full(tmp_path, monkeypatch, name):
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", True)
    path = tmp_path / name
    ALL_WRITERS[name](path, {"a": STACK})
    whole = path.read_bytes()
    for length in np.linspace(0, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:length])
        try:
            outcome = load(path)
        except ValueError as error:
            outcome = str(error)
        # A TIFF file can lose its last tags and keep every pixel.
        assert name in outcome if isinstance(outcome, str) else np.array_equal(outcome, STACK)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_matlab_structs_and_text(tmp_path, name):
    WRITERS[name](tmp_path / name, {"run": {"field": COMPLEX, "camera": {"frames": STACK}}, "note": "hello"})
    assert_array_equal(load(f"{tmp_path / name}:run.field"), COMPLEX)
    assert_array_equal(load(f"{tmp_path / name}:frames"), STACK, strict=True)
    with pytest.raises(ValueError, match="no array of numbers named 'note'"):
        load(f"{tmp_path / name}:note")


def test_matlab_doubles_that_are_stored_as_bytes_stay_doubles(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.array([[1, 200, 3]], np.uint8)})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[144] = 6  # the class in the array flags: double, over unchanged uint8 storage
    (tmp_path / "a.mat").write_bytes(content)
    assert_array_equal(load(tmp_path / "a.mat"), np.array([[1.0, 200, 3]]), strict=True)


@pytest.mark.parametrize("value", [COMPLEX, {"field": COMPLEX}])
def test_a_damaged_matlab_tag_is_refused_and_does_not_crash(tmp_path, value):
    scipy.io.savemat(tmp_path / "a.mat", {"a": value})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[-COMPLEX.imag.nbytes - 8] = 200  # the type of the imaginary part
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match="damaged MATLAB file"):
        load(tmp_path / "a.mat")


def test_matlab_v4_and_ascii(tmp_path):
    scipy.io.savemat(tmp_path / "v4.mat", {"a": COMPLEX}, format="4")
    np.savetxt(tmp_path / "ascii.mat", COMPLEX.real)
    assert_array_equal(load(tmp_path / "v4.mat"), COMPLEX)
    assert_array_equal(load(tmp_path / "ascii.mat"), COMPLEX.real)


def test_matlab_sparse_matrices(tmp_path):
    sparse = scipy.sparse.csc_array(COMPLEX.real.clip(0))
    scipy.io.savemat(tmp_path / "v5.mat", {"S": sparse})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file.update({"S/data": sparse.data, "S/ir": sparse.indices, "S/jc": sparse.indptr.astype(np.uint64)})
        file["S"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=3)
    for name in ("v5.mat", "v73.mat"):
        assert_array_equal(load(tmp_path / name), sparse.toarray())


def test_cxi_links_lead_to_one_array(tmp_path):
    path = tmp_path / "scan.cxi"
    write_hdf5(
        path,
        {
            "cxi_version": 150,
            "entry_1/instrument_1/detector_1/data": STACK,
            "entry_1/data_1/data": h5py.SoftLink("/entry_1/instrument_1/detector_1/data"),
            "entry_1/loop": h5py.SoftLink("/entry_1"),
            "entry_1/broken": h5py.SoftLink("/nowhere"),
        },
    )
    for suffix in ("", ":data", ":/entry_1/data_1/data", ":detector_1/data"):
        assert_array_equal(load(f"{path}{suffix}"), STACK)


def test_tiff_frames_that_were_appended_one_by_one(tmp_path):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    assert_array_equal(load(tmp_path / "a.tif"), STACK)


@pytest.mark.parametrize("name", ["a.npy", "data.h5", "v73.mat"])
def test_large_arrays_are_mapped(tmp_path, monkeypatch, name):
    ALL_WRITERS[name](tmp_path / name, {"a": COMPLEX})
    assert load(tmp_path / name).flags.writeable
    monkeypatch.setattr(npy, "MAP_FROM_BYTES", COMPLEX.nbytes)
    monkeypatch.setattr(hdf5, "MAP_FROM_BYTES", COMPLEX.nbytes)
    mapped = load(tmp_path / name)
    assert isinstance(mapped, np.memmap)
    assert not mapped.flags.writeable
    assert_array_equal(mapped, COMPLEX)


def test_headers_that_claim_too_much_are_refused_before_allocating(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**7, 10**7), "f8", chunks=(8, 8), fillvalue=2)
    for name, reason in [("a.npy", "truncated"), ("a.npz", "truncated"), ("a.h5", "memory")]:
        with pytest.raises(ValueError, match=reason):
            load(tmp_path / name)
    with pytest.warns(UserWarning, match="never written"):
        assert_array_equal(find(tmp_path / "a.h5").read(np.s_[:2, :3]), np.full((2, 3), 2))


def test_pickles_are_refused(tmp_path):
    objects = np.array([{"a": 1}, None])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", a=objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(COMPLEX))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(ValueError, match="could run code"):
            load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.npy", b"<html>Not found</html>", "misnamed"),
        ("a.dat", RNG.bytes(500), "not a NumPy, MATLAB"),
        ("a.dat", bytes(500), "not a NumPy, MATLAB"),
        ("a.mat", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.gif", b"GIF89a\1\0", "save it as PNG"),
        ("a.csv", b"", "empty"),
    ],
    ids=range(6),
)
def test_foreign_files(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=reason):
        load(tmp_path / name)


def test_bad_sources(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.mat'"):
        load(f"{tmp_path}/absent.mat:A")
    with pytest.raises(ValueError, match="folder"):
        load(tmp_path)
    with pytest.raises(TypeError, match="source must be a path"):
        load(3)


@pytest.mark.parametrize(
    ("source", "file", "name"),
    [
        (r"C:\data\run.mat:A", r"C:\data\run.mat", "A"),
        (r"C:\data\run.npy", r"C:\data\run.npy", ""),
        ("12:30.npz", "12:30.npz", ""),
        ("12:30.npz:a:b", "12:30.npz", "a:b"),
    ],
)
def test_colons_in_paths_and_names(tmp_path, monkeypatch, source, file, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "12:30.npz").touch()
    path, found = split_source(source)
    assert (str(path), found) == (file, name)
