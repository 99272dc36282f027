"""Prepare data for scanning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter

from ..data.fields import Field
from ..data.structured import RasterField
from ..data.symbolic.expression import Expression
from ..data.symbolic.function import FunctionCopy
from ..support.types import Array
from .scan import Scanner, extent

LINES, CELLS = 64, 1024


def scanner_of(
    fields: Sequence[Field], logarithm: bool, cells: int | None = None, smooth: bool = True
) -> Scanner:
    """Return the scanner of the mean of some fields.

    A diffusion is scanned by its ``logarithm``, so that a jump counts by its contrast. With
    ``smooth``, pixels are blurred, or each of their edges would be a jump.
    """
    fields, lattice = list(dict.fromkeys(fields)), fields[0].lattice

    def data(x: Array, y: Array) -> Array:
        parts = [np.log(f(x, y).clip(1e-300)) if logarithm else f(x, y) for f in fields]
        return parts[0] if len(parts) == 1 else np.mean(parts, axis=0)

    scanner = Scanner(
        data, partial(extent, lattice), lattice.box, cells or CELLS, logarithm=logarithm
    )
    pixels = _pixels(fields[0]) if smooth else None
    return scanner if pixels is None else _blurred(scanner, pixels)


def _pixels(field: Field) -> list[Array] | None:
    """Return the centres in x and y of the pixels of data that are given cell by cell."""
    box, values = field.lattice.box, field.values.values() if isinstance(field, Expression) else ()
    units = [value.unit for value in values if isinstance(value, FunctionCopy)]
    if isinstance(field, RasterField):
        spans, counts = np.array([field.raster.x, field.raster.y]), field.raster.values.shape[::-1]
    elif units:
        # Evaluating a Function means finding cells, so fewer points are affordable.
        spans, counts = box, np.rint(np.ptp(box, axis=1) / np.min(units, axis=0)).clip(1, 400)
    else:
        return None
    centres = []
    for (start, stop), count, (low, high) in zip(spans, counts, box, strict=True):
        at = start + (stop - start) * (np.arange(count) + 0.5) / count
        centres.append(at[(at > low) & (at < high)])
    # A few large cells are blocks of material, and their edges are what there is to find.
    return centres if min(map(len, centres)) >= 16 else None


def _blurred(scanner: Scanner, centres: list[Array]) -> Scanner:
    x, y = (at[:: 1 + len(at) // 1024] for at in centres)
    values = scanner.data(x[:, None], np.clip(y, *scanner.ends(x[:, None])))
    grain = float(x[1] - x[0]), float(y[1] - y[0])
    x, y = (
        np.concatenate([[at[0] - step], at, [at[-1] + step]])
        for at, step in zip((x, y), grain, strict=True)
    )
    values = np.pad(gaussian_filter(values, 1.2, mode="nearest"), 1, "edge")
    surface = RectBivariateSpline(x - x[0], y - y[0], values)

    def data(at: Array, heights: Array) -> Array:
        return surface.ev(*np.broadcast_arrays(at - x[0], heights - y[0]))

    return replace(scanner, data=data, grain=grain, cells=min(scanner.cells, 3 * len(y)))


def transposed(scanner: Scanner) -> Scanner:
    """Return the scanner of the lines ``y = const``. Beyond a curved side its values go on."""

    def data(y: Array, x: Array) -> Array:
        return scanner.data(x, np.clip(y, *scanner.ends(x)))

    def ends(y: Array) -> tuple[Array, Array]:
        return np.full(np.shape(y), scanner.box[0, 0]), np.full(np.shape(y), scanner.box[0, 1])

    return Scanner(data, ends, scanner.box[::-1], scanner.cells, scanner.grain[::-1])
