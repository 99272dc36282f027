"""The cells of a 2D DOLFINx mesh, gathered on every rank, and the cell that holds a point."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh
from scipy.spatial import cKDTree

from ...algebra.two_way import slabs
from ...support import compat, parallel
from ...support.types import Array

REACH = 0.25
"""How far around a cell points are assigned to it, in cell widths, if no cell holds them."""

_INSIDE = 1e-10
"""The round-off of reference coordinates."""

_NEWTON_STEPS = 30  # after which a start has failed; a good one takes a handful
_NEWTON_TOLERANCE = 1e-8  # of the last step, whose square is the error
_FLAT = 4  # roundings of the largest coordinate, by which z may vary in a plane mesh
_FAR = 100  # cell widths, which no iterate need exceed
_POINTS_PER_SEARCH = 1 << 12  # at a time, since each has many candidate cells


class Location(NamedTuple):
    """The cell of each point, its reference coordinates, and how far outside it is, in widths."""

    cells: Array
    local: Array
    excess: Array


def in_doubles(element: FiniteElement) -> FiniteElement:
    """Return a Basix element in double precision, if Basix can make it anew."""
    if element.dtype == np.float64 or element.family == basix.ElementFamily.custom:
        return element
    return basix.create_element(
        element.family,
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        element.dpc_variant,
        element.discontinuous,
        element.dof_ordering,
    )


class Cells:
    """The geometry of all cells of a mesh, in the order of the ranks that own them.

    Attributes:
        origins: The first node of each cell, shape (cells, 2).
        nodes: The nodes relative to it, which spares map coordinates any loss of digits, shape
            (cells, nodes per cell, 2).
        unit: The typical extent of a cell in x and y.
        precision: The relative round-off of the mesh's coordinates.
    """

    def __init__(self, mesh: Mesh, name: str) -> None:
        owned = mesh.topology.index_map(2).size_local
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[:owned]]
        nodes = parallel.stack(mesh.comm, nodes.astype(float))
        self.precision = float(np.finfo(mesh.geometry.x.dtype).eps)
        if np.ptp(nodes[..., 2]) > _FLAT * self.precision * np.abs(nodes).max():
            raise ValueError(f"the mesh of {name} must lie in a plane z = const")
        self.origins, self.nodes = nodes[:, 0, :2].copy(), nodes[..., :2] - nodes[:, :1, :2]
        self.element = in_doubles(mesh.ufl_domain().ufl_coordinate_element().basix_element)
        self.simplex = self.element.cell_type == basix.CellType.triangle
        self._centre = np.full(2, 1 / 3 if self.simplex else 1 / 2)
        self.unit = np.median(np.ptp(self.nodes, axis=1), axis=0)
        # Distances count in typical cell widths, so that flat cells are found as fast as any.
        self._midpoints = cKDTree((self.origins + self.nodes.mean(axis=1)) / self.unit)

    def box(self, cells: Array) -> Array:
        """Return the least and the largest coordinates of the nodes, shape (2, cells, 2)."""
        nodes = self.nodes[cells]
        return self.origins[cells] + np.array([nodes.min(axis=1), nodes.max(axis=1)])

    def locate(self, points: Array) -> Location:
        """Find the cell that holds each point, or else the one that misses it least.

        The excess is infinite where no cell is within :data:`REACH`.
        """
        cells = self._midpoints.query(points / self.unit)[1]
        local, excess = self._pull_back(cells, points, self._centre)
        lost = np.flatnonzero(excess > _INSIDE)
        # In a strongly curved cell, Newton's method may need a start near the point.
        starts = [self._centre, *(self.element.points if self.element.degree > 1 else ())]
        for part in slabs(slice(0, len(lost)), 1, _POINTS_PER_SEARCH):
            which, candidates = self._candidates(points[lost[part]])
            which = lost[part][which]
            for start in starts:
                if not which.size:
                    break
                found, distance = self._pull_back(candidates, points[which], start)
                order = np.lexsort((distance, which))
                best = order[np.unique(which[order], return_index=True)[1]]
                best = best[distance[best] < excess[which[best]]]
                at = which[best]
                cells[at], local[at], excess[at] = candidates[best], found[best], distance[best]
                unsettled = excess[which] > _NEWTON_TOLERANCE
                which, candidates = which[unsettled], candidates[unsettled]
        excess[excess > REACH] = np.inf
        return Location(cells, local, excess)

    def outside(self, location: Location, slack: Array) -> Array:
        """Tell which points miss their cell by more than a slack in x and in y."""
        outside = location.excess > _INSIDE
        near = np.flatnonzero(outside & np.isfinite(location.excess))
        if near.size:
            cells, local = location.cells[near], location.local[near]
            gap = self._map(cells, local)[0] - self._map(cells, self._clip(local))[0]
            outside[near] = (np.abs(gap) > slack).any(axis=1)
        return outside

    def _map(self, cells: Array, local: Array) -> Array:
        """Return the position in the cell and its two derivatives, shape (3, points, 2)."""
        table = self.element.tabulate(1, np.ascontiguousarray(local))[..., 0]
        return (table.transpose(1, 0, 2) @ self.nodes[cells]).transpose(1, 0, 2)

    def _clip(self, local: Array) -> Array:
        local = local.clip(0, 1)
        return local / np.maximum(local.sum(axis=1, keepdims=True), 1) if self.simplex else local

    def _excess(self, local: Array) -> Array:
        beyond = local.sum(axis=1) if self.simplex else local.max(axis=1)
        excess = np.maximum(beyond - 1, -local.min(axis=1))
        return np.where(np.isnan(excess), np.inf, excess)

    def _pull_back(self, cells: Array, points: Array, start: Array) -> tuple[Array, Array]:
        """Return reference coordinates, and how far outside the reference cell they are.

        Newton's method is first kept in the cell, for only there is the map one-to-one. If it ends
        on the rim it is set free: in a thin, curved cell the way to a point leads through outside.
        """
        offsets = points - self.origins[cells]
        local = np.full(points.shape, start)
        if self.simplex and self.element.degree == 1:
            local += self._step(cells, offsets, local)
            return local, self._excess(local)
        local = self._newton(cells, offsets, local, self._clip)
        stuck = np.flatnonzero(self._excess(local) > _INSIDE)
        rim = self._clip(np.where(np.isnan(local[stuck]), start, local[stuck]))
        free = self._newton(cells[stuck], offsets[stuck], rim, lambda at: at.clip(-_FAR, _FAR))
        local[stuck] = np.where(np.isnan(free), local[stuck], free)
        return local, self._excess(local)

    def _newton(
        self, cells: Array, offsets: Array, local: Array, confine: Callable[[Array], Array]
    ) -> Array:
        """Iterate on ``local`` in place, with each step from a confined point. NaN is failure."""
        active = np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            if not active.size:
                break
            start = confine(local[active])
            local[active] = moved = start + self._step(cells[active], offsets[active], start)
            active = active[np.abs(confine(moved) - start).max(axis=1) > _NEWTON_TOLERANCE]
        local[active] = np.nan
        return local

    def _step(self, cells: Array, offsets: Array, local: Array) -> Array:
        position, *tangents = self._map(cells, local)
        return _in_basis(offsets - position, *tangents)

    @cached_property
    def _boxes(self) -> list[Array]:
        """The levels of a binary tree of bounding boxes, from its root down to the cells."""
        levels = [_padded(self.box(self._midpoints.indices))]
        while (count := levels[0].shape[1]) > 1:
            (low, high), pairs = levels[0], np.arange(0, count, 2)
            parents = np.minimum.reduceat(low, pairs), np.maximum.reduceat(high, pairs)
            levels.insert(0, np.array(parents))
        return levels

    @cached_property
    def _frames(self) -> tuple[Array, Array]:
        """Each cell's two tangents at its centre, and its bounding box in that basis."""
        cells = np.arange(len(self.nodes))
        tangents = self._map(cells, np.full((len(cells), 2), self._centre))[1:]
        nodes = _in_basis(self.nodes, *tangents[:, :, None])
        return tangents, _padded(np.array([nodes.min(axis=1), nodes.max(axis=1)]))

    def _candidates(self, points: Array) -> tuple[Array, Array]:
        """Return all pairs of a point's number and a cell that is within reach of it."""
        which: Array = np.arange(len(points))
        boxes: Array = np.zeros(len(points), dtype=int)
        for level in self._boxes[1:]:
            which, boxes = which.repeat(2), (2 * boxes[:, None] + [0, 1]).ravel()
            hit = _holds(level.take(boxes, axis=1, mode="clip"), points[which])
            hit &= boxes < level.shape[1]
            which, boxes = which[hit], boxes[hit]
        # The upright boxes of thin, dipping cells overlap by the hundred.
        cells, (tangents, slanted) = self._midpoints.indices[boxes], self._frames
        local = _in_basis(points[which] - self.origins[cells], *tangents[:, cells])
        hit = _holds(slanted[:, cells], local)
        return which[hit], cells[hit]


def _padded(boxes: Array) -> Array:
    """Widen boxes by the reach, which also takes in what a curved edge bulges past its nodes."""
    return boxes + REACH * (boxes - boxes[::-1])


def _holds(boxes: Array, points: Array) -> Array:
    inside = (points >= boxes[0]) & (points <= boxes[1])
    return inside[:, 0] & inside[:, 1]


def _in_basis(vectors: Array, first: Array, second: Array) -> Array:
    """Return the coordinates of plane vectors in a basis, or NaN if it is none."""

    def cross(a: Array, b: Array) -> Array:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    area = cross(first, second)
    area = np.where(area == 0, np.nan, area)
    return np.stack([cross(vectors, second) / area, cross(first, vectors) / area], axis=-1)
