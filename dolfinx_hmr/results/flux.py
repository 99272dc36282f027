"""Conservative fluxes through the sides.

On a flux side the condition gives the flux. On a Dirichlet side it is the residual
``f(w) - a(u, w)`` for a finite element function w that is 1 there and 0 on the other Dirichlet
sides. These w add up to 1, so the fluxes balance the source, also for a reduced solution. Its flux
differs from the reference's by ``a(error, w)``, which is why w is chosen with little energy.

A stiff Robin side is *held* like a Dirichlet side: ``alpha u - g`` would magnify the error in u.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..algebra.two_way import Factored, TwoWay, Values, expand, product, total
from ..galerkin.assembly import assemble_load
from ..problem.equation import Equation, Linear, collect, pull_back
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..support.types import Array
from .discrete_function import DiscreteFunction
from .norms import Derivatives

_STIFF = 3.0  # the Biot number of the domain from which a Robin side is held
_RIGID = 100.0  # that of a corner's cell from which its condition tells less than the gradient
_LINES = 64  # on which the diffusion is averaged


def assemble_residual(equation: Equation, function: DiscreteFunction) -> TwoWay:
    """Return ``f(v) - a(u, v)`` for the basis functions v of all nodes."""

    def terms(grid: Grid) -> Linear:
        form = equation.bilinear(grid)
        trials = {order: grid.derivative(function.nodal, order) for order in {j for _, j in form}}
        applied = [(i, product(-1.0, c, trials[j])) for (i, j), c in form.items()]
        return collect([*equation.load(grid).items(), *applied])

    return assemble_load(GaussGrid(equation.lattice), terms, equation.sides())


def prescribed_outflow(equation: Equation, function: DiscreteFunction, side: str) -> float:
    """Return the integral of ``alpha u - g`` over a Neumann or Robin side."""
    grid = SideGrid(equation.lattice, side)
    return grid.integral(_prescribed(equation, function, grid))


def _prescribed(equation: Equation, function: DiscreteFunction, grid: SideGrid) -> Values:
    alpha, g = map(grid.sample, equation.flux[grid.side])
    return total([product(alpha, function.on(grid)), -g])


def gradient_outflow(equation: Equation, function: DiscreteFunction, side: str) -> float:
    """Return the integral of ``-k grad u . n``, for a function that solves no equation."""
    grid = SideGrid(equation.lattice, side)
    return grid.integral(_normal_flux(equation, grid, function.on))


def advective_outflow(equation: Equation, function: DiscreteFunction, side: str) -> float:
    """Return the integral of ``u b . n`` over a side."""
    grid = SideGrid(equation.lattice, side)
    b = dict(zip(equation.lattice.directions, equation.advection, strict=True))
    speed = total(product(grid.sample(b[i]), n) for i, n in grid.normal.items())
    return grid.integral(product(speed, function.on(grid)))


def stiff_sides(equation: Equation) -> list[str]:
    """Return the Robin sides that conduct better than the domain behind them."""
    robin = [grid for grid in equation.sides() if equation.flux[grid.side][0].constant != 0]
    stiff = []
    for grid in robin:
        depth = equation.lattice.factors[grid.axis].length
        inside = _conductances(equation, grid.axis).max() / depth
        if grid.integral(grid.sample(equation.flux[grid.side][0])) > _STIFF * inside:
            stiff.append(grid.side)
    return stiff


def without_sides(equation: Equation, sides: Collection[str]) -> Equation:
    """Return the equation without the terms of some flux sides."""
    return replace(equation, flux={s: c for s, c in equation.flux.items() if s not in sides})


def held_outflows(
    equation: Equation, function: DiscreteFunction, stiff: Collection[str], residual: TwoWay
) -> dict[str, float]:
    """Return the integral of ``-k grad u . n`` over each Dirichlet and each stiff side.

    ``residual`` is that of the equation without the stiff sides.
    """
    lattice = equation.lattice
    grids = {side: SideGrid(lattice, side) for side in (*equation.dirichlet, *stiff)}
    # The strong load lacks what integrating h by parts leaves on these sides.
    lacking = [
        (grid, _normal_flux(equation, grid, equation.lifting.smooth_part))
        for grid in (grids.values() if equation.strong else ())
    ]

    def through(weight: Factored) -> float:
        return residual.dot(weight) + sum(_tested(*each, weight) for each in lacking)

    outflows = {side: through(w) for side, w in _partition_of_unity(equation, grids).items()}

    # The residual of a corner belongs to two sides, and each has got half of it. That would be
    # wrong even for a linear u. So each gets what its condition or else the gradient says of its
    # own edge there, and the remainder goes where the gradient was used.
    for pair in itertools.product(*(lattice.sides_on(grids, axis) for axis in (0, 1))):
        x, y = (np.zeros((size, 1)) for size in lattice.shape)
        for values, factor, side in zip((x, y), lattice.factors, pair, strict=True):
            values[factor.end_nodes(grids[side].end)] = 1
        corner = Factored(x, y)
        parts, known = np.transpose(
            [_at_corner(equation, function, grids[s], corner) for s in pair]
        )
        takers = np.ones(2) if known.all() else 1 - known
        whole = through(corner)
        parts += (whole - parts.sum()) * takers / takers.sum()
        for side, part in zip(pair, parts.tolist(), strict=True):
            outflows[side] += part - whole / 2
    return outflows


def _tested(grid: SideGrid, density: Values, weight: Factored) -> float:
    return grid.integral(product(density, grid.derivative(weight)))


def _at_corner(
    equation: Equation, function: DiscreteFunction, grid: SideGrid, corner: Factored
) -> tuple[float, bool]:
    """Return a side's flux against a corner's basis function, and whether its condition gave it."""
    if grid.side in equation.flux:
        rule, order = grid.rules[grid.axis], grid.lattice.gradient[grid.axis][0]
        width = rule.factor.widths[rule.cells].mean()
        k = grid.sample(equation.diffusion.components[order, order])
        alpha = grid.sample(equation.flux[grid.side][0])
        if _tested(grid, alpha, corner) * width <= _RIGID * _tested(grid, k, corner):
            return _tested(grid, _prescribed(equation, function, grid), corner), True
    return _tested(grid, _normal_flux(equation, grid, function.on), corner), False


def _conductances(equation: Equation, axis: int) -> Array:
    """Return for each cell of a factor the integral across it of the diffusion along it."""
    lattice, order = equation.lattice, equation.lattice.gradient[axis][0]
    rules = list(lattice.gauss)
    rules[1 - axis] = rules[1 - axis].thinned(_LINES)
    grid = Grid(lattice, rules[0], rules[1])
    k = expand(pull_back(grid, equation.conduction(grid))[order, order], grid.shape)
    across = np.moveaxis(k, axis, 0) @ rules[1 - axis].weights
    return across.reshape(lattice.factors[axis].cells, -1).mean(axis=1)


def _ramp(equation: Equation, axis: int) -> Array:
    """Return nodal values that rise from 0 to 1 along an interval, where the medium is tight."""
    along = equation.lattice.axes[axis]
    resistance = np.append(0, np.cumsum(along.widths / _conductances(equation, axis)))
    return np.interp(along.nodes, along.vertices, resistance / resistance[-1])


def _normal_flux(equation: Equation, grid: SideGrid, function: Derivatives) -> Values:
    """Return ``-k grad u . n`` at the points of a side."""
    normal, k = grid.normal, equation.diffusion.sample(grid)
    return total(product(-1.0, normal[i], k[i, j], function(grid, j)) for i, j in k if i in normal)


def _partition_of_unity(equation: Equation, sides: Collection[str]) -> dict[str, Factored]:
    """Return nodal values that are 1 on one side, 0 on the others, and 1/2 in shared corners."""
    ramps: dict[str, Array] = {}
    lattice, distances = equation.lattice, []
    for axis, factor in enumerate(lattice.factors):
        own = lattice.sides_on(sides, axis)
        ramps |= dict.fromkeys(own, np.ones(factor.size))
        if len(own) > 1:
            first, last = own
            ramps[last] = _ramp(equation, axis)
            ramps[first] = 1 - ramps[last]
        if own:
            distances.append(factor.distance(lattice.ends(own, axis)))
    shares = [Factored.constant(1, lattice.shape)] * 2
    if len(distances) == 2:
        # The angle about a corner is harmonic. Interpolating it between a few distances in x, each
        # twice the last, keeps it in factors.
        dx, dy = distances
        nearest = dx[dx > 0].min(initial=lattice.x.length)
        count = 2 + int(np.log2(lattice.x.length / nearest))
        knots = np.append(0, nearest * 2.0 ** np.arange(count))
        hats = np.column_stack([np.interp(dx, knots, unit) for unit in np.eye(len(knots))])
        angles = np.arctan2(dy[:, None], knots) / (np.pi / 2)
        angles[dy == 0, 0] = 0.5
        shares = [Factored(hats, angles), Factored(hats, 1 - angles)]
    return {
        side: Factored(shares[0].left * ramp[:, None], shares[0].right)
        if lattice.sides[side].axis == 0
        else Factored(shares[1].left, shares[1].right * ramp[:, None])
        for side, ramp in ramps.items()
    }
