"""The data of the Boussinesq equation, its steady table, and its time steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ...data.conversion import as_scalar
from ...data.raster import Raster
from ...data.structured import Layered, Separable, frozen
from ...data.time_dependent import at_time, varies
from ...data.watch import Watch
from ...problem.boundary import Dirichlet, Robin, by_side
from ...spaces.axis import Axis
from ...spaces.curves import as_curve
from ...spaces.lattice import Lattice
from ...stepping.loop import Stepper
from ...stepping.steps import Step, steps
from ...support import parallel
from ...support.errors import ConvergenceError
from ...support.types import Array, Data
from .balance import AquiferBalance, Terms
from .water_table import WaterTable

_ENDS = {"left": 0, "right": -1}  # and their nodes
_SLACK = 1e-9  # of the domain's height, by which a given table may lie below the bottom
_UNDELIVERED = 1e-6  # the share of an outflow that a dry end may fail to deliver
_OVERDRAWN = 1e-12  # of the largest thickness: a negative one within that is rounding
_HALVINGS = 12  # of a step on which Newton's method fails


class Aquifer:
    """The engine of a :class:`Boussinesq`.

    Attributes:
        native: The balance in the degree of the space.
        linear: That of degree 1 on the same nodes, for a table that touches the bottom.
    """

    def __init__(
        self, lattice: Lattice, boundary: object, conductivity: Data, recharge: Data, storage: Data
    ) -> None:
        self.lattice, self._ends = lattice, by_side(boundary)
        if isinstance(boundary, Mapping) and set(boundary) - set(_ENDS):
            raise ValueError("the boundary of a water table has only the sides left and right")
        self._conductivity, self._recharge, self.storage = frozen((conductivity, recharge, storage))
        self._nodes = lattice.x.origin + lattice.x.nodes
        self._bottom = lattice.outline(self._nodes)[0]
        self.native = self.linear = AquiferBalance(lattice.x, self._bottom)
        if lattice.x.degree > 1:
            self.linear = AquiferBalance(Axis(lattice.x.origin, lattice.x.nodes, 1), self._bottom)
        lattice.require_same()
        kinds = [type(self._ends[side]).__name__ for side in _ENDS]
        parallel.require_same(lattice.comm, {"boundary": kinds})
        self.lumped_storage()

    @property
    def data(self) -> dict[str, Data]:
        """What may vary in time, by its names."""
        return {
            "boundary": self._ends,
            "conductivity": self._conductivity,
            "recharge": self._recharge,
        }

    def steady(self) -> WaterTable:
        """Return the steady table."""
        terms = self.terms(self.linear, None)
        if not terms.fixed and not terms.uptake.any():
            raise ValueError(
                "boundary must give a head or a Robin condition at one end at least: with "
                "fluxes alone there is no unique steady water table"
            )
        thickness = self.linear.relax(terms)
        if self.native is not self.linear and thickness.all():
            result = self.native.solve(thickness, self.terms(self.native, None))
            if result is not None and result.all():
                return self.table(self.native, result, None)
        self.require_outflow(thickness, terms, None)
        return self.table(self.linear, thickness, None)

    def table(self, balance: AquiferBalance, thickness: Array, time: float | None) -> WaterTable:
        return WaterTable(self.lattice.x, self._bottom, balance.axis, thickness, time)

    def initial_thickness(self, initial: Data, time: float) -> Array:
        heights = self._sample(initial, "initial", self._nodes, time)
        return self._above_bottom(heights, np.arange(len(heights)), "initial")

    def require_outflow(self, thickness: Array, terms: Terms, time: float | None) -> None:
        """Refuse a table if an end asks for more water than the aquifer can give."""
        for side, node in _ENDS.items():
            condition = self._ends[side]
            if isinstance(condition, Dirichlet | Robin) or thickness[node] > 0:
                continue
            outflow = -self._end_value(condition.g, side, time)
            if self.linear.residual(thickness, terms)[node] > _UNDELIVERED * outflow > 0:
                when = "" if time is None else f" at t = {time:.9g}"
                raise ValueError(
                    f"the water table falls to the bottom at the {side} end{when}: the "
                    f"aquifer cannot deliver the outflow {outflow:g} of boundary[{side!r}]"
                )

    def terms(self, balance: AquiferBalance, time: float | None) -> Terms:
        """Return the equations without the storage; for the time None, the steady ones."""
        points = balance.points
        conductivity = self._positive(self._conductivity, "conductivity", points, time)
        supply = balance.rule.tests() @ self._sample(self._recharge, "recharge", points, time)
        uptake, fixed = np.zeros(len(supply)), {}
        for side, node in _ENDS.items():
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

    def _end_value(self, data: Data, side: str, time: float | None) -> float:
        x = self._nodes[[_ENDS[side]]]
        return self._sample(data, f"boundary[{side!r}]", x, time).item()

    def _positive(self, data: Data, name: str, x: Array, time: float | None) -> Array:
        values = self._sample(data, name, x, time)
        if not values.min() > 0:
            raise ValueError(
                f"{name} must be positive, but is {values.min():g} at x = {x[values.argmin()]:.9g}"
            )
        return values

    def _sample(self, data: Data, name: str, x: Array, time: float | None) -> Array:
        """Return data at the points x. Every rank solves alone, so all must have the same."""
        if varies(data):
            if time is None:
                raise ValueError(f"{name} cannot depend on time here: give its value")
            data = at_time(data, time, name)
        values = self._evaluate(data, name, x)
        parallel.require_same(self.lattice.comm, {name: values})
        return values

    def _evaluate(self, data: Data, name: str, x: Array) -> Array:
        if isinstance(data, Raster | Separable | Layered):
            raise TypeError(f"{name} must be a function of x alone, not a {type(data).__name__}")
        if isinstance(data, fem.Function) and data.function_space.mesh.topology.dim == 1:
            axis = self.lattice.x
            if data.function_space != axis.function_space:
                raise ValueError(f"{name} must be a function in space.axial")
            return axis.at(x - axis.origin).values() @ data.x.array[axis.dofs]
        if isinstance(data, ufl.core.expr.Expr):
            return as_scalar(data, name, self.lattice)(x, self.lattice.outline(x)[0])
        return as_curve(data, name, (self._nodes[0], self._nodes[-1]))(x)

    def lumped_storage(self) -> dict[AquiferBalance, Array]:
        """Return the storage of each node. A full mass matrix would undershoot at a dry front."""
        lumped = {}
        for balance in dict.fromkeys((self.native, self.linear)):
            values = self._positive(self.storage, "storage", balance.points, None)
            # A jump inside a cell of higher degree can make the integral negative.
            tests, least = balance.rule.tests(), np.full(len(values), values.min())
            lumped[balance] = np.maximum(tests @ values, tests @ least)
        return lumped

    def _above_bottom(self, heights: Array, nodes: Array, name: str) -> Array:
        thickness = heights - self._bottom[nodes]
        slack = _SLACK * self.lattice.y.length + 4 * np.spacing(np.abs(self._bottom).max())
        if thickness.min() < -slack:
            i = thickness.argmin()
            raise ValueError(
                f"{name} must not lie below the bottom, but is {heights[i]:.9g} at "
                f"x = {self._nodes[nodes[i]]:.9g}, where the bottom is {self._bottom[nodes[i]]:.9g}"
            )
        return np.where(thickness > 4 * np.spacing(np.abs(heights)), thickness, 0)


class TableStepper(Stepper[WaterTable]):
    """Takes one step of a backward differentiation formula to each of the checked ``times``."""

    def __init__(self, aquifer: Aquifer, initial: Data, times: Array, scheme: str) -> None:
        self.aquifer, self.time = aquifer, float(times[0])
        self.steps = {step.time: step for step in steps(times, scheme, None, aquifer.data)}
        aquifer.terms(aquifer.native, min(self.steps))  # bad data are refused before the run
        self.last = self.before = aquifer.initial_thickness(initial, self.time)
        self.balance = aquifer.native if self.last.all() else aquifer.linear
        self.storage, self.watch = aquifer.lumped_storage(), Watch(aquifer.lattice)
        self.watch.add(aquifer.storage, "storage", of_x=True)

    def state(self) -> WaterTable:
        return self.aquifer.table(self.balance, self.last, self.time)

    def advance(self, time: float) -> None:
        self.watch.check()
        step, result = self.steps[time], None
        if self.balance is not self.aquifer.linear:
            result = self.balance.solve(self.last, self._terms(self.last, self.before, step))
        if result is None or not result.all():
            self.balance = self.aquifer.linear
            result = self._in_halves(self.last, self.before, step)
        self.before, self.last, self.time = self.last, result, time

    def _in_halves(self, last: Array, before: Array, step: Step, halvings: int = 0) -> Array:
        """Take a step with linear elements; where Newton's method fails, in two halves."""
        terms = self._terms(last, before, step)
        if (result := self.balance.solve(last, terms)) is not None:
            self.aquifer.require_outflow(result, terms, step.time)
            return result
        if halvings == _HALVINGS:
            raise ConvergenceError(
                f"PETSc's SNES found no water table after t = {step.time - step.length:.9g}, "
                f"even with a time step of {step.length:.3g}"
            )
        half = step.length / 2
        middle = self._in_halves(last, last, Step(step.time - half, half), halvings + 1)
        return self._in_halves(middle, middle, Step(step.time, half), halvings + 1)

    def _terms(self, last: Array, before: Array, step: Step) -> Terms:
        stored = step.past[0] * last + step.past[1] * before
        if stored.min() < -_OVERDRAWN * last.max():  # BDF2 would draw water from a dry node
            step, stored = replace(step, ratio=0.0), last
        terms = self.aquifer.terms(self.balance, step.time)
        return terms.storing(step.rate * self.storage[self.balance], stored)
