"""The lines that every mesh of a domain has, and the place of layers that have pinched out.

A tensor product has the cells of each layer at every x. Where a layer is absent, they become a thin
wedge *inside* a neighbour, its host, and have the host's material. So no boundary between two
materials moves, and the wedge need not be so thin that rounding would matter. Only at a *tip*,
where a layer begins or ends, do its cells close, to triangles. No Gauss point lies there.
"""

from __future__ import annotations

import bisect
import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.types import Array
from .axis import Axis, reference_nodes
from .contacts import Survey, least_thickness
from .curves import Curve, corners_of

_NEEDLE = 1e-3  # of a cell: corners that are closer share a line, if the curve hardly changes by it
_SNAP = 0.1  # of a cell, by which a given boundary moves to a line rather than leave a narrow cell
_WEDGES = 0.1  # the share of a host's thickness that all layers together could take
_OPENING = 0.1  # the share of the length over which a wedge opens in a host of the whole height

_TO_ENDS = 0.5 ** np.arange(6, 30)
_CHECKED = np.r_[np.linspace(0, 1, 33), _TO_ENDS, 1 - _TO_ENDS]
"""The places in a cell at which a polynomial thickness must be positive."""


@dataclass(frozen=True, eq=False)
class Layout:
    """What the curves of a domain ask of its meshes.

    Attributes:
        lines: The offsets of the ends, the corners and the tips, in ascending order.
        tips: Which of the lines are tips.
        materials: Between the lines, the layer whose material fills each layer's cells, shape
            (lines - 1, layers). It is the layer itself, unless that is absent.
    """

    lines: Array
    tips: Array
    materials: Array

    @classmethod
    def plain(cls, length: float, layers: int) -> Layout:
        """Return the layout of smooth curves that never meet."""
        return cls(np.array([0, length]), np.zeros(2, dtype=bool), np.arange(layers)[None])

    @classmethod
    def of(cls, survey: Survey) -> Layout:
        """Return the layout of some curves, or refuse them."""
        contacts, length = survey.contacts(), survey.axis.length
        # A stretch that runs to an end of the domain has no tip there.
        tips = [c[((c > 0) & (c < length)) | (np.diff(c) == 0)] for c in contacts]
        lines = _lines(survey, tips)
        middles = (lines[1:] + lines[:-1]) / 2
        marked = np.isin(np.arange(len(lines)), np.searchsorted(middles, np.hstack(tips)))
        absent = np.column_stack([np.searchsorted(c.ravel(), middles) % 2 == 1 for c in contacts])
        return cls(lines, marked, _hosts(absent, np.diff(survey.heights).mean(axis=0)))

    @property
    def pinched(self) -> bool:
        """Whether any two curves meet."""
        return bool(self.tips.any() or (np.diff(self.materials) == 0).any())

    def piece(self, offsets: Array) -> Array:
        """Return the row of :attr:`materials` for some offsets. A line counts to its right."""
        return np.searchsorted(self.lines[1:-1], offsets, "right")

    @property
    def least_cells(self) -> Array:
        """The cells needed between the lines: a single one cannot open between two tips."""
        return 1 + (self.tips[1:] & self.tips[:-1])

    def even_vertices(self, count: int) -> Array:
        """Return the boundaries of that many cells, or of the least, with the widest as narrow."""
        lengths, least = np.diff(self.lines), self.least_cells
        spare = max(count - least.sum(), 0)
        counts = np.maximum(least, (spare * lengths / self.lines[-1]).astype(int))
        widest = [(-width, i) for i, width in enumerate(lengths / counts)]
        heapq.heapify(widest)
        for _ in range(count - counts.sum()):
            i = widest[0][1]
            counts[i] += 1
            heapq.heapreplace(widest, (-lengths[i] / counts[i], i))
        ends = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(ends[-1] + 1), ends, self.lines)

    def added_to(self, vertices: Array) -> Array:
        """Return given cell boundaries with the lines, which replace those next to them."""
        places = np.interp(self.lines, vertices, np.arange(len(vertices)))
        replaced = np.rint(places)[np.abs(places - np.rint(places)) < _SNAP].astype(int)
        vertices = np.union1d(np.delete(vertices, replaced), self.lines)
        short = np.diff(np.searchsorted(vertices, self.lines)) < self.least_cells
        return np.union1d(vertices, (self.lines[1:] + self.lines[:-1])[short] / 2)

    def heights(self, curves: Sequence[Curve], axis: Axis) -> Array:
        """Return the mesh lines of the curves at the nodes of an axis, shape (nodes, curves)."""
        heights = np.column_stack([curve(axis.origin + axis.nodes) for curve in curves])
        if not self.pinched:
            return heights
        least = least_thickness(heights, axis)
        heights[:, 1:-1] += self._wedges(axis.nodes, np.maximum(np.diff(heights), least))
        return _untangled(_kept_apart(heights, least), axis, least)

    def _wedges(self, offsets: Array, thickness: Array) -> Array:
        """Return how far the interfaces move into the hosts, shape (points, layers - 1)."""
        hosts, points = self.materials[self.piece(offsets)], np.arange(len(offsets))
        gains = np.zeros(thickness.shape)
        slope = thickness.sum(axis=1).max() / (_OPENING * self.lines[-1])
        for layer, host in enumerate(hosts.T):
            # A wedge closes wherever its material changes.
            changes = self.lines[1:-1][np.diff(self.materials[:, layer]) != 0]
            around = np.r_[-np.inf, changes, np.inf]
            after = np.searchsorted(around, offsets)
            distance = np.minimum(offsets - around[after - 1], around[after] - offsets)
            room = thickness[points, host]
            wedge = (
                (host != layer) * _WEDGES / len(hosts.T) * room * np.tanh(slope * distance / room)
            )
            gains[:, layer] += wedge
            gains[points, host] -= wedge
        return np.cumsum(gains, axis=1)[:, :-1]


