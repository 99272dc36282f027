"""Data that are constant on the cells of a box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.two_way import Factored
from ..spaces.grid import Grid, short_rank
from ..spaces.lattice import Lattice
from ..support import checks
from ..support.types import Array, Order
from .fields import Constant, Field, field_of, place

_SLACK = 1e-7  # of its size, by which a Raster may fall short of the domain


@dataclass(frozen=True, eq=False, repr=False)
class Raster:
    """Values that are constant on the equal cells of a box, which must cover the domain.

    Args:
        values: ``values[row, column]``, with the first row at the bottom. They are copied.
        x: The interval of the columns.
        y: The interval of the rows.
    """

    values: Array
    x: tuple[float, float]
    y: tuple[float, float]

    def __post_init__(self) -> None:
        values = checks.finite_array(self.values, "the values of a Raster")
        if values.ndim != 2 or values.size == 0:
            raise ValueError(
                f"the values of a Raster must have shape (rows, columns), not {values.shape}"
            )
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "x", checks.interval(self.x, "x"))
        object.__setattr__(self, "y", checks.interval(self.y, "y"))

    def __call__(self, x: Array) -> Array:
        """Return the values at the points ``x[0], x[1]``, as ``Function.interpolate`` wants."""
        return self.values[_pixels(self, np.asarray(x[0]), np.asarray(x[1]), "the Raster")]

    def __repr__(self) -> str:
        return f"Raster(shape={self.values.shape}, x={self.x}, y={self.y})"


def _pixels(raster: Raster, x: Array, y: Array, name: str) -> tuple[Array, Array]:
    """Return the row of each y and the column of each x."""

    def index(at: Array, low: float, high: float, count: int) -> Array:
        slack = _SLACK * (high - low) + 4 * np.spacing(max(abs(low), abs(high)))
        outside = ~((at >= low - slack) & (at <= high + slack))
        if outside.any():
            raise ValueError(
                f"{name} does not cover the domain: its box x = {raster.x}, y = {raster.y} "
                f"has no value {place(outside, x, y)}"
            )
        return np.clip(((at - low) / (high - low) * count).astype(int), 0, count - 1)

    columns = index(x, *raster.x, raster.values.shape[1])
    return index(y, *raster.y, raster.values.shape[0]), columns


@field_of.register(Raster)
class RasterField(Field):
    """A :class:`Raster` on a lattice."""

    def __init__(self, raster: Raster, name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.raster, self.continuous = raster, bool(np.ptp(raster.values) == 0)

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.raster.values[_pixels(self.raster, x, y, self.name)]

    def factored(self, grid: Grid) -> Factored | None:
        values = self.raster.values
        if grid.lattice.map is not None or min(values.shape) > short_rank(grid.lattice):
            return None
        rows, columns = map(np.ravel, _pixels(self.raster, *grid.points, self.name))
        if values.shape[0] <= values.shape[1]:
            return Factored(values.T[columns], np.eye(values.shape[0])[rows]).pruned()
        return Factored(np.eye(values.shape[1])[columns], values[rows]).pruned()

    def differentiate(self, order: Order, name: str) -> Field:
        return Constant(0.0, name, self.lattice)
