"""The reduced system: one m x m block for each entry of a 1D pattern."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from ..support.errors import NotCoerciveError
from ..support.types import Array
from .pattern import Pattern
from .pencil import Pencil
from .planes import slabs

Solve = Callable[[Array], Array]
"""Maps a right-hand side of shape (nodes, m) to the solution of the same shape."""

_CHUNK = 1 << 21


def band_size(pattern: Pattern, modes: int, symmetric: bool) -> float:
    """Return the bytes that :func:`factorise` needs."""
    return 8.0 * pattern.size * modes**2 * (pattern.bandwidth + 1) * (1 if symmetric else 3)


def factorise(
    pattern: Pattern, free: slice, modes: int, blocks: Callable[[Array], Array], symmetric: bool
) -> Solve:
    """Factorise the block matrix on the ``free`` nodes with LAPACK's band solvers.

    ``blocks(entries)`` returns the blocks of those entries of the pattern, shape (count, m, m).
    """
    reach = (pattern.bandwidth + 1) * modes - 1
    if symmetric:
        band = _fill(pattern, free, modes, blocks, lower=True)
        factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info == 0:
            return lambda rhs: lapack.dpbtrs(factor, rhs.ravel(), lower=1)[0].reshape(rhs.shape)
    band = _fill(pattern, free, modes, blocks, lower=False)
    lu, pivots, info = lapack.dgbtrf(band, reach, reach, overwrite_ab=1)
    if info:
        raise NotCoerciveError("the reduced system is singular: the problem has no unique solution")
    return lambda rhs: lapack.dgbtrs(lu, reach, reach, rhs.ravel(), pivots)[0].reshape(rhs.shape)


def _fill(
    pattern: Pattern, free: slice, m: int, blocks: Callable[[Array], Array], lower: bool
) -> Array:
    """Write the blocks into LAPACK's band storage: the lower half, or all with room for pivots."""
    width, nodes = pattern.bandwidth, free.stop - free.start
    reach = (width + 1) * m - 1
    height, diagonal, first = (reach + 1, 0, 0) if lower else (3 * reach + 1, 2 * reach, -width)
    band = np.zeros(nodes * m * height)
    # view[k, d, a, b] is entry (a, b) of the block in block row k + first + d and block column k.
    view = as_strided(
        band[diagonal + first * m :],
        (nodes, width + 1 - first, m, m),
        band.itemsize * np.array([m * height, m, 1, height - 1]),
    )
    inside = pattern.inside(free)
    distance = pattern.rows[inside] - pattern.columns[inside]
    # In the lower half the diagonal blocks go first: their upper triangles alias other blocks.
    for d in range(first, width + 1):
        entries = inside[distance == d]
        for part in slabs(slice(0, len(entries)), m * m, _CHUNK):
            values = blocks(entries[part])
            columns = pattern.columns[entries[part]] - free.start
            view[columns, d - first] = np.tril(values) if lower and d == 0 else values
    return band.reshape(-1, height).T


def decouple(pattern: Pattern, free: slice, entries: Array, blocks: Array) -> Solve | None:
    """Factorise ``A1 (x) B1 + A2 (x) B2`` for symmetric factors as m separate 1D systems.

    ``entries`` holds A1 and A2, shape (entries, 2), and ``blocks`` B1 and B2, shape (2, m, m).
    Returns None unless one B, and then the sum, is positive definite.
    """
    limits = np.linalg.eigvalsh(blocks)[:, [0, -1]]
    quality = limits[:, 0] / (np.abs(limits).max(axis=1) + np.finfo(float).tiny)
    mass = int(quality.argmax())
    if quality[mass] < 1e-6:
        return None
    shifts, rotation = scipy.linalg.eigh(blocks[1 - mass], blocks[mass])
    bands = [pattern.lower_band(entries[:, term], free) for term in (mass, 1 - mass)]
    try:
        solve = Pencil(*bands).solver(shifts)
    except np.linalg.LinAlgError:
        return None
    return lambda rhs: solve((rhs @ rotation).T.reshape(1, -1)).reshape(-1, len(rhs)).T @ rotation.T
