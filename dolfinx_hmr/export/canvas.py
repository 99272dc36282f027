"""The mesh of bilinear cells on which functions are exported and drawn.

A solution is no finite element function: its lifting varies inside the cells. Viewers also differ
in the higher-order cells that they know. So cells are divided until the picture is faithful.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..algebra.two_way import Dense, Values, expand, slabs
from ..spaces.axis import Axis
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..spaces.mesh import LatticeMesh, divided
from ..support import checks, parallel
from ..support.memory import require_memory
from ..support.types import Array

Quantity = Callable[[Grid], Values]
"""Gives its values on any grid of a lattice."""

_FIDELITY = 5e-3
"""The share of a quantity's range by which straight lines between the points may miss it."""

_MOST_POINTS = 1 << 21
"""Cells are not divided beyond this unless that is asked for."""


class _NodeGrid(Grid):
    """A grid for continuous functions, whose points stay on the interfaces."""

    @cached_property
    def points(self) -> tuple[Array, Array]:
        return self.mesh_points


class Canvas:
    """A lattice whose cells are each divided into ``parts[0]`` by ``parts[1]`` equal ones."""

    def __init__(self, lattice: Lattice, parts: Iterable[int]) -> None:
        self.lattice, self.parts = lattice, tuple(parts)
        pairs = list(zip(lattice.axes, self.parts, strict=True))
        nx, ny = self.shape = tuple(axis.cells * count + 1 for axis, count in pairs)
        require_memory(100.0 * nx * ny, f"a grid of {nx} x {ny} points")
        self.x, self.y = (divided(axis, count) for axis, count in pairs)

    @classmethod
    def showing(
        cls, lattice: Lattice, quantities: Iterable[Quantity], refine: int | None
    ) -> Canvas:
        """Return the canvas with ``refine`` parts per degree; for None, as many as are needed."""
        factor = 1 if refine is None else checks.integer(refine, "refine")
        canvas = cls(lattice, [axis.degree * factor for axis in lattice.axes])
        for quantity in quantities if refine is None else ():
            while 2 * np.prod(canvas.shape) <= _MOST_POINTS:
                nx, ny = canvas.parts
                finer = cls(lattice, (2 * nx, ny)), cls(lattice, (nx, 2 * ny))
                misses = [_miss(finer[0].values(quantity)), _miss(finer[1].values(quantity).T)]
                if sum(misses) <= _FIDELITY:
                    break
                canvas = finer[int(np.argmax(misses))]
        return canvas

    def values(self, quantity: Quantity) -> Array:
        """Return a quantity at all points, on all ranks, which share the work."""
        comm = self.lattice.comm
        rows: list[Array] = [np.empty((0, len(self.y)))]
        for part in slabs(parallel.share(len(self.x), comm), len(self.y)):
            grid = _NodeGrid(self.lattice, self.x[part], self.y)
            rows.append(expand(quantity(grid), grid.shape))
        return parallel.stack(comm, np.concatenate(rows))

    def points(self) -> Array:
        """Return the points, shape (2, *shape)."""
        return np.array(np.broadcast_arrays(*Grid(self.lattice, self.x, self.y).mesh_points))

    def function(self, name: str, quantity: Quantity) -> fem.Function:
        """Return a quantity as a DOLFINx function on the distributed mesh of the canvas."""
        function = self._mesh.function(Dense.whole(self.values(quantity)))
        function.name = name
        return function

    @cached_property
    def _mesh(self) -> LatticeMesh:
        x, y = (Axis(rule.factor.origin, rule.offsets, 1) for rule in (self.x, self.y))
        fibres = self.lattice.map
        if fibres is not None:
            fibres = replace(fibres, heights=fibres.profiles(self.x))
        parallel.checkpoint(self.lattice.comm)
        return LatticeMesh(Lattice(x, y, fibres, 2, self.lattice.comm))


def _miss(values: Array) -> float:
    """Return how far the odd rows are from the mean of their neighbours, relative to the range."""
    gap = np.abs(values[1::2] - (values[:-1:2] + values[2::2]) / 2).max()
    return float(gap / (np.ptp(values) + 1e-11 * np.abs(values).max())) if gap else 0.0
