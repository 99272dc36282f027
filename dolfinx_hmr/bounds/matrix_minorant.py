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
import itertools
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import scipy.linalg

from ..algebra.assembled import AssembledMatrix
from ..algebra.two_way import slabs
from ..spaces.axis import Axis
from ..spaces.boundary import Prescribed
from ..spaces.lattice import Lattice
from ..spaces.triangle import triangle_of
from ..support import parallel
from ..support.types import DX, DY, VALUE, Array
from .minorant import Minorant, product_below

_LUMPING = 3.0
"""On Gauss-Lobatto nodes, the lumped mass matrix lies between M and this multiple of M."""

_PINNED = 100.0
"""A guess of what it costs that the minorant knows nothing of pinned nodes."""

_VAGUE = 0.25  # below this lower limit, Gershgorin's discs say too little
_USELESS = 1e-3  # below this one, the bound would be too loose to be of use
_ALIKE = 1e-3  # the share of its lower limits that a box may lose by taking another's


def matrix_minorant(matrix: AssembledMatrix, prescribed: Prescribed) -> Minorant | None:
    """Return a positive definite minorant on the free nodes, or None if none is found.

    It is one of the matrix in which the pinned nodes are cut loose and have their rows' absolute
    sums on the diagonal. That matrix is at least S / 2, by ``(a + b)^2 <= 2 a^2 + 2 b^2``.
    """
    lattice, free, pinned = prescribed.lattice, prescribed.free, bool(len(prescribed.pinned[0]))
    if matrix.patterns[0] is not lattice.x.pattern:  # edges that no box holds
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
        steepest: The largest ratio of the sum of all ``forms`` to ``K (x) M + M (x) K``.
    """

    ends: Array
    forms: Array
    eigenvalues: Array
    steepest: float


@functools.cache
def _box(degree: int) -> _Box:
    axis, size = Axis(0.0, np.array([0.0, 1.0]), degree), degree + 1
    values, vectors = scipy.linalg.eigh(*(m.toarray() for m in (axis.stiffness, axis.mass)))
    values[0] = 0
    first, second = np.triu_indices(size**2, 1)
    modes = np.kron(vectors, vectors)[:, 1:]
    steps = (modes[first] - modes[second]).T
    eigenvalues = values[np.array(np.divmod(np.arange(1, size**2), size))]
    return _Box(
        np.array([np.divmod(first, size), np.divmod(second, size)]),
        steps[:, None] * steps,
        eigenvalues,
        float(np.linalg.norm(steps / np.sqrt(eigenvalues.sum(axis=0))[:, None], 2) ** 2),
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
        found = (_compare_kinds if degree > 2 else _compare)(inner.reshape(len(inner), -1), box)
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

    For a coefficient that is constant in each box this gives back the element matrices. That fails
    on triangles, whose two parts of an edge differ even in sign. From degree 3 on it would often
    leave a box indefinite, so each first gets the part that its own edges predict.
    """
    lows, highs = (ends == 0).all(axis=0), (ends == degree).all(axis=0)
    # Linear triangles have no weight on the diagonal, and then share evenly.
    alone = weights[~(lows | highs).any(axis=0)]
    own = np.abs(alone).sum(axis=0)
    own += 1e-9 * np.abs(weights).sum(axis=0) + np.finfo(float).tiny
    for axis in (0, 1):
        sizes, edges = own.swapaxes(0, axis), weights.swapaxes(1, 1 + axis)
        fraction = sizes[:-1] / (sizes[:-1] + sizes[1:])
        whole = edges[highs[axis], :-1]
        part = fraction * whole
        if degree > 2:
            high, low = (
                np.tensordot(_predictor(degree)[side[axis]], alone, 1).swapaxes(1, 1 + axis)
                for side in (highs, lows)
            )
            part += (1 - fraction) * high[:, :-1] - fraction * low[:, 1:]
        edges[highs[axis], :-1], edges[lows[axis], 1:] = part, whole - part


@functools.cache
def _predictor(degree: int) -> Array:
    """Return the matrix from the weights that a box has alone to its parts of all its edges.

    It is exact for diffusion and reaction that are constant on the box, or on each of its halves.
    """
    size, ends, triangle = degree + 1, _box(degree).ends, triangle_of(degree)
    rule = Axis(0.0, np.array([0.0, 1.0]), degree).gauss(size)
    tables = [np.kron(rule.table(i), rule.table(j)) for i, j in (DX, DY, VALUE)]
    cells = [(np.kron(rule.weights, rule.weights), tables)]
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * degree)
    for i, j in itertools.product(*((steps, degree - steps) for steps in triangle.steps)):
        placed = np.eye(size**2)[i * size + j]
        cells.append((weights, [triangle.tabulate(points, d) @ placed for d in (DX, DY, VALUE)]))
    first, second = ends[:, 0] * size + ends[:, 1]
    models = np.array(
        [
            w @ (u[:, first] * v[:, second] + v[:, first] * u[:, second])
            for w, (dx, dy, value) in cells
            for u, v in ((dx, dx), (dy, dy), (dx, dy), (value, value))
        ]
    ).T
    alone = ~((ends == 0).all(axis=0) | (ends == degree).all(axis=0)).any(axis=0)
    return models @ np.linalg.pinv(models[alone], 1e-9)


def _compare_kinds(weights: Array, box: _Box) -> Array | None:
    """Return what :func:`_compare` does, at the cost of one of all boxes that are in proportion.

    Weights that differ by at most d change both coefficients by at most ``d * box.steepest``.
    """
    sizes = np.abs(weights).sum(axis=0) + np.finfo(float).tiny
    marks = np.round(np.cos(np.arange(len(weights))) @ weights / sizes, 9)
    _, examples, kinds = np.unique(marks, return_index=True, return_inverse=True)
    if 2 * len(examples) > len(marks):
        return _compare(weights, box)
    units = weights[:, examples] / sizes[examples]
    if (found := _compare(units, box)) is None:
        return None
    margin = box.steepest * np.abs(weights - units[:, kinds] * sizes).max(axis=0)
    limits = found[..., kinds] * sizes + np.array([-margin, margin])
    return limits if (margin <= _ALIKE * limits[:, 0]).all() else _compare(weights, box)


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
