"""The losses as PyTorch functions. Needs the `torch` extra; nothing is compiled against PyTorch."""

from typing import Any

import numpy as np

from . import losses
from ._base.validation import as_array, finite_array
from ._model.measurements import Measurements
from ._model.objective import Objective

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("phaseless.torch needs PyTorch: pip install torch", name="torch") from error

__all__ = ["loss", "matrix_loss"]


def loss(objective: Objective, z: torch.Tensor) -> torch.Tensor:
    """The objective's value at z, as a scalar that can be differentiated twice by z, in reverse mode.

    The work is done on the CPU, in the objective's precision. Results take the device and precision of z.

    Args:
        objective: It holds A and y, which get no gradient.
        z: A real or complex tensor.

    Returns:
        A scalar tensor.

    Example:
        >>> import torch
        >>> import phaseless.torch
        >>> z = torch.tensor([3.0], requires_grad=True)
        >>> phaseless.torch.loss(phaseless.Objective(np.eye(1), [1.0]), z).backward()
        >>> z.grad
        tensor([2.])
    """
    if not isinstance(objective, Objective):
        raise TypeError(f"objective is of type {type(objective).__name__}; it must be a phaseless.Objective")
    _check_signal(z)
    return _ValueAndGradient.apply(objective, z)[0]


def matrix_loss(
    A: torch.Tensor, y: torch.Tensor, z: torch.Tensor, loss: str | losses.Loss = "saf"
) -> torch.Tensor:
    """The value of `Objective(A, y, loss)` at z, as a scalar that can be differentiated by A, y and z.

    The work is PyTorch's, in the higher precision of A and z.

    Args:
        A: A matrix.
        y: Amplitudes; NaN is missing.
        z: A signal, or one in each column.
        loss: A name, or an object from `phaseless.losses`.

    Returns:
        A scalar tensor.

    Example:
        >>> import torch
        >>> import phaseless.torch
        >>> A = torch.ones(1, 1, requires_grad=True)
        >>> phaseless.torch.matrix_loss(A, torch.tensor([1.0]), torch.tensor([3.0])).backward()
        >>> A.grad
        tensor([[6.]])
    """
    chosen = losses._resolve(loss)
    for name, value in ("A", A), ("y", y):
        if not isinstance(value, torch.Tensor):
            raise TypeError(
                f"{name} is of type {type(value).__name__}; it must be a torch.Tensor. For a gradient by z "
                "alone, phaseless.torch.loss(Objective(A, y), z) takes any array or operator"
            )
    _check_signal(z)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A has shape {tuple(A.shape)}; it must be a matrix with a row for each measurement")
    _CheckData.apply(y.detach(), *A.shape)
    if z.shape != (wanted := (A.shape[1], *y.shape[1:])):
        raise ValueError(f"z has shape {tuple(z.shape)}; it must have the shape of x, {wanted}")
    dtype = torch.promote_types(A.dtype, z.dtype)
    A, z = A.to(dtype if A.is_complex() else dtype.to_real()), z.to(dtype)
    u = A @ z if A.dtype == dtype else torch.complex(A @ z.real, A @ z.imag)
    _CheckMatrix.apply(A.detach(), u.detach())
    good = ~y.isnan()
    terms = _terms(chosen, u, torch.where(good, y.to(dtype.to_real()), 0).clamp(min=0), good)
    return (torch.where(good, terms, 0).sum(dim=0) / good.sum(dim=0).clamp(min=1)).sum()


def _check_signal(z: Any) -> None:
    if not isinstance(z, torch.Tensor):
        raise TypeError(f"z is of type {type(z).__name__}; it must be a torch.Tensor")
    if z.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise TypeError(f"z has dtype {z.dtype}; it must be float32, float64, complex64 or complex128")


def _terms(loss: losses.Loss, u: torch.Tensor, y: torch.Tensor, good: torch.Tensor) -> torch.Tensor:
    """The kernels have no slopes by y, and a gradient by A leaves them nothing to fuse."""
    light = (u * u.conj()).real
    if isinstance(loss, losses.Custom):
        return _CustomTerms.apply(loss, light, y, good)[0]
    if isinstance(loss, losses.Intensity):
        return (light - y**2) ** 2 / 4
    if isinstance(loss, losses.Poisson):
        excess, measured, predicted = light - y**2, y**2 + loss.offset, light + loss.offset
        # The logarithm of their ratio, from the side on which it loses no digits.
        log = torch.where(excess > 0, -1, 1) * torch.log1p(
            torch.where(excess > 0, excess / measured, -excess / predicted)
        )
        return (excess + measured * log) / 4
    # Autograd multiplies the branch that is not taken by 0, so that one too must have finite slopes.
    size = torch.where(u != 0, u, 1).abs() * (u != 0)
    if isinstance(loss, losses.SmoothedAmplitude | losses.Robust):
        inside = size < loss.beta * y
        knee = torch.where(inside, loss.beta * y, 1)
        size = torch.where(inside, (light / knee + knee) / 2, size)
    square = (size - y) ** 2
    if isinstance(loss, losses.Robust):
        return loss.scale**2 * torch.log1p(square / loss.scale**2) / 2
    return square / 2


