"""Nested dissection of a lattice of two intervals, with like boxes eliminated in batches.

A line of nodes between cells cuts a box in two. Once both halves are eliminated, that line is
coupled only to the box's *frame*, the nodes around it. All that is left of a half is a dense
*update* on its own frame, to be subtracted from the matrix.

A general sparse solver must find this tree, and walks it front by front. Here it is known, and has
few shapes, so that each step is one call of NumPy for thousands of fronts. That takes about half
the time and memory of MUMPS. Pivots are chosen within a line only: check the residual.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.types import Array, Index, LinearMap
from .fronts import Fronts
from .pattern import IntervalPattern, Pattern

_LEAF = 4  # spacings of nodes; a box no longer than this is eliminated as a whole
_TILE = 30_000  # nodes in a subtree whose like boxes go together; its updates stay in the cache

_Cells = tuple[int, int]


def is_dissectable(pattern: Pattern, free: Index) -> bool:
    """Tell whether a pattern is that of an interval in which only nodes of a cell are coupled."""
    cells = (pattern.size - 1) / pattern.bandwidth
    own = len(pattern) == cells * pattern.bandwidth * (pattern.bandwidth + 2) + 1
    return isinstance(pattern, IntervalPattern) and isinstance(free, slice) and own


def dissection_size(shape: tuple[int, int], definite: bool) -> float:
    """Estimate the bytes of a factorisation, a little from above.

    Each halving of both sides of the boxes adds 8.5 numbers for a node, and 15 to LU factors.
    """
    levels = math.log2(max(min(shape), 8))
    return 8.0 * math.prod(shape) * (8.5 if definite else 15.0) * levels


class _Span(NamedTuple):
    """The extent of a box along one axis: its cells, and whether it has each end of the axis."""

    cells: int
    first: bool
    last: bool

    def halves(self) -> tuple[_Span, _Span]:
        """Cut at a power of two, so that all spans but the last of a level are equally long."""
        lower = 1 << (self.cells - 1).bit_length() - 1
        if 3 * lower > 2 * self.cells + 1:
            lower //= 2
        return _Span(lower, self.first, False), _Span(self.cells - lower, False, self.last)


class _Line:
    """An axis, of which the nodes from ``start`` to before ``stop`` are unknown."""

    def __init__(self, pattern: IntervalPattern, free: slice) -> None:
        self.pattern, self.degree = pattern, pattern.bandwidth
        self.start, self.stop, _ = free.indices(pattern.size)
        self.whole = _Span((pattern.size - 1) // self.degree, True, True)
        self.entries_per_cell = self.degree * (self.degree + 2)

    def nodes(self, span: _Span, cell: int) -> tuple[range, range, range]:
        """Return the inner nodes of a span that begins with a cell, and any before and after."""
        low, high = cell * self.degree, (cell + span.cells) * self.degree
        inner = range(self.start if span.first else low + 1, self.stop if span.last else high)
        return inner, range(low, low + (not span.first)), range(high, high + (not span.last))


class _Run(NamedTuple):
    """Nodes that follow each other in a half's frame, and in the pivots or the frame of its box."""

    source: slice
    target: slice
    is_pivot: bool


