"""The proper orthogonal decomposition (POD), by SLEPc's singular value decomposition."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from slepc4py import SLEPc

from ..algebra.petsc import own
from ..spaces.subspace import Subspace
from ..support.errors import ConvergenceError
from ..support.types import Array

_NOISE = 1e-11
"""Singular values below this share of the largest come from the round-off in the snapshots."""


@dataclass(frozen=True, eq=False)
class POD:
    """The principal directions in L2 of a growing set of functions on a factor.

    With the mass matrix ``R.T @ R`` they come from the SVD of ``R @ snapshots``. The correlation
    matrix would square the condition number, and lose all modes below 1e-8.

    Attributes:
        vectors: The left singular vectors, shape (free nodes, rank).
        sizes: The singular values, in descending order.
        count: The number of snapshots.
    """

    space: Subspace
    vectors: Array
    sizes: Array
    count: int

    @classmethod
    def empty(cls, space: Subspace) -> POD:
        """Return the POD of no snapshots."""
        return cls(space, np.zeros((space.size, 0)), np.zeros(0), 0)

    def extended(self, snapshots: Array) -> POD:
        """Return the POD with more snapshots, shape (nodes, count).

        The earlier ones enter as their scaled singular vectors, which have the same correlation.
        """
        weighted = np.hstack([self.vectors * self.sizes, self.space.weighted(snapshots)])
        vectors, sizes = _svd(weighted)
        return replace(self, vectors=vectors, sizes=sizes, count=self.count + snapshots.shape[1])

    @property
    def rank(self) -> int:
        """The number of modes above round-off."""
        return int(np.count_nonzero(self.sizes > _NOISE * self.sizes.max(initial=0)))

    def modes(self, count: int | None = None) -> Array:
        """Return up to ``count`` leading modes, orthonormal in L2, shape (nodes, modes)."""
        return self.space.unweighted(self.vectors[:, : self.rank][:, :count])

    @property
    def eigenvalues(self) -> Array:
        """For each mode, the mean square of the snapshots' coefficients."""
        return self.sizes[: self.rank] ** 2 / max(self.count, 1)

    @cached_property
    def errors(self) -> Array:
        """Entry m is the relative root mean square error of the snapshots in m modes."""
        shares = (self.sizes / self.sizes.max(initial=np.finfo(float).tiny)) ** 2
        tails = np.append(np.cumsum(shares[::-1])[::-1], 0.0)
        return np.sqrt(tails[: self.rank + 1] / (tails[0] or 1.0))

    def modes_for(self, tolerance: float) -> int:
        """Return the least number of modes whose entry in :attr:`errors` is within a tolerance."""
        return min(int(np.count_nonzero(self.errors > tolerance)), self.rank)


def _svd(matrix: Array) -> tuple[Array, Array]:
    """Return the left singular vectors and the singular values, but for negligible ones."""
    scale = np.abs(matrix).max(initial=0)
    if scale == 0:
        return matrix[:, :0], np.zeros(0)
    matrix = matrix / scale
    # SLEPc finds all vectors on both sides, so it gets the square factor of a QR decomposition.
    if matrix.shape[1] > len(matrix):
        frame, matrix = np.eye(len(matrix)), np.asarray(np.linalg.qr(matrix.T, mode="r")).T
    else:
        frame, matrix = scipy.linalg.qr(matrix, mode="economic", check_finite=False)
    with ExitStack() as stack:
        entries = np.asfortranarray(matrix)
        dense = PETSc.Mat().createDense(matrix.shape, array=entries, comm=PETSc.COMM_SELF)
        operator, left = own(stack, dense), own(stack, dense.createVecLeft())
        solver = own(stack, SLEPc.SVD().create(PETSc.COMM_SELF))
        solver.setOperators(operator)
        solver.setType(SLEPc.SVD.Type.LAPACK)
        solver.solve()
        if solver.getConverged() < len(matrix):
            raise ConvergenceError("SLEPc's SVD of the snapshots did not converge")
        sizes = np.array([solver.getValue(i) for i in range(len(matrix))])
        sizes = sizes[sizes > _NOISE / 10 * sizes[0]]
        vectors: Array = np.empty((len(matrix), len(sizes)), order="F")
        for i in range(len(sizes)):
            solver.getSingularTriplet(i, left)
            vectors[:, i] = left.array_r
    vectors = frame @ vectors
    # The sign is free. Ramped weights fix it for odd modes too, where the plain sum vanishes.
    moments = np.linspace(1, 2, len(vectors)) ** 2 @ vectors
    return vectors * np.where(moments < 0, -1, 1), scale * sizes
