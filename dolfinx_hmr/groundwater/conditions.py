"""The boundary conditions of Richards' equation. Each may hold on a part of a side only."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from ..problem.timeline import TimeDependent, at_time
from ..spaces.lattice import SIDES
from ..support import checks


@dataclass(frozen=True, eq=False)
class FlowCondition:
    """``between`` is the part of the side: in x on the bottom and top, in y on the other two."""

    between: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.between is not None:
            object.__setattr__(self, "between", checks.interval(self.between, "between"))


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


def by_side(boundary: Any) -> Mapping[str, Any]:
    """Return what holds on each side that has conditions: a tuple of them, or a TimeDependent."""
    if isinstance(boundary, FlowCondition):
        boundary = dict.fromkeys(SIDES, boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError(
            f"boundary must be a dict over the sides, or one condition for all, not {boundary!r}"
        )
    for side in boundary:
        checks.choice(side, "a side of boundary", SIDES)
    return MappingProxyType(
        {
            side: given if isinstance(given, TimeDependent) else conditions_at(given, side, 0.0)
            for side, given in boundary.items()
        }
    )


def conditions_at(given: Any, side: str, time: float) -> tuple[FlowCondition, ...]:
    """Return the conditions of a side at a time."""
    name = f"boundary[{side!r}]"
    given = at_time(given, time, name)
    conditions = tuple(given) if isinstance(given, list | tuple) else (given,)
    for condition in conditions:
        if not isinstance(condition, FlowCondition):
            raise TypeError(
                f"{name} must be a PressureHead, TotalHead, Inflow, SeepageFace or FreeDrainage, "
                f"or a list of them, not {condition!r}"
            )
        if isinstance(condition, FreeDrainage) and side != "bottom":
            raise ValueError(f"{name} cannot be FreeDrainage, which is for the bottom only")
    return conditions


def varies(given: Any) -> bool:
    """Tell whether the conditions of a side depend on time."""
    return isinstance(given, TimeDependent) or any(
        isinstance(getattr(condition, "value", None), TimeDependent) for condition in given
    )