def _lines(survey: Survey, tips: Sequence[Array]) -> Array:
    """Return the ends, the tips and the corners, less those that would only make a needle."""
    axis = survey.axis
    ends = np.array([0, axis.length])

    def needle(at: Array) -> Array:
        return _NEEDLE * axis.widths[axis.at(at).cells]

    # Each candidate has a reach, within which a line that is there already serves for it.
    places, reaches = [], []
    for own in tips:  # a window or a lens is kept, however short
        own = np.union1d(own, ends)
        room = np.minimum(np.diff(own)[:-1], np.diff(own)[1:])
        places.append(own[1:-1])
        reaches.append(np.minimum(needle(own[1:-1]), room / 2))
    at, bends = np.hstack([corners_of(curve, axis) for curve in survey.curves])
    reach = needle(at) / np.maximum(1, needle(at) * bends / (_NEEDLE * survey.height))
    order = np.argsort(-bends, kind="stable")
    lines = ends.tolist()
    for place, within in zip(
        np.hstack([*places, at[order]]), np.hstack([*reaches, reach[order]]), strict=True
    ):
        i = bisect.bisect(lines, place)
        if min(place - lines[i - 1], lines[i] - place) > within:
            lines.insert(i, place)
    return np.array(lines)


def _hosts(absent: Array, thickness: Array) -> Array:
    """Return for each layer itself or, where it is absent, the mostly thicker of its neighbours."""
    count = absent.shape[1]
    own = np.arange(count)
    below = np.maximum.accumulate(np.where(absent, -1, own), axis=1)
    above = np.minimum.accumulate(np.where(absent, count, own)[:, ::-1], axis=1)[:, ::-1]
    sizes = np.append(thickness, -np.inf)  # for the index of no layer, at either end
    return np.where(sizes[below] > sizes[above], below, above).clip(0, count - 1)


def _kept_apart(heights: Array, least: float) -> Array:
    """Give each layer the least thickness. The top moves only where the domain closes."""
    steps = least * np.arange(heights.shape[1])
    lowered = np.minimum.accumulate((heights - steps)[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(lowered, heights[:, :1]) + steps


def _untangled(heights: Array, axis: Axis, least: float) -> Array:
    """Move polynomials that cross, as they may beside a flat tip, towards their chords."""
    if axis.degree == 1:
        return heights
    nodes = axis.cell_nodes(np.arange(axis.cells))
    cells = heights[nodes]
    chords = cells[:, :1] + reference_nodes(axis.degree)[:, None] * (cells[:, -1:] - cells[:, :1])
    table = Axis(0.0, np.array([0.0, 1.0]), axis.degree).at(_CHECKED).table()
    curved, straight = (table @ np.diff(each) for each in (cells, chords))
    needed = (least / 2 - curved) / np.maximum(straight - curved, least / 2)
    share = np.clip(2 * needed.max(axis=(1, 2), keepdims=True), 0, 1)
    heights[nodes[:, 1:-1]] = (cells + share * (chords - cells))[:, 1:-1]
    return heights
