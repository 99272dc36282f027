"""The reduced system: one m x m block for each entry of a factor's pattern."""

from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from ..support.errors import NotCoerciveError
from ..support.types import Array, Index, LinearMap
from . import band_cholesky
from .pattern import Pattern
from .two_way import slabs

_SEGMENT = 5e7  # bytes
_FEW_SEGMENTS, _LONG = 4, 50  # beyond these, and nodes per mode, the band would dwarf all else
_WORTH_SHARING = 8  # nodes per bandwidth, from which two ranks eliminate
_DEFINITE = 1e-6  # the least ratio of eigenvalues in a block that serves as a mass matrix


def band_size(pattern: Pattern, modes: int, symmetric: bool) -> float:
    """Return the bytes that :func:`factorise` needs."""
    return 8.0 * pattern.size * modes**2 * (pattern.bandwidth + 1) * (1 if symmetric else 3)


def factorise(
    pattern: Pattern,
    free: Index,
    weights: Array | None,
    blocks: Array,
    symmetric: bool,
    comm: MPI.Comm,
) -> LinearMap:
    """Factorise the block matrix on the ``free`` nodes with LAPACK's band solvers.

    The block of entry e of the pattern is ``sum(weights[e, r] * blocks[r])``, or without weights
    ``blocks[e]``; ``blocks`` has shape (count, m, m).
    """
    nodes = np.arange(pattern.size)[free]
    band = partial(_band, pattern, weights, blocks)
    solve = None
    if symmetric:
        lower, width, m = partial(band, lower=True), pattern.bandwidth, blocks.shape[1]
        segments = int(band_size(pattern, m, True) / _SEGMENT)
        if segments > _FEW_SEGMENTS and len(nodes) > _LONG * m:
            solve = band_cholesky.in_segments(lower, nodes, width, segments)
        elif comm.size > 1 and len(nodes) > _WORTH_SHARING * width:
            solve = band_cholesky.from_both_ends(lower, nodes, width, comm)
        else:
            solve = band_cholesky.whole(lower, nodes)
    if solve is not None:
        return solve
    reach = (pattern.bandwidth + 1) * blocks.shape[1] - 1
    lu, pivots, info = lapack.dgbtrf(band(nodes, lower=False), reach, reach, overwrite_ab=1)
    if info:
        raise NotCoerciveError("the reduced system is singular: the problem has no unique solution")
    return lambda rhs: lapack.dgbtrs(lu, reach, reach, rhs.ravel(), pivots)[0].reshape(rhs.shape)


def _band(
    pattern: Pattern, weights: Array | None, blocks: Array, nodes: Array, lower: bool
) -> Array:
    """Return LAPACK's band storage for a run of nodes, in ascending or descending order.

    It holds the lower half, or all of the matrix with room for pivoting.
    """
    width, m = pattern.bandwidth, blocks.shape[1]
    reach = (width + 1) * m - 1
    height, diagonal, first = (reach + 1, 0, 0) if lower else (3 * reach + 1, 2 * reach, -width)
    distances = np.arange(first, width + 1)
    below = np.arange(len(nodes))[:, None] + distances
    rows = nodes[np.clip(below, 0, len(nodes) - 1)]
    present = (below >= 0) & (below < len(nodes)) & pattern.holds(rows, nodes[:, None])
    entries = np.where(present, pattern.index(rows, nodes[:, None]), 0)

    def storage(columns: int) -> tuple[Array, Array]:
        """Return zeros, and a view whose [k, d] is the block at distance d in block column k."""
        band = np.zeros((columns, m * height))
        strides = band.itemsize * np.array([m * height, m, 1, height - 1])
        return band, as_strided(
            band[0, diagonal + first * m :], (columns, len(distances), m, m), strides
        )

    # In the lower half the diagonal blocks go first: their upper triangles alias other blocks.
    def cut(values: Array, d: int) -> Array:
        return np.tril(values) if lower and d == 0 else values

    if weights is None:
        band, view = storage(len(nodes))
        for d in range(len(distances)):
            columns = np.flatnonzero(present[:, d])
            for part in slabs(slice(0, len(columns)), m * m):
                view[columns[part], d] = cut(blocks[entries[columns[part], d]], d)
    else:  # one matrix product writes the band, from an image of each block at each distance
        images, view = storage(len(distances) * len(blocks))
        for d in range(len(distances)):
            view[d * len(blocks) : (d + 1) * len(blocks), d] = cut(blocks, d)
        band = (weights[entries] * present[:, :, None]).reshape(len(nodes), -1) @ images
    return band.reshape(-1, height).T


def decouple(pattern: Pattern, free: Index, entries: Array, blocks: Array) -> LinearMap | None:
    """Factorise ``A1 (x) B1 + A2 (x) B2`` for symmetric factors as m separate systems.

    ``entries`` holds A1 and A2, shape (entries, 2), and ``blocks`` B1 and B2, shape (2, m, m).
    Returns None unless one B, and then the sum, is positive definite.
    """
    limits = np.linalg.eigvalsh(blocks)[:, [0, -1]]
    quality = limits[:, 0] / (np.abs(limits).max(axis=1) + np.finfo(float).tiny)
    mass = int(quality.argmax())
    if quality[mass] < _DEFINITE:
        return None
    shifts, rotation = scipy.linalg.eigh(blocks[1 - mass], blocks[mass])
    try:
        solve = pattern.pencil(entries[:, mass], entries[:, 1 - mass], free).solver(shifts)
    except np.linalg.LinAlgError:
        return None
    return lambda rhs: solve((rhs @ rotation).T.reshape(1, -1)).reshape(-1, len(rhs)).T @ rotation.T
