import struct
import tracemalloc
from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

from phaseless._io import load

every_version = pytest.mark.parametrize(
    "save",
    [
        scipy.io.savemat,
        lambda name, content: scipy.io.savemat(name, content, do_compression=True),
        lambda name, content: hdf5storage.savemat(name, content, store_python_metadata=False),
    ],
    ids=["v6", "v7", "v7.3"],
)


def cells(items, shape):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array.reshape(shape)


@every_version
def test_cell_arrays(save, stack):
    mixed = cells([stack[0], "text", stack[1, :2]], (1, 3))
    save("a.mat", {"I": cells(stack, (1, 5)), "grid": cells(stack[:4], (2, 2)), "mixed": mixed})
    assert_array_equal(load("a.mat:I"), stack, strict=True)
    assert_array_equal(load("a.mat:grid"), stack[:4].reshape(2, 2, 6, 7))
    for name, frame in {"I{2}": 1, "I{1,5}": 4, "grid{2}": 2, "grid{1,2}": 1, "mixed{1}": 0}.items():
        assert_array_equal(load(f"a.mat:{name}"), stack[frame])
    with pytest.raises(ValueError, match=r"not all arrays of one shape.*mixed\{1\}"):
        load("a.mat:mixed")


@every_version
def test_struct_arrays(save, stack):
    shots = np.empty((1, 5), [("img", object), ("exposure", object)])
    for k, frame in enumerate(stack):
        shots[0, k] = frame, np.array([[k / 2]])
    save("a.mat", {"s": shots})
    for name in "", "s.img", "img":
        assert_array_equal(load(f"a.mat:{name}"), stack, strict=True)
    assert_array_equal(load("a.mat:s(2).img"), stack[1])
    assert_array_equal(load("a.mat:exposure").ravel(), np.arange(5) / 2)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def with_object(kind, array):
    """A file as MATLAB writes it: the object is a stub, and its content a nameless variable at the end."""
    scipy.io.savemat("a.mat", {"y": array})
    flags = [element(6, struct.pack("<II", number, 0)) for number in (17, 9)]
    payload = element(
        14, flags[1] + element(5, struct.pack("<ii", 1, 8)) + element(1, b"") + element(2, bytes(8))
    )
    stub = element(14, flags[0] + b"".join(element(1, text) for text in (b"t", b"MCOS", kind)) + payload)
    content = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(content[:128] + stub + content[128:] + payload)
    return "a.mat"


def test_objects_do_not_hide_the_arrays_beside_them(stack):
    assert_array_equal(load(with_object(b"string", stack)), stack)
    assert_array_equal(load(with_object(b"table", stack) + ":y"), stack)
    with pytest.raises(ValueError, match="it is a MATLAB table"):
        load("a.mat:t")
    with pytest.raises(ValueError, match=r"several arrays: t \(it is a MATLAB gpuArray"):
        load(with_object(b"gpuArray", stack))


@pytest.mark.parametrize("name", ["y", "s.small"])
def test_picking_one_array_does_not_unpack_the_others(name):
    scipy.io.savemat(
        "a.mat", {"s": {"large": np.zeros(2**21), "small": [1, 2]}, "y": [1, 2]}, do_compression=True
    )
    tracemalloc.start()
    values, peak = load(f"a.mat:{name}"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.tolist() == [[1, 2]]
    assert peak < 2**22


def test_version_4_under_any_name(stack):
    scipy.io.savemat("a.dat", {"note": "text", "C": stack[0] * 1j}, format="4")
    assert_array_equal(load("a.dat"), stack[0] * 1j)


@given(
    hnp.arrays(
        st.sampled_from(["f8", "f4", "c16", "c8", "i1", "u2", "i8", "?"]),
        hnp.array_shapes(min_dims=2, max_dims=4),
    ),
    st.booleans(),
)
def test_round_trip(array, compressed):
    scipy.io.savemat("a.mat", {"a": array, "s": {"inner": {"b": array}}}, do_compression=compressed)
    assert_array_equal(load("a.mat:a"), array, strict=True)
    assert_array_equal(load("a.mat:s.inner.b"), array, strict=True)


def test_a_flipped_bit_in_compressed_values_is_noticed(stack):
    scipy.io.savemat("a.mat", {"a": stack}, do_compression=True)
    content = Path("a.mat").read_bytes()
    for place in range(200, len(content), 23):
        Path("a.mat").write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            load("a.mat")
