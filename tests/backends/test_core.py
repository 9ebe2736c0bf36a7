"""The compiled module refuses whatever its kernels could not safely take."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaseless._backends import core, instruction_set
from phaseless._backends.protocol import Kind

pytestmark = pytest.mark.skipif(core is None, reason="the compiled core is missing")

M, N = 9, 20
SIGNATURES = {
    "evaluate": "matrix loss parameters y weights z v scale",
    "sweep": "matrix loss parameters y z v energy measure order block scale goal",
    "forward": "matrix z",
    "adjoint": "matrix u",
    "row_energy": "matrix energy",
    "pointwise": "loss parameters y weights u tangent gain background tallies",
}


def arguments(method):
    vectors = {name: np.ones(M) for name in ("weights", "energy", "u", "tangent", "gain", "background")}
    vectors["tallies"] = np.zeros((3, M))
    vectors |= {"y": np.ones((1, M)), "z": np.ones(N), "v": np.ones(N), "order": np.arange(M)}
    scalars = {"loss": 0, "scale": 0.5, "measure": True, "block": 4, "goal": 0.0}
    everything = {"matrix": np.ones((M, N)), "parameters": np.array([0.5, 0, 0, 0, 9])} | vectors | scalars
    return {name: everything[name] for name in SIGNATURES[method].split()}


def call(method, **changes):
    kernels = core.NativeKernels(instruction_set(), 2, False)
    return getattr(kernels, method)(*(arguments(method) | changes).values())


def spoiled(good):
    unaligned = np.zeros(good.nbytes + 1, np.uint8)[1:].view(good.dtype).reshape(good.shape)
    wrong_types = [good.astype(each) for each in (good.dtype.newbyteorder(), "f2", "i4", "U1", object)]
    return [
        good.repeat(2, axis=-1)[..., ::2],
        good[..., ::-1],
        unaligned,
        *wrong_types,
        good.tolist(),
        "text",
    ]


@pytest.mark.parametrize("method", SIGNATURES)
def test_each_vector_is_checked(method):
    call(method)
    for name, good in arguments(method).items():
        if isinstance(good, np.ndarray) and name != "matrix":
            resized = [good[..., :-1].copy(), good[..., :0], good.repeat(2, axis=-1)]
            for bad in spoiled(good) + ([] if name == "order" else resized):
                with pytest.raises((ValueError, TypeError)):
                    call(method, **{name: bad})


@pytest.mark.parametrize("method", [name for name in SIGNATURES if name != "pointwise"])
def test_the_matrix_is_checked(method):
    shapes = [np.ones(shape) for shape in ((), N, (M, N, 1), (M, 0), (M + 1, N + 1))]
    types = [np.zeros((M, N), each) for each in ("f2", "U2", "M8[s]", "V8", "f4,f4", object)]
    for bad in [*shapes, *types, None]:
        with pytest.raises((ValueError, TypeError)):
            call(method, matrix=bad)


@pytest.mark.parametrize(
    ("method", "name"),
    [("sweep", "z"), ("sweep", "v"), ("sweep", "energy"), ("row_energy", "energy"), ("pointwise", "u")],
)
def test_read_only_outputs_are_refused(method, name):
    frozen = arguments(method)[name]
    frozen.flags.writeable = False
    with pytest.raises(ValueError, match="writeable"):
        call(method, **{name: frozen})


@pytest.mark.parametrize(
    "changes",
    [{"loss": -1}, {"loss": len(Kind)}, {"block": 0}, {"order": np.array([M])}, {"order": np.array([-1])}],
    ids=str,
)
def test_numbers_out_of_range_are_refused(changes):
    with pytest.raises(ValueError, match=r"loss|order"):
        call("sweep", **changes)


def test_a_real_u_is_refused_for_a_complex_matrix():
    with pytest.raises(TypeError, match="u has the wrong dtype"):
        call("adjoint", matrix=np.ones((M, N), complex))


def test_no_rows_give_zeros():
    sums, gradient, _ = call("evaluate", matrix=np.ones((0, N)), y=np.ones(0), weights=None)
    assert not sums.any()
    assert not gradient.any()
    assert call("sweep", order=np.arange(0)) == (0, 0)
    assert call("sweep", block=2**63 - 1)[0] == M


@pytest.mark.parametrize("settings", [("neon9", 1), ("baseline", 0)])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=r"instruction set|threads"):
        core.NativeKernels(*settings, False)


@settings(max_examples=150)
@given(
    st.sampled_from(["f4", ">f4", "f8", "c8", ">c16", "c16", "i1", "u1", "u2", ">i8"]),
    st.tuples(st.integers(1, 9), st.integers(1, 40)),
    st.tuples(st.integers(-200, 200), st.sampled_from([-16, -3, 0, 1, 2, 4, 5, 8, 16, 24])),
    st.sampled_from(["f4", "c16"]),
)
def test_any_strides_are_read_within_bounds(stored, shape, strides, signal):
    """The buffer is no larger than the view needs, so that a sanitizer sees any read beyond it."""
    reach = [(length - 1) * stride for length, stride in zip(shape, strides, strict=True)]
    size = sum(map(abs, reach)) + np.dtype(stored).itemsize
    memory = np.random.default_rng(0).integers(0x3D, 0x40, size, np.uint8)  # modest floats, however read
    A = np.ndarray(shape, stored, memory, -sum(min(each, 0) for each in reach), strides)
    z = np.ones(shape[1], signal)
    np.testing.assert_allclose(call("forward", matrix=A, z=z), A.astype(complex) @ z, rtol=1e-4)
