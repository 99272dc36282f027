"""Data that are constant on the cells of a box."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Factored
from ..spaces.grid import Grid, short_rank
from ..spaces.lattice import Lattice
from ..support import checks, parallel
from ..support.types import Array, ArrayLike, Order, PathLike
from .fields import Constant, Field, field_of, place
from .tables.options import ReadOptions
from .tables.reading import read_raster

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

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        x: tuple[float, float] | None = None,
        y: tuple[float, float] | None = None,
        fill: float | None = None,
        first_row: str | None = None,
        nodata: ArrayLike | None = None,
        decimal: str | None = None,
        skip_rows: int | None = None,
        skip_columns: int | None = None,
        empty_rows: str | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Raster:
        """Read a table or an ESRI ASCII grid, of at most 250 MB and 25 million values.

        **The first row of a table is the bottom**, as in ``Raster(values, x, y)``, unless
        ``first_row="top"``. The first row of a grid is the top.

        The encoding, the separator, the decimal mark, titles, headings and names of rows are found
        from the file. Where it can be read in two ways, the error names the argument that decides.

        Args:
            x: The interval of the columns, from edge to edge. A grid has its own, which this
                replaces.
            y: The same for the rows.
            fill: The value for cells without data. Without it they are refused.
            first_row: "bottom" or "top".
            nodata: The numbers that mark no data, in place of the customary ones such as -9999
                and 1e30. Empty cells, NaN, #N/A and the like, and a grid's own mark always do.
            decimal: "." or ",". The other may then stand between thousands.
            skip_rows: The number of lines of a table's file above its values.
            skip_columns: The number of its columns before them.
            empty_rows: "skip" if rows of separators alone are space, "fill" if they lack data.
            comm: The ranks that call this together. The first reads the file for all.

        Raises:
            ValueError: The file is of another format, damaged or ambiguous, or lacks data.
            TooLargeError: It is beyond the limits.
        """
        with parallel.collective(checks.communicator(comm)):
            options = ReadOptions(
                x, y, fill, first_row, nodata, decimal, skip_rows, skip_columns, empty_rows
            ).checked()
            path = Path(path).expanduser()
            parallel.require_same(comm, {"path": str(path), **options._asdict()})
            values, box = read_raster(path, options) if comm.rank == 0 else (np.empty(0), None)
            shape, box = parallel.gather(comm, (values.shape, box))[0]
            return cls(parallel.stack(comm, values.ravel()).reshape(shape), *box)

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
