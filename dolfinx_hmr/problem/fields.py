"""Scalar functions of the physical point: the one form that all kinds of data are turned into."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from ..algebra.planes import Factored
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support.types import DX, DY, VALUE, Array, Order


class Field(ABC):
    """A scalar function on the domain of a lattice.

    A subclass gives :meth:`evaluate`, and what it knows of its derivatives and its structure.
    Evaluation involves no communication.

    Attributes:
        name: The argument that the field came from, for error messages.
        constant: Its value, if it is known to be constant.
        continuous: Whether it is known to have no jumps.
    """

    constant: float | None = None
    continuous = False

    def __init__(self, name: str, lattice: Lattice) -> None:
        self.name, self.lattice = name, lattice
        self._derivatives: dict[Order, Field] = {}

    @abstractmethod
    def evaluate(self, x: Array, y: Array) -> Array:
        """Return the values at points given by arrays that broadcast against each other."""

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the values in the broadcast shape of x and y, after checking them."""
        shape = np.broadcast_shapes(np.shape(x), np.shape(y))
        if 0 in shape:
            return np.zeros(shape)
        values = np.asarray(self.evaluate(x, y), dtype=np.float64)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(np.broadcast_to(values, shape))
            raise ValueError(
                f"{self.name} must be finite, but is NaN or infinite {place(bad, x, y)}"
            )
        return np.broadcast_to(values, shape)

    def on(self, grid: Grid) -> Array:
        """Return the values at every point of a grid."""
        return self(*grid.points)

    def factored(self, grid: Grid) -> float | Factored | None:
        """Return the values on a grid if their structure is known without sampling every point."""
        return self.constant

    def derivative(self, order: Order) -> Field:
        """Return a derivative of first or second order. Jumps contribute nothing to it."""
        if order == VALUE:
            return self
        if order not in self._derivatives:
            name = f"a derivative of {self.name}"
            self._derivatives[order] = (
                self.differentiate(order, name)
                if self.constant is None
                else Constant(0.0, name, self.lattice)
            )
        return self._derivatives[order]

    def differentiate(self, order: Order, name: str) -> Field:
        """Build a derivative: by difference quotients, unless a subclass knows better."""
        return Formula(_quotient(self.clone().__call__, order, self.lattice), name, self.lattice)

    def clone(self) -> Self:
        """Return a twin for a derivative to refer to, which keeps them out of a reference cycle."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _derivatives={})
        return twin


class Constant(Field):
    """The same value everywhere."""

    constant: float
    continuous = True

    def __init__(self, value: float, name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.constant = float(value)

    def evaluate(self, x: Array, y: Array) -> Array:
        return np.asarray(self.constant)


class Formula(Field):
    """A function ``formula(x, y)`` of arrays that broadcast."""

    def __init__(
        self, formula: Callable[[Array, Array], Array], name: str, lattice: Lattice
    ) -> None:
        super().__init__(name, lattice)
        self.formula = formula

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.formula(x, y)


class FieldWithGradient(Field):
    """A field that can evaluate its own first derivatives, and stands for one as its ``order``."""

    order: Order = VALUE

    def differentiate(self, order: Order, name: str) -> Field:
        if self.order != VALUE:
            return super().differentiate(order, name)
        field, first = self.clone(), DX if order[0] else DY
        field.name, field.order, field.continuous = name, first, False
        return field.derivative((order[0] - first[0], order[1] - first[1]))


def place(where: Array, x: Array, y: Array) -> str:
    """Describe the first point at which ``where`` is true."""
    where, x, y = np.broadcast_arrays(where, x, y)
    first = np.unravel_index(where.argmax(), where.shape)
    return f"at (x, y) = ({x[first]:.9g}, {y[first]:.9g})"


def difference(
    function: Callable[[Array], Array], at: Array, order: int, lattice: Lattice, axis: int
) -> Array:
    """Return a first or second difference quotient that stays inside the bounding box.

    It is the median of three quotients over adjacent, disjoint windows. On a smooth function that
    is the central one; a jump or a kink spoils only one of them, and so is not seen.
    """
    low, high = lattice.box[axis]
    step = min((1e-6, 1e-4)[order - 1] * (high - low), lattice.axes[axis].widths.min() / 20)
    # A power of two is added without rounding, however far the origin is.
    step = 2.0 ** np.ceil(np.log2(max(step / 2, 1e3 * np.spacing(np.abs([low, high]).max()))))
    centre = np.clip(at, low + 3 * step, high - 3 * step)
    ends = [function(centre + shift * step) for shift in (-3, -1, 1, 3)]
    if order == 1:
        a, b, c = ((ends[i + 1] - ends[i]) / (2 * step) for i in range(3))
    else:
        middles = [function(centre + shift * step) for shift in (-2, 0, 2)]
        a, b, c = ((ends[i] - 2 * middles[i] + ends[i + 1]) / step**2 for i in range(3))
    return np.clip(b, np.minimum(a, c), np.maximum(a, c))


def _quotient(
    function: Callable[[Array, Array], Array], order: Order, lattice: Lattice
) -> Callable[[Array, Array], Array]:
    if order == VALUE:
        return function
    if order[0]:
        inner = _quotient(function, (0, order[1]), lattice)
        return lambda x, y: difference(lambda s: inner(s, y), x, order[0], lattice, 0)
    return lambda x, y: difference(lambda s: function(x, s), y, order[1], lattice, 1)
