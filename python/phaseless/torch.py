"""An `Objective` as a PyTorch function. Needs the `torch` extra; nothing is compiled against PyTorch."""

from typing import Any

from ._model.objective import Objective

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("phaseless.torch needs PyTorch: pip install torch", name="torch") from error

__all__ = ["loss"]


def loss(objective: Objective, z: torch.Tensor) -> torch.Tensor:
    """The objective's value at z, as a scalar that can be differentiated twice by z.

    The work is done on the CPU, in the objective's precision. Results take the device and precision of z.
    """
    if not isinstance(objective, Objective):
        raise TypeError(f"objective is of type {type(objective).__name__}; it must be a phaseless.Objective")
    if not isinstance(z, torch.Tensor):
        raise TypeError(f"z is of type {type(z).__name__}; it must be a torch.Tensor")
    if z.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise TypeError(f"z has dtype {z.dtype}; it must be float32, float64, complex64 or complex128")
    return _ValueAndGradient.apply(objective, z)[0]


def _like(z: torch.Tensor, array: Any) -> torch.Tensor:
    return torch.from_numpy(array if z.is_complex() else array.real).to(z)


class _ValueAndGradient(torch.autograd.Function):  # type: ignore[misc]
    """With the gradient as a second output, autograd comes back here for second derivatives."""

    @staticmethod
    def forward(context: Any, objective: Objective, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        value, array = objective(z.numpy(force=True))
        gradient = _like(z, array)
        context.objective = objective
        context.set_materialize_grads(False)
        context.save_for_backward(z, gradient)
        return z.real.new_tensor(value), gradient

    @staticmethod
    def backward(context: Any, by_value: Any, by_gradient: Any) -> tuple[None, torch.Tensor | None]:
        z, gradient = context.saved_tensors
        terms = [] if by_value is None else [by_value * gradient]
        if by_gradient is not None:
            terms.append(_HessianProduct.apply(context.objective, z, by_gradient))
        return None, sum(terms) if terms else None


class _HessianProduct(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(_context: Any, objective: Objective, z: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        return _like(z, objective.hessp(z.numpy(force=True), v.numpy(force=True)))

    @staticmethod
    def backward(_context: Any, _by_product: Any) -> None:
        raise NotImplementedError("phaseless.torch.loss has first and second derivatives only")
