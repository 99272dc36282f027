"""The boundary conditions of Richards' equation. Each may hold on a part of a side only."""

from dataclasses import dataclass, field

import numpy as np

from ..problem.boundary import BoundaryRules, PartialCondition
from ..spaces.lattice import SIDES
from ..support.types import Data


@dataclass(frozen=True, eq=False)
class PressureHead(PartialCondition):
    """``h = value`` at the nodes of the side, or of its part ``between=(start, end)``."""

    value: Data


@dataclass(frozen=True, eq=False)
class TotalHead(PartialCondition):
    """``h + y = value``, as under open water with that level, on the side or ``between``.

    With a ``leakance`` a leaky bed lies between the water and the soil. Then
    ``leakance * (value - h - y)`` enters per length of the side, and the leakance is the bed's
    conductivity over its thickness.
    """

    value: Data
    leakance: Data = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Inflow(PartialCondition):
    """Water enters at ``value`` per length of the side, or ``between``; it leaves if negative."""

    value: Data


@dataclass(frozen=True, eq=False)
class SeepageFace(PartialCondition):
    """Water leaves where the head would otherwise be positive, on the side or ``between``."""


@dataclass(frozen=True, eq=False)
class FreeDrainage(PartialCondition):
    """Water leaves by gravity alone, at the rate K(h), through the bottom or ``between``."""


@dataclass(frozen=True, eq=False)
class Atmosphere(PartialCondition):
    """The weather on the top, or on its part ``between``. Rates are per horizontal length.

    Rain that the soil cannot take runs off, as does water that seeps out. None of it ponds.

    Args:
        rain: The precipitation, not negative.
        evaporation: The potential evaporation, not negative.
        min_head: The negative pressure head down to which evaporation dries the surface, such as
            -1000 m. There it is cut to what the soil delivers. It is needed with ``evaporation``.
    """

    rain: Data = 0.0
    evaporation: Data = 0.0
    min_head: Data = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_head is None and not (np.isscalar(self.evaporation) and self.evaporation == 0):
            raise ValueError(
                "an Atmosphere with evaporation needs min_head, the pressure head at which the "
                "evaporation is cut, in your unit of length: such as -1000 for metres"
            )


FLOW_RULES = BoundaryRules(
    (PressureHead, TotalHead, Inflow, SeepageFace, FreeDrainage, Atmosphere),
    for_all="a dict over the sides, or one condition for all",
    for_side=(
        "a PressureHead, TotalHead, Inflow, SeepageFace, FreeDrainage or Atmosphere, or a list of "
        "them"
    ),
    unknown_side=f"a side of boundary must be one of {', '.join(map(repr, SIDES))}, not {{!r}}",
    lists=True,
    only_on={FreeDrainage: "bottom", Atmosphere: "top"},
)
