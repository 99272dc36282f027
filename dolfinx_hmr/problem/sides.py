"""The conditions of the sides as fields, also where several share a side."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data.conversion import as_scalar
from ..data.fields import Constant, Field
from ..spaces.boundary import Part, require_agreement, require_held_elsewhere
from ..spaces.grid import Grid, SideGrid
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.reporting import warn
from ..support.types import Array
from .boundary import Dirichlet, Robin, conditions_of, is_partial

Places = Mapping[str, Sequence[Part | None]]
"""For each side the places of its conditions; None for one that is meant for other sides."""


class FluxPart(NamedTuple):
    """``k grad u . n + alpha u = g`` on a part."""

    part: Part
    alpha: Field
    g: Field


@dataclass(frozen=True, eq=False)
class SharedSide:
    """A side with conditions on parts of it.

    Flux conditions add up where they overlap, and end where a Dirichlet part begins.
    """

    lattice: Lattice
    side: str
    dirichlet: Sequence[tuple[Part, Field]]
    flux: Sequence[FluxPart]

    @cached_property
    def cuts(self) -> Array:
        """The offsets of the vertices and of the ends of all parts, in ascending order."""
        ends = [part.cover for part, _ in self.dirichlet] + [f.part.spans for f in self.flux]
        along = self.lattice.along(self.side)
        return np.unique(np.concatenate([along.vertices, *map(np.ravel, ends)]))

    def is_prescribed(self, offsets: Array) -> Array:
        """Tell which offsets along the side are in a Dirichlet part."""
        return np.any([np.zeros_like(offsets), *(p.covers(offsets) for p, _ in self.dirichlet)], 0)

    def fields(self) -> tuple[Field, Field]:
        """Return alpha and g on the whole side. They vanish where no flux condition holds."""
        name = f"boundary[{self.side!r}]"
        alpha, g = (
            _Piecewise(self, pieces, name) if pieces else Constant(0.0, name, self.lattice)
            for pieces in (
                [(f.part, f.alpha) for f in self.flux if f.alpha.constant != 0],
                [(f.part, f.g) for f in self.flux if f.g.constant != 0],
            )
        )
        return alpha, g

    def offsets_of(self, x: Array, y: Array) -> Array:
        """Return how far along the side some of its points are."""
        return Part(self.lattice, self.side).offsets_of(x, y)

    def interpolated(self, x: Array, y: Array) -> Array:
        """Return the Dirichlet data as lines from node to node, and NaN beside the other nodes."""
        along = self.lattice.along(self.side)
        nodal = np.full(along.size, np.nan)
        for part, g in self.dirichlet:
            nodal[part.inside] = part.at_nodes(g)
        return np.interp(self.offsets_of(*np.broadcast_arrays(x, y)), along.nodes, nodal)

    def values(self, x: Array, y: Array) -> Array:
        """Return the Dirichlet data at points of the side, :meth:`interpolated` between parts."""
        offsets, values = self.offsets_of(x, y), self.interpolated(x, y)
        for part, g in self.dirichlet:
            on = part.covers(offsets)
            values[on] = g(x[on, None], y[on, None])[:, 0]
        return values

    def on(self, lattice: Lattice) -> SharedSide:
        """Return it on another mesh of the domain."""
        dirichlet = [(part.on(lattice), g) for part, g in self.dirichlet]
        return replace(self, lattice=lattice, dirichlet=dirichlet)


class _Piecewise(Field):
    """The sum of fields on parts of a side. Each is evaluated on its own part only."""

    def __init__(self, side: SharedSide, pieces: Sequence[tuple[Part, Field]], name: str) -> None:
        super().__init__(name, side.lattice)
        self.side, self.pieces = side, pieces

    def _where(self, offsets: Array) -> list[tuple[Array, Field]]:
        open_ = ~self.side.is_prescribed(offsets)
        masks = ((part.covers(offsets) & open_, field) for part, field in self.pieces)
        return [(mask, field) for mask, field in masks if mask.any()]

    def evaluate(self, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        values = np.zeros(x.shape)
        for on, field in self._where(self.side.offsets_of(x, y)):
            values[on] += field(x[on, None], y[on, None])[:, 0]
        return values

    def on(self, grid: Grid) -> Array:
        assert isinstance(grid, SideGrid)
        along = grid.along
        values = np.zeros(len(along))
        for on, field in self._where(along.offsets):
            values[on] += SideGrid(grid.lattice, grid.side, along[on]).array(field).ravel()
        return values.reshape(grid.shape)


def places_of(boundary: Mapping[str, Any], lattice: Lattice) -> Places:
    """Find the part of each condition.

    A ``where`` that stands on all sides is meant for those on which it finds more than a corner.
    """
    listed = {side: conditions_of(given) for side, given in boundary.items()}
    kinds = {side: [(type(c).__name__, is_partial(c)) for c in cs] for side, cs in listed.items()}
    parallel.require_same(lattice.comm, {"boundary": kinds})
    places: dict[str, list[Part | None]] = {side: [] for side in listed}
    by_function: dict[int, list[tuple[str, int, Part]]] = {}
    for side, conditions in listed.items():
        for number, c in enumerate(conditions):
            index = f"[{number}]" if isinstance(boundary[side], tuple) else ""
            name = f"boundary[{side!r}]{index} ({type(c).__name__})"
            places[side].append(part := Part(lattice, side, c.between, name, c.where))
            if c.where is not None:
                by_function.setdefault(id(c.where), []).append((side, number, part))
    for found in by_function.values():
        if {side for side, _, _ in found} == set(lattice.sides):
            meant = [part for _, _, part in found if not part.grazes]
            meant = meant or [part for _, _, part in found if part.has_nodes]
            for side, number, part in found:
                places[side][number] = part if part in meant or not meant else None
    values = [
        part
        for side, conditions in listed.items()
        for condition, part in zip(conditions, places[side], strict=True)
        if part and isinstance(condition, Dirichlet)
    ]
    for part in values:
        if part.side in lattice.closed:
            require_held_elsewhere(part, [other for other in values if other.side != part.side])
    for side in lattice.closed:  # a point has no length for a condition to act on
        places[side] = [None] * len(places[side])
    return places


def _warn_of_lost_value(side: str, boundary: Mapping[str, Any]) -> None:
    """Warn of a number on a side that is a point, if neither the bottom nor the top has it."""

    def values(name: str) -> list[Any]:
        return [c.g for c in conditions_of(boundary[name]) if isinstance(c, Dirichlet)]

    own, others = values(side), values("bottom") + values("top")
    if all(isinstance(g, numbers.Real) for g in own + others) and not set(own) <= set(others):
        warn(
            f"boundary[{side!r}] has no effect: that side is a single point, which the bottom or "
            f"the top holds. Prescribe the value on a part of the top"
        )


def read_sides(
    boundary: Mapping[str, Any], places: Places, lattice: Lattice
) -> tuple[dict[str, Field], dict[str, tuple[Field, Field]], dict[str, SharedSide]]:
    """Return the attributes ``dirichlet``, ``flux`` and ``shared`` of an equation."""
    dirichlet, flux, shared = {}, {}, {}
    for side, given in boundary.items():
        values, fluxes = [], []
        for condition, part in zip(conditions_of(given), places[side], strict=True):
            if part is None:
                continue
            g = as_scalar(condition.g, f"g of {part.name}", lattice)
            if isinstance(condition, Dirichlet):
                values.append((part, g))
            else:
                alpha = condition.alpha if isinstance(condition, Robin) else 0
                fluxes.append(FluxPart(part, as_scalar(alpha, f"alpha of {part.name}", lattice), g))
        whole = [part.whole for part in places[side] if part] == [True]
        if side in lattice.closed:
            _warn_of_lost_value(side, boundary)
            zero = as_scalar(0.0, f"boundary[{side!r}]", lattice)
            flux[side] = zero, zero
        elif whole and values:
            dirichlet[side] = values[0][1]
        elif whole:
            flux[side] = fluxes[0].alpha, fluxes[0].g
        else:
            if len(values) > 1:
                require_agreement([(part, part.at_nodes(g)) for part, g in values])
            shared[side] = SharedSide(lattice, side, values, fluxes)
            flux[side] = shared[side].fields()
    return dirichlet, flux, shared


def dirichlet_parts(
    lattice: Lattice, dirichlet: Mapping[str, Field], shared: Mapping[str, SharedSide]
) -> list[tuple[Part, Field]]:
    """Return all Dirichlet data with their places."""
    whole = [(Part(lattice, side), g) for side, g in dirichlet.items()]
    return whole + [pair for side in shared.values() for pair in side.dirichlet]
