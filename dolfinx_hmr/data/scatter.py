"""Scattered points, each in one cell: for data that jump between cells, as a gradient does."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ..algebra.two_way import SLAB_SIZE, Factored, TwoWay, Values, slabs
from ..spaces.factor import Rule
from ..spaces.grid import Datum, Grid
from ..spaces.lattice import Lattice
from ..support.types import VALUE, Array, Order

_INSET = 1e-9  # of a cell: beyond what the search in a DOLFINx mesh takes for round-off
_INSET_ULPS = 64  # of a coordinate, by which a user's jump may miss its mesh line
_MOST_PIECES = 32  # of located points that are kept


def off_mesh_lines(lattice: Lattice, x: Rule, y: Rule) -> tuple[Rule, Rule]:
    """Move points that lie on a mesh line just inside their cell. Other rules are returned."""

    def moved(rule: Rule, blur: float) -> Rule:
        inset = np.maximum(_INSET, blur / rule.factor.widths[rule.cells])
        local = np.minimum(np.maximum(rule.local, inset), 1 - inset)
        same = (local == rule.local).all()
        return rule if same else Rule(rule.factor, rule.cells, local, rule.weights)

    blur = _blur(lattice)
    return moved(x, blur[0]), moved(y, blur[1])


def _blur(lattice: Lattice) -> Array:
    return _INSET_ULPS * np.spacing(np.abs(lattice.box).max(axis=1))


class Scatter(Grid):
    """The points (x[i], t[i]) of two rules: the diagonal of their grid. Its values are flat arrays.

    Data are sampled inside the cell of each point. On a mesh line, a coefficient and a gradient
    then come from the same side of their jumps.
    """

    @cached_property
    def points(self) -> tuple[Array, Array]:
        lattice, fibres = self.lattice, self.lattice.map
        along, t = off_mesh_lines(lattice, self.x, self.y)
        x = lattice.x.origin + along.offsets
        if fibres is None:
            return x, lattice.y.origin + t.offsets
        # The mesh only interpolates the curves that bound the material of a cell.
        each, gap = np.arange(len(x)), _blur(lattice)[1]
        material = fibres.materials(along)[each, fibres.layer_of(t)]
        low, high = np.array([curve(x) for curve in fibres.curves])[[material, material + 1], each]
        y = lattice.y.origin + fibres.height(along, t).at()
        return x, np.clip(y, np.minimum(low + gap, high), np.maximum(high - gap, low))

    def chain(self, order: Order) -> dict[Order, Values]:
        return {
            part: factor.at() if isinstance(factor, Factored) else factor
            for part, factor in super().chain(order).items()
        }

    def sample(self, datum: Datum) -> Values:
        """Return the values of a field. Its structure is of no use here."""
        if datum not in self.samples:
            self.samples[datum] = cast(Callable[..., Array], datum)(*self.points)
        return self.samples[datum]

    def reference_derivative(self, nodal: TwoWay, order: Order = VALUE) -> Values:
        if not isinstance(nodal, Factored):
            cells = nodal.block[self.x.nodes[:, :, None], self.y.nodes[:, None]]
            tables = self.x.table(order[0]), self.y.table(order[1])
            return np.einsum("pa,pb,pab->p", *tables, cells)
        along, across = self.x.values(order[0]), self.y.values(order[1])
        values = np.zeros(len(self.x))
        for terms in slabs(slice(0, nodal.rank), len(self.x)):
            values += Factored(along @ nodal.left[:, terms], across @ nodal.right[:, terms]).at()
        return values


class Locator:
    """Finds points in a lattice, and keeps the last slab of them.

    Components and derivatives ask for the same points in turn, and layered data do so piecewise.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._recent: deque[tuple[Array, Scatter]] = deque(maxlen=_MOST_PIECES)

    def __call__(self, x: Array, y: Array) -> Scatter:
        """Return the points of the mesh that are nearest to some that broadcast."""
        points, lattice = np.reshape(np.broadcast_arrays(x, y), (2, -1)), self._lattice
        for known, scatter in self._recent:
            if np.array_equal(known, points):
                return scatter
        while (
            self._recent and sum(k.shape[1] for k, _ in self._recent) + points.shape[1] > SLAB_SIZE
        ):
            self._recent.pop()
        scatter = Scatter(lattice, *lattice.locate(*lattice.nearest(*points))[:2])
        self._recent.appendleft((points, scatter))
        return scatter