class _Shape:
    """A shape of boxes, as seen in the one that begins with the cells ``corner``.

    Attributes:
        pivots, frame: The numbers of the nodes that it eliminates, and of those around it.
        halves: The shape of each, and the cells by which it is offset; none for a leaf.
    """

    def __init__(self, tree: Dissection, spans: tuple[_Span, ...], corner: _Cells) -> None:
        self.lines, self.corner = tree.lines, corner
        (i, left, right), (j, bottom, top) = map(_Line.nodes, self.lines, spans, corner)
        self.size, width = len(i) * len(j), self.lines[1].pattern.size

        def numbers(along: Sequence[int], across: Sequence[int]) -> list[int]:
            return [k * width + n for k in along for n in across]

        # Around the box, so that the frame of a half falls into few runs.
        row = [*left, *i, *right]
        self.frame = numbers(row, bottom) + numbers(right, j)
        self.frame += numbers(row[::-1], top) + numbers(left, j[::-1])

        x, y = (s.cells * a.degree * (s.cells > 1) for s, a in zip(spans, self.lines, strict=True))
        inner, axis = [i, j], int(y > x)
        self.halves: list[tuple[_Shape, _Cells]] = []
        if max(x, y) > _LEAF:
            lower, upper = spans[axis].halves()
            inner[axis] = self.lines[axis].nodes(lower, corner[axis])[2]
            for half, cells in (lower, 0), (upper, lower.cells):
                shape, (k, n) = (
                    ((spans[0], half), (0, cells)) if axis else ((half, spans[1]), (cells, 0))
                )
                self.halves.append((tree.box(shape, (corner[0] + k, corner[1] + n)), (k, n)))
        self.pivots = numbers(*inner)
        self.front = np.array(self.pivots + self.frame, dtype=np.int64)

    def shifts(self, corners: Array) -> Array:
        """Return what the numbers of nodes gain in the boxes with other corners."""
        x, y = self.lines
        return (corners - self.corner) @ (x.degree * y.pattern.size, y.degree)

    def entry_shifts(self, corners: Array) -> Array:
        """Return the same for the places of entries in a stencil."""
        x, y = self.lines
        return (corners - self.corner) @ (x.entries_per_cell * len(y.pattern), y.entries_per_cell)

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """Where the pivots' rows have entries, and the places of these and their transposes."""
        x, y = (line.pattern for line in self.lines)
        k, n = np.divmod(self.front, y.size)
        i, j = k[: len(self.pivots), None], n[: len(self.pivots), None]
        coupled = (x.first[i] <= k) & (k <= x.last[i]) & (y.first[j] <= n) & (n <= y.last[j])
        places = np.flatnonzero(coupled)
        pairs = np.array(np.divmod(places, len(k)))
        along, across = k[pairs], n[pairs]
        return places, x.index(along, along[::-1]) * len(y) + y.index(across, across[::-1])

    @cached_property
    def runs(self) -> list[list[_Run]]:
        """Where the frame of each half lies."""
        places, count = dict(zip(self.pivots + self.frame, itertools.count())), len(self.pivots)
        result = []
        for half, offset in self.halves:
            shift = int(half.shifts(np.add(self.corner, offset)))
            result.append(list(_runs([places[node + shift] for node in half.frame], count)))
        return result


def _runs(places: list[int], pivots: int) -> Iterator[_Run]:
    """Cut places in a front into runs that ascend or descend."""
    start = 0
    for stop, (last, following) in enumerate(itertools.pairwise([*places, -2]), 1):
        is_pivot = last < pivots
        if abs(following - last) != 1 or is_pivot != (following < pivots):
            first, step = places[start] - pivots * (not is_pivot), -1 if last < places[start] else 1
            end = first + step * (stop - start)
            yield _Run(slice(start, stop), slice(first, None if end < 0 else end, step), is_pivot)
            start = stop


