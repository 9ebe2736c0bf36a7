"""Measurements spread over MPI ranks."""

from typing import Any

from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.ranks import MpiRanks
from .._base.validation import numeric_array
from ._foreign import as_operator


class Distributed:
    """This rank's rows or frames of A, on an mpi4py communicator.

    Every rank calls `solve` with its own part of y and otherwise the same arguments, and gets the same
    result. `local_A` is anything else that `solve` takes as A.
    """

    def __init__(self, local_A: Any, comm: Any) -> None:
        if not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm is of type {type(comm).__name__}; it must be an mpi4py communicator")
        # local_A is checked where it is used, so that the other ranks hear of a fault.
        self._local, self._comm = local_A, comm

    @property
    def input_shape(self) -> tuple[int, ...]:
        return as_operator(self._local).input_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        """Of this rank's part."""
        return as_operator(self._local).output_shape

    def forward(self, x: ArrayLike) -> Array:
        """This rank's part of A x."""
        operator = as_operator(self._local)
        return operator.forward(numeric_array("x", x).reshape(-1)).reshape(operator.output_shape)

    def adjoint(self, u: ArrayLike) -> Array:
        """A^H u, summed over the ranks: all of them must call it, each with its part of u."""
        ranks = MpiRanks(self._comm)
        with ranks.together():
            operator = as_operator(self._local)
            own = operator.adjoint(numeric_array("u", u).reshape(-1))
            return ranks.sum(own).reshape(operator.input_shape)
