"""A separable form below an assembled matrix, found from its entries alone.

A symmetric matrix S with the row sums sigma is a sum over the edges of its graph:

    S(v, v) = sum of -S_ij (v_i - v_j)^2 over i < j  +  sum of sigma_i v_i^2.

Sharing each edge among the boxes of the lattice that hold it gives a small form per box, which
vanishes on constants. Each is bounded below by ``kx Kx (x) My + ky Mx (x) Ky`` with the element
matrices K and M of the axes, and products of 1D weights are put below kx, ky and sigma. Any sharing
gives a true bound; a poor one only gives a loose bound, or none.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ..algebra.assembled import AssembledMatrix
from ..algebra.two_way import slabs
from ..spaces.axis import Axis
from ..spaces.boundary import Prescribed
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import Array
from .minorant import Minorant, product_below

_LUMPING = 3.0
"""For degree 1 and 2, the lumped mass matrix lies between M and this multiple of M."""

_PINNED = 100.0
"""A guess of what it costs that the minorant knows nothing of pinned nodes."""

_TALL = 5000  # from this ny^2 / nx on, a dense eigenproblem in y costs more than the exact norm
_VAGUE = 0.25  # below this lower limit, Gershgorin's discs say too little
_USELESS = 1e-3  # below this one, the bound would be too loose to be of use


def matrix_minorant(matrix: AssembledMatrix, prescribed: Prescribed) -> Minorant | None:
    """Return a positive definite minorant on the free nodes, or None if none is found.

    It is one of the matrix in which the pinned nodes are cut loose and have their rows' absolute
    sums on the diagonal. That matrix is at least S / 2, by ``(a + b)^2 <= 2 a^2 + 2 b^2``.
    """
    lattice, free, pinned = prescribed.lattice, prescribed.free, bool(len(prescribed.pinned[0]))
    tall = lattice.y.size**2 > _TALL * lattice.x.size
    if tall or matrix.patterns[0] is not lattice.x.pattern:  # edges that no box holds
        return None
    limits = _box_limits(matrix, lattice)
    if limits is None:
        return None
    (a1, b1), (a2, b2) = product_below(limits[0, 0]), product_below(limits[1, 0])
    contrast = max((limits[0, 1] / np.outer(a1, b1)).max(), (limits[1, 1] / np.outer(a2, b2)).max())

    rules = [axis.gauss(axis.degree + 1) for axis in lattice.axes]
    stiffness = [rule.stiffness(k[rule.cells]) for rule, k in zip(rules, (a1, b2), strict=True)]
    mass = [rule.mass(k[rule.cells]) for rule, k in zip(rules, (a2, b1), strict=True)]

    lumped = [np.add.reduceat(m, p.starts[:-1]) for m, p in zip(mass, matrix.patterns, strict=True)]
    weights = lumped[0][free[0]], lumped[1][free[1]]
    ratio = parallel.stack(lattice.comm, matrix.symmetric_sums)[free] / np.outer(*weights)
    *terms, excess = _sum_below(ratio, weights)
    pencils = []
    for axis, pattern in enumerate(matrix.patterns):
        reaction = np.minimum(terms[axis], _LUMPING * terms[axis]) * weights[axis]
        stiffness[axis][pattern.diagonal[free[axis]]] += reaction
        pencils.append(pattern.pencil(stiffness[axis] / (1 + pinned), mass[axis], free[axis]))
    minorant = Minorant((pencils[0], pencils[1]))
    if not minorant.is_definite:
        return None
    lumping = (_LUMPING - 1) * min(max(ratio.mean(), 0) / minorant.least, 1) if ratio.any() else 0
    contrast += excess / minorant.least + lumping
    return replace(minorant, contrast=float(contrast * (_PINNED if pinned else 1)))


def _sum_below(values: Array, weights: tuple[Array, Array]) -> tuple[Array, Array, float]:
    """Return c and d with ``c[i] + d[j] <= values[i, j]``, and the weighted mean of the gap."""
    candidates = []
    for step in (1, -1):
        array = values if step == 1 else values.T
        first = array.min(axis=1)
        c, d = (first, (array - first[:, None]).min(axis=0))[::step]
        gap = weights[0] @ (values - np.add.outer(c, d)) @ weights[1]
        candidates.append((c, d, float(gap / (weights[0].sum() * weights[1].sum()))))
    return min(candidates, key=lambda candidate: candidate[2])


class _Box(NamedTuple):
    """The unit box of some degree. Its modes are the products of 1D eigenvectors, bar the constant.

    Attributes:
        ends: For each edge, the local (i, j) of its first and of its second node, shape (2, 2, E).
        forms: The edges' squared differences as matrices in the modes, shape (modes, modes, E).
        eigenvalues: Those of ``K (x) M`` and of ``M (x) K`` for each mode, shape (2, modes).
    """

    ends: Array
    forms: Array
    eigenvalues: Array


@functools.cache
def _box(degree: int) -> _Box:
    axis, size = Axis(0.0, np.array([0.0, 1.0]), degree), degree + 1
    values, vectors = scipy.linalg.eigh(*(m.toarray() for m in (axis.stiffness, axis.mass)))
    values[0] = 0
    first, second = np.triu_indices(size**2, 1)
    modes = np.kron(vectors, vectors)[:, 1:]
    steps = (modes[first] - modes[second]).T
    return _Box(
        np.array([np.divmod(first, size), np.divmod(second, size)]),
        steps[:, None] * steps,
        values[np.array(np.divmod(np.arange(1, size**2), size))],
    )


def _box_limits(matrix: AssembledMatrix, lattice: Lattice) -> Array | None:
    """Return lower and upper limits of kx and ky, shape (2, 2, cells in x, cells in y).

    Returns None unless the lower ones are positive.
    """
    x, y = matrix.patterns
    box, degree = _box(lattice.x.degree), lattice.x.degree
    block, first = matrix.symmetric_part.with_halo(2 * (degree + 1) * (2 * degree + 1))
    starts = [np.arange(axis.cells) * degree for axis in lattice.axes]
    rows, columns = (
        pattern.index(*(start + box.ends[:, axis, :, None]))
        for axis, (pattern, start) in enumerate(zip((x, y), starts, strict=True))
    )
    mine = parallel.share(lattice.x.cells, lattice.comm)
    limits = np.empty((mine.stop - mine.start, 2, 2, lattice.y.cells))
    for part in slabs(mine, len(rows) * lattice.y.cells, 1 << 18):
        around = slice(max(part.start - 1, 0), min(part.stop + 1, lattice.x.cells))
        weights = -np.array(
            [block[e[around] - first].take(f, axis=1) for e, f in zip(rows, columns, strict=True)]
        )
        _share_edges(weights, box.ends, degree)
        inner = weights[:, part.start - around.start : part.stop - around.start]
        found = _compare(inner.reshape(len(inner), -1), box)
        if found is None:
            limits[:] = 0
            break
        found = found.reshape(2, 2, -1, lattice.y.cells)
        limits[part.start - mine.start : part.stop - mine.start] = found.transpose(2, 0, 1, 3)
    if not parallel.reduce(lattice.comm, (limits > 0).all(), MPI.MIN):
        return None
    limits = parallel.stack(lattice.comm, limits).transpose(1, 2, 0, 3)
    aspect = np.outer(lattice.x.widths, 1 / lattice.y.widths)
    return np.array([limits[0] * aspect, limits[1] / aspect])


def _share_edges(weights: Array, ends: Array, degree: int) -> None:
    """Split the edges between two boxes as the edges that each has alone compare in size.

    For a coefficient that is constant in each box this gives back the element matrices.
    """
    lows, highs = (ends == 0).all(axis=0), (ends == degree).all(axis=0)
    # Linear triangles have no weight on the diagonal, and then share evenly.
    own = np.abs(weights[~(lows | highs).any(axis=0)]).sum(axis=0)
    own += 1e-9 * np.abs(weights).sum(axis=0) + np.finfo(float).tiny
    for axis in (0, 1):
        sizes, edges = own.swapaxes(0, axis), weights.swapaxes(1, 1 + axis)
        fraction = sizes[:-1] / (sizes[:-1] + sizes[1:])
        edges[highs[axis], :-1] *= fraction
        edges[lows[axis], 1:] *= 1 - fraction


def _compare(weights: Array, box: _Box) -> Array | None:
    """Return the limits for boxes with these weights on their edges, shape (2, 2, boxes)."""
    forms = box.forms @ weights
    modes = np.arange(len(forms))
    # The linear functions tell the two coefficients; the other modes may then ask for less.
    linear = np.where(box.eigenvalues[::-1] == 0, box.eigenvalues, np.inf).argmin(axis=1)
    guess = forms[linear, linear] / box.eigenvalues[[0, 1], linear, None]
    if not (guess > 0).all():
        return None
    scale = (box.eigenvalues.T @ guess) ** -0.5
    forms *= scale * scale[:, None]
    centres = forms[modes, modes]
    radii = np.abs(forms).sum(axis=1) - np.abs(centres)
    low, high = (centres - radii).min(axis=0), (centres + radii).max(axis=0)
    vague = np.flatnonzero(low < _VAGUE)
    low[vague], high[vague] = np.linalg.eigvalsh(forms[:, :, vague].T)[:, [0, -1]].T
    return guess[:, None] * np.array([low, high]) if low.min() > _USELESS else None
