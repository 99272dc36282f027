"""The numbers of a state of Richards' equation, and how a file holds them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import get_args

import numpy as np

from ...results.files import restore
from ...results.result import Extras
from ...stepping.loop import require_same_space
from ...storage.archive import Archive, interpreting, number, require
from ...storage.paths import as_path
from ...support.types import Array, PathLike, Route
from .budget import ACCOUNTS, ORIGINS, WaterBudget
from .implicit_step import Outcome
from .medium import Medium


@dataclass(frozen=True)
class MassBalance:
    """Volumes of water per unit width since the start of a run; for a steady state, rates.

    Attributes:
        stored: The gain of the soil.
        inflow: What has entered through each of the four sides, and from the ``"source"``.
        error: ``|stored - sum of inflow|`` relative to the water that has moved.
        runoff: What has run off under an :class:`Atmosphere`: rain, and water that seeped out.
        evaporation: What has evaporated there. The top's inflow is the rain less these two.
    """

    stored: float
    inflow: Mapping[str, float]
    error: float
    runoff: float = 0.0
    evaporation: float = 0.0


def accumulated(before: MassBalance, length: float, rates: WaterBudget) -> WaterBudget:
    """Return the volumes of a balance after a step of some length."""
    inflow = {name: before.inflow[name] + length * rates.inflow[name] for name in ORIGINS}
    losses = {name: getattr(before, name) + length * rates.losses[name] for name in ACCOUNTS}
    return WaterBudget(inflow, losses)


def mass_balance(gains: Array, budget: WaterBudget, noise: float) -> MassBalance:
    """Return the balance for the gain of each site. Less than ``noise`` is no movement."""
    parts = np.array(list(budget.inflow.values()))
    moved = max(parts.clip(0).sum(), -parts.clip(None, 0).sum(), gains.clip(0).sum(), noise)
    stored, moved = float(gains.sum()), max(moved, budget.losses["evaporation"])
    error = float(abs(stored - parts.sum()) / moved)
    return MassBalance(stored, dict(budget.inflow), error, **budget.losses)


@dataclass(frozen=True, eq=False)
class FlowHistory:
    """What a run needs, beside the outcome of its last step, to go on exactly as it would have.

    Attributes:
        head_rate: The rate at which the best head changed in that step.
        water_rate: The same for the water of each node in each layer.
        gains: The water that each has gained since the start.
        table: The lifting's water table at the axial nodes.
        length: The length proposed for the next step; 0 if there is none yet.
        credit: That of the :class:`StepSolver`.
    """

    head_rate: Array
    water_rate: Array
    gains: Array
    table: Array
    length: float = 0.0
    credit: float = 0.0


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that is known of a state. A steady one has no time and no history."""

    outcome: Outcome
    balance: MassBalance
    time: float | None = None
    steps: int = 0
    history: FlowHistory | None = None

    def extras(self) -> Extras:
        """Return what a file holds beside the head."""
        outcome, arrays = self.outcome, dict[str, object]()
        if self.history:
            arrays = {"best_head": outcome.best, **asdict(self.history)}
            arrays |= {"least_modes": outcome.least_modes, "corrected": outcome.corrected}
        if outcome.basis is not None:
            arrays["modes"] = outcome.basis
        notes: dict[str, object] = {"time": self.time, "steps": self.steps}
        notes["error_indicator"] = outcome.indicator
        if outcome.route is not None:
            notes["route"] = outcome.route
        rates = None if outcome.budget is None else outcome.budget.inflow
        water = {"rates": rates, "mass_balance": asdict(self.balance)}
        return arrays, {"richards": notes | water}

    @classmethod
    def read(cls, path: PathLike, medium: Medium) -> Checkpoint:
        """Return the saved step of a run, for soils on the same space."""
        saved, arrays, metadata = restore(path, medium.lattice.comm)
        notes = metadata.get("richards", {"time": None})
        if "gains" not in arrays and isinstance(notes, dict) and notes.get("time", 0) is None:
            raise ValueError(
                f"start must be a saved step of Richards' equation, but '{path}' is not"
            )
        require_same_space(saved.lattice, medium.lattice)
        with interpreting(as_path(path)):
            notes, array, function = metadata["richards"], Archive({}, arrays).array, saved.function
            require(not function.offset and function.profile is None, "its head has a lifting")
            nodes, sites = medium.lattice.shape, medium.by_layer(medium.volumes).shape
            steps, modes = number(notes["steps"], "steps", 0), None
            require(steps.is_integer(), f"steps is {steps!r}")
            if "modes" in arrays:
                modes = array("modes", nodes[1], None)
                require(1 <= modes.shape[1] <= nodes[1], f"it has {modes.shape[1]} modes")
            require(steps or notes["rates"] is None, "its initial state has fluxes")
            corrected = array("corrected").item() if "corrected" in arrays else 0
            require(corrected in (0, 1), f"corrected is {corrected!r}")
            least = array("least_modes").item()
            require(0 <= least <= nodes[1], f"least_modes is {least!r}")
            head, best = function.nodal.rows(), array("best_head", *nodes)
            rates = WaterBudget(_by_origin(notes["rates"]), {}) if steps else None
            indicator = number(notes["error_indicator"], "error_indicator", 0)
            route = notes.get("route")
            require("route" not in notes or route in get_args(Route), f"route is {route!r}")
            outcome = Outcome(head, best, rates, modes, indicator, bool(corrected), least, route)
            water = notes["mass_balance"]
            error = number(water["error"], "the error of the mass balance", 0)
            losses = {name: number(water[name], name) for name in ACCOUNTS if name in water}
            stored = number(water["stored"], "stored")
            balance = MassBalance(stored, _by_origin(water["inflow"]), error, **losses)
            history = FlowHistory(
                array("head_rate", *nodes),
                array("water_rate", *sites),
                array("gains", *sites),
                array("table", nodes[0]),
                number(array("length").item(), "length", 0),
                number(array("credit").item(), "credit") if "credit" in arrays else 0.0,
            )
            return cls(outcome, balance, number(notes["time"], "time"), int(steps), history)


def _by_origin(values: Mapping[str, object]) -> dict[str, float]:
    return {name: number(values[name], name) for name in ORIGINS}
