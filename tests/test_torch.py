import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import phaseless

torch = pytest.importorskip("torch")
from phaseless.torch import loss  # noqa: E402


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


def test_tensors_that_need_a_gradient_or_are_conjugate_views_are_input_like_any_other():
    A, x, y = phaseless.gaussian_problem(n=4, field="complex", seed=0)
    A_view, x_view = (torch.tensor(each.conj(), requires_grad=True).conj() for each in (A, x))
    y_leaf = torch.tensor(y, requires_grad=True)
    result = phaseless.solve(A_view, y_leaf, init=x_view, mask=torch.ones(len(y), dtype=bool))
    assert phaseless.relative_error(result.x, x_view) < 1e-9
    assert phaseless.Objective(A_view, y_leaf)(x_view)[0] < 1e-20
