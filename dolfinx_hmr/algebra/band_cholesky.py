"""Cholesky solves with a block banded matrix: whole, from both ends, or segment by segment.

``band(nodes)`` gives LAPACK's lower band for a run of nodes, and ``width`` consecutive nodes
separate those before them from those after. Each function returns a solver for right-hand sides of
shape (nodes, m), or None if it finds that the matrix is not positive definite.
"""

from __future__ import annotations

from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from ..support import parallel
from ..support.errors import NotCoerciveError
from ..support.types import Array, LinearMap


class _Segment:
    """The factor of a run of nodes whose last ``size`` unknowns it shares with another run.

    Attributes:
        corner: The factor's last diagonal block. Times its transpose, it is what the elimination
            leaves of the shared unknowns' matrix.
    """

    def __init__(self, band: Array, size: int) -> None:
        self.factor, self.failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        self.corner = _triangle(self.factor[:, -size:])

    def forward(self, rhs: Array) -> tuple[Array, Array]:
        """Return the forward substitution, and what it leaves of the shared right-hand side."""
        y = lapack.dtbtrs(self.factor, rhs.reshape(-1, 1), "L")[0]
        return y, self.corner @ y[-len(self.corner) :, 0]

    def backward(self, y: Array, shared: Array | None = None) -> Array:
        """Return the solution, given that of the shared unknowns if another run decides them."""
        if shared is not None:
            y[-len(self.corner) :, 0] = shared @ self.corner
        return lapack.dtbtrs(self.factor, y, "L", "T")[0]


def _triangle(band: Array) -> Array:
    """Return the lower triangular matrix that a lower band stands for."""
    rows, columns = np.tril_indices(band.shape[1])
    matrix = np.zeros((band.shape[1],) * 2)
    matrix[rows, columns] = band[rows - columns, columns]
    return matrix


def whole(band: LinearMap, nodes: Array) -> LinearMap | None:
    """Factorise once."""
    factor, failed = lapack.dpbtrf(band(nodes), lower=1, overwrite_ab=1)
    if failed:
        return None
    return lambda rhs: lapack.dpbtrs(factor, rhs.ravel(), lower=1)[0].reshape(rhs.shape)


def from_both_ends(band: LinearMap, nodes: Array, width: int, comm: MPI.Comm) -> LinearMap | None:
    """Let two ranks eliminate from the ends and meet in the middle, at no extra cost."""
    middle = np.arange(len(nodes) // 2, len(nodes) // 2 + width)
    own = _triangle(band(nodes[middle]))  # it is in both halves, and is taken out of their sum once
    schur, shared = np.zeros(own.shape), np.arange(len(own))
    half = None
    if comm.rank < 2:
        order = np.arange(middle[-1] + 1)
        if comm.rank == 1:
            order = np.arange(len(nodes) - 1, middle[0] - 1, -1)
            shared = shared.reshape(width, -1)[::-1].ravel()
        half = _Segment(band(nodes[order]), len(own))
        schur = half.corner[shared] @ half.corner[shared].T
    if parallel.reduce(comm, half is not None and bool(half.failed)):
        return None
    meeting, failed = lapack.dpotrf(parallel.reduce(comm, schur) - own, lower=1)

    def solve(rhs: Array) -> Array:
        result = np.zeros(rhs.shape)
        left: Array = np.zeros(len(own))
        if half is not None:
            y, left = half.forward(rhs[order])
        load = parallel.reduce(comm, left[shared]) - rhs[middle].ravel()
        x = lapack.dpotrs(meeting, load, lower=1)[0]
        if half is not None:
            result[order] = half.backward(y, x[shared]).reshape(len(order), -1)
            result[middle] /= 2
        return parallel.reduce(comm, result)

    return None if failed else solve


def in_segments(band: LinearMap, nodes: Array, width: int, count: int) -> LinearMap:
    """Hold the factor of one of ``count`` segments at a time, and compute it again going back."""
    starts = np.arange(count + 1) * (len(nodes) - width) // count
    runs = [slice(start, stop + width) for start, stop in pairwise(starts)]

    def solve(rhs: Array) -> Array:
        size, result = width * rhs.shape[1], np.empty(rhs.shape)
        rows, columns = np.tril_indices(size)

        def eliminate(
            run: slice, carried: tuple[Array, Array] | None
        ) -> tuple[_Segment, Array, Array]:
            matrix, local = band(nodes[run]), rhs[run].flatten()
            if carried is not None:
                schur, local[:size] = carried
                matrix[rows - columns, columns] = schur[rows, columns]
            segment = _Segment(matrix, size)
            if segment.failed:
                raise NotCoerciveError("the reduced system is not positive definite")
            return segment, *segment.forward(local)

        carried: list[tuple[Array, Array] | None] = [None]
        for run in runs[:-1]:
            segment, _, left = eliminate(run, carried[-1])
            carried.append((segment.corner @ segment.corner.T, left))
        shared = None
        for run, start in zip(runs[::-1], carried[::-1], strict=True):
            segment, y, _ = eliminate(run, start)
            result[run] = segment.backward(y, shared).reshape(-1, rhs.shape[1])
            shared = result[run].ravel()[:size]
        return result

    return solve
