"""What a light modulator adds to the matrix that it was given: light that it leaves alone, and phases that
are not quite the ones asked for."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, phase, real_view
from .._base.machine import require_memory
from .._maps import LinearMap
from .parameters import Information, Parameter, Pass
from .problem import Problem

HARMONICS = (-2, -1, 2, 3)


def harmonics_of(matrix: Array) -> Array:
    """|A| exp(i h angle(A)) for each h."""
    require_memory((len(HARMONICS) + 3) * matrix.nbytes, "fitting the response")
    turn = phase(matrix)
    return np.array([abs(matrix) * (turn if h > 0 else turn.conj()) ** abs(h) for h in HARMONICS])


def with_reference(linear_map: LinearMap) -> tuple[LinearMap, float]:
    """The reference is one more unknown, behind a constant column, so every method and check takes it in.
    Also returns that constant, which is as large as the other entries."""
    matrix = linear_map.matrix
    if matrix is None:
        raise ValueError(
            'fit names "reference", which needs A as a matrix; with an operator, make it one more unknown'
        )
    size = linear_map.entry_size(None, exact=True) or 1.0
    column = np.full(
        (linear_map.m, 1), size if matrix.dtype.kind in "fc" else max(round(size), 1), matrix.dtype
    )
    dense = isinstance(matrix, np.ndarray)
    require_memory((matrix if dense else matrix.data).nbytes, "fitting a reference")
    wider = (np if dense else sys.modules["scipy.sparse"]).hstack([matrix, column])
    return linear_map.with_matrix(wider), float(column[0, 0].real)


@dataclass(frozen=True, eq=False)
class Response(Parameter):
    """A + sum of c[h] |A| exp(i h angle(A)), with c shared by all signals."""

    nominal: LinearMap
    harmonics: Array
    name, needs_tallies = "response", False

    @classmethod
    def of(cls, linear_map: LinearMap, referenced: bool) -> "Response":
        if not (isinstance(linear_map.matrix, np.ndarray) and linear_map.complex_entries):
            raise ValueError(
                'fit names "response", which needs A as a dense, complex matrix of phase patterns'
            )
        harmonics = harmonics_of(linear_map.matrix)
        harmonics[..., linear_map.n - referenced :] = 0
        return cls(linear_map, harmonics)

    def read(self, problem: Problem) -> Array:
        return real_view(self.reported(problem))[None]

    def write(self, problem: Problem, values: Array) -> Problem:
        shares = np.ascontiguousarray(values[0]).view(complex)
        matrix = self.nominal.matrix + np.tensordot(shares.astype(self.harmonics.dtype), self.harmonics, 1)
        problem = replace(problem, geometry=problem.geometry.renewed(self.nominal.with_matrix(matrix)))
        return problem.with_model(instrument=problem.model.instrument | {self.name: shares})

    def gradient(self, problem: Problem, found: Pass) -> Array:
        conjugates, total = found.z.conj() * problem.geometry.scale, np.zeros(len(HARMONICS), complex)
        for block, psi in problem.responses(found.z):
            total += np.tensordot(self.harmonics[:, block.rows], (psi.T @ conjugates).conj(), 2).conj()
        return real_view(problem.map.ranks.sum(total))[None]

    def curvature(self, problem: Problem, information: Information) -> Array:
        return np.full((1, 2 * len(HARMONICS)), information.of_signals * problem.good.sum())

    def reported(self, problem: Problem) -> Array:
        return problem.model.instrument.get(self.name, np.zeros(len(HARMONICS), complex))

    def recalled(self, problem: Problem, reported: Array) -> Problem:
        return self.write(problem, real_view(reported)[None])

    def words(self, reported: Array, counts: bool) -> str:
        return f"a response whose other harmonics come to {np.linalg.norm(reported):.1%}"
