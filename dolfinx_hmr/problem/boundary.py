"""Boundary conditions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from ..data.structured import frozen
from ..spaces.lattice import SIDES


class _Condition:
    def __post_init__(self) -> None:
        for name, data in vars(self).items():
            object.__setattr__(self, name, frozen(data))


@dataclass(frozen=True, eq=False)
class Dirichlet(_Condition):
    """``u = g``, imposed at the boundary nodes as DOLFINx does.

    Where two sides disagree in a corner, the left or right side decides.
    """

    g: Any = 0.0


@dataclass(frozen=True, eq=False)
class Neumann(_Condition):
    """``k grad u . n = g``, with the outward normal n."""

    g: Any = 0.0


@dataclass(frozen=True, eq=False)
class Robin(_Condition):
    """``k grad u . n + alpha u = g``, with the outward normal n."""

    alpha: Any
    g: Any = 0.0


Condition = Dirichlet | Neumann | Robin


def by_side(boundary: Any) -> Mapping[str, Condition]:
    """Return a condition for each of the four sides; one that is left out has no flux."""
    if isinstance(boundary, Condition):
        boundary = dict.fromkeys(SIDES, boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError(
            f"boundary must be a Dirichlet, Neumann or Robin condition, or a dict of them over "
            f"the sides, not {boundary!r}"
        )
    for side, condition in boundary.items():
        if side not in SIDES:
            raise ValueError(
                f"boundary has the unknown side {side!r}; the sides are {', '.join(SIDES)}"
            )
        if not isinstance(condition, Condition):
            raise TypeError(
                f"boundary[{side!r}] must be a Dirichlet, Neumann or Robin condition, "
                f"not {condition!r}"
            )
    return MappingProxyType({side: boundary.get(side, Neumann(0.0)) for side in SIDES})
