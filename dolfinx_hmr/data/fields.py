"""Scalar functions of the physical point: the one form that all kinds of data are turned into."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, singledispatch
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.two_way import Factored
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support.types import DX, DY, VALUE, Array, Order
from .quotients import Estimate, partial_derivative

_PROBES = 16  # points per direction that show the range of a function


SideFlux = Callable[[str, Array], Array]
"""What leaves between the start of a side and some offsets along it."""


class ComputedFlow(NamedTuple):
    """The components of a flux density, and the conservative fluxes of the same solution."""

    components: Sequence[Field]
    flux_up_to: SideFlux


class Field(ABC):
    """A scalar function on the domain of a lattice.

    A subclass gives :meth:`evaluate`, and what it knows of its derivatives and its structure.
    Evaluation involves no communication.

    Attributes:
        name: The argument that the field came from, for error messages.
        constant: Its value, if it is known to be constant.
        continuous: Whether it is known to have no jumps.
        uncertainty: About the most by which its values are off, if they are difference quotients.
        parts: The fields that it is pieced together from, or the sum of.
        origin: What it was read from, if that is known: a later field with the same origin, as
            ``snapshot.same_state`` compares them, has the same values.
        flow: For a component of a vector: the one flow that it is made from, if that was computed
            on this space.
    """

    constant: float | None = None
    continuous = False
    uncertainty: Field | None = None
    parts: Sequence[Field] = ()
    origin: Sequence[object] = ()
    flow: ComputedFlow | None = None

    def __init__(self, name: str, lattice: Lattice) -> None:
        self.name, self.lattice = name, lattice
        self._derivatives: dict[Order, Field] = {}

    @abstractmethod
    def evaluate(self, x: Array, y: Array) -> Array:
        """Return the values at points given by arrays that broadcast against each other."""

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the values in the broadcast shape of x and y, after checking them."""
        shape = np.broadcast(x, y).shape
        if 0 in shape:
            return np.zeros(shape)
        return checked(self.evaluate(x, y), x, y, self.name)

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
        return Quotient(self.clone(), order, name)

    def clone(self) -> Self:
        """Return a twin for a derivative to refer to, which keeps them out of a reference cycle."""
        twin = copy.copy(self)
        twin._derivatives, twin.origin = {}, ()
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


class Quotient(Field):
    """A derivative by difference quotients. A ``cellwise`` field is a polynomial on cells.

    Its uncertainty is a twin that reads the errors of the same estimates.
    """

    def __init__(self, field: Field, order: Order, name: str, cellwise: bool = False) -> None:
        super().__init__(name, field.lattice)
        self.field, self.order, self.cellwise = field, order, cellwise
        self._known: WeakKeyDictionary[Grid, Estimate] = WeakKeyDictionary()
        self._part = 0  # of an Estimate
        self.uncertainty = twin = self.clone()
        twin._part = 1

    @cached_property
    def _spread(self) -> float:
        """The range of the values, against which the noise in a flat tail is nothing."""
        with suppress(ValueError):  # the datum of a layer need not exist elsewhere
            return float(np.ptp(self.field(*self.lattice.spread(_PROBES))))
        return 0.0

    def _estimate(self, x: Array, y: Array) -> Estimate:
        function, values = self.field.evaluate, self.field(x, y)
        return partial_derivative(
            function, x, y, values, self.order, self.lattice, self._spread, self.cellwise
        )

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._estimate(x, y)[self._part]

    def on(self, grid: Grid) -> Array:
        if grid not in self._known:
            self._known[grid] = self._estimate(*grid.points)
        return checked(self._known[grid][self._part], *grid.points, self.name)


class FieldWithGradient(Field):
    """A field that can evaluate its own first derivatives, and stands for one as its ``order``."""

    order: Order = VALUE

    def differentiate(self, order: Order, name: str) -> Field:
        if self.order != VALUE:
            return Quotient(self.clone(), order, name, cellwise=True)
        field, first = self.clone(), DX if order[0] else DY
        field.name, field.order, field.continuous = name, first, False
        return field.derivative((order[0] - first[0], order[1] - first[1]))


@singledispatch
def field_of(data: object, name: str, lattice: Lattice) -> Field:
    """Return the field of a datum that knows its structure. Each such class registers here."""
    raise TypeError(f"{name} has no field of its own")


def has_field(data: object) -> bool:
    """Tell whether :func:`field_of` knows the class of a datum."""
    return field_of.dispatch(type(data)) is not field_of.dispatch(object)


def checked(values: Array, x: Array, y: Array, name: str) -> Array:
    """Return values in the broadcast shape of their points, if all are finite."""
    values = np.asarray(values, dtype=np.float64)
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{name} must be finite, but is NaN or infinite {place(~finite, x, y)}")
    if values.shape != (shape := np.broadcast(x, y).shape):
        return np.broadcast_to(values, shape)
    values = values.view()  # read-only in either case, for it may be a user's array
    values.flags.writeable = False
    return values


def require_positive(values: Array, grid: Grid, name: str, quality: str = "positive") -> None:
    """Refuse values on a grid unless all are above zero."""
    if not (least := values.min()) > 0:
        where = place(values == least, *grid.points)
        raise ValueError(f"{name} must be {quality}, but is {least:g} {where}")


def place(where: Array, *points: Array) -> str:
    """Describe the first point at which ``where`` is true."""
    where, *coordinates = np.broadcast_arrays(where, *points)
    first = np.unravel_index(where.argmax(), where.shape)
    names, values = "xyz"[: len(points)], (f"{at[first]:.9g}" for at in coordinates)
    return f"at ({', '.join(names)}) = ({', '.join(values)})"
