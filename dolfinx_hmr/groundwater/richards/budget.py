"""Where water enters and leaves at one time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...spaces.lattice import SIDES
from ...support.types import Array
from .exchanges import Exchange

ORIGINS = (*SIDES, "source")
ACCOUNTS = ("runoff", "evaporation")


@dataclass(frozen=True, eq=False)
class WaterBudget:
    """Rates of water.

    Attributes:
        inflow: What enters from each of the :data:`ORIGINS`.
        losses: What the atmosphere takes, by the :data:`ACCOUNTS`. The top's inflow is net of it.
        nodal: The inflows into the nodes of each exchange; None if a file gave the totals.
    """

    inflow: dict[str, float]
    losses: dict[str, float]
    nodal: Sequence[tuple[Exchange, Array]] | None = None

    @classmethod
    def of(cls, nodal: Sequence[tuple[Exchange, Array]], source: float) -> WaterBudget:
        inflow, losses = dict.fromkeys(SIDES, 0.0), dict.fromkeys(ACCOUNTS, 0.0)
        for exchange, values in nodal:
            inflow[exchange.part.side] += (total := float(values.sum()))
            if exchange.account:
                losses[exchange.account] -= total
        return cls(inflow | {"source": source}, losses, nodal)
