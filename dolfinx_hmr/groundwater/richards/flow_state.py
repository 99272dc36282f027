"""The results of Richards' equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...algebra.two_way import Dense, Values, expand
from ...results.basis import Basis
from ...results.discrete_function import DiscreteFunction
from ...results.result import Extras, State
from ...results.solution import BaseSolution, describe
from ...spaces.grid import Grid
from ...spaces.lattice import SIDES
from ...support import checks
from ...support.errors import ConvergenceError
from ...support.types import Array, ArrayLike
from .checkpoint import Checkpoint, MassBalance
from .medium import Medium

_BISECTIONS = 45  # they narrow a cell down to the rounding of a height


def water_table(medium: Medium, head: Array, x: Array) -> Array:
    """Return the height up to which a nodal head is positive from the bottom, at some x."""
    lattice = medium.lattice
    along, _, inside = lattice.locate(x, lattice.outline(x).mean(axis=0))
    if not inside.all():
        raise ValueError(f"x = {x[~inside][0]:.9g} is outside the domain")
    profiles, nodes = along.values() @ head, lattice.y.nodes

    def at(t: Array, values: Array) -> Array:
        rule = lattice.y.at(t)
        return (np.take_along_axis(values, rule.nodes, 1) * rule.table()).sum(axis=1)

    wet = np.logical_and.accumulate(profiles >= 0, axis=1).sum(axis=1)
    low, high = nodes[np.maximum(wet - 1, 0)], nodes[np.minimum(wet, len(nodes) - 1)]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = at(middle, profiles) >= 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return lattice.y.origin + at(low, along.values() @ medium.elevation)


class FlowResult(State):
    """The engine of a :class:`FlowState`."""

    def __init__(self, medium: Medium, checkpoint: Checkpoint) -> None:
        super().__init__(DiscreteFunction(medium.lattice, Dense.whole(checkpoint.outcome.head)))
        self.medium, self.checkpoint, self.outcome = medium, checkpoint, checkpoint.outcome

    def extras(self) -> Extras:
        return self.checkpoint.extras()

    def in_layers(self, name: str, head: Array, layer: Array | int) -> Array:
        """Return what a method of the soils gives for heads anywhere, each in the given layer."""
        values, layer = np.full(head.shape, np.nan), np.broadcast_to(layer, head.shape)
        for i, soil in enumerate(self.medium.soils):
            inside = (layer == i) & ~np.isnan(head)
            values[inside] = getattr(soil, name)(head[inside])
        return values

    def quantities(self) -> dict[str, Callable[[Grid], Values]]:
        fibres = self.lattice.map

        def head(grid: Grid) -> Array:
            return expand(self.function.on(grid), grid.shape)

        def soil(name: str, grid: Grid) -> Array:
            return self.in_layers(name, head(grid), fibres.layer_of(grid.y) if fibres else 0)

        return {
            "saturation": partial(soil, "saturation"),
            "water_content": partial(soil, "water_content"),
            "pressure_head": head,
            "total_head": lambda grid: head(grid) + grid.mesh_points[1],
        }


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
        gradient = self.gradient(points, outside)
        gradient[1] += 1
        return -self._property("conductivity", points, outside) * gradient

    def flux(self, side: str, advective: bool = False) -> float:
        """Return the rate at which water leaves through a side. ``advective`` has no effect."""
        checks.choice(side, "side", SIDES)
        if not self._flow.outcome.rates:
            raise ValueError("an initial state has no flux: it need not meet the conditions")
        return 0.0 - self._flow.outcome.rates[side]

    def _property(self, name: str, points: ArrayLike, outside: str) -> Array:
        head, lattice = self(points, outside), self._flow.lattice
        x, y = checks.real_array(points, "points")[:2]
        interfaces = lattice.map.curves[1:-1] if lattice.map else []
        layer = sum(y >= curve(np.clip(x, *lattice.box[0])) for curve in interfaces)
        return self._flow.in_layers(name, head, layer)

    def water_table(self, x: ArrayLike) -> Array:
        """Return the height up to which the head is positive from the bottom, in the shape of x.

        It is the bottom where that is unsaturated. Perched water does not count.
        """
        x, flow = checks.finite_array(x, "x"), self._flow
        if not x.size:
            return np.empty(x.shape)
        return water_table(flow.medium, flow.outcome.head, x.ravel()).reshape(x.shape)[()]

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
