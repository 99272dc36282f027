"""Where water enters and leaves at one time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...spaces.lattice import SIDES
from ...support.types import Array
from .exchanges import Exchange, Supply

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

    def up_to(self, side: str, offsets: Array) -> Array:
        """Return the inflow between the start of a side and some offsets along it."""
        if self.nodal is None:
            raise ValueError("a state that is read from a file knows the flux of whole sides only")
        own = [_up_to(offsets, *pair) for pair in self.nodal if pair[0].part.side == side]
        return sum(own, np.zeros(offsets.shape))


def _up_to(offsets: Array, exchange: Exchange, values: Array) -> Array:
    """Return the inflow between the start of the side and some offsets along it.

    What a node takes is spread over the part, half way to its neighbours.
    """
    lattice, part = exchange.part.lattice, exchange.part
    axis = 1 - lattice.sides[part.side].axis
    nodes = lattice.axes[axis].nodes[np.unravel_index(exchange.nodes, lattice.shape)[axis]]

    def length(ends: Array) -> Array:
        return (np.clip(ends[..., None], *part.cover.T) - part.cover[:, 0]).sum(axis=-1)

    if isinstance(exchange, Supply):
        weights = part.grid().rules[axis].weights
        edges, values = np.cumsum(weights), weights * exchange.density
    else:
        edges = length(np.append((nodes[1:] + nodes[:-1]) / 2, np.inf))
    reached = length(offsets)
    return (reached > 0) * np.interp(reached, np.append(0, edges), np.append(0, np.cumsum(values)))
