"""Find where a field jumps, by looking along lines through every cell.

Third differences stand out at a jump, and also at a kink or in a steep front. Those that stand out
most are followed into ever shorter intervals, where only a jump keeps its size.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..algebra.two_way import Factored, slabs
from ..spaces.axis import Axis, gauss_points, reference_nodes
from ..spaces.grid import Grid, require_room_to_sample
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import Array, Sparse
from .fields import Field

_LEAST_POINTS = 96  # on a line, however coarse the mesh
_AFFORDABLE = 1 << 17  # points, up to which the lines run through the Gauss points too
_PIECE = 32  # points on a line, of which one place is followed
_PARTS = 17  # of an interval that is followed; prime, so that no raster keeps step with them
_FOLLOWED = 64  # intervals at least, in each slab; beyond that the largest quarter goes on
_LEAST_ROUNDS = 2  # of narrowing: it takes two sizes to see one dwindle
_STEADY, _LAST_ROUNDS = 0.4, 4  # a jump keeps this part of its size; a root's singularity does not
_THINNEST = 1e3  # times thinner than a cell a front may be before rounding makes jumps in it
_FINEST = 64  # roundings of a coordinate, below which no interval is narrowed
_VALUE_ULPS = 16  # roundings of the largest value, which are no jump


class Jumps(NamedTuple):
    """Where a field jumps, shape (2, n), about by how much, and the largest size that it has."""

    points: Array
    sizes: Array
    peak: float


def find_jumps(
    field: Field, least: float, resolution: float = 1e-13, thorough: bool = False
) -> Jumps:
    """Return some of the largest jumps, on all ranks; none if there are none to be seen.

    Args:
        field: What is searched. Where it has no value, it is taken to have no jump.
        least: The smallest jump, as a fraction of the range of the values.
        resolution: The width, as a fraction of the domain, below which a front is a jump.
        thorough: Whether to go through all Gauss points even on a large mesh. The nodes always are.
    """
    lattice = field.lattice
    gauss = thorough or np.prod(lattice.shape) * (lattice.points + 1) ** 2 <= _AFFORDABLE
    x, t = (_stations(axis, lattice.points if gauss else 0) for axis in lattice.axes)
    blur = np.spacing(np.abs(lattice.box).max(axis=1)) / [axis.length for axis in lattice.axes]
    # Rounded coordinates make steps in any function, which are high in a thin front.
    least += _THINNEST * (blur * [axis.cells for axis in lattice.axes]).max()
    width = max(resolution, _FINEST * blur.max())
    rounds = max(int(np.log(width * _LEAST_POINTS) / np.log(3 / _PARTS)), _LEAST_ROUNDS)

    def floor(low: float, high: float) -> float:
        return least * (high - low) + _VALUE_ULPS * float(np.spacing(max(high, -low)))

    found: list[Array] = [np.empty((3, 0))]
    low, high = np.inf, -np.inf
    for rows, columns, directions in _panels(field, x, t):
        values = _values(field, rows[:, None], columns[None])
        low = np.fmin.reduce(values, None, initial=low)
        high = np.fmax.reduce(values, None, initial=high)
        ends = [_suspects(values, (rows, columns), axis, floor(low, high)) for axis in directions]
        found.append(_follow(field, np.concatenate(ends, 2), floor(low, high), rounds))
    reports = parallel.gather(lattice.comm, (np.hstack(found), low, high))
    jumps, lows, highs = zip(*reports, strict=True)
    joined, low, high = np.hstack(jumps), min(lows), max(highs)
    joined = joined[:, joined[2] > floor(low, high)]
    x, t, sizes = joined[:, np.argsort(-joined[2], kind="stable")]
    points = np.array(_physical(lattice, x, t)) if sizes.size else np.empty((2, 0))
    return Jumps(points, sizes, max(high, -low, 0.0))


def _stations(axis: Axis, points: int) -> Array:
    """Return the offsets of the nodes and of this many Gauss points a cell, or of more."""
    parts = -(-_LEAST_POINTS // axis.cells)
    local = [reference_nodes(axis.degree)[:-1], gauss_points(points)[0] if points else np.empty(0)]
    if parts > axis.degree + points:
        local.append(np.arange(parts) / parts)
    offsets = axis.vertices[:-1, None] + np.outer(axis.widths, np.unique(np.hstack(local).round(9)))
    return np.append(offsets, axis.length)


def _panels(field: Field, x: Array, t: Array) -> Iterator[tuple[Array, Array, tuple[int, ...]]]:
    """Yield this rank's grids of points, each with the directions to search in."""
    lattice = field.lattice
    known = None if lattice.map else field.factored(Grid(lattice, lattice.x.at(x), lattice.y.at(t)))
    if isinstance(known, Factored):  # every line is a combination of a few
        rows, columns = (
            scipy.linalg.qr(factor.T, mode="r", pivoting=True)[1][: known.rank]
            for factor in (known.left, known.right)
        )
        if known.rank and lattice.comm.rank == 0:
            yield x, t[columns], (0,)
            yield x[rows], t, (1,)
    elif known is None:
        require_room_to_sample(field.name, lattice)
        parts = list(slabs(slice(0, len(x) - 3), len(t)))
        for part in parts[lattice.comm.rank :: lattice.comm.size]:
            yield x[part.start : part.stop + 3], t, (0, 1)


