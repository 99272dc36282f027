"""Orthonormal bases of the span of a few long columns."""

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from ..support import parallel
from ..support.types import Array


def tall_qr(matrix: Array) -> tuple[Array, Array]:
    """Return the economic QR factorisation.

    LAPACK's recursive form works in matrix products, and is several times faster on few columns.
    """
    size = min(matrix.shape)
    if size == 0:
        return matrix[:, :0], matrix[:0]
    reflectors, t, _ = lapack.dgeqrt(size, matrix)
    # Q = I - V T V^T, of which only the first columns are formed.
    r, v = np.triu(reflectors[:size]), reflectors[:, :size]
    v[:size] = np.tril(v[:size], -1) + np.eye(size)
    q = v @ -(np.triu(t) @ v[:size].T)
    q[:size] += np.eye(size)
    return q, r


def gram_schmidt(vectors: Array, drop: float, comm: MPI.Comm = MPI.COMM_SELF) -> Array:
    """Orthonormalise columns one by one, and skip those of which less than ``drop`` is new.

    The ranks of ``comm`` share the rows.
    """
    q, count = np.empty_like(vectors, order="F"), 0
    for vector in vectors.T:
        before = parallel.reduce(comm, vector @ vector)
        for _ in range(2):
            vector = vector - q[:, :count] @ parallel.reduce(comm, vector @ q[:, :count])
        if (after := parallel.reduce(comm, vector @ vector)) > drop**2 * before:
            q[:, count], count = vector / np.sqrt(after), count + 1
    return q[:, :count]
