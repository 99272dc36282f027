"""The map between the reference fibre and the fibres of the domain (the paper's psi)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ..algebra.two_way import Factored
from ..support.types import Array
from .axis import Axis
from .curves import Curve
from .factor import Rule

_BY_THICKNESS = 0.75  # the share of the cells that layers get so; the rest they get equally
_SAMPLES = 2001  # on which curves are compared, beside the nodes and the Gauss points
_TOUCHING = 1e-9  # of the height
_NARROW, _MOST_DIPS = 0.05, 32  # gaps below this share of the widest are searched between samples


@dataclass(frozen=True, eq=False)
class FibreMap:
    """A height y(x, t) that is piecewise linear in the reference coordinate t.

    The curves, from bottom to top, are the images of ``t = breaks[i]``. They are interpolated in
    the axial space, so the map is exactly the geometry of an isoparametric mesh.

    Attributes:
        heights: The curves at the axial nodes, as offsets from the origin of the transverse
            axis, shape (nodes, layers + 1).
        curves: The curves themselves, in physical coordinates.
    """

    heights: Array
    breaks: Array
    curves: Sequence[Curve]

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
        middles = t.factor.vertices[t.cells] + t.factor.widths[t.cells] / 2
        return np.searchsorted(self.breaks, middles) - 1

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


def require_ordered(curves: Sequence[Curve], names: Sequence[str], axis: Axis) -> None:
    """Refuse curves that cross or touch, themselves or as the mesh interpolates them."""
    offsets = np.union1d(np.linspace(0, axis.length, _SAMPLES), axis.gauss(axis.degree + 2).offsets)
    offsets = np.union1d(offsets, axis.nodes)
    x = axis.origin + offsets
    exact = np.array([curve(x) for curve in curves])
    meshed = np.array([axis.at(offsets).values() @ c(axis.origin + axis.nodes) for c in curves])
    touching = _TOUCHING * np.abs(exact[-1] - exact[0]).max() + 4 * np.spacing(np.abs(exact).max())
    last = len(curves) - 1
    # The outer curves come first, so that an interface that leaves is reported as such.
    pairs = [(0, last), *((0, i) for i in range(1, last)), *((i, last) for i in range(1, last))]
    for low, high in pairs + [(i, i + 1) for i in range(1, last - 1)]:
        where = _meeting(curves[low], curves[high], x, exact[high] - exact[low], touching)
        if where is not None:
            leaves = (low == 0) != (high == last)
            raise ValueError(
                f"{names[high]} must lie above {names[low]}, but they touch or cross at "
                f"x = {where:.9g}" + (", where the interface leaves the domain" if leaves else "")
            )
        if (meshed[high] - meshed[low]).min() <= touching:
            raise ValueError(
                f"the mesh is too coarse for {names[low]} and {names[high]}: their interpolants "
                f"cross at x = {x[(meshed[high] - meshed[low]).argmin()]:.9g}; use more cells in x"
            )


def _meeting(lower: Curve, upper: Curve, x: Array, gaps: Array, touching: float) -> float | None:
    """Return the first x at which two curves meet, looking between the samples too."""

    def gap(step: float, start: float) -> float:
        at = np.array([start + step])
        return float((upper(at) - lower(at))[0]) - touching

    closed = np.flatnonzero(gaps <= touching)
    if closed.size and closed[0] == 0:
        return float(x[0])
    if closed.size:
        start, stop = x[closed[0] - 1], x[closed[0]]
        return float(start + scipy.optimize.brentq(gap, 0, stop - start, args=(start,)))
    dips = 1 + np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    for dip in dips[gaps[dips] < _NARROW * gaps.max()][:_MOST_DIPS]:
        start, width = x[dip - 1], x[dip + 1] - x[dip - 1]
        best = scipy.optimize.minimize_scalar(
            gap, bounds=(0, width), args=(start,), method="bounded", options={"xatol": 1e-9 * width}
        )
        if best.fun <= 1e-7 * np.ptp(gaps[dip - 1 : dip + 2]):
            return float(start + best.x)
    return None
