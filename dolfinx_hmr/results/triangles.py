"""Nodal values on a lattice as a function on triangles."""

from __future__ import annotations

from dataclasses import dataclass, field

import basix
import numpy as np

from ..algebra.two_way import Factored, Values, slabs
from ..spaces.factor import Rule
from ..spaces.grid import GaussGrid, Grid, NotFactoredError
from ..spaces.triangle import triangle_of
from ..support import parallel
from ..support.types import VALUE, Array, Order
from .discrete_function import DiscreteFunction


@dataclass(frozen=True, eq=False)
class TriangulatedFunction(DiscreteFunction):
    """A function that is a polynomial on each half of each box of the lattice.

    A triangle is known by its box and by the corner (0 or 1, 0 or 1) that has its right angle.

    Attributes:
        rising: Whether the diagonal of each box runs from lower left to upper right.
    """

    rising: Array = field(kw_only=True)

    def _nodes(self, boxes: tuple[Array, Array], corner: tuple[Array, Array]) -> list[Array]:
        """Return the indices i and j of the nodes of triangles, each of shape (nodes, count)."""
        degree = self.lattice.x.degree
        return [
            (box + end) * degree + (1 - 2 * end) * steps[:, None]
            for box, end, steps in zip(boxes, corner, triangle_of(degree).steps, strict=True)
        ]

    def _finite_element(self, x: Rule, t: Rule, order: Order) -> Array:
        assert isinstance(self.nodal, Factored)
        rising = self.rising[x.cells, t.cells]
        right = np.where(rising, x.local >= t.local, x.local + t.local > 1).astype(int)
        corner = right, right ^ rising
        points = np.abs(np.column_stack([x.local - corner[0], t.local - corner[1]]))
        table = triangle_of(x.factor.degree).tabulate(points, order)
        result = np.zeros(len(x))
        for i, j, shape in zip(*self._nodes((x.cells, t.cells), corner), table.T, strict=True):
            result += shape * self.nodal.at(i, j)
        for rule, end, count in zip((x, t), corner, order, strict=True):
            result *= ((1 - 2 * end) / rule.factor.widths[rule.cells]) ** count
        return result

    def on(self, grid: Grid, order: Order = VALUE) -> Values:
        if isinstance(grid, GaussGrid):
            raise NotFactoredError
        i, j = np.indices(grid.shape).reshape(2, -1)
        values = self._finite_element(grid.x[i], grid.y[j], order)
        return values.reshape(grid.shape) + self.offset * (order == VALUE)

    def moment(self, power: int) -> float:
        """Return the exact integral of a power of the function, on all ranks together."""
        x, y = self.lattice.axes
        points, weights = basix.make_quadrature(basix.CellType.triangle, power * x.degree)
        table = triangle_of(x.degree).tabulate(points)
        result = 0.0
        for part in slabs(parallel.share(x.cells, self.lattice.comm), y.cells):
            rows = self.nodal.rows(slice(part.start * x.degree, part.stop * x.degree + 1))
            rising, areas = self.rising[part].ravel(), np.outer(x.widths[part], y.widths).ravel()
            boxes = np.divmod(np.arange(len(rising)), y.cells)
            for right in (np.zeros_like(boxes[0]), np.ones_like(boxes[0])):
                values = table @ rows[tuple(self._nodes(boxes, (right, right ^ rising)))]
                result += weights @ (values + self.offset) ** power @ areas
        return float(parallel.reduce(self.lattice.comm, result))
