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
    result.

    Args:
        local_A: Anything else that `solve` takes as A.
        comm: The communicator.

    Example:
        >>> from mpi4py import MPI
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> mine = slice(MPI.COMM_WORLD.rank, None, MPI.COMM_WORLD.size)
        >>> shared = phaseless.operators.Distributed(A[mine], MPI.COMM_WORLD)
        >>> phaseless.solve(shared, y[mine], seed=0).success
        True
    """

    def __init__(self, local_A: Any, comm: Any) -> None:
        if not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm is of type {type(comm).__name__}; it must be an mpi4py communicator")
        # local_A is checked where it is used, so that the other ranks hear of a fault.
        self._local, self._comm = local_A, comm

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of x."""
        return as_operator(self._local).input_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        """Of this rank's part."""
        return as_operator(self._local).output_shape

    def forward(self, x: ArrayLike) -> Array:
        """This rank's part of A x.

        Args:
            x: The whole signal.

        Returns:
            An array of shape `output_shape`.

        Example:
            >>> from mpi4py import MPI
            >>> phaseless.operators.Distributed(np.ones((3, 2)), MPI.COMM_SELF).forward([1.0, 2.0])
            array([3., 3., 3.])
        """
        operator = as_operator(self._local)
        return operator.forward(numeric_array("x", x).reshape(-1)).reshape(operator.output_shape)

    def adjoint(self, u: ArrayLike) -> Array:
        """A^H u, summed over the ranks: all of them must call it, each with its part of u.

        Args:
            u: Of shape `output_shape`.

        Returns:
            An array of shape `input_shape`, the same on every rank.

        Example:
            >>> from mpi4py import MPI
            >>> phaseless.operators.Distributed(np.ones((3, 2)), MPI.COMM_SELF).adjoint([1.0, 2.0, 3.0])
            array([6., 6.])
        """
        ranks = MpiRanks(self._comm)
        with ranks.together():
            operator = as_operator(self._local)
            own = operator.adjoint(numeric_array("u", u).reshape(-1))
            return ranks.sum(own).reshape(operator.input_shape)
