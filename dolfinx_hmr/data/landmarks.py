"""What the structure of a field tells of its narrow features, before any sample is taken."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..spaces.axis import Axis
from ..spaces.lattice import Lattice
from ..support.types import Array
from .fields import Field
from .raster import RasterField
from .symbolic.expression import Expression
from .symbolic.function import FunctionCopy
from .symbolic.spots import spots

_LOCATED = 1 / 8  # of the usual samples, if each must be searched in a mesh
_FINER = 0.75  # the ratio of the cells below which another mesh can hold narrow features
_ALIGNED = 1e-6  # of a cell, by which the edge of a pixel may miss its mesh line


def landmarks(field: Field, box: Array) -> list[tuple[float, float]]:
    """Return points at which a feature may be, in or near the box ``[[x0, x1], [y0, y1]]``."""
    if isinstance(field, Expression):
        return spots(field.program, field.inputs, box)
    if isinstance(field, RasterField) and not _is_aligned(field):
        raster, values = field.raster, field.raster.values
        rows, columns = np.unravel_index([values.argmax(), values.argmin()], values.shape)
        x = np.interp(columns + 0.5, [0, values.shape[1]], raster.x)
        return list(zip(x, np.interp(rows + 0.5, [0, values.shape[0]], raster.y), strict=True))
    return [point for part in field.parts for point in landmarks(part, box)]


def effort_for(field: Field) -> float:
    """Return the share of the usual samples that a field gets: none if it fits the mesh."""
    if field.constant is not None:
        return 0.0
    if field.parts:
        return min(filter(None, map(effort_for, field.parts)), default=0.0)
    if isinstance(field, RasterField):
        return float(not _is_aligned(field))
    if isinstance(field, Expression) and field.program.steps[-1].reads_function:
        own = _cell(field.lattice)
        return _LOCATED * any((cell < _FINER * own).any() for cell in _cells_read(field))
    return 1.0


def _cell(lattice: Lattice) -> Array:
    """Return the typical extent of a cell in x and in y."""
    height = np.diff(lattice.outline(lattice.box[0].mean(keepdims=True)), axis=0).item()
    return np.array([np.median(a.widths) for a in lattice.axes]) * [1, height / lattice.y.length]


def _cells_read(field: Expression) -> Iterator[Array]:
    """Yield the same for each mesh that an expression reads from."""
    for value in field.values.values():
        if isinstance(value, FunctionCopy):
            yield value.unit
        elif isinstance(value, list):
            yield _cell(value[0].field.lattice)


def _is_aligned(field: RasterField) -> bool:
    """Tell whether the edges of all pixels are mesh lines."""
    raster, lattice = field.raster, field.lattice

    def aligned(axis: Axis, ends: tuple[float, float], count: int) -> bool:
        edges = np.linspace(*ends, count + 1) - axis.origin
        places = np.interp(edges, axis.vertices, np.arange(axis.cells + 1))
        return bool(np.abs(places - np.rint(places)).max() < _ALIGNED)

    counts = raster.values.shape[::-1]
    return lattice.map is None and all(map(aligned, lattice.axes, (raster.x, raster.y), counts))
