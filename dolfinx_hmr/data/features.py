"""Look for narrow features of a field, at a cost that does not grow with the 2D mesh.

A value is *narrow* if it stands out, to the same side, from both values a few cells before and
after it. A single jump does not. Whether the quadrature is wrong there is for the caller to find.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.two_way import Factored
from ..spaces.axis import Axis, gauss_points
from ..spaces.factor import Rule
from ..spaces.grid import Grid, SideGrid
from ..support.types import Array
from .fields import Field
from .landmarks import effort_for, landmarks
from .scatter import Scatter

_NARROW = 3  # cells before and after a value, with which it is compared
_AROUND = _NARROW * np.array([[0], [-1], [1]])
_DISTINCT = 0.25  # of the value, by which it must stand out
_FAINT = 0.1  # of the mean size of a density, below which it may do anything
_ABRUPT = 0.4  # of that, beside its nearest neighbours: an edge has a half, a smooth hill far less
_PER_LOOK = 2  # suspects
_BESIDE = 2  # cells, within which two suspects are one

_LINES = np.array([0.06, 0.28, 0.51, 0.73, 0.95])  # as fractions of the cells across them
_ON_LINES, _ON_GRID = 1 << 13, 1 << 16  # points of one look
_PER_CELL, _PER_CELL_ON_ONE_LINE = 20, 60  # points at most
_INSET = 1e-6  # of a cell, which keeps points off the jumps and poles on mesh lines


class Suspect(NamedTuple):
    """The offsets of a point in both axes, and the axis along which a feature is narrow there."""

    at: tuple[float, float]
    axis: int


class _WithinCurves(Grid):
    """A grid whose points stay in the domain where the mesh cuts across a bend."""

    @cached_property
    def points(self) -> tuple[Array, Array]:
        (x, y), fibres = super().points, self.lattice.map
        return x, y if fibres is None else np.clip(y, fibres.curves[0](x), fibres.curves[-1](x))


class Probe:
    """A field in the domain, or on a side.

    A ``positive`` one is judged by the ratios of its values. Unless it is ``spotty``, samples are
    only taken on a few lines, which long features cross.

    Attributes:
        axes: Those along which the points can move.
        typical: About the mean of its size once :meth:`suspects` has looked, or more if given.
    """

    def __init__(
        self,
        field: Field,
        side: str | None = None,
        *,
        positive: bool = False,
        spotty: bool = False,
        typical: float = 0.0,
    ) -> None:
        self.field, self.lattice, self.side = field, field.lattice, side
        self.positive, self.spotty = positive, spotty
        self.axes = (0, 1) if side is None else (1 - self.lattice.sides[side].axis,)
        self.typical = typical
        self._at_gauss_points: Array | None = None  # of the whole domain, if it has been looked at

    def grid(self, x: Rule, t: Rule) -> Grid:
        """Return the grid of two rules. On a side, the one across it is ignored."""
        if self.side is not None:
            return SideGrid(self.lattice, self.side, (x, t)[self.axes[0]])
        return _WithinCurves(self.lattice, x, t)

    def on_lines(self, axis: int, along: Rule, across: Rule) -> Array:
        """Return the values on lines along an axis, shape (points, lines)."""
        values = self.field.on(self.grid(*((across, along) if axis else (along, across))))
        return values.T if axis else values

    def at_gauss_points(self, cells: Mapping[int, slice]) -> tuple[Grid, Array]:
        """Return the Gauss points of a run of cells on each of :attr:`axes`, and the values."""
        runs, count = [cells.get(axis, slice(0, 1)) for axis in (0, 1)], self.lattice.points
        grid = self.grid(*(self.lattice.gauss_in(axis, run) for axis, run in enumerate(runs)))
        if self._at_gauss_points is None:
            return grid, self.field.on(grid)
        rows, columns = (slice(run.start * count, run.stop * count) for run in runs)
        return grid, self._at_gauss_points[rows, columns]

    def position(self, suspect: Suspect) -> str:
        """Describe where a suspect is, to a hundredth of its cell."""
        rules = [axis.at(at) for axis, at in zip(self.lattice.axes, suspect.at, strict=True)]
        digits = (2 - int(np.floor(np.log10(r.factor.widths[r.cells[0]]))) for r in rules)
        x, y = (
            round(at.item(), n) + 0.0
            for at, n in zip(self.grid(*rules).points, digits, strict=True)
        )
        return f"(x, y) = ({x:.12g}, {y:.12g})"

    def suspects(self) -> Iterator[Suspect]:
        """Yield some narrow places, none of them beside an earlier one."""
        effort = effort_for(self.field)
        sampled = list(self._in_samples(effort)) if effort else []
        earlier: list[tuple[int, int, int]] = []
        x, t = (axis.vertices for axis in self.lattice.axes)
        for suspect in (*self._at_landmarks(), *sampled):
            # A wall is judged along one axis, and a density in the plane.
            way = suspect.axis if self.positive else 0
            i, j = int(x.searchsorted(suspect.at[0])), int(t.searchsorted(suspect.at[1]))
            if all(w != way or max(abs(i - m), abs(j - n)) > _BESIDE for w, m, n in earlier):
                earlier.append((way, i, j))
                yield suspect

    def _in_samples(self, effort: float) -> Iterator[Suspect]:
        """Look along a few lines in each direction, and for spots on two grids."""
        lattice = self.lattice
        lines, most = (1, _PER_CELL_ON_ONE_LINE) if self.side else (len(_LINES), _PER_CELL)
        counts = (int(effort * _ON_LINES / (lines * axis.cells)) for axis in lattice.axes)
        fine = [
            _in_each_cell(axis, _even_and_gauss(n, lattice.points))
            for axis, n in zip(lattice.axes, (min(max(c, 2), most) for c in counts), strict=True)
        ]
        known = None if self.side else self.field.factored(Grid(lattice, fine[0], fine[1]))
        for axis in self.axes:
            other, per_cell = fine[1 - axis], len(fine[axis]) // lattice.axes[axis].cells
            if isinstance(known, Factored):  # each term is seen where it is largest and least
                own, across = (known.right, known.left) if axis else (known.left, known.right)
                chosen = np.union1d(across.argmax(axis=0), across.argmin(axis=0))
                values = own @ across[chosen].T
                size = float(np.abs(own).mean(axis=0) @ np.abs(across).mean(axis=0))
                self.typical = max(self.typical, size)
            else:
                chosen = (_LINES[:lines] * len(other)).astype(int)
                values = self._look(axis, fine[axis], other[chosen])
            yield from self._narrow(values, axis, fine[axis], other[chosen], per_cell)
        if self.spotty and known is None:
            # A spot spoils the solve at a Gauss point, and people put it on a node.
            for local in (gauss := gauss_points(lattice.points)[0]), np.array([_INSET]):
                count = lattice.x.cells * lattice.y.cells * len(local) ** 2
                stride = math.ceil(math.sqrt(count / (effort * _ON_GRID)))
                x, t = (_in_each_cell(axis, local, stride) for axis in lattice.axes)
                values = self._look(0, x, t)
                if stride == 1 and local is gauss:
                    self._at_gauss_points = values
                yield from self._narrow(values, 0, x, t, len(local), spot=True)

    def _look(self, axis: int, along: Rule, across: Rule) -> Array:
        values = self.on_lines(axis, along, across)
        self.typical = max(self.typical, np.abs(values).sum() / values.size)
        return values

    def _narrow(
        self, values: Array, axis: int, along: Rule, across: Rule, per_cell: int, spot: bool = False
    ) -> Iterator[Suspect]:
        """Yield the most distinct of the narrow, abrupt values on lines, at different places.

        A ``spot`` is narrow across the lines too, which the rim of a large body is not.
        """
        if not values.size:
            return
        low, high = values.min(), values.max()
        least = _ABRUPT * (_DISTINCT * low if self.positive else _FAINT * self.typical)
        close, far = per_cell if spot else per_cell // 3, _NARROW * per_cell
        if high - low <= least or _is_smooth(values, close, least):
            return
        count, lines = values.shape
        padded = values.take(_mirrored(np.arange(-far, count + far), count), axis=0)
        narrow = self._stands_out(values, padded[:count], padded[2 * far :])
        (places,) = narrow.ravel().nonzero()
        if not places.size:
            return
        i, j = np.divmod(places, lines)
        steps = lines * (far + np.array([[0], [-close], [close], [-far], [far]]))
        own, *others = padded.take(places + steps)
        before, after, *distant = (own - other for other in others)
        bend = np.abs(before + after) / 2
        left = bend > _ABRUPT * np.maximum(np.abs(distant[0]), np.abs(distant[1]))
        if spot:
            left &= self._stands_out(
                own, *(values[i, _mirrored(j + s, lines)] for s in (-far, far))
            )
        scores = bend / np.minimum(own, own - distant[0]) if self.positive else bend
        for _ in range(_PER_LOOK):
            (which,) = left.nonzero()
            if not which.size:
                return
            best = which[scores[which].argmax()]
            at = along.offsets[i[best]], across.offsets[j[best]]
            yield Suspect((at[1], at[0]) if axis else at, axis)
            left &= np.abs(i - i[best]) > far

    def _stands_out(self, values: Array, before: Array, after: Array) -> Array:
        gap = np.maximum(values - np.maximum(before, after), np.minimum(before, after) - values)
        least = _DISTINCT * np.abs(values)
        return gap > (least if self.positive else np.maximum(least, _FAINT * self.typical))

    def _at_landmarks(self) -> Iterator[Suspect]:
        """Look where the structure of the field points. On a side, that is projected onto it."""
        lattice, box = self.lattice, self.lattice.box.copy()
        if self.side is not None:
            normal, end = lattice.sides[self.side]
            box[normal] = box[normal, end] if normal == 0 or lattice.map is None else box[normal]
        if not (found := landmarks(self.field, box)):
            return
        *rules, _ = lattice.locate(*lattice.nearest(*np.array(found).T))
        centres = np.array([rule.offsets for rule in rules])
        if self.side is not None:
            centres[normal] = lattice.axes[normal].vertices[end]
        at = np.empty((2, len(self.axes), 3, len(found)))  # a point and two beside it, per axis
        at[:] = centres[:, None, None]
        for number, axis in enumerate(self.axes):
            along = lattice.axes[axis]
            moved = centres[axis] + _AROUND * along.widths[rules[axis].cells]
            mirrored = along.length - np.abs(along.length - np.abs(moved))
            at[axis, number] = np.maximum(mirrored, 0)
        points = Scatter(lattice, lattice.x.at(at[0].ravel()), lattice.y.at(at[1].ravel()))
        sampled = self.field(*points.points).reshape(at.shape[1:])
        for axis, (own, before, after) in zip(self.axes, sampled, strict=True):
            (narrow,) = self._stands_out(own, before, after).nonzero()
            sizes = np.abs(own - (before + after) / 2)
            for best in narrow[(-sizes[narrow]).argsort(kind="stable")[:_PER_LOOK]]:
                yield Suspect(tuple(centres[:, best]), axis)


def _mirrored(indices: Array, count: int) -> Array:
    return np.minimum(indices % (2 * count), (-1 - indices) % (2 * count))


def _is_smooth(values: Array, step: int, least: float) -> bool:
    """Tell whether no value bends by ``least`` over some rows, which spares a search."""
    changes = values[step:] - values[:-step]
    bends = changes[step:] - changes[:-step]
    return bool(bends.size and max(bends.max(), -bends.min()) < least)


@cache
def _even_and_gauss(even: int, gauss: int) -> Array:
    """Return even places in a cell together with its Gauss points, in ascending order."""
    return np.union1d(np.maximum(np.arange(even) / even, _INSET), gauss_points(gauss)[0])


def _in_each_cell(axis: Axis, local: Array, stride: int = 1) -> Rule:
    """Return the rule with the same places in every cell, or in every n-th."""
    cells = np.arange(0, axis.cells, stride)
    places = local[None].repeat(len(cells), axis=0).ravel()
    return Rule(axis, cells.repeat(len(local)), places, np.ones(len(places)))
