"""The boundary conditions of Richards' equation. Each may hold on a part of a side only."""

from dataclasses import dataclass

from ..problem.boundary import BoundaryRules, PartialCondition
from ..spaces.lattice import SIDES
from ..support.types import Data


@dataclass(frozen=True, eq=False)
class PressureHead(PartialCondition):
    """``h = value`` at the nodes of the side, or of its part ``between=(start, end)``."""

    value: Data


@dataclass(frozen=True, eq=False)
class TotalHead(PartialCondition):
    """``h + y = value``, as under open water with that level, on the side or ``between``."""

    value: Data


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


FLOW_RULES = BoundaryRules(
    (PressureHead, TotalHead, Inflow, SeepageFace, FreeDrainage),
    for_all="a dict over the sides, or one condition for all",
    for_side="a PressureHead, TotalHead, Inflow, SeepageFace or FreeDrainage, or a list of them",
    unknown_side=f"a side of boundary must be one of {', '.join(map(repr, SIDES))}, not {{!r}}",
    lists=True,
    only_on={FreeDrainage: "bottom"},
)
