"""The lifting: an interface profile h, and a blend of what h leaves of the Dirichlet data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..algebra.pins import Pins
from ..algebra.two_way import Factored, Values, total
from ..data.fields import Field, Formula, place
from ..data.jumps import find_jumps
from ..data.quotients import rounding_unit
from ..spaces.boundary import Part, Prescribed
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support.types import VALUE, Array, Order

_LEAST_JUMP = 1e-8
"""The fraction of a profile's range below which a step passes for noise in its values."""


@dataclass(frozen=True, eq=False)
class Lifting:
    """The function ``profile + offset + blend``. It meets the data at the nodes of held sides.

    Attributes:
        profile: The paper's h. It is never interpolated: that would put the interface back.
        prescribed: What it leaves of the Dirichlet data.
        offset: A constant, kept apart so that it costs no digits.
    """

    profile: Field | None
    prescribed: Prescribed
    offset: float

    @classmethod
    def of(
        cls, lattice: Lattice, dirichlet: Iterable[tuple[Part, Field]], profile: Field | None
    ) -> Lifting:
        """Return the lifting of the Dirichlet data that contains the profile."""
        rests = [
            (part, _at_nodes(part, g) - part.at_nodes(profile) if profile else _at_nodes(part, g))
            for part, g in dirichlet
        ]
        prescribed = Prescribed.on_parts(lattice, rests)
        return cls(profile, prescribed, prescribed.offset)

    @property
    def blend(self) -> Factored:
        """The nodal values of the paper's g_D."""
        return self.prescribed.blend

    @property
    def pins(self) -> Pins:
        """The values that it leaves to the rest of the solution, on parts of sides."""
        return self.prescribed.pins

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


def _at_nodes(part: Part, g: Field) -> Array:
    """Return the values at the nodes of a part. A constant needs no points."""
    return part.at_nodes(g) if g.constant is None else np.full(len(part.nodes), g.constant)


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
