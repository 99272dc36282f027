"""Boundary conditions, and the one reader of the argument ``boundary``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from types import MappingProxyType
from typing import Any

import ufl

from ..data.structured import frozen
from ..data.time_dependent import TimeDependent
from ..spaces.boundary import Part
from ..spaces.lattice import SIDES, Lattice
from ..support import checks
from ..support.types import ArrayFunction, Data


@dataclass(frozen=True, eq=False)
class _Condition:
    def __post_init__(self) -> None:
        for datum in fields(self):
            object.__setattr__(self, datum.name, frozen(getattr(self, datum.name)))


@dataclass(frozen=True, eq=False)
class PartialCondition(_Condition):
    """A condition that may hold on a part of its side.

    That lies ``between`` two values, of x on the bottom and top and of y on the other two sides,
    or ``where`` a function of the points ``x[0], x[1]`` is true.
    """

    between: tuple[float, float] | None = field(default=None, kw_only=True)
    where: ArrayFunction | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "between", _checked_between(self.between, self.where))
        super().__post_init__()


def _checked_between(between: object, where: object) -> tuple[float, float] | None:
    if where is not None and (not callable(where) or isinstance(where, ufl.core.expr.Expr)):
        raise TypeError(f"where must be a Python function of the points x[0], x[1], not {where!r}")
    if between is not None and where is not None:
        raise ValueError("give a part of a side by between or by where, not by both")
    return None if between is None else checks.interval(between, "between")


def part_of(lattice: Lattice, side: str, between: object, where: Any, name: str) -> Part:
    """Return the part of a side for the arguments ``between`` and ``where`` of a user."""
    return Part(lattice, side, _checked_between(between, where), name, where)


@dataclass(frozen=True, eq=False)
class Dirichlet(PartialCondition):
    """``u = g``, imposed at the boundary nodes as DOLFINx does.

    It holds on the whole side, or at the nodes ``between=(start, end)``, ends included, or at those
    ``where`` a function of the points is true. Parts of one side must agree where they overlap.
    Where two sides disagree in a corner, the left or right side decides.
    """

    g: Data = 0.0


@dataclass(frozen=True, eq=False)
class Neumann(PartialCondition):
    """``k grad u . n = g``, with the outward normal n.

    It holds on the whole side, or ``between=(start, end)``, or ``where`` a function of the points
    is true. The ends of such a part need not be nodes.
    """

    g: Data = 0.0


@dataclass(frozen=True, eq=False)
class Robin(PartialCondition):
    """``k grad u . n + alpha u = g``, on a side or on a part of it as :class:`Neumann` is."""

    alpha: Data
    g: Data = 0.0


@dataclass(frozen=True)
class BoundaryRules:
    """What one kind of problem takes as its ``boundary``, and its words for what it refuses.

    Attributes:
        lists: Whether a side takes lists and TimeDependents too. It then gets a tuple.
        default: The condition of a side that is left out; with None it stays out.
        only_on: The one side of each kind of condition that has no meaning on the others.
        parts: Whether a condition may hold on a part of its side.
    """

    kinds: tuple[type, ...]
    for_all: str
    for_side: str
    unknown_side: str
    lists: bool = False
    default: _Condition | None = None
    only_on: Mapping[type, str] = field(default_factory=dict)
    parts: bool = True

    def checked(self, given: object, side: str) -> tuple[Any, ...]:
        """Return the conditions of a side, and the TimeDependents that give such."""
        if self.lists and isinstance(given, list | tuple):
            return tuple(condition for part in given for condition in self.checked(part, side))
        name = f"boundary[{side!r}]"
        if not isinstance(given, (*self.kinds, TimeDependent) if self.lists else self.kinds):
            raise TypeError(f"{name} must be {self.for_side}, not {given!r}")
        for kind, only in self.only_on.items():
            if isinstance(given, kind) and side != only:
                raise ValueError(f"{name} cannot be {kind.__name__}, which is for the {only} only")
        if not self.parts and is_partial(given):
            raise ValueError(f"{name} cannot have between or where: it holds at a single point")
        return (given,)


def is_partial(condition: Any) -> bool:
    """Tell whether a condition was given for a part of its side."""
    return condition.between is not None or condition.where is not None


_LINEAR = BoundaryRules(
    (Dirichlet, Neumann, Robin),
    for_all="a Dirichlet, Neumann or Robin condition, or a dict of them over the sides",
    for_side="a Dirichlet, Neumann or Robin condition",
    unknown_side="boundary has the unknown side {!r}; the sides are " + ", ".join(SIDES),
    default=Neumann(0.0),
    parts=False,
)
_IN_PARTS = replace(
    _LINEAR, for_side=f"{_LINEAR.for_side}, or a list of them", lists=True, parts=True
)


def by_side(boundary: object, rules: BoundaryRules = _LINEAR) -> Mapping[str, Any]:
    """Return what holds on each side, for one condition or a dict over the sides."""
    if isinstance(boundary, rules.kinds):
        boundary = dict.fromkeys(SIDES, boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError(f"boundary must be {rules.for_all}, not {boundary!r}")
    sides: dict[str, object] = dict.fromkeys(SIDES, rules.default)
    for side, given in boundary.items():
        if side not in SIDES:
            raise ValueError(rules.unknown_side.format(side))
        conditions = rules.checked(given, side)
        sides[side] = conditions if rules.lists else given
    return MappingProxyType({side: given for side, given in sides.items() if given is not None})


def linear_boundary(boundary: object) -> Mapping[str, Any]:
    """Return for each side of a linear problem its one condition, or a tuple for a list."""
    if isinstance(boundary, list | tuple) and boundary:
        if not all(getattr(condition, "where", None) for condition in boundary):
            raise TypeError(
                f"boundary must be {_LINEAR.for_all}. A list stands for all sides only if each of "
                f"its conditions has where="
            )
        boundary = dict.fromkeys(SIDES, boundary)
    sides = dict(by_side(boundary, _IN_PARTS))
    for side, conditions in sides.items():
        if any(isinstance(condition, TimeDependent) for condition in conditions_of(conditions)):
            raise TypeError(
                f"boundary[{side!r}] must be {_IN_PARTS.for_side}, not TimeDependent: a "
                f"condition's values may vary in time, but not its kind or its part of the side"
            )
        given = boundary.get(side, _LINEAR.default) if isinstance(boundary, Mapping) else boundary
        sides[side] = conditions if isinstance(given, list | tuple) else given
    return MappingProxyType(sides)


def conditions_of(given: Any) -> tuple[Any, ...]:
    """Return the conditions of a side in the result of :func:`linear_boundary`."""
    return given if isinstance(given, tuple) else (given,)
