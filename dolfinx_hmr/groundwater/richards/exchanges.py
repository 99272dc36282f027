"""What each kind of boundary condition gives to the nodes of its side.

A head is imposed by a penalty. That needs no node to be removed, so it keeps the tensor structure
on any part of a side, and its force is the flux that the mass balance needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ...spaces.boundary import Part, Prescribed
from ...support.types import Array
from .medium import Medium
from .sites import Placement
from .tables import WET, conductivity

_RAMP = 1e-3  # of the least head: the range above it in which evaporation fades


@dataclass(frozen=True, eq=False)
class Exchange(ABC):
    """An inflow into some ``nodes`` of a part, each by its own head. A node may come twice.

    Attributes:
        account: The entry of the mass balance that counts what it takes, if there is one.
    """

    part: Part
    nodes: Array
    coefficients: Array
    account: ClassVar[str | None] = None

    @abstractmethod
    def inflow(self, h: Array, more: Array | float) -> Array:
        """Return it for the heads ``h + more``: a penalty would magnify the rounding of the sum."""

    def stiffness(self, h: Array) -> Array:
        """Return minus its derivative, as far as that does not come from the soil."""
        return np.zeros(len(h))

    def resistance(self, h: Array) -> Array:
        """Return minus its derivative."""
        return self.stiffness(h)

    def stopped(self, h: Array, new: Array) -> Array:
        """Return new heads of Newton's method, which may not jump into or over a stiff range."""
        return new

    def beside(self, prescribed: Prescribed) -> Self:
        """Return what it becomes where heads are prescribed, also by the other side of a corner."""
        return self


@dataclass(frozen=True, eq=False)
class Supply(Exchange):
    """A given inflow. Its ``density`` is per reference length, at the Gauss points of the part."""

    density: Array

    def inflow(self, h: Array, more: Array | float) -> Array:
        return self.coefficients


@dataclass(frozen=True, eq=False)
class Leak(Exchange):
    """An inflow in proportion to what the head lacks of ``targets``."""

    targets: Array

    def inflow(self, h: Array, more: Array | float) -> Array:
        return self.coefficients * (self.targets - h - more)

    def stiffness(self, h: Array) -> Array:
        return self.coefficients


class Penalty(Leak):
    """A leak so large that it prescribes the head."""

    def beside(self, prescribed: Prescribed) -> Self:
        """Two penalties that disagree in a corner would drive any amount of water through it."""
        return replace(self, targets=prescribed.values[prescribed.find(self.nodes)[0]])


class Seepage(Exchange):
    """A penalty on positive heads."""

    def inflow(self, h: Array, more: Array | float) -> Array:
        return -self.coefficients * np.maximum(h + more, 0)

    def stiffness(self, h: Array) -> Array:
        return self.coefficients * (h > 0)

    def stopped(self, h: Array, new: Array) -> Array:
        starts = (h <= 0) & (new > 0) & (self.coefficients > 0)
        return np.where(starts, WET * self.part.lattice.y.length, new)

    def beside(self, prescribed: Prescribed) -> Self:
        return replace(self, coefficients=self.coefficients * ~prescribed.find(self.nodes)[1])


class Runoff(Seepage):
    """The seepage under an atmosphere."""

    account = "runoff"


@dataclass(frozen=True, eq=False)
class Evaporation(Exchange):
    """A potential outflow, which fades to none just above the negative heads ``least``."""

    least: Array
    account = "evaporation"

    def _level(self, h: Array, more: Array | float = 0.0) -> Array:
        return (h - self.least + more) / (-_RAMP * self.least)

    def inflow(self, h: Array, more: Array | float) -> Array:
        return -self.coefficients * np.clip(self._level(h, more), 0, 1)

    def stiffness(self, h: Array) -> Array:
        level = self._level(h)
        return self.coefficients / (-_RAMP * self.least) * ((level > 0) & (level < 1))

    def stopped(self, h: Array, new: Array) -> Array:
        before, after = self._level(h), self._level(new)
        jumps = ((before >= 1) & (after <= 0)) | ((before <= 0) & (after >= 1))
        return np.where(jumps & (self.coefficients > 0), (1 - _RAMP / 2) * self.least, new)


@dataclass(frozen=True, eq=False)
class Drainage(Exchange):
    """An outflow in proportion to K, from some ``sites`` of the bottom, by their axial numbers.

    Attributes:
        given: The heads that are prescribed at its nodes, and NaN for the others.
    """

    medium: Medium
    sites: Array
    soils: Placement
    given: Array

    def _heads(self, h: Array) -> Array:
        return np.where(np.isnan(self.given), h, self.given)

    def inflow(self, h: Array, more: Array | float) -> Array:
        return -self.coefficients * self.soils.evaluate(conductivity, self._heads(h + more))

    def resistance(self, h: Array) -> Array:
        values = self.soils.evaluate(conductivity, h := self._heads(h))
        slopes = self.medium.conductivity_slope(self.soils, h, values)
        return self.coefficients * slopes * np.isnan(self.given)

    def beside(self, prescribed: Prescribed) -> Self:
        places, found = prescribed.find(self.nodes)
        given = self.given.copy()
        given[found] = prescribed.values[places]
        return replace(self, given=given)
