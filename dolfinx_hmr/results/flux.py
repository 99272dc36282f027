"""Conservative fluxes through the sides, and through parts of them.

Where a flux condition holds, it gives the flux. Where a side is *held*, the flux is the residual
``f(w) - a(u, w)`` for a finite element function w that is 1 there and 0 on the other held sides.
These w add up to 1, so the fluxes balance the source, also for a reduced solution.

For parts, the flux of a side is split among its Gauss points. The *amounts* of these add up to it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..algebra.two_way import Factored, TwoWay, Values, expand, product, total
from ..data.fields import Field
from ..galerkin.assembly import assemble_load, assemble_on_sides
from ..problem.equation import Equation, Linear, collect
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..spaces.spans import primitive
from ..support.types import VALUE, Array
from .discrete_function import DiscreteFunction
from .flux_weights import by_node, partition_of_unity
from .held_sides import HeldSide, held_sides
from .norms import Derivatives

_PARALLEL = 1e-9  # of a vector, by which it may differ from a multiple of another
_RIGID = 100.0  # the Biot number of a corner's cell from which Robin tells less than the gradient


def assemble_residual(equation: Equation, function: DiscreteFunction) -> TwoWay:
    """Return ``f(v) - a(u, v)`` for the basis functions v of all nodes."""

    def terms(grid: Grid) -> Linear:
        form = equation.bilinear(grid)
        trials = {order: grid.derivative(function.nodal, order) for order in {j for _, j in form}}
        applied = [(i, product(-1.0, c, trials[j])) for (i, j), c in form.items()]
        return collect([*equation.load(grid).items(), *applied])

    residual = assemble_load(GaussGrid(equation.lattice), terms, equation.sides())
    return residual + points.load if (points := equation.point_loads()) else residual


class Outflows:
    """What leaves through the sides, for a function that solves an equation.

    Args:
        residual: Gives that of the equation on all nodes, if it need not be assembled.

    Attributes:
        held: The sides that are held, in full or in parts.
    """

    def __init__(
        self,
        equation: Equation,
        function: DiscreteFunction,
        residual: Callable[[], TwoWay] | None = None,
    ) -> None:
        self.function, self.lattice = function, equation.lattice
        self.held, self.equation = held_sides(equation)
        stiff = any(side.robin for side in self.held.values())
        self._known_residual = None if stiff else residual
        self._amounts: dict[str, Array] = {}

    def given_amounts(self, side: str) -> Array:
        """Return those of ``alpha u - g`` where the side is not held."""
        grid, condition = self.equation.side(side), self.equation.flux.get(side)
        return _amounts(grid, self._robin(grid, condition) if condition else 0.0)

    def advected(self, side: str, offsets: Array | None = None) -> Array:
        """Return the integral of ``u b . n`` over a side, or from its start up to some offsets.

        At the sides, the gradient of a computed flow is far less accurate than its fluxes. So
        those are used where b is a multiple of it, each with u at the nearest Gauss point.
        """
        equation, grid = self.equation, self.equation.side(side)
        u, flow = self.function.on(grid), equation.advection[0].flow
        if flow and (ratio := _ratio(grid, equation.advection, flow.components)) is not None:
            values = ratio * expand(u, grid.shape).ravel()
            edges = np.append(0, np.cumsum(grid.along.weights))
            water = flow.flux_up_to(side, edges)
            totals = np.append(0, np.cumsum(values * np.diff(water)))
            if offsets is None:
                return totals[-1]
            last = np.clip(np.searchsorted(edges, offsets, "right"), 1, len(values)) - 1
            return totals[last] + values[last] * (flow.flux_up_to(side, offsets) - water[last])
        b = dict(zip(self.lattice.directions, equation.advection, strict=True))
        speed = total(product(grid.sample(b[i]), n) for i, n in grid.normal.items())
        terms = _amounts(grid, product(speed, u))
        return terms.sum() if offsets is None else primitive(offsets, equation.cuts(side), terms)

    def gradient_amounts(self, side: str) -> Array:
        """Return those of ``-k grad u . n`` where the side is held. They are not conservative."""
        held = self.held[side]
        return _amounts(
            held.grid, product(held.region, self._normal_flux(held.grid, self.function.on))
        )

    def held_total(self, side: str) -> float:
        """Return the flux through all that is held of a side."""
        return self._residual.dot(self._weights[side]) + sum(self._corners[side].values())

    def held_amounts(self, side: str) -> Array:
        """Return the amounts that add up to :meth:`held_total`.

        Each node's flux lies about it as the gradient says, and what that misses lies where the
        medium conducts. So a clay gets nothing from the node that it shares with a gravel.
        """
        if side not in self._amounts:
            held, grid = self.held[side], self.held[side].grid
            along, order = grid.along, self.lattice.gradient[grid.axis][0]
            basis, size = along.table() * held.holds, along.factor.size
            k = grid.array(self.equation.diffusion.components[order, order]).ravel()
            seen, shapes = (
                self.gradient_amounts(side)[:, None] * basis,
                (k * along.weights)[:, None] * basis**2,
            )
            sums, sizes = (
                np.bincount(along.nodes.ravel(), a.ravel(), size) for a in (seen, shapes)
            )
            missed = (self._nodal(side, np.flatnonzero(sizes)) - sums) / np.where(sizes, sizes, 1)
            self._amounts[side] = (seen + shapes * missed[along.nodes]).sum(axis=1)
        return self._amounts[side]

    def _nodal(self, side: str, held: Array) -> Array:
        """Return the flux of each node of a side. Only the ``held`` ones have any."""
        shares = by_node(self._residual, self._weights[side], self.lattice, side)
        for end, correction in self._corners[side].items():
            shares[end] += correction
        # Between held nodes the test functions are linear, and beyond them constant.
        nodes = self.lattice.along(side).nodes
        before, beyond = np.divmod(np.interp(nodes, nodes[held], np.arange(len(held))), 1)
        pair = held[np.minimum(before.astype(int) + np.array([[0], [1]]), len(held) - 1)]
        return np.bincount(pair.ravel(), (shares * [1 - beyond, beyond]).ravel(), len(nodes))

    @cached_property
    def _residual(self) -> TwoWay:
        """That of the equation without its stiff conditions."""
        equation, known = self.equation, self._known_residual
        residual = known() if known else assemble_residual(equation, self.function)
        if not equation.strong:
            return residual
        # The strong load lacks what integrating h by parts leaves on the sides that it omits.
        omitted = [held.grid for side, held in self.held.items() if side not in equation.flux]
        h = equation.lifting.smooth_part
        return residual + assemble_on_sides(
            self.lattice, lambda g: {VALUE: self._normal_flux(g, h)}, omitted
        )

    @cached_property
    def _weights(self) -> dict[str, Factored]:
        return partition_of_unity(self.equation, self.held)

    @cached_property
    def _corners(self) -> dict[str, dict[int, float]]:
        """For each side, what to add at its ends.

        The residual of a corner belongs to two sides, and each has got half of it. That would be
        wrong even for a linear u. So each gets what its condition or else the gradient says of its
        own edge there, and the remainder goes where the gradient was used.
        """
        lattice = self.lattice
        corrections: dict[str, dict[int, float]] = {side: {} for side in self.held}
        for pair in itertools.product(*(lattice.sides_on(self.held, axis) for axis in (0, 1))):
            ends = [lattice.sides[side].end for side in pair]
            x, y = (np.zeros((size, 1)) for size in lattice.shape)
            for values, factor, end in zip((x, y), lattice.factors, ends, strict=True):
                values[factor.end_nodes(end)] = 1
            corner, places = Factored(x, y), list(zip(pair, ends[::-1], strict=True))
            parts, claims = np.transpose(
                [self._at_corner(self.held[s], end, corner) for s, end in places]
            )
            if claims.any():
                takers, whole = claims == claims.max(), self._residual.dot(corner)
                parts += (whole - parts.sum()) * takers / takers.sum()
                for (side, end), part in zip(places, parts.tolist(), strict=True):
                    corrections[side][end] = part - whole / 2
        return corrections

    def _at_corner(self, held: HeldSide, end: int, corner: Factored) -> tuple[float, int]:
        """Return a side's flux against a corner's basis function, and its claim to the remainder.

        That is 0 if it does not hold the corner, 1 if its condition gave the flux, and else 2.
        """
        grid, kind = held.grid, held.corner(end)
        if kind is None:
            return 0.0, 0

        def tested(density: Values) -> float:
            return grid.integral(product(held.region, density, grid.derivative(corner)))

        if kind == "robin" and held.robin:
            rule, order = grid.rules[grid.axis], self.lattice.gradient[grid.axis][0]
            width = rule.factor.widths[rule.cells].mean()
            k = grid.sample(self.equation.diffusion.components[order, order])
            if tested(grid.sample(held.robin[0])) * width <= _RIGID * tested(k):
                return tested(self._robin(grid, held.robin)), 1
        return tested(self._normal_flux(grid, self.function.on)), 2

    def _robin(self, grid: SideGrid, condition: tuple[Field, Field]) -> Values:
        """Return ``alpha u - g``."""
        alpha, g = map(grid.sample, condition)
        return total([product(alpha, self.function.on(grid)), -g])

    def _normal_flux(self, grid: SideGrid, function: Derivatives) -> Values:
        """Return ``-k grad u . n``."""
        normal, k = grid.normal, self.equation.diffusion.sample(grid)
        return total(
            product(-1.0, normal[i], k[i, j], function(grid, j)) for i, j in k if i in normal
        )


def _ratio(grid: SideGrid, vector: Sequence[Field], other: Sequence[Field]) -> Array | None:
    """Return the factor between two vectors at each point, or None if they are not parallel."""
    b, q = (np.array([grid.array(field).ravel() for field in each]) for each in (vector, other))
    known = np.flatnonzero(squares := (q * q).sum(axis=0))
    if not known.size:
        return None
    ratio = np.interp(np.arange(len(squares)), known, (b * q).sum(axis=0)[known] / squares[known])
    return ratio if np.abs(b - ratio * q).max() <= _PARALLEL * np.abs(b).max() else None


def _amounts(grid: SideGrid, density: Values) -> Array:
    """Return the terms of the quadrature of a density."""
    weights = np.outer(grid.x.weights, grid.y.weights)
    return (weights * expand(product(density, grid.measure), grid.shape)).ravel()