def _like(z: torch.Tensor, array: Any) -> torch.Tensor:
    return torch.from_numpy(array if z.is_complex() else array.real).to(z)


class _OutsideTorch(torch.autograd.Function):  # type: ignore[misc]
    """What `torch.func` needs of a function that works on NumPy arrays."""

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        def member(index: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [value if axis is None else value.select(axis, index) for value, axis in pairs]

        results = [cls.apply(*member(index)) for index in range(info.batch_size)]
        if isinstance(results[0], tuple):
            return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(results[0])
        return torch.stack(results), 0

    @staticmethod
    def jvp(*_: Any) -> None:
        # PyTorch would take a second forward derivative of such a function to be 0, without a word.
        raise NotImplementedError(
            "this loss has no forward-mode derivatives; use torch.func.jacrev in place of "
            "jacfwd, and jacrev(jacrev(f)) in place of hessian(f)"
        )


class _Check(_OutsideTorch):
    """Inside `torch.func`, only such a function may look at a tensor's values."""

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is nothing to save."""


class _CheckData(_Check):
    @staticmethod
    def forward(y: torch.Tensor, m: int, n: int) -> torch.Tensor:
        data = Measurements(y, None, False, (m,), (n,))
        if not data.good_count:
            raise ValueError("y has no good measurement: every value is NaN")
        data.warn_of_clipping()
        return torch.empty(0)


class _CheckMatrix(_Check):
    @staticmethod
    def forward(A: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        if not u.isfinite().all():
            finite_array("A", A)
        return torch.empty(0)


class _CustomTerms(_OutsideTorch):
    """The terms, and their slopes by the intensity and by y."""

    @staticmethod
    def forward(
        loss: losses.Custom, light: torch.Tensor, y: torch.Tensor, good: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        where = as_array(good)
        intensity, measured = (as_array(each)[where].astype(float) for each in (light, y))
        results = np.zeros((3, *where.shape))
        results[:2, where] = loss._terms(intensity, measured**2)
        results[2, where] = loss._slopes_by_amplitude(intensity, measured)
        return tuple(_like(light, each) for each in results)

    @staticmethod
    def setup_context(context: Any, _inputs: Any, outputs: tuple[Any, ...]) -> None:
        context.set_materialize_grads(False)
        context.save_for_backward(*outputs[1:])

    @staticmethod
    def backward(context: Any, by_terms: Any, *by_slopes: Any) -> "tuple[torch.Tensor | None, ...]":
        if any(each is not None for each in by_slopes):
            raise NotImplementedError("matrix_loss has only first derivatives of a Custom loss")
        return None, *(None if by_terms is None else by_terms * each for each in context.saved_tensors), None


class _ValueAndGradient(_OutsideTorch):
    """With the gradient as a second output, autograd comes back here for second derivatives."""

    @staticmethod
    def forward(objective: Objective, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        value, gradient = objective(z)
        return z.real.new_tensor(value), _like(z, gradient)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        context.objective, z = inputs
        context.set_materialize_grads(False)
        context.save_for_backward(z, outputs[1])

    @staticmethod
    def backward(context: Any, by_value: Any, by_gradient: Any) -> "tuple[None, torch.Tensor | None]":
        z, gradient = context.saved_tensors
        terms = [] if by_value is None else [by_value * gradient]
        if by_gradient is not None:
            terms.append(_HessianProduct.apply(context.objective, _NoThirdDerivative.apply(z), by_gradient))
        return None, sum(terms) if terms else None


class _HessianProduct(_OutsideTorch):
    """Linear and symmetric in v, so it is its own derivative by v, which is how `hvp` gets its product."""

    @staticmethod
    def forward(objective: Objective, z: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        return _like(z, objective.hessp(z, v))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], _output: Any) -> None:
        context.objective, z, _ = inputs
        context.save_for_backward(z)

    @staticmethod
    def backward(context: Any, by_product: Any) -> tuple[None, torch.Tensor, torch.Tensor]:
        (z,) = context.saved_tensors
        return None, torch.zeros_like(z), _HessianProduct.apply(context.objective, z, by_product)


class _NoThirdDerivative(_OutsideTorch):
    """The identity. Autograd only comes back through it if a Hessian product is differentiated by z."""

    @staticmethod
    def forward(z: torch.Tensor) -> torch.Tensor:
        return z.clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is nothing to save."""

    @staticmethod
    def backward(*_: Any) -> None:
        raise NotImplementedError("phaseless.torch.loss has first and second derivatives only")
