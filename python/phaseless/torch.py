"""An `Objective` as a PyTorch function. Needs the `torch` extra; nothing is compiled against PyTorch."""

from typing import Any

from ._model.objective import Objective

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("phaseless.torch needs PyTorch: pip install torch", name="torch") from error

__all__ = ["loss"]


def loss(objective: Objective, z: torch.Tensor) -> torch.Tensor:
    """The objective's value at z, as a scalar that can be differentiated twice by z, in reverse mode.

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
            "phaseless.torch.loss has no forward-mode derivatives; use torch.func.jacrev in place of "
            "jacfwd, and jacrev(jacrev(f)) in place of hessian(f)"
        )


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
    def backward(context: Any, by_value: Any, by_gradient: Any) -> tuple[None, torch.Tensor | None]:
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
