"""The results of Richards' equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...algebra.two_way import Dense, expand
from ...results.basis import Basis
from ...results.discrete_function import DiscreteFunction
from ...results.files import restore
from ...results.result import Extras, Result, State
from ...results.solution import BaseSolution, describe
from ...spaces.grid import Grid
from ...spaces.lattice import SIDES
from ...storage.archive import Archive, interpreting, number, require
from ...storage.paths import as_path
from ...support import checks
from ...support.errors import ConvergenceError
from ...support.types import Array
from .medium import Medium


@dataclass(frozen=True)
class MassBalance:
    """Volumes of water per unit width since the start of a run; for a steady state, rates.

    Attributes:
        stored: The gain of the soil.
        inflow: What has entered through each of the four sides, and from the ``"source"``.
        error: ``|stored - sum of inflow|`` relative to the water that has moved.
    """

    stored: float
    inflow: Mapping[str, float]
    error: float

    @classmethod
    def _of(cls, gains: Array, inflow: Mapping[str, float], noise: float) -> MassBalance:
        """Return the balance for the gain of each site. Less than ``noise`` is no movement."""
        parts = np.array(list(inflow.values()))
        moved = max(parts.clip(0).sum(), -parts.clip(None, 0).sum(), gains.clip(0).sum(), noise)
        stored = float(gains.sum())
        return cls(stored, dict(inflow), float(abs(stored - parts.sum()) / moved))

    @classmethod
    def _read(cls, notes: Any) -> MassBalance:
        error = number(notes["error"], "the error of the mass balance", 0)
        return cls(number(notes["stored"], "stored"), _by_origin(notes["inflow"]), error)


@dataclass(frozen=True, eq=False)
class Memory:
    """What a run needs, beside the head, to go on exactly as it would have.

    Attributes:
        best_head: The nodal head with its correction.
        head_rate: The rate at which that changed in the last step.
        water_rate: The same for the water at the sites.
        gains: The water that each site has gained since the start.
        table: The lifting's water table at the axial nodes.
        length: The length proposed for the next step; 0 if there is none yet.
        least_modes: The fewest modes for it to begin with.
        corrected: Whether the run goes on from ``best_head``, and not from the state's own head.
    """

    best_head: Array
    head_rate: Array
    water_rate: Array
    gains: Array
    table: Array
    length: float = 0.0
    least_modes: float = 1
    corrected: bool = False

    @classmethod
    def read(cls, archive: Archive, medium: Medium) -> Memory:
        """Return the checked contents of a file."""
        nodes, sites = medium.lattice.shape, medium.volumes.shape
        corrected = archive.array("corrected").item() if "corrected" in archive.arrays else 0
        require(corrected in (0, 1), f"corrected is {corrected!r}")
        least = archive.array("least_modes").item()
        require(0 <= least <= nodes[1], f"least_modes is {least!r}")
        return cls(
            archive.array("best_head", *nodes),
            archive.array("head_rate", *nodes),
            archive.array("water_rate", *sites),
            archive.array("gains", *sites),
            archive.array("table", nodes[0]),
            number(archive.array("length").item(), "length", 0),
            least,
            bool(corrected),
        )


def _by_origin(values: Any) -> dict[str, float]:
    """Return a file's numbers for the four sides and the source."""
    return {name: number(values[name], name) for name in (*SIDES, "source")}


