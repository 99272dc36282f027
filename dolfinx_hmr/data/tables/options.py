"""What the user says of a file."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support import checks
from ...support.types import ArrayLike


class ReadOptions(NamedTuple):
    """The arguments of ``Raster.read``. None is for the file to tell."""

    x: tuple[float, float] | None
    y: tuple[float, float] | None
    fill: float | None
    first_row: str | None
    nodata: ArrayLike | None
    decimal: str | None
    skip_rows: int | None
    skip_columns: int | None
    empty_rows: str | None

    def checked(self) -> ReadOptions:
        """Return them in their working types."""
        x, y, fill, first_row, nodata, decimal, rows, columns, empty_rows = self
        if fill is not None and checks.finite_array(fill, "fill").ndim:
            raise ValueError(f"fill must be one number, not of shape {np.shape(fill)}")
        return ReadOptions(
            None if x is None else checks.interval(x, "x"),
            None if y is None else checks.interval(y, "y"),
            None if fill is None else float(fill),
            checks.choice(first_row, "first_row", (None, "bottom", "top")),
            None if nodata is None else checks.real_array(nodata, "nodata"),
            checks.choice(decimal, "decimal", (None, ".", ",")),
            None if rows is None else checks.integer(rows, "skip_rows", 0),
            None if columns is None else checks.integer(columns, "skip_columns", 0, 1000),
            checks.choice(empty_rows, "empty_rows", (None, "skip", "fill")),
        )
