import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import phaseless
from phaseless import losses
from phaseless._base.arrays import gaussian

torch = pytest.importorskip("torch")
from phaseless.torch import loss, matrix_loss  # noqa: E402


def point(shape, dtype):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0), requires_grad=True)


@pytest.mark.parametrize(
    ("field", "dtype"), [("real", torch.float64), ("complex", torch.complex128), ("complex", torch.float64)]
)
@pytest.mark.parametrize("signals", [(), (3,)], ids=str)
def test_first_and_second_derivatives(field, dtype, signals):
    A, _, y = phaseless.gaussian_problem(n=4, field=field, seed=0)
    objective = phaseless.Objective(A, np.multiply.outer(y, np.ones(signals)))
    z = point((4, *signals), dtype)
    assert loss(objective, z).item() == objective(z.numpy(force=True))[0]
    assert torch.autograd.gradcheck(lambda z: 3 * loss(objective, z.conj()), z)
    assert torch.autograd.gradgradcheck(lambda z: loss(objective, z) ** 2, z)


def test_results_take_the_precision_of_z_and_a_third_derivative_is_refused():
    A, _, y = phaseless.gaussian_problem(n=4, field="real", seed=0)
    z = point(4, torch.float32)
    value = loss(phaseless.Objective(A, y), z)
    (gradient,) = torch.autograd.grad(value, z, create_graph=True)
    (product,) = torch.autograd.grad(gradient.sum(), z, create_graph=True)
    assert value.dtype == gradient.dtype == product.dtype == torch.float32
    with pytest.raises(NotImplementedError, match="first and second"):
        product.sum().backward()


def test_bad_arguments_are_named():
    objective = phaseless.Objective(np.ones((8, 2)), np.ones(8))
    with pytest.raises(TypeError, match="objective is of type"):
        loss(np.ones((8, 2)), torch.ones(2))
    with pytest.raises(TypeError, match="z is of type ndarray"):
        loss(objective, np.ones(2))
    with pytest.raises(TypeError, match=r"z has dtype torch\.int64"):
        loss(objective, torch.arange(2))


@pytest.fixture
def real_case():
    A, _, y = phaseless.gaussian_problem(n=4, field="real", seed=0)
    objective = phaseless.Objective(A, y)
    return objective, functools.partial(loss, objective), *point((2, 4), torch.float64).detach()


def test_hessian_products_agree_with_the_objective(real_case):
    objective, f, z, v = real_case
    product = objective.hessp(z, v)
    assert_allclose(torch.autograd.functional.hvp(f, z, v)[1], product)
    assert_allclose(torch.autograd.functional.vhp(f, z, v)[1], product)
    assert_allclose(torch.autograd.functional.hessian(f, z) @ v, product)


@pytest.mark.slow  # torch.func imports PyTorch's compiler
def test_func_transforms_agree_with_the_objective(real_case):
    objective, f, z, v = real_case
    assert_allclose(torch.func.grad(f)(z), objective(z)[1])
    assert_allclose(torch.func.vmap(torch.func.grad(f))(torch.stack([z, v]))[1], objective(v)[1])
    assert_allclose(torch.func.jacrev(torch.func.jacrev(f))(z) @ v, objective.hessp(z, v))
    with pytest.raises(NotImplementedError, match="first and second"):
        torch.func.jacrev(torch.func.jacrev(torch.func.jacrev(f)))(z)
    with pytest.raises(NotImplementedError, match="in place of jacfwd"):
        torch.func.hessian(f)(z)


@pytest.mark.filterwarnings("ignore:.* requires a gradient")
def test_tensors_that_need_a_gradient_or_are_conjugate_views_are_input_like_any_other():
    A, x, y = phaseless.gaussian_problem(n=4, field="complex", seed=0)
    A_view, x_view = (torch.tensor(each.conj(), requires_grad=True).conj() for each in (A, x))
    y_leaf = torch.tensor(y, requires_grad=True)
    result = phaseless.solve(A_view, y_leaf, init=x_view, mask=torch.ones(len(y), dtype=bool))
    assert phaseless.relative_error(result.x, x_view) < 1e-9
    assert phaseless.Objective(A_view, y_leaf)(x_view)[0] < 1e-20


def test_a_tensor_that_will_get_no_gradient_draws_a_warning():
    A, x, y = map(torch.tensor, phaseless.gaussian_problem(n=4, field="real", seed=0))
    objective = phaseless.Objective(A, y)
    for name, value, use in [
        ("A", A, lambda A: phaseless.Objective(A, y)),
        ("y", y, objective.with_data),
        ("weights", y, lambda weights: phaseless.Objective(A, y, weights=weights)),
        ("z", x, objective),
        ("init", x, lambda x: phaseless.solve(A, y, init=x)),
        ("masks", A, phaseless.operators.CodedDiffraction),
    ]:
        leaf = value.clone().requires_grad_()
        with pytest.warns(UserWarning, match=f"^{name} requires a gradient") as caught:
            use(leaf)
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"), torch.no_grad():
            use(leaf)
    with warnings.catch_warnings(action="error"):
        loss(objective, x.requires_grad_()).backward()
        matrix_loss(A.requires_grad_(), y.requires_grad_(), x).backward()
        phaseless.relative_error(x, x)


