"""The map between the reference fibre and the fibres of the domain (the paper's psi)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.two_way import Factored
from ..support.types import Array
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

    @property
    def layers(self) -> int:
        return len(self.breaks) - 1

    def profiles(self, x: Rule, derivative: int = 0) -> Array:
        """Return a derivative of the interpolated curves, shape (points, layers + 1)."""
        cell_heights = self.heights[x.nodes]
        # Differences keep the slope of a level curve exactly zero.
        change = np.einsum("pn,pnc->pc", x.table(derivative), cell_heights - cell_heights[:, :1])
        return change + cell_heights[:, 0] if derivative == 0 else change

    def layer_of(self, t: Rule) -> Array:
        """Return the layer of each point of the reference fibre."""
        return np.searchsorted(self.breaks, _middles(t)) - 1

    def materials(self, x: Rule) -> Array:
        """Return whose material each layer has in the cells of x, shape (points, layers)."""
        return self.layout.materials[self.layout.piece(_middles(x))]

    def height(self, x: Rule, t: Rule, derivative: int = 0) -> Factored:
        """Return y, or a derivative of it in x, on the grid of the two rules."""
        hats = [np.interp(t.offsets, self.breaks, unit) for unit in np.eye(self.layers + 1)]
        return Factored(self.profiles(x, derivative), np.transpose(hats)).pruned()

    def stretch(self, x: Rule, t: Rule, derivative: int = 0, power: int = 1) -> Factored:
        """Return dy/dt, or a derivative in x or a power of it, on the grid of the two rules."""
        ratios = np.diff(self.profiles(x, derivative)) / np.diff(self.breaks)
        return Factored(ratios**power, np.eye(self.layers)[self.layer_of(t)]).pruned()

    def gradient_of_inverse(self, x: Rule, t: Rule) -> tuple[Array, Array]:
        """Return dt/dx and dt/dy at the points (x[i], t[i])."""
        slope, stretch = self.height(x, t, 1), self.stretch(x, t, power=-1)
        dy_dx, dt_dy = slope.at(), stretch.at()
        return -dy_dx * dt_dy, dt_dy

    def invert(self, x: Rule, y: Array) -> Array:
        """Return t for the points (x[i], y[i]); beyond the bottom and the top it runs on."""
        profiles = self.profiles(x)
        layer = (y[:, None] >= profiles[:, 1:-1]).sum(axis=1)
        low, high = (profiles[np.arange(len(y)), layer + step] for step in (0, 1))
        return self.breaks[layer] + (y - low) / (high - low) * np.diff(self.breaks)[layer]


def _middles(rule: Rule) -> Array:
    return rule.factor.vertices[rule.cells] + rule.factor.widths[rule.cells] / 2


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
