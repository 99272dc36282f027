"""The lifting: an interface profile h, and a blend of what h leaves of the Dirichlet data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..algebra.two_way import Factored, Values, total
from ..data.fields import Field, Formula, place
from ..data.jumps import find_jumps
from ..data.quotients import rounding_unit
from ..spaces.grid import Grid, SideGrid
from ..spaces.lattice import SIDES, Lattice
from ..support.types import VALUE, Array, Order

_LEAST_JUMP = 1e-8
"""The fraction of a profile's range below which a step passes for noise in its values."""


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

    def uncertainty(self, grid: Grid, order: Order) -> Values:
        """Return about the most by which :meth:`smooth_part` is off: zero, but for quotients."""
        errors = self.profile.derivative(order).uncertainty if self.profile else None
        return 0.0 if errors is None else grid.sample(errors)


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
    """Refuse a profile with a jump: its gradient would miss it, and the solution would keep it."""
    if profile.continuous or profile.constant is not None:
        return
    # Beside the cost of difference quotients, that of a thorough search is small.
    thorough = isinstance(profile, Formula)
    (x, y), sizes, peak = find_jumps(profile, _LEAST_JUMP, thorough=thorough)
    if not sizes.size:
        return
    message = f"lifting must be continuous, but it jumps {place(sizes > 0, x, y)}"
    if sizes[0] <= 4 * np.finfo(np.float32).eps * peak:
        single = rounding_unit(profile(x, y)) > np.finfo(float).eps
        message += f", by about {sizes[0]:.1g}. Its values {'are' if single else 'may be'} "
        message += "rounded to single precision (float32): compute them in float64"
    raise ValueError(message)
