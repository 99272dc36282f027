"""The measure of errors in the head: relative to the differences that drive the flow."""

from __future__ import annotations

import math

import numpy as np

from ...support.reporting import warn
from ...support.types import Array
from .medium import Medium

PEAK = 4.0
"""A tolerance is met if the RMS error is within it, and no node's is above this multiple."""

_ROUNDING = 1e-13  # of the largest head and elevation; some hundred units in the last place


class HeadGauge:
    """Measures changes of one nodal head, relative to the range of its total head.

    The suction of a dry soil would inflate that range, and hide the errors of the wet part. So a
    node's scale is at most the larger of its own suction and the range without any suction.

    Attributes:
        range: The range of the total head.
        rounding: The change that cannot be told from rounding in a wet soil, and counts as none.
        noise: The same for each node, with the rounding of its suction.
    """

    def __init__(self, medium: Medium, head: Array) -> None:
        self.medium, elevation = medium, medium.elevation
        total = head + elevation
        self.range = float(total.max() - total.min())
        # Levels are given in the user's coordinates, so they bring the rounding of the origin.
        self.rounding = float(
            _ROUNDING * (max(head.max(), 0) + medium.highest)
            + 2 * math.ulp(medium.lattice.y.origin)
        )
        wet = np.maximum(total, elevation, out=total)
        least = min(float(wet.max() - wet.min()), self.range)
        self.noise = self.rounding - _ROUNDING * head.clip(None, 0)
        self._scales = np.maximum((-head).clip(least, self.range), self.noise, out=total)

    def _relative(self, change: Array) -> Array:
        size = np.abs(change)
        size -= self.noise
        size /= self._scales
        return size.clip(0, None, out=size)

    def in_roundings(self, change: Array) -> float:
        """Return the largest change at a node, in units of its rounding."""
        return float((np.abs(change) / self.noise).max())

    def largest(self, change: Array) -> float:
        """Return the largest relative change at a node."""
        return float(self._relative(change).max())

    def mean(self, change: Array) -> float:
        """Return the root mean square of the relative change."""
        return self.medium.size(self._relative(change))

    def error(self, change: Array) -> float:
        """Return the least tolerance that this error meets."""
        relative = self._relative(change)
        return max(self.medium.size(relative), float(relative.max()) / PEAK)

    def warn_of_rounding(self, tol: float | None) -> bool:
        """Warn if water moves, but rounding exceeds the tolerance. Return whether it does."""
        if tol is None or not tol * self.range < self.rounding < self.range:
            return False
        warn(
            f"rounding forbids tol = {tol:g}: the total head has a range of {self.range:.2g}, and "
            f"heads of this size are resolved to {self.rounding:.1g}, which is "
            f"{self.rounding / self.range:.1g} of it",
            RuntimeWarning,
        )
        return True