def _physical(lattice: Lattice, x: Array, t: Array) -> tuple[Array, Array]:
    """Map offsets by the curves themselves: the mesh's interpolants would add kinks."""
    x, fibres = lattice.x.origin + x, lattice.map
    if fibres is None:
        return x, lattice.y.origin + t
    hats = (np.interp(t, fibres.breaks, unit) for unit in np.eye(fibres.layers + 1))
    heights = (curve(x) - lattice.y.origin for curve in fibres.curves)
    return x, lattice.y.origin + np.sum([h * hat for h, hat in zip(heights, hats, strict=True)], 0)


def _values(field: Field, x: Array, t: Array) -> Array:
    with np.errstate(all="ignore"):
        values = np.asarray(field.evaluate(*_physical(field.lattice, x, t)), dtype=np.float64)
    values = values if np.isfinite(values).all() else np.where(np.isinf(values), np.nan, values)
    return np.broadcast_to(values, np.broadcast_shapes(x.shape, t.shape))


def _third_differences(at: Array) -> Sparse:
    """Return the matrix of divided differences, scaled so that a jump gives at most its size."""
    columns = np.arange(len(at) - 3)[:, None] + np.arange(4)
    nodes = (at[columns] - at[:-3, None]) / (at[3:] - at[:-3])[:, None]
    weights = 1 / (nodes[:, :, None] - nodes[:, None] + np.eye(4)).prod(axis=2)
    weights /= np.abs(weights.cumsum(axis=1)).max(axis=1, keepdims=True)
    starts = 4 * np.arange(len(columns) + 1)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts))


def _suspects(values: Array, at: tuple[Array, Array], axis: int, floor: float) -> Array:
    """Return intervals along an axis that may hold a jump, shape (2 ends, 2 coordinates, n)."""
    differences = _third_differences(at[axis]) @ (values.T if axis else values)
    count, lines = differences.shape
    sizes = np.zeros((-(-count // _PIECE), _PIECE, lines))
    np.abs(differences, out=sizes.reshape(-1, lines)[:count])
    suspect = np.fmax.reduce(sizes, axis=1) > floor
    suspect[:, lines // 2] = True  # steps that are finer than the mesh can look smooth
    piece, line = np.nonzero(suspect)
    first = piece * _PIECE + np.fmax(sizes[piece, :, line], 0).argmax(axis=1)
    ends = np.array([[at[axis][first + step], at[1 - axis][line]] for step in (0, 3)])
    return ends[:, ::-1] if axis else ends


def _follow(field: Field, ends: Array, floor: float, rounds: int) -> Array:
    """Narrow intervals down; return the position and the size of the jumps, shape (3, n)."""
    fractions = np.linspace(0, 1, _PARTS + 1)
    history: Array = np.zeros((ends.shape[2], 0))
    for _ in range(rounds):
        if not len(history):
            return np.empty((3, 0))
        start, stop = ends[..., None]
        at = np.clip(start + fractions * (stop - start), start, stop)
        values = _values(field, *at)
        sizes = np.fmax(np.abs(np.diff(values, 3)) / 2, 0)
        first, size = sizes.argmax(axis=1), sizes.max(axis=1)
        kept = np.argsort(-size)[: min(max(len(size) // 4, _FOLLOWED), (size > floor).sum())]
        ends = np.array([at[:, kept, first[kept] + step] for step in (0, 3)])
        history = np.column_stack([history, size])[kept]
    steady = history[:, -1] > _STEADY * history[:, -min(rounds, _LAST_ROUNDS)]
    return np.vstack([ends.mean(axis=0), history[:, -1]])[:, steady]
