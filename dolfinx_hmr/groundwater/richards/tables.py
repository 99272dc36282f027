"""The soils' curves in tables. They guide the solvers; the equations use the curves themselves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...support.types import Array
from ..soils import Soil, storage

DRY = 1e-30
"""The relative conductivity of a soil that has dried out."""

WET = 1e-30
"""In heights of the domain, a head that is on the saturated side of zero, and no more."""

# Ascending heads, in heights of the domain. The conductivity of a clay is still a billionth short
# of K_s at a suction of 1e-100, and an exponential soil changes by orders within a per cent.
_HEADS = -np.r_[np.logspace(8, -6, 3221), np.logspace(-6.2, -200, 970), 0]
_CHECKED = 10.0  # heights of the domain: the suction up to which every soil has values
_VISIBLE = 1e-9  # the shortfall from K_s that a difference quotient can resolve
_DRAINING = 1e-2  # that at which a soil has clearly left saturation
_NEAR = 1e-5  # of the domain's height: a soil that drains within this suction is abrupt


def conductivity(soil: Soil, head: Array) -> Array:
    """K, kept above zero where it would underflow and leave the matrix singular."""
    return np.maximum(soil.conductivity(head), DRY * soil.saturated_conductivity)


class SoilTables:
    """The storage and the conductivity of some soils at common heads, which ascend to zero.

    Attributes:
        storage: Shape (soils, heads), like ``conductivity``.
        first: The index from which they are filled: a user's soil need not exist at any suction.
        saturated: For each soil, the head from which K is K_s but for rounding.
        draining: The head at which it has clearly left K_s.
        abrupt: Whether that is next to zero, as for van Genuchten's curves with a small n.
    """

    def __init__(self, soils: Sequence[Soil], height: float) -> None:
        self.soils, self.heads = soils, height * _HEADS
        self.storage, self.conductivity = np.zeros((2, len(soils), len(_HEADS)))
        self.first = len(_HEADS)
        self._fill(int(np.searchsorted(_HEADS, -_CHECKED)))
        self._checked = self.first
        shortfall = 1 - self.conductivity / self.conductivity[:, -1:]
        self._saturated = np.minimum((shortfall > _VISIBLE).sum(axis=1), len(_HEADS) - 2)
        self.saturated = self.heads[self._saturated]
        self.draining = self.heads[(shortfall > _DRAINING).sum(axis=1) - 1]
        self.abrupt = self.draining > -_NEAR * height

    def cover(self, head: float) -> None:
        """Fill the tables down to a head."""
        first = max(int(np.searchsorted(self.heads, head)) - 1, 0)
        if first < self.first:
            self._fill(first)

    def _fill(self, first: int) -> None:
        heads = self.heads[first : self.first]
        for table, law in (self.storage, storage), (self.conductivity, conductivity):
            table[:, first : self.first] = [law(soil, heads) for soil in self.soils]
            table[:, ::-1] = np.minimum.accumulate(table[:, ::-1], axis=1)
        self.first = first

    def steep_range(self, soil: int, slope: float) -> Array:
        """Return the wettest range of heads in which log K rises faster than ``slope``.

        The rows are the heads of its two ends, and their log K. Without one, both ends are zero.
        """
        index = np.r_[self._checked : self._saturated[soil], len(_HEADS) - 1]
        heads, logs = self.heads[index], np.log(self.conductivity[soil, index])
        steep = np.diff(logs) > slope * np.diff(heads)
        last = np.flatnonzero(steep).max(initial=-1)
        ends = (
            [np.flatnonzero(~steep[:last]).max(initial=-1) + 1, last + 1]
            if steep.any()
            else [-1, -1]
        )
        return np.array([heads[ends], logs[ends]])
