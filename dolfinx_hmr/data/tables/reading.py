"""From a file of either kind to the values and the box of a raster."""

from __future__ import annotations

from pathlib import Path

from ...support.errors import TooLargeError
from ...support.types import Array
from . import esri
from .no_data import filled
from .options import ReadOptions
from .table import read_table
from .text import read_lines

Box = tuple[tuple[float, float], tuple[float, float]]


def read_raster(path: Path, options: ReadOptions) -> tuple[Array, Box]:
    """Return the values, with the first row at the bottom, and the intervals of x and y."""
    try:
        return _read(path, options)
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"cannot read '{path}': {error}") from None


def _read(path: Path, options: ReadOptions) -> tuple[Array, Box]:
    lines, (x, y) = read_lines(path), (options.x, options.y)
    if grid := esri.is_grid(lines):
        if options.first_row == "bottom":
            raise ValueError('the first row of an ESRI grid is the top, but first_row="bottom"')
        if options.skip_rows or options.skip_columns:
            raise ValueError("skip_rows and skip_columns are for tables, and it is an ESRI grid")
        cells, extent = esri.read_grid(lines, options.decimal)
        x, y = x or extent[0], y or extent[1]
    else:
        cells = read_table(lines, options)
    if x is None or y is None:
        raise ValueError("a table has no extent: pass x=(left, right) and y=(bottom, top)")
    values = filled(cells, options.nodata, options.fill)
    return values[::-1] if grid or options.first_row == "top" else values, (x, y)
