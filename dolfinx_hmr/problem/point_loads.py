"""Point sources under streamline upwinding."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..algebra.two_way import Values
from ..data.sources import PointLoads
from ..spaces.factor import Rule
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support.types import DX, DY, Order

_ON_LINE = 1e-6  # of a cell, within which a point is in its neighbour too


def upwinded(
    points: PointLoads, lattice: Lattice, upwinding: Callable[[Grid], Mapping[Order, Values]]
) -> PointLoads:
    """Move each point downstream by ``tau b``, which stands for the test ``v + tau b . grad v``.

    The two agree to first order, but the gradient has no value on a mesh line, and would put a
    sink upstream. The shift is the mean over the cells at the point, where b may be singular.
    """
    shifts = np.zeros(points.positions.shape)
    for number in range(len(points)):
        one = slice(number, number + 1)
        grid = Grid(lattice, _around(lattice, 0, points.x[one]), _around(lattice, 1, points.y[one]))
        for order, values in upwinding(grid).items():
            shifts[(DX, DY).index(order), number] = grid.integral(values) / grid.integral(1.0)
    x, y, _ = lattice.locate(*lattice.nearest(*(points.positions + shifts)))
    return replace(points, x=x, y=y)


def _around(lattice: Lattice, axis: int, point: Rule) -> Rule:
    """Return the Gauss points of the cells that hold a point."""
    cell, local = point.cells[0], point.local[0]
    return lattice.gauss_in(
        axis, slice(cell - (local < _ON_LINE), cell + 1 + (local > 1 - _ON_LINE))
    )
