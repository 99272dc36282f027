"""The boundary conditions of Richards' equation. Each may hold on a part of a side only."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from ..data.structured import frozen
from ..data.time_dependent import TimeDependent, at_time
from ..spaces.lattice import SIDES
from ..support import checks


@dataclass(frozen=True, eq=False)
class FlowCondition:
    """``between`` is the part of the side: in x on the bottom and top, in y on the other two."""

    between: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.between is not None:
            object.__setattr__(self, "between", checks.interval(self.between, "between"))
        if hasattr(self, "value"):
            object.__setattr__(self, "value", frozen(self.value))


@dataclass(frozen=True, eq=False)
class PressureHead(FlowCondition):
    """``h = value`` at the nodes of the side, or of its part ``between=(start, end)``."""

    value: Any


@dataclass(frozen=True, eq=False)
class TotalHead(FlowCondition):
    """``h + y = value``, as under open water with that level, on the side or ``between``."""

    value: Any


@dataclass(frozen=True, eq=False)
class Inflow(FlowCondition):
    """Water enters at ``value`` per length of the side, or ``between``; it leaves if negative."""

    value: Any


@dataclass(frozen=True, eq=False)
class SeepageFace(FlowCondition):
    """Water leaves where the head would otherwise be positive, on the side or ``between``."""


@dataclass(frozen=True, eq=False)
class FreeDrainage(FlowCondition):
    """Water leaves by gravity alone, at the rate K(h), through the bottom or ``between``."""


def by_side(boundary: Any) -> Mapping[str, tuple[Any, ...]]:
    """Return the conditions, and the TimeDependents that give such, of each side that has some."""
    if isinstance(boundary, FlowCondition):
        boundary = dict.fromkeys(SIDES, boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError(
            f"boundary must be a dict over the sides, or one condition for all, not {boundary!r}"
        )
    for side in boundary:
        checks.choice(side, "a side of boundary", SIDES)
    return MappingProxyType({s: _checked(boundary[s], s) for s in SIDES if s in boundary})


def conditions_at(given: Any, side: str, time: float) -> tuple[FlowCondition, ...]:
    """Return the conditions of a side, with their values, at a time."""
    return _checked(at_time(given, time, f"boundary[{side!r}]"), side)


def _checked(given: Any, side: str) -> tuple[Any, ...]:
    if isinstance(given, list | tuple):
        return tuple(condition for part in given for condition in _checked(part, side))
    if not isinstance(given, FlowCondition | TimeDependent):
        raise TypeError(
            f"boundary[{side!r}] must be a PressureHead, TotalHead, Inflow, SeepageFace or "
            f"FreeDrainage, or a list of them, not {given!r}"
        )
    if isinstance(given, FreeDrainage) and side != "bottom":
        raise ValueError(f"boundary[{side!r}] cannot be FreeDrainage, which is for the bottom only")
    return (given,)
