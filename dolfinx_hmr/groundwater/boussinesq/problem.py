"""The water table of an unconfined aquifer, from the Boussinesq equation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...data.conversion import as_scalar
from ...data.structured import Layered, Raster, Separable, frozen
from ...data.time_dependent import at_time, varies
from ...data.watch import Watch
from ...problem.boundary import Dirichlet, Robin, by_side
from ...spaces.axis import Axis
from ...spaces.curves import as_curve
from ...spaces.tensor_space import TensorSpace, lattice_of
from ...stepping.steps import Step, checked_times, steps
from ...support import checks, parallel
from ...support.errors import ConvergenceError
from ...support.types import Array
from .balance import Balance, Terms

_Storage = Mapping[Balance, Array]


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

    def _values(self, axis: Axis, nodal: Array, x: Any, derivative: int = 0) -> Array:
        offsets = checks.finite_array(x, "x").ravel() - axis.origin
        slack = 1e-7 * axis.length + 4 * np.spacing(abs(axis.origin))
        outside = offsets[(offsets < -slack) | (offsets > axis.length + slack)]
        if outside.size:
            raise ValueError(
                f"x = {axis.origin + outside[0]:.9g} is outside the aquifer, which runs from "
                f"{axis.origin:.9g} to {axis.origin + axis.length:.9g}"
            )
        rule = axis.at(np.clip(offsets, 0, axis.length))
        return (rule.values(derivative) @ nodal).reshape(np.shape(x))

    def __call__(self, x: Any) -> Array:
        """Return the height, in the shape of x. It is never below the bottom."""
        return self._values(self._axis, self._bottom, x) + self.thickness(x)

    def thickness(self, x: Any) -> Array:
        """Return the height above the bottom, in the shape of x. It is zero where all is dry."""
        return np.maximum(self._values(self._wet_axis, self._thickness, x), 0)

    def slope(self, x: Any) -> Array:
        """Return dw/dx in the shape of x; at a vertex, that of the cell on its right."""
        wet = self._values(self._wet_axis, self._thickness, x) >= 0
        rise = self._values(self._axis, self._bottom - self._bottom[0], x, 1)
        return rise + wet * self._values(self._wet_axis, self._thickness, x, 1)

    def to_function(self) -> Any:
        """Return the height as a ``fem.Function`` in ``space.axial``."""
        function = fem.Function(self._axis.function_space, name="water_table")
        function.x.array[self._axis.dofs] = self._bottom + self._thickness
        return function

    def __repr__(self) -> str:
        heights = self._bottom + self._thickness
        when = "steady" if self.time is None else f"time={self.time:g}"
        return f"WaterTable({when}, from {heights.min():g} to {heights.max():g})"


class Boussinesq:
    """``S dw/dt - (K (w - bottom) w')' = N`` for the height w(x, t) of a water table.

    It is solved in ``space.axial``, on every rank alike, above the bottom of the space. Where the
    table reaches the bottom it stays there, and evaporation takes only what arrives. A table that
    touches the bottom is not smooth, and from then on is computed linear between the same nodes.

    Data are numbers, functions of an array of x, surveyed points, or UFL expressions of
    ``space.coordinate[0]``. All but the storage may be :class:`TimeDependent`, and are read in each
    step. The storage is read when a run starts.

    Args:
        space: Gives the interval, its mesh and degree, and the bottom.
        boundary: One condition for both ends, or a dict over ``"left"`` and ``"right"``; an end
            that is left out is closed. ``Dirichlet(w)`` is a head, ``Neumann(q)`` an inflow per
            unit width, and ``Robin(alpha, g)`` the inflow ``g - alpha w``.
        conductivity: K, positive.
        recharge: N, which raises the table where it is positive.
        storage: S, the specific yield, positive.
    """

    def __init__(
        self,
        space: TensorSpace,
        *,
        boundary: Any,
        conductivity: Any = 1.0,
        recharge: Any = 0.0,
        storage: Any = 1.0,
    ) -> None:
        if not isinstance(space, TensorSpace):
            raise TypeError(f"space must be a TensorSpace, not {space!r}")
        with parallel.collective(space.comm):
            self._lattice = lattice = lattice_of(space)
            conditions = by_side(boundary)
            if isinstance(boundary, Mapping) and {"bottom", "top"} & set(boundary):
                raise ValueError("the boundary of a water table has only the sides left and right")
            self._ends = {side: conditions[side] for side in ("left", "right")}
            self._conductivity, self._recharge = frozen(conductivity), frozen(recharge)
            self._nodes = lattice.x.origin + lattice.x.nodes
            self._bottom = lattice.outline(self._nodes)[0]
            self._native = self._linear = Balance(lattice.x, self._bottom)
            if lattice.x.degree > 1:
                self._linear = Balance(Axis(lattice.x.origin, lattice.x.nodes, 1), self._bottom)
            self._storage = frozen(storage)
            lattice.require_same()
            kinds = [type(condition).__name__ for condition in self._ends.values()]
            parallel.require_same(lattice.comm, {"boundary": kinds})
            self._lumped()

    def steady(self) -> WaterTable:
        """Return the steady table.

        It is not unique where a hollow in the bottom is neither fed nor drained.
        """
        with parallel.collective(self._lattice.comm):
            terms = self._terms(self._linear, None)
            if not terms.fixed and not terms.uptake.any():
                raise ValueError(
                    "boundary must give a head or a Robin condition at one end at least: with "
                    "fluxes alone there is no unique steady water table"
                )
            thickness = self._linear.relax(terms)
            if self._native is not self._linear and thickness.all():
                smooth = self._terms(self._native, None)
                result = self._native.solve(thickness, smooth)
                if result is not None and result.all():
                    return self._table(self._native, result, None)
            self._require_outflow(thickness, terms, None)
            return self._table(self._linear, thickness, None)

    def evolve(self, initial: Any, times: Any, scheme: str = "bdf2") -> Iterator[WaterTable]:
        """Yield the table at each of the ``times``, as it is computed.

        Args:
            initial: The height at ``times[0]``: data, or an earlier table.
            times: Ascending times; each interval is one step.
            scheme: ``"bdf2"`` (second order) or ``"euler"`` (backward Euler).
        """
        with parallel.collective(self._lattice.comm):
            times = checked_times(times)
            plan = steps(times, scheme)
            self._terms(self._native, plan[0].time)
            heights = self._sample(initial, "initial", self._nodes, float(times[0]))
            thickness = self._above_bottom(heights, np.arange(len(heights)), "initial")
            storage, watch = self._lumped(), Watch(self._lattice)
            watch.add(self._storage, "storage", of_x=True)
        return self._march(thickness, float(times[0]), plan, storage, watch)

    def _march(
        self, last: Array, start: float, plan: list[Step], storage: _Storage, watch: Watch
    ) -> Iterator[WaterTable]:
        balance, before = self._native if last.all() else self._linear, last
        yield self._table(balance, last, start)
        for step in plan:
            with parallel.collective(self._lattice.comm):
                watch.check()
                result = None
                if balance is not self._linear:
                    terms = self._step_terms(balance, storage, last, before, step)
                    result = balance.solve(last, terms)
                if result is None or not result.all():
                    balance, result = self._linear, self._advance(storage, last, before, step)
            before, last = last, result
            yield self._table(balance, last, step.time)

    def _advance(
        self, storage: _Storage, last: Array, before: Array, step: Step, cuts: int = 0
    ) -> Array:
        """Take a step with linear elements; where Newton's method fails, in two halves."""
        terms = self._step_terms(self._linear, storage, last, before, step)
        if (result := self._linear.solve(last, terms)) is not None:
            self._require_outflow(result, terms, step.time)
            return result
        if cuts == 12:
            raise ConvergenceError(
                f"PETSc's SNES found no water table after t = {step.time - step.length:.9g}, "
                f"even with a time step of {step.length:.3g}"
            )
        half = step.length / 2
        middle = self._advance(storage, last, last, Step(step.time - half, half), cuts + 1)
        return self._advance(storage, middle, middle, Step(step.time, half), cuts + 1)

    def _step_terms(
        self, balance: Balance, storage: _Storage, last: Array, before: Array, step: Step
    ) -> Terms:
        stored = step.past[0] * last + step.past[1] * before
        if (stored < -1e-12 * last.max()).any():  # BDF2 would draw water from a node that ran dry
            step, stored = replace(step, ratio=0.0), last
        return self._terms(balance, step.time).storing(step.rate * storage[balance], stored)

    def _table(self, balance: Balance, thickness: Array, time: float | None) -> WaterTable:
        return WaterTable(self._lattice.x, self._bottom, balance.axis, thickness, time)

    def _require_outflow(self, thickness: Array, terms: Terms, time: float | None) -> None:
        """Refuse a table if an end asks for more water than the aquifer can give."""
        for side, node in (("left", 0), ("right", -1)):
            condition = self._ends[side]
            if isinstance(condition, Dirichlet | Robin) or thickness[node] > 0:
                continue
            outflow = -self._end_value(condition.g, side, time)
            if self._linear.residual(thickness, terms)[node] > 1e-6 * outflow > 0:
                when = "" if time is None else f" at t = {time:.9g}"
                raise ValueError(
                    f"the water table falls to the bottom at the {side} end{when}: the "
                    f"aquifer cannot deliver the outflow {outflow:g} of boundary[{side!r}]"
                )

    def _terms(self, balance: Balance, time: float | None) -> Terms:
        points = balance.points
        conductivity = self._sample(self._conductivity, "conductivity", points, time)
        _require_positive(conductivity, points, "conductivity")
        supply = balance.rule.tests() @ self._sample(self._recharge, "recharge", points, time)
        uptake, fixed = np.zeros(len(supply)), {}
        for side, node in (("left", 0), ("right", len(supply) - 1)):
            condition = self._ends[side]
            value = self._end_value(condition.g, side, time)
            if isinstance(condition, Dirichlet):
                name = f"the head of boundary[{side!r}]"
                fixed[node] = self._above_bottom(np.array([value]), np.array([node]), name).item()
                continue
            if isinstance(condition, Robin):
                uptake[node] = self._end_value(condition.alpha, side, time)
                if uptake[node] < 0:
                    raise ValueError(f"alpha of boundary[{side!r}] must not be negative")
            supply[node] += value - uptake[node] * self._bottom[node]
        return Terms(conductivity, uptake, supply, fixed)

    def _end_value(self, data: Any, side: str, time: float | None) -> float:
        x = self._nodes[[0 if side == "left" else -1]]
        return self._sample(data, f"boundary[{side!r}]", x, time).item()

    def _sample(self, data: Any, name: str, x: Array, time: float | None = None) -> Array:
        """Return data at the points x. Every rank solves alone, so all must have the same."""
        if varies(data):
            if time is None:
                raise ValueError(f"{name} cannot depend on time here: give its value")
            data = at_time(data, time, name)
        values = self._evaluate(data, name, x)
        parallel.require_same(self._lattice.comm, {name: values})
        return values

    def _evaluate(self, data: Any, name: str, x: Array) -> Array:
        if isinstance(data, Raster | Separable | Layered):
            raise TypeError(f"{name} must be a function of x alone, not a {type(data).__name__}")
        if isinstance(data, fem.Function) and data.function_space.mesh.topology.dim == 1:
            axis = self._lattice.x
            if data.function_space != axis.function_space:
                raise ValueError(f"{name} must be a function in space.axial")
            return axis.at(x - axis.origin).values() @ data.x.array[axis.dofs]
        if isinstance(data, ufl.core.expr.Expr):
            return as_scalar(data, name, self._lattice)(x, self._lattice.outline(x)[0])
        return as_curve(data, name, (self._nodes[0], self._nodes[-1]))(x)

    def _lumped(self) -> _Storage:
        """Return the storage of each node. A full mass matrix would undershoot at a dry front."""
        lumped = {}
        for balance in dict.fromkeys((self._native, self._linear)):
            values = self._sample(self._storage, "storage", balance.points)
            _require_positive(values, balance.points, "storage")
            # A jump inside a cell of higher degree can make the integral negative.
            tests, least = balance.rule.tests(), np.full(len(values), values.min())
            lumped[balance] = np.maximum(tests @ values, tests @ least)
        return lumped

    def _above_bottom(self, heights: Array, nodes: Array, name: str) -> Array:
        thickness = heights - self._bottom[nodes]
        slack = 1e-9 * self._lattice.y.length + 4 * np.spacing(np.abs(self._bottom).max())
        if thickness.min() < -slack:
            i = thickness.argmin()
            raise ValueError(
                f"{name} must not lie below the bottom, but is {heights[i]:.9g} at "
                f"x = {self._nodes[nodes[i]]:.9g}, where the bottom is {self._bottom[nodes[i]]:.9g}"
            )
        return np.where(thickness > 4 * np.spacing(np.abs(heights)), thickness, 0)


def _require_positive(values: Array, x: Array, name: str) -> None:
    if not values.min() > 0:
        raise ValueError(
            f"{name} must be positive, but is {values.min():g} at x = {x[values.argmin()]:.9g}"
        )
