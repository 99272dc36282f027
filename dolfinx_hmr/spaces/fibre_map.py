"""The map between the reference fibre and the fibres of the domain (the paper's psi)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..algebra.two_way import Factored
from ..support.types import Array
from .axis import Axis
from .curves import Curve
from .factor import Rule
from .layout import Layout

_BY_THICKNESS = 0.75  # the share of the cells that layers get so; the rest they get equally


@dataclass(frozen=True, eq=False)
class FibreMap:
    """A height y(x, t) that is piecewise linear in the reference coordinate t.

    The curves, from bottom to top, are the images of ``t = breaks[i]``. They are interpolated in
    the axial space, so the map is exactly the geometry of an isoparametric mesh.

    Attributes:
        heights: The curves at the axial nodes, as offsets from the origin of the transverse
            axis, shape (nodes, layers + 1). They never meet: see :meth:`Layout.heights`.
        curves: The curves themselves, in physical coordinates.
    """

    heights: Array
    breaks: Array
    curves: Sequence[Curve]
    layout: Layout
    _by_degree: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def layers(self) -> int:
        return len(self.breaks) - 1

    def profiles(self, x: Rule, derivative: int = 0) -> Array:
        """Return a derivative of the interpolated curves, shape (points, layers + 1)."""
        (starts, *rises), table = self._in_cells(x.factor), x.table(derivative)
        change = rises[0].take(x.cells, axis=1)
        change *= table[:, 1]
        for node, rise in enumerate(rises[1:], 2):
            change += rise.take(x.cells, axis=1) * table[:, node]
        if derivative == 0:
            change += starts.take(x.cells, axis=1)
        return change.T

    def _in_cells(self, axis: Axis) -> Array:
        """Return the heights at each cell's first node, and the rise to each of its others.

        Differences keep the slope of a level curve exactly zero. The cells run along the last
        axis, since NumPy is slow along a short one.
        """
        if axis.degree not in self._by_degree:
            heights = self.heights[axis.cell_nodes(np.arange(axis.cells))].transpose(1, 2, 0).copy()
            heights[1:] -= heights[0]
            self._by_degree[axis.degree] = heights
        return self._by_degree[axis.degree]

    def layer_of(self, t: Rule) -> Array:
        """Return the layer of each point of the reference fibre."""
        return (self.breaks.searchsorted(_middles(t.factor)) - 1)[t.cells]

    def materials(self, x: Rule) -> Array:
        """Return whose material each layer has in the cells of x, shape (points, layers)."""
        return self.layout.materials[self.layout.piece(_middles(x.factor)[x.cells])]

    def height(self, x: Rule, t: Rule, derivative: int = 0) -> Factored:
        """Return y, or a derivative of it in x, on the grid of the two rules."""
        hats = [np.interp(t.offsets, self.breaks, unit) for unit in np.eye(self.layers + 1)]
        return Factored(self.profiles(x, derivative), np.array(hats).T).pruned()

    def stretch(self, x: Rule, t: Rule, derivative: int = 0, power: int = 1) -> Factored:
        """Return dy/dt, or a derivative in x or a power of it, on the grid of the two rules."""
        profiles = self.profiles(x, derivative)
        ratios = (profiles[:, 1:] - profiles[:, :-1]) / self._widths
        return Factored(ratios**power, np.eye(self.layers)[self.layer_of(t)]).pruned()

    def gradient_of_inverse(self, x: Rule, t: Rule) -> tuple[Array, Array]:
        """Return dt/dx and dt/dy at the points (x[i], t[i])."""
        layer = self.layer_of(t)
        (low, high), (first, second) = (_around(self.profiles(x, d), layer) for d in (0, 1))
        width = self._widths[layer]
        share, dt_dy = (t.offsets - self.breaks[layer]) / width, width / (high - low)
        return ((share - 1) * first - share * second) * dt_dy, dt_dy

    def invert(self, x: Rule, y: Array) -> Array:
        """Return t for the points (x[i], y[i]); beyond the bottom and the top it runs on."""
        return self.invert_between(self.profiles(x), y)

    def invert_between(self, profiles: Array, y: Array) -> Array:
        """Do the same where the :meth:`profiles` are at hand."""
        layer = (y >= profiles.T[1:-1]).sum(axis=0)
        low, high = _around(profiles, layer)
        return self.breaks[layer] + (y - low) / (high - low) * self._widths[layer]

    @cached_property
    def _widths(self) -> Array:
        return np.diff(self.breaks)


def _around(profiles: Array, layer: Array) -> tuple[Array, Array]:
    """Return at each point the profiles below and above its layer."""
    flat, places = profiles.T.ravel(), layer * len(layer) + np.arange(len(layer))
    return flat[places], flat[len(layer) :][places]


def _middles(axis: Axis) -> Array:
    return axis.vertices[:-1] + axis.widths / 2


def fit_to_breaks(
    vertices: Array, breaks: Array, graded: bool = False, counts: Sequence[int] | None = None
) -> Array:
    """Move the vertices so that the breaks are among them, keeping the grading in each layer.

    Layers get the given ``counts`` of cells; else those that a ``graded`` mesh has in them; else
    most by their thickness and some equally, so that thin ones are resolved too.
    """
    cells, steps = len(vertices) - 1, np.arange(len(breaks))
    if counts is not None:
        wanted = np.cumsum([0, *counts])
    elif graded:
        wanted = np.interp(breaks, vertices, np.arange(cells + 1))
    else:
        wanted = cells * (
            _BY_THICKNESS * breaks / breaks[-1] + (1 - _BY_THICKNESS) * steps / steps[-1]
        )
    spare = np.clip(np.rint(wanted).astype(int) - steps, 0, cells - steps[-1])
    return np.interp(vertices, vertices[np.maximum.accumulate(spare) + steps], breaks)
