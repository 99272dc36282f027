"""The results of Richards' equation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...algebra.two_way import Dense, Values, expand
from ...data.fields import Field, Quotient
from ...data.scatter import Locator
from ...results.basis import Basis
from ...results.discrete_function import DiscreteFunction
from ...results.flux_density import conducted, flux_fields
from ...results.result import Extras, State
from ...results.solution import BaseSolution, describe
from ...spaces.boundary import Part
from ...spaces.grid import Grid
from ...support import checks
from ...support.errors import ConvergenceError
from ...support.types import Array, ArrayLike, Order
from .along_side import inflow_up_to
from .budget import WaterBudget
from .checkpoint import Checkpoint, MassBalance
from .medium import Medium
from .saturated import saturated_zones, water_table
from .sites import Placement


class FlowResult(State):
    """The engine of a :class:`FlowState`."""

    def __init__(self, medium: Medium, checkpoint: Checkpoint) -> None:
        super().__init__(DiscreteFunction(medium.lattice, Dense.whole(checkpoint.outcome.head)))
        self.medium, self.checkpoint, self.outcome = medium, checkpoint, checkpoint.outcome
        self.balances = self.outcome.budget is not None and self.outcome.budget.nodal is not None

    def extras(self) -> Extras:
        return self.checkpoint.extras()

    @property
    def _budget(self) -> WaterBudget:
        if self.outcome.budget is None:
            raise ValueError("an initial state has no flux: it need not meet the conditions")
        return self.outcome.budget

    def flux(self, side: str, advective: bool, part: Part | None = None) -> float:
        """Return the rate at which water leaves. Nothing is advected."""
        return 0.0 - self._budget.inflow[side] if part is None else super().flux(side, False, part)

    def flux_up_to(self, side: str, offsets: Array, advective: bool = False) -> Array:
        if (nodal := self._budget.nodal) is None:
            raise ValueError("a state that is read from a file knows the flux of whole sides only")
        own = [pair for pair in nodal if pair[0].part.side == side]
        return 0.0 - inflow_up_to(self.medium, self.outcome.carried, own, offsets)

    def in_cells(self, name: str, head: Array, cells: tuple[Array, Array]) -> Array:
        """Return what a method of the soils gives for heads anywhere, each in a given cell."""
        numbers = np.broadcast_to(self.medium.zones.of_cells[cells], head.shape)
        return Placement(self.medium.soils, numbers).evaluate(
            lambda soil, h: getattr(soil, name)(h), head
        )

    def quantities(self) -> dict[str, Callable[[Grid], Values]]:
        def head(grid: Grid) -> Array:
            return expand(self.function.on(grid), grid.shape)

        def soil(name: str, grid: Grid) -> Array:
            return self.in_cells(name, head(grid), (grid.x.cells[:, None], grid.y.cells))

        return {
            "saturation": partial(soil, "saturation"),
            "water_content": partial(soil, "water_content"),
            "pressure_head": head,
            "total_head": lambda grid: head(grid) + grid.mesh_points[1],
        }


@flux_fields.register(FlowResult)
def _darcy_flux(result: FlowResult) -> Sequence[Field]:
    """It is that of the corrected head: in a clay, what the modes miss of it would decide K."""
    medium, head = result.medium, result.outcome.carried
    potential, pressure = (
        DiscreteFunction(medium.lattice, Dense.whole(h)) for h in (medium.potential(head), head)
    )
    locator = Locator(medium.lattice)
    entries = {
        key: _Conductivity(result, pressure, factors, locator)
        for key, factors in medium.anisotropy_terms.items()
    }
    return conducted(potential, entries)


class _Conductivity(Field):
    """K(h), times a factor for each soil."""

    def __init__(
        self, result: FlowResult, head: DiscreteFunction, factors: Array, locator: Locator
    ) -> None:
        super().__init__("the conductivity", head.lattice)
        self.result, self.head, self.factors, self.locator = result, head, factors, locator

    def _at(self, head: Array, cells: tuple[Array, Array]) -> Array:
        factors = self.factors[self.result.medium.zones.of_cells[cells]]
        return factors * self.result.in_cells("conductivity", head, cells)

    def evaluate(self, x: Array, y: Array) -> Array:
        points = self.locator(x, y)
        values = self._at(np.asarray(self.head.on(points)), (points.x.cells, points.y.cells))
        return values.reshape(np.broadcast(x, y).shape)

    def on(self, grid: Grid) -> Array:
        return self._at(
            expand(self.head.on(grid), grid.shape), (grid.x.cells[:, None], grid.y.cells)
        )

    def differentiate(self, order: Order, name: str) -> Field:
        return Quotient(self.clone(), order, name, cellwise=True)


class FlowState(BaseSolution):
    """The pressure head at one time, which evaluates like any solution, and what follows from it.

    Attributes:
        time: The time; None for a steady state.
        steps: The number of time steps since the start of the run.
        error_indicator: An estimate, and no bound, of the root mean square error against the
            reference, relative to the range of the total head. With ``tol`` it is that of the whole
            run, and otherwise of the last step. It is zero for a reference and an initial state.
    """

    def __init__(self, medium: Medium, checkpoint: Checkpoint) -> None:
        self._flow = FlowResult(medium, checkpoint)
        super().__init__(self._flow)
        self.time, self.steps = checkpoint.time, checkpoint.steps
        self.error_indicator = checkpoint.outcome.indicator

    @property
    def mass_balance(self) -> MassBalance:
        """The water that was stored, and the water that came in."""
        balance = self._flow.checkpoint.balance
        return replace(balance, inflow=dict(balance.inflow))

    @property
    def num_modes(self) -> int | None:
        """The number of transverse modes; None for a reference and for an initial state."""
        modes = self._flow.outcome.basis
        return None if modes is None else modes.shape[1]

    @property
    def route(self) -> str | None:
        """How its last step was solved: in ``"modes"``, or on the whole ``"lattice"``.

        It is None as :attr:`num_modes` is, and for a state from a file that does not say.
        """
        return self._flow.outcome.route

    @property
    def basis(self) -> Basis | None:
        """The transverse modes, of which the first is constant; None as for :attr:`num_modes`."""
        modes = self._flow.outcome.basis
        return None if modes is None else Basis(self._flow.lattice.y, modes)

    def total_head(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return ``h + y`` at points of shape (2 or 3, n)."""
        head, (x, y) = self(points, outside), checks.real_array(points, "points")[:2]
        if outside == "nearest":
            y = self._flow.lattice.nearest(x.ravel(), y.ravel())[1].reshape(np.shape(y))
        return head + y

    def water_content(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return the volume of water per volume of soil at points of shape (2 or 3, n)."""
        return self._property("water_content", points, outside)

    def saturation(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return the fraction of the pores that holds water at points of shape (2 or 3, n)."""
        return self._property("saturation", points, outside)

    def darcy_flux(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return Darcy's flux ``-K grad(h + y)`` at points of shape (2 or 3, n), as (2, n)."""
        return self.flux_density(points, outside)

    def _property(self, name: str, points: ArrayLike, outside: str) -> Array:
        head, lattice = self(points, outside), self._flow.lattice
        x, y = (at.ravel() for at in checks.real_array(points, "points")[:2])
        along, across, _ = lattice.locate(*lattice.nearest(x, y))
        values, inside = np.full(x.shape, np.nan), ~np.isnan(head).ravel()
        cells = along.cells[inside], across.cells[inside]
        values[inside] = self._flow.in_cells(name, head.ravel()[inside], cells)
        return values.reshape(head.shape)

    def water_table(self, x: ArrayLike) -> Array:
        """Return the height up to which the soil is saturated from the bottom, in the shape of x.

        It is the bottom where that is unsaturated. :meth:`saturated_zones` has perched water too.
        """
        x, flow = checks.finite_array(x, "x"), self._flow
        if not x.size:
            return np.empty(x.shape)
        return water_table(flow.medium, flow.outcome.carried, x.ravel()).reshape(x.shape)[()]

    def saturated_zones(self, x: ArrayLike) -> Array:
        """Return the bottom and the top of each saturated zone at x, from the lowest one up.

        The shape is that of x, followed by (zones, 2). Where there are fewer, the rest is NaN. A
        zone that starts above the bottom of the domain is perched.
        """
        x, flow = checks.finite_array(x, "x"), self._flow
        if not x.size:
            return np.empty((*x.shape, 0, 2))
        zones = saturated_zones(flow.medium, flow.outcome.carried, x.ravel())
        return zones.reshape(*x.shape, *zones.shape[1:])

    def __repr__(self) -> str:
        when = "steady" if self.time is None else f"time={self.time:g}"
        return describe(self, when, *([f"{self.num_modes} modes"] if self.num_modes else []))


def flow_of(state: FlowState) -> FlowResult:
    """Return the engine of a state."""
    return state._flow


class StepError(ConvergenceError):
    """A time step has failed, however short it was cut.

    Attributes:
        state: The last good state.
        time: Its time.
    """

    def __init__(self, message: str, state: FlowState | None = None) -> None:
        super().__init__(message)
        self.state, self.time = state, None if state is None else state.time
