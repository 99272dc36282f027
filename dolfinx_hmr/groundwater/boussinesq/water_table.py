"""A water table, as a curve."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from ...spaces.axis import Axis
from ...support import checks
from ...support.types import Array, ArrayLike

_SLACK = 1e-7  # of the aquifer's length: a point that far outside, as in single precision, is in


class WaterTable:
    """The height y = w(x) of a water table: a curve, to be called with an array of x.

    Attributes:
        time: Its time, or None for a steady table.
    """

    def __init__(
        self, axis: Axis, bottom: Array, wet_axis: Axis, thickness: Array, time: float | None
    ) -> None:
        self._axis, self._bottom, self.time = axis, bottom, time
        self._wet_axis, self._thickness = wet_axis, thickness

    def _values(self, axis: Axis, nodal: Array, x: ArrayLike, derivative: int = 0) -> Array:
        offsets = checks.finite_array(x, "x").ravel() - axis.origin
        slack = _SLACK * axis.length + 4 * np.spacing(abs(axis.origin))
        outside = offsets[(offsets < -slack) | (offsets > axis.length + slack)]
        if outside.size:
            raise ValueError(
                f"x = {axis.origin + outside[0]:.9g} is outside the aquifer, which runs from "
                f"{axis.origin:.9g} to {axis.origin + axis.length:.9g}"
            )
        rule = axis.at(np.clip(offsets, 0, axis.length))
        return (rule.values(derivative) @ nodal).reshape(np.shape(x))

    def __call__(self, x: ArrayLike) -> Array:
        """Return the height, in the shape of x. It is never below the bottom."""
        return self._values(self._axis, self._bottom, x) + self.thickness(x)

    def thickness(self, x: ArrayLike) -> Array:
        """Return the height above the bottom, in the shape of x. It is zero where all is dry."""
        return np.maximum(self._values(self._wet_axis, self._thickness, x), 0)

    def slope(self, x: ArrayLike) -> Array:
        """Return dw/dx in the shape of x; at a vertex, that of the cell on its right."""
        wet = self._values(self._wet_axis, self._thickness, x) >= 0
        rise = self._values(self._axis, self._bottom - self._bottom[0], x, 1)
        return rise + wet * self._values(self._wet_axis, self._thickness, x, 1)

    def to_function(self) -> fem.Function:
        """Return the height as a ``fem.Function`` in ``space.axial``."""
        function = fem.Function(self._axis.function_space, name="water_table")
        function.x.array[self._axis.dofs] = self._bottom + self._thickness
        return function

    def __repr__(self) -> str:
        heights = self._bottom + self._thickness
        when = "steady" if self.time is None else f"time={self.time:g}"
        return f"WaterTable({when}, from {heights.min():g} to {heights.max():g})"