@dataclass(eq=False)
class _Batch:
    """Boxes of one shape. ``halves`` tells for each half its batch, and where it is in that."""

    box: _Shape
    parts: list[Array] = field(default_factory=list)
    halves: list[tuple[_Batch, slice]] = field(default_factory=list)

    def add(self, corners: Array) -> tuple[_Batch, slice]:
        start = sum(map(len, self.parts))
        self.parts.append(corners)
        return self, slice(start, start + len(corners))

    @cached_property
    def corners(self) -> Array:
        return np.concatenate(self.parts)

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The pivots and the frames, shape (boxes, nodes, 1) each."""
        shifts = self.box.shifts(self.corners)[:, None, None]
        front, count = self.box.front[:, None], len(self.box.pivots)
        return shifts + front[:count], shifts + front[count:]


class Dissection:
    """The tree for the ``free`` nodes of two patterns in which only nodes of a cell are coupled."""

    def __init__(self, patterns: tuple[IntervalPattern, ...], free: tuple[slice, ...]) -> None:
        self.lines, self._free = tuple(map(_Line, patterns, free)), free
        self._boxes: dict[tuple[_Span, ...], _Shape] = {}
        whole = self.box(tuple(line.whole for line in self.lines), (0, 0))
        root = _Batch(whole, [np.zeros((1, 2), dtype=np.int64)])
        self._batches = list(_descending(root))[::-1]

    def box(self, spans: tuple[_Span, ...], corner: _Cells) -> _Shape:
        """Return a shape. The first box that has it stands for all."""
        if spans not in self._boxes:
            self._boxes[spans] = _Shape(self, spans, corner)
        return self._boxes[spans]

    def factorise(self, stencil: Array, definite: bool) -> LinearMap:
        """Return the map from a load to the solution, both on the free nodes.

        Raises:
            LinAlgError: A pivot is singular; or, for Cholesky's method, not positive.
        """
        entries, factors = np.ravel(stencil), []
        updates: dict[_Batch, Array] = {}
        last_use = {half: batch for batch in self._batches for half, _ in batch.halves}
        for batch in self._batches:
            halves = [updates[half][part] for half, part in batch.halves]
            factor, updates[batch] = _eliminate(batch, entries, halves, definite)
            factors.append(factor)
            for half in {half for half, _ in batch.halves if last_use[half] is batch}:
                del updates[half]
        return lambda load: self._solve(factors, load)

    def _solve(self, factors: list[Fronts], load: Array) -> Array:
        nodal, passed = np.zeros([line.pattern.size for line in self.lines]), []
        nodal[self._free] = load
        values = nodal.reshape(-1)  # what is left of the load, and then the solution
        for batch, factor in zip(self._batches, factors, strict=True):
            passed.append(factor.forward(values, *batch.nodes))
        for batch, factor in zip(self._batches[::-1], factors[::-1], strict=True):
            factor.backward(values, *batch.nodes, passed.pop())
        return nodal[self._free]


def _descending(root: _Batch) -> Iterator[_Batch]:
    """Yield the batches of a subtree, each before those of its halves."""
    if root.box.size > _TILE:
        yield root
        for box, offset in root.box.halves:
            root.halves.append((half := _Batch(box)).add(root.corners + offset))
            yield from _descending(half)
        return
    waiting = {root.box: root}
    while waiting:
        batch = waiting.pop(max(waiting, key=lambda box: box.size))
        yield batch
        for box, offset in batch.box.halves:
            batch.halves.append(waiting.setdefault(box, _Batch(box)).add(batch.corners + offset))


def _eliminate(
    batch: _Batch, entries: Array, halves: list[Array], definite: bool
) -> tuple[Fronts, Array]:
    """Return the factor of a batch and its updates, from the updates of its halves."""
    rows = _pivot_rows(batch, entries, halves, transposed=False)
    columns = None if definite else _pivot_rows(batch, entries, halves, transposed=True)
    factor = Fronts.of(rows, columns)
    update = factor.update()
    for half, runs in zip(halves, batch.box.runs, strict=True):
        outer = [run for run in runs if not run.is_pivot]
        for row in outer:
            for column in outer:
                update[:, row.target, column.target] += half[:, row.source, column.source]
    return factor, update


def _pivot_rows(batch: _Batch, entries: Array, halves: list[Array], transposed: bool) -> Array:
    """Return the pivots' rows of the fronts, or their columns: shape (boxes, pivots, front)."""
    box, count = batch.box, len(batch.box.pivots)
    places, origins = box.entries
    rows = np.zeros((len(batch.corners), count, len(box.front)))
    sources = box.entry_shifts(batch.corners)[:, None] + origins[int(transposed)]
    rows.reshape(len(rows), -1)[:, places] = entries.take(sources)
    parts = rows[:, :, count:], rows[:, :, :count]
    for half, runs in zip(halves, box.runs, strict=True):
        half = half.mT if transposed else half
        for row in (run for run in runs if run.is_pivot):
            for column in runs:
                target = parts[column.is_pivot]
                target[:, row.target, column.target] -= half[:, row.source, column.source]
    return rows