def huber(intensity, measured):
    root = np.hypot(1, intensity - measured)
    return root - 1, (intensity - measured) / root


LOSSES = [*losses._BY_NAME, losses.SmoothedAmplitude(0.9), losses.Robust(0.3), losses.Custom(huber)]


@pytest.mark.parametrize("chosen", LOSSES, ids=str)
@pytest.mark.parametrize(
    ("entries", "signal", "signals"),
    [("f8", "f8", ()), ("c16", "c16", (2,)), ("f8", "c16", ()), ("c16", "f8", ())],
)
@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_matrix_loss_is_the_objective_with_gradients_to_all(chosen, entries, signal, signals, order):
    rng = np.random.default_rng(0)
    A, z, y = (
        gaussian(rng, (7, 3), entries),
        gaussian(rng, (3, *signals), signal),
        3 * rng.random((7, *signals)),
    )
    value, gradient = phaseless.Objective(A, y, chosen, field="real" if signal == "f8" else "complex")(z)
    leaves = [torch.tensor(each, requires_grad=True) for each in (A, y, z)]
    f = functools.partial(matrix_loss, loss=chosen)
    assert f(*leaves).item() == pytest.approx(value, rel=1e-12)
    f(*leaves).backward()
    assert_allclose(leaves[2].grad, gradient, atol=1e-12)
    if order == 1:
        for leaf in leaves[:2]:
            step = 1e-6 * point(leaf.shape, leaf.dtype)
            above, below = (f(*(a + h if a is leaf else a for a in leaves)) for h in (step, -step))
            slope = (leaf.grad.conj() * step).sum().real
            assert slope.item() == pytest.approx((above - below).item() / 2, rel=1e-5, abs=0)
    elif isinstance(chosen, losses.Custom):
        with pytest.raises(NotImplementedError, match="only first derivatives"):
            torch.autograd.gradgradcheck(f, leaves, fast_mode=True)
    else:
        assert torch.autograd.gradgradcheck(f, leaves, fast_mode=True)


@pytest.mark.filterwarnings("ignore:1 of the 32 values")
@pytest.mark.parametrize("chosen", LOSSES, ids=str)
@pytest.mark.parametrize("size", [0, 1, 1e4])
def test_matrix_loss_of_untidy_data(chosen, size):
    A, x, y = phaseless.gaussian_problem(n=4, seed=0)
    A[0], y[:4] = 0, (0, 0, -1, np.nan)
    leaves = [
        torch.tensor(each, requires_grad=True) for each in (A.astype("c8"), y, size * x.astype("c8") / 2)
    ]
    with pytest.warns(UserWarning, match="are NaN"):
        value = matrix_loss(*leaves, chosen)
    assert value.dtype == torch.float32
    assert value.item() == pytest.approx(phaseless.Objective(A, y, chosen)(size * x / 2)[0], rel=1e-4)
    value.backward()
    assert all(each.grad.isfinite().all() for each in leaves)
    assert not leaves[1].grad[2:4].any()


def test_matrix_loss_takes_integer_and_sparse_matrices():
    A, y, z = torch.arange(12).reshape(6, 2) % 3, torch.arange(6), point(2, torch.complex128)
    expected = phaseless.Objective(A, y, field="complex")(z.detach())[0]
    for each in A, A.double().to_sparse():
        assert matrix_loss(each, y, z).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": np.ones((8, 2))}, "A is of type ndarray"),
        ({"A": torch.ones(8)}, "A has shape"),
        ({"A": torch.ones(2, 8)}, "transposed"),
        ({"A": torch.full((8, 2), np.nan)}, r"A\[0, 0\] is nan"),
        ({"y": torch.full((8,), np.inf)}, r"y\[0\] is inf"),
        ({"y": torch.full((8,), 1j)}, "y is complex"),
        ({"z": torch.ones(2, 1)}, "z has shape"),
        ({"loss": "huber"}, "loss is 'huber'"),
    ],
)
def test_bad_arguments_of_matrix_loss_are_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        matrix_loss(**{"A": torch.ones(8, 2), "y": torch.ones(8), "z": torch.ones(2)} | changes)


@pytest.mark.slow  # torch.func imports PyTorch's compiler
@pytest.mark.parametrize("chosen", ["saf", losses.Custom(huber)], ids=str)
def test_func_transforms_of_matrix_loss(chosen):
    A, y, z = point((2, 8, 3), torch.float64), torch.rand(8, generator=torch.Generator()), torch.ones(3)
    (expected,) = torch.autograd.grad(sum(matrix_loss(each, y, z, chosen) for each in A), A)
    found = torch.func.vmap(torch.func.grad(lambda A: matrix_loss(A, y, z, chosen)))(A.detach())
    assert_allclose(found, expected)