class FlowResult(State):
    """The engine of a :class:`FlowState`."""

    def __init__(self, medium: Medium, head: Array, extras: Extras) -> None:
        super().__init__(DiscreteFunction(medium.lattice, Dense.whole(head)))
        self.medium, self._extras = medium, extras

    def extras(self) -> Extras:
        return self._extras

    def in_layers(self, name: str, head: Array, layer: Array | int) -> Array:
        """Return what a method of the soils gives for heads anywhere, each in the given layer."""
        values, layer = np.full(head.shape, np.nan), np.broadcast_to(layer, head.shape)
        for i, soil in enumerate(self.medium.soils):
            inside = (layer == i) & ~np.isnan(head)
            values[inside] = getattr(soil, name)(head[inside])
        return values

    def quantities(self) -> dict[str, Any]:
        """Return what a time series shows."""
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

    def __init__(
        self,
        medium: Medium,
        head: Array,
        mass_balance: MassBalance,
        *,
        modes: Array | None = None,
        time: float | None = None,
        steps: int = 0,
        error_indicator: float = 0.0,
        rates: Mapping[str, float] | None = None,
        memory: Memory | None = None,
    ) -> None:
        arrays = {**(vars(memory) if memory else {}), **({} if modes is None else {"modes": modes})}
        notes = {"time": time, "steps": steps, "error_indicator": error_indicator, "rates": rates}
        self._flow = FlowResult(
            medium, head, (arrays, {"richards": notes | {"mass_balance": asdict(mass_balance)}})
        )
        super().__init__(self._flow)
        self._medium, self._head, self._modes = medium, head, modes
        self._rates, self._memory = rates, memory
        self.time, self.steps = time, steps
        self._balance, self.error_indicator = mass_balance, error_indicator

    @property
    def mass_balance(self) -> MassBalance:
        """The water that was stored, and the water that came in."""
        return replace(self._balance, inflow=dict(self._balance.inflow))

    @property
    def num_modes(self) -> int | None:
        """The number of transverse modes; None for a reference and for an initial state."""
        return None if self._modes is None else self._modes.shape[1]

    @property
    def basis(self) -> Basis | None:
        """The transverse modes, of which the first is constant; None as for :attr:`num_modes`."""
        return None if self._modes is None else Basis(self._medium.lattice.y, self._modes)

    def total_head(self, points: Any, outside: str = "raise") -> Array:
        """Return ``h + y`` at points of shape (2 or 3, n)."""
        head, (x, y) = self(points, outside), checks.real_array(points, "points")[:2]
        if outside == "nearest":
            bounds = self._medium.lattice.outline(np.clip(x, *self._medium.lattice.box[0]).ravel())
            y = np.clip(y, *bounds.reshape(2, *np.shape(y)))
        return head + y

    def water_content(self, points: Any, outside: str = "raise") -> Array:
        """Return the volume of water per volume of soil at points of shape (2 or 3, n)."""
        return self._property("water_content", points, outside)

    def saturation(self, points: Any, outside: str = "raise") -> Array:
        """Return the fraction of the pores that holds water at points of shape (2 or 3, n)."""
        return self._property("saturation", points, outside)

    def darcy_flux(self, points: Any, outside: str = "raise") -> Array:
        """Return Darcy's flux ``-K grad(h + y)`` at points of shape (2 or 3, n), as (2, n)."""
        gradient = self.gradient(points, outside)
        gradient[1] += 1
        return -self._property("conductivity", points, outside) * gradient

    def flux(self, side: str, advective: bool = False) -> float:
        """Return the rate at which water leaves through a side. ``advective`` has no effect."""
        checks.choice(side, "side", SIDES)
        if self._rates is None:
            raise ValueError("an initial state has no flux: it need not meet the conditions")
        return 0.0 - self._rates[side]

    def _property(self, name: str, points: Any, outside: str) -> Array:
        head, lattice = self(points, outside), self._medium.lattice
        x, y = checks.real_array(points, "points")[:2]
        interfaces = lattice.map.curves[1:-1] if lattice.map else []
        layer = sum(y >= curve(np.clip(x, *lattice.box[0])) for curve in interfaces)
        return self._flow.in_layers(name, head, layer)

    def water_table(self, x: Any) -> Array:
        """Return the height up to which the head is positive from the bottom, in the shape of x.

        It is the bottom where that is unsaturated. Perched water does not count.
        """
        lattice, x = self._medium.lattice, checks.finite_array(x, "x")
        if not x.size:
            return np.empty(x.shape)
        along, _, inside = lattice.locate(x.ravel(), lattice.outline(x.ravel()).mean(axis=0))
        if not inside.all():
            raise ValueError(f"x = {x.ravel()[~inside][0]:.9g} is outside the domain")
        profiles, nodes = along.values() @ self._head, lattice.y.nodes

        def at(t: Array, values: Array) -> Array:
            rule = lattice.y.at(t)
            return (np.take_along_axis(values, rule.nodes, 1) * rule.table()).sum(axis=1)

        wet = np.logical_and.accumulate(profiles >= 0, axis=1).sum(axis=1)
        low, high = nodes[np.maximum(wet - 1, 0)], nodes[np.minimum(wet, len(nodes) - 1)]
        for _ in range(45):
            middle = (low + high) / 2
            below = at(middle, profiles) >= 0
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        heights = at(low, along.values() @ self._medium.elevation)
        return lattice.y.origin + heights.reshape(x.shape)

    @classmethod
    def _revived(cls, path: Any, medium: Medium) -> FlowState:
        """Return the saved step of a run, for soils on the same space."""
        saved, arrays, metadata = restore(path, medium.lattice.comm)
        notes = metadata.get("richards", {"time": None})
        if "gains" not in arrays and isinstance(notes, dict) and notes.get("time", 0) is None:
            raise ValueError(
                f"start must be a saved step of Richards' equation, but '{path}' is not"
            )
        require_same_space(saved, medium)
        with interpreting(as_path(path)):
            notes, archive, function = metadata["richards"], Archive({}, arrays), saved.function
            require(not function.offset and function.profile is None, "its head has a lifting")
            size, steps, modes = medium.lattice.y.size, number(notes["steps"], "steps", 0), None
            require(steps.is_integer(), f"steps is {steps!r}")
            if "modes" in arrays:
                modes = archive.array("modes", size, None)
                require(1 <= modes.shape[1] <= size, f"it has {modes.shape[1]} modes")
            require(steps or notes["rates"] is None, "its initial state has fluxes")
            return cls(
                medium,
                function.nodal.rows(),
                MassBalance._read(notes["mass_balance"]),
                modes=modes,
                time=number(notes["time"], "time"),
                steps=int(steps),
                error_indicator=number(notes["error_indicator"], "error_indicator", 0),
                rates=_by_origin(notes["rates"]) if steps else None,
                memory=Memory.read(archive, medium),
            )

    def __repr__(self) -> str:
        when = "steady" if self.time is None else f"time={self.time:g}"
        return describe(self, when, *([f"{self.num_modes} modes"] if self.num_modes else []))


def require_same_space(start: Result, medium: Medium) -> None:
    """Refuse to go on from a state on another space."""
    if not medium.lattice.matches(start.lattice):
        raise ValueError("start belongs to another space. It can be the problem's initial")


class StepError(ConvergenceError):
    """A time step has failed, however short it was cut.

    Attributes:
        state: The last good state.
        time: Its time.
    """

    def __init__(self, message: str, state: FlowState | None = None) -> None:
        super().__init__(message)
        self.state, self.time = state, None if state is None else state.time
