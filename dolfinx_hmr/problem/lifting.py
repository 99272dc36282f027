"""The lifting: an interface profile h, and a blend of what h leaves of the Dirichlet data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..algebra.planes import Factored, Values, total
from ..spaces.grid import Grid, SideGrid
from ..spaces.lattice import SIDES, Lattice
from ..support.types import VALUE, Array, Order
from .fields import Field, place


@dataclass(frozen=True, eq=False)
class Lifting:
    """The function ``profile + offset + blend``, which meets the Dirichlet data at the nodes.

    Attributes:
        profile: The paper's h. It is never interpolated: that would put the interface back.
        offset: A constant, kept apart so that a head of 1000.01 is as accurate as one of 0.01.
        blend: The nodal values of the paper's g_D.
    """

    profile: Field | None
    offset: float
    blend: Factored

    @classmethod
    def of(cls, lattice: Lattice, dirichlet: Mapping[str, Field], profile: Field | None) -> Lifting:
        """Return the lifting of the Dirichlet data that contains the profile."""
        traces = {}
        for side, data in dirichlet.items():
            along = lattice.axes[1 - SIDES[side][0]]
            points = SideGrid(lattice, side, along.at(along.nodes)).mesh_points
            traces[side] = (data(*points) - (profile(*points) if profile else 0)).ravel()
        offset = float(np.median(np.concatenate(list(traces.values())))) if traces else 0.0
        return cls(profile, offset, blend_of(lattice, {s: t - offset for s, t in traces.items()}))

    @property
    def has_smooth_part(self) -> bool:
        return self.profile is not None or self.offset != 0

    def smooth_part(self, grid: Grid, order: Order = VALUE) -> Values:
        """Return a physical derivative of ``profile + offset``."""
        values = grid.sample(self.profile.derivative(order)) if self.profile else 0.0
        return total([values, self.offset]) if order == VALUE else values


def blend_of(lattice: Lattice, traces: Mapping[str, Array]) -> Factored:
    """Interpolate linearly from left to right, then what remains from bottom to top."""
    blend = Factored.constant(0, lattice.shape)
    for axis, sides in enumerate([("left", "right"), ("bottom", "top")]):
        ramp = lattice.axes[axis].nodes / lattice.axes[axis].length
        given = [side for side in sides if side in traces]
        parts = [blend]
        for side in given:
            end = SIDES[side][1]
            weight = np.ones_like(ramp) if len(given) == 1 else ramp if end else 1 - ramp
            if axis == 0:
                parts.append(Factored(weight[:, None], traces[side][:, None]))
                continue
            rest = traces[side] - blend.left @ blend.right[end]
            rest[[SIDES[s][1] for s in ("left", "right") if s in traces]] = 0
            parts.append(Factored(rest[:, None], weight[:, None]))
        blend = Factored.join(parts).pruned()
    return blend


def require_continuous(profile: Field) -> None:
    """Refuse a profile with a jump: its gradient would miss it, and the solution would keep it.

    On some lines in each direction, the steps that stand out are followed by bisection.
    """
    if profile.continuous:
        return
    lattice = profile.lattice
    lines, steps = np.meshgrid(
        (np.arange(16) + 0.382) / 16, np.linspace(1e-9, 1 - 1e-9, 513), indexing="ij"
    )

    def points(at: Array) -> tuple[Array, Array]:
        x = lattice.box[0, 0] + at[0] * lattice.x.length
        bottom, top = lattice.outline(x.ravel()).reshape(2, *x.shape)
        return x, bottom + at[1] * (top - bottom)

    at = np.concatenate([[lines, steps], [steps, lines]], axis=1)
    values = profile(*points(at))
    rises = np.diff(values)
    outlier = np.abs(np.diff(np.pad(rises, [(0, 0), (1, 1)], "reflect"), 2))
    line, step = np.arange(len(values))[:, None], np.argsort(outlier)[:, -4:]
    low, high = at[:, line, step], at[:, line, step + 1]
    below, above = values[line, step], values[line, step + 1]
    for _ in range(20):
        middle = (low + high) / 2
        value = profile(*points(middle))
        first = np.abs(value - below) > np.abs(above - value)
        low, below = np.where(first, low, middle), np.where(first, below, value)
        high, above = np.where(first, middle, high), np.where(first, value, above)
    jumps = np.abs(above - below) > 1e-3 * np.ptp(values) + 1e-12 * np.abs(values).max()
    if jumps.any():
        raise ValueError(f"lifting must be continuous, but it jumps {place(jumps, *points(low))}")
