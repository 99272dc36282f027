"""Where along a side the water enters, for the fluxes of its parts.

What a node takes is spread over its two *halves*, which reach half way to its neighbours. They
share it by their conductances, so a clay gets nothing from the node that it has with a gravel.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...support.types import Array
from .exchanges import Exchange, Penalty, Seepage, Supply
from .medium import Medium
from .sites import Placement
from .tables import conductivity

Primitive = Callable[[Array], Array]
"""The total of a quantity between the start of the side and some offsets."""


def inflow_up_to(
    medium: Medium, head: Array, nodal: Sequence[tuple[Exchange, Array]], offsets: Array
) -> Array:
    """Return what enters up to some offsets, from the inflows into the nodes of one side."""
    spread = partial(_spread, medium, head)
    given = [spread(e, v, e.part.cover) for e, v in nodal if not isinstance(e, Penalty | Seepage)]
    if heads := [(e, v) for e, v in nodal if isinstance(e, Penalty)]:
        given.append(spread(*_joined(heads)))
    beside = partial(_total, given)
    seeping = [spread(e, v, e.part.cover, beside) for e, v in nodal if isinstance(e, Seepage)]
    return _total(given + seeping, offsets)


def _joined(heads: Sequence[tuple[Penalty, Array]]) -> tuple[Exchange, Array, Array]:
    """Return prescribed heads as one, with its inflows and cover: neighbours share a node."""
    each = [(e.nodes, v, e.coefficients, e.targets, e.part.cover) for e, v in heads]
    nodes, values, coefficients, targets, spans = map(np.concatenate, zip(*each, strict=True))
    nodes, first, places = np.unique(nodes, return_index=True, return_inverse=True)
    ends = np.maximum.accumulate(spans[np.argsort(spans[:, 0])].ravel())
    whole = Penalty(heads[0][0].part, nodes, coefficients[first], targets[first])
    return whole, np.bincount(places, values), ends.reshape(-1, 2)


def _total(primitives: Sequence[Primitive], offsets: Array) -> Array:
    return sum((primitive(offsets) for primitive in primitives), np.zeros(offsets.shape))


def _within(cover: Array, offsets: Array, primitive: Primitive = np.asarray) -> Array:
    """Return the total over what some spans have before some offsets; by default, that length."""
    starts, ends = cover.T
    return (primitive(np.clip(offsets[..., None], starts, ends)) - primitive(starts)).sum(axis=-1)


def _spread(
    medium: Medium,
    head: Array,
    exchange: Exchange,
    values: Array,
    cover: Array,
    beside: Primitive | None = None,
) -> Primitive:
    """Spread the inflows of an exchange over the spans that its part covers.

    Where water runs off, it is the rest of what comes from ``beside`` that the soils share.
    """
    lattice, part = medium.lattice, exchange.part
    axis = 1 - lattice.sides[part.side].axis
    if isinstance(exchange, Supply):
        weights = part.grid().along.weights
        edges, amounts = np.append(0, np.cumsum(weights)), weights * exchange.density
    else:
        nodes = lattice.axes[axis].nodes[np.unravel_index(exchange.nodes, lattice.shape)[axis]]
        cuts = np.r_[-np.inf, (nodes.repeat(2)[1:] + nodes.repeat(2)[:-1]) / 2, np.inf]
        edges = _within(cover, cuts)
        shares = _shares(medium, head, exchange, np.diff(edges).reshape(-1, 2))
        others = np.diff(_within(cover, cuts, beside)).reshape(-1, 2) if beside else 0 * shares
        others[values == 0] = 0
        amounts = (shares * (values + others.sum(axis=1))[:, None] - others).ravel()

    def primitive(offsets: Array) -> Array:
        reached = _within(cover, offsets)
        return (reached > 0) * np.interp(reached, edges, np.append(0, np.cumsum(amounts)))

    return primitive


def _shares(medium: Medium, head: Array, exchange: Exchange, lengths: Array) -> Array:
    """Return the share of each half, for the condition in series with the soil behind it."""
    lattice = medium.lattice
    normal, end = lattice.sides[exchange.part.side]
    along, across = lattice.axes[1 - normal], lattice.axes[normal]
    indices = np.unravel_index(exchange.nodes, lattice.shape)[1 - normal]
    cells = (indices[:, None] - [1, 0]).clip(0, along.size - 2) // along.degree
    numbers = medium.zones.of_cells.take(end, normal)[cells]
    soils, rows = Placement(medium.soils, numbers), [-1, -2] if end else [0, 1]
    heads = (head.take(row, normal)[indices, None].repeat(2, axis=1) for row in rows)
    k = np.mean([soils.evaluate(conductivity, h) for h in heads], axis=0)
    k *= medium.anisotropy[numbers, normal, normal] / np.ptp(across.nodes[rows])

    tiny = np.finfo(float).tiny  # a soil too dry to conduct, or a node beyond the part
    stiffness = exchange.stiffness(head.take(exchange.nodes))[:, None]
    soil = k * lengths.sum(axis=1, keepdims=True) + tiny
    weights = lengths * (soil / (soil + stiffness)) + tiny
    return weights / weights.sum(axis=1, keepdims=True)
