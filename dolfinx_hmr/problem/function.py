"""DOLFINx functions as data, on any 2D mesh that covers the domain."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
import scipy.spatial
from dolfinx import fem

from ..algebra.planes import slabs
from ..spaces.lattice import Lattice
from ..support import compat, parallel
from ..support.types import VALUE, Array, Order
from .fields import FieldWithGradient, place

_EXTRAPOLATION = 0.05
"""How far outside its cell a point may be, in cell widths: meshes of one curved side differ."""


class FunctionCopy:
    """The cells and values of a function, gathered on every rank.

    Ranks sample data at points of their own and at their own pace, which a distributed function
    could not answer. The copy also keeps a solution from changing with its data.
    """

    def __init__(self, function: Any, name: str) -> None:
        space = function.function_space
        mesh, element = space.mesh, space.ufl_element()
        if mesh.topology.dim != 2 or element.is_mixed or element.is_quadrature:
            raise ValueError(f"a Function in {name} must be a finite element function on a 2D mesh")
        if np.iscomplexobj(function.x.array):
            raise TypeError(f"a Function in {name} must be real")
        self.name, self.shape = name, function.ufl_shape
        parallel.checkpoint(mesh.comm)
        cellwise = fem.Function(
            fem.functionspace(mesh, ("DG", element.embedded_superdegree, self.shape or None)),
            dtype=function.x.array.dtype,
        )
        cellwise.interpolate(function)
        owned = mesh.topology.index_map(2).size_local
        dofs = cellwise.function_space.dofmap
        values = cellwise.x.array.reshape(-1, dofs.bs)[dofs.list[:owned]]
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[:owned], :2]
        self.values, self.nodes = (
            parallel.stack(mesh.comm, a.astype(float)) for a in (values, nodes)
        )
        self.element = cellwise.function_space.ufl_element().basix_element
        self.geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.low, self.high = self.nodes.min(axis=1), self.nodes.max(axis=1)
        # Distances count in typical cell widths, so that flat cells are found as fast as any.
        self.unit = np.median(self.high - self.low, axis=0)
        self.tree = scipy.spatial.cKDTree(self.nodes.mean(axis=1) / self.unit)

    def evaluate(self, points: Array, component: tuple[int, ...], order: Order) -> Array:
        """Return a component or its first derivative at points of shape (n, 2)."""
        cells, local = self._locate(points)
        values = self.values[
            cells, :, np.ravel_multi_index(component, self.shape) if component else 0
        ]
        table = _tabulate(self.element, local, sum(order))
        if order == VALUE:
            return np.einsum("pn,pn->p", table[0], values)
        gradient = np.einsum("dpn,pn->pd", table[1:], values - values[:, :1])
        return np.einsum("pd,pd->p", gradient, self._map(cells, local)[1][:, :, order[1]])

    def _map(self, cells: Array, local: Array) -> tuple[Array, Array]:
        """Return the points relative to their cell's first node, and the inverse Jacobians."""
        nodes, table = self.nodes[cells] - self.nodes[cells, :1], _tabulate(self.geometry, local, 1)
        position, (a, c), (b, d) = np.einsum("dpn,pnc->dcp", table, nodes)
        return position.T, (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)

    def _pull_back(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return reference coordinates by Newton's method, and how far outside they are."""
        simplex = self.geometry.cell_type == basix.CellType.triangle
        local, target = (
            np.full(points.shape, 1 / 3 if simplex else 1 / 2),
            points - self.nodes[cells, 0],
        )
        with np.errstate(all="ignore"):
            for _ in range(12):
                position, inverse = self._map(cells, local)
                step = np.einsum("pdc,pc->pd", inverse, target - position)
                moved = np.clip(np.nan_to_num(local + step, nan=2), -1, 2)
                done, local = np.abs(moved - local).max() < 1e-10, moved
                if done:
                    break
        beyond = local.sum(axis=1) if simplex else local.max(axis=1)
        return local, np.fmax(
            np.maximum(beyond - 1, -local.min(axis=1)), np.abs(step).max(axis=1) - 1e-6
        )

    def _locate(self, points: Array) -> tuple[Array, Array]:
        """Try the cells with the nearest midpoints, then all whose bounding box holds the point."""
        cells, local = np.zeros(len(points), dtype=int), np.zeros(points.shape)
        excess = np.full(len(points), np.inf)

        def attempt(which: Array, candidates: Array) -> None:
            found, distance = self._pull_back(candidates, points[which])
            better = np.argsort(
                -distance
            )  # of several candidates for a point, the best is written last
            better = better[distance[better] < excess[which[better]]]
            at = which[better]
            cells[at], local[at], excess[at] = candidates[better], found[better], distance[better]

        for nearest in (1, 4, 32):
            which = np.flatnonzero(excess > 1e-9)
            if which.size:
                count = min(nearest, len(self.nodes))
                candidates = self.tree.query(points[which] / self.unit, count)[1]
                attempt(np.repeat(which, count), candidates.ravel())
        lost, pad = np.flatnonzero(excess > _EXTRAPOLATION), 0.25 * (self.high - self.low)
        for part in slabs(slice(0, len(lost)), len(self.nodes), 1 << 22):
            at = points[lost[part], None]
            which, candidates = np.nonzero(
                ((at >= self.low - pad) & (at <= self.high + pad)).all(axis=2)
            )
            if which.size:
                attempt(lost[part][which], candidates)
            outside = excess[lost[part]] > _EXTRAPOLATION
            if outside.any():
                where = place(outside, *points[lost[part]].T)
                raise ValueError(f"the mesh of {self.name} does not cover the domain {where}")
        return cells, local


def _tabulate(element: Any, local: Array, derivatives: int) -> Array:
    return element.tabulate(derivatives, np.ascontiguousarray(local, dtype=element.dtype))[..., 0]


class FunctionField(FieldWithGradient):
    """One component of a :class:`FunctionCopy`, or a first derivative of it."""

    def __init__(
        self, copy: FunctionCopy, component: tuple[int, ...], name: str, lattice: Lattice
    ) -> None:
        super().__init__(name, lattice)
        self.copy, self.component = copy, component

    def evaluate(self, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        points = np.column_stack([x.ravel(), y.ravel()])
        return self.copy.evaluate(points, self.component, self.order).reshape(x.shape)
