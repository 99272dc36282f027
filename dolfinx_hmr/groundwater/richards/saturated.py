"""Where the soil is saturated: the water table, and perched water."""

from __future__ import annotations

import numpy as np

from ...support.types import Array
from .gauge import HeadGauge
from .medium import Medium

_BISECTIONS = 45  # they narrow a cell down to the rounding of a height


def _ends(medium: Medium, head: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return the ends of the saturated zones at some x, from the bottom up: in turn, start and top.

    Returns:
        The number of each end's x, and its height; and for each x whether its bottom is saturated.
    """
    lattice = medium.lattice
    along, _, inside = lattice.locate(x, lattice.outline(x).mean(axis=0))
    if not inside.all():
        raise ValueError(f"x = {x[~inside][0]:.9g} is outside the domain")
    # Under a pond without depth the head is zero, but for rounding.
    profiles, nodes = along.values() @ head + HeadGauge(medium, head).rounding, lattice.y.nodes
    wet = np.pad(profiles >= 0, ((0, 0), (1, 1)))
    lines, above = np.nonzero(np.diff(wet))

    def at(t: Array, values: Array) -> Array:
        rule = lattice.y.at(t)
        return (values[lines[:, None], rule.nodes] * rule.table()).sum(axis=1)

    low, high = nodes[np.maximum(above - 1, 0)], nodes[np.minimum(above, len(nodes) - 1)]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = (at(middle, profiles) >= 0) == wet[lines, above]
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return lines, lattice.y.origin + at(low, along.values() @ medium.elevation), wet[:, 1]


def saturated_zones(medium: Medium, head: Array, x: Array) -> Array:
    """Return the bottom and top of each zone, shape (x, most zones, 2), filled up with NaN."""
    lines, heights, _ = _ends(medium, head, x)
    places = np.arange(len(lines)) - np.searchsorted(lines, lines)
    zones = np.full((len(x), places.max(initial=-1) + 1), np.nan)
    zones[lines, places] = heights
    return zones.reshape(len(x), zones.shape[1] // 2, 2)


def water_table(medium: Medium, head: Array, x: Array) -> Array:
    """Return the top of the zone that rests on the bottom, or else the bottom."""
    lines, heights, rests = _ends(medium, head, x)
    table = medium.lattice.outline(x)[0].copy()
    table[rests] = heights[np.searchsorted(lines, np.flatnonzero(rests)) + 1]
    return table
