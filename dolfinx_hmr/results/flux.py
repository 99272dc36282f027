"""Conservative fluxes through the sides.

On a flux side the condition gives the flux. On a Dirichlet side it is the residual
``f(w) - a(u, w)`` for a finite element function w that is 1 there and 0 on the other Dirichlet
sides. These w add up to 1, so the fluxes balance the source, also for a reduced solution. Its flux
differs from the reference's by ``a(error, w)``, which is why w is chosen with little energy.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..algebra.planes import Factored, Plane, Values, product, total
from ..galerkin.assembly import assemble_load
from ..problem.equation import Equation, Linear, collect
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..spaces.lattice import SIDES, Lattice
from ..support.types import DX, DY, VALUE, Array
from .discrete_function import DiscreteFunction
from .norms import Derivatives


def assemble_residual(equation: Equation, function: DiscreteFunction) -> Plane:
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
    alpha, g = map(grid.sample, equation.flux[side])
    return grid.integral(product(alpha, function.on(grid))) - grid.integral(g)


def advective_outflow(equation: Equation, function: DiscreteFunction, side: str) -> float:
    """Return the integral of ``u b . n`` over a side."""
    grid = SideGrid(equation.lattice, side)
    speed = total(map(product, map(grid.sample, equation.advection), grid.normal))
    return grid.integral(product(speed, function.on(grid)))


def dirichlet_outflows(
    equation: Equation, function: DiscreteFunction, residual: Plane
) -> dict[str, float]:
    """Return the integral of ``-k grad u . n`` over each Dirichlet side."""
    lattice = equation.lattice
    grids = {side: SideGrid(lattice, side) for side in equation.dirichlet}
    weights = _partition_of_unity(lattice, grids)
    outflows = {side: residual.dot(weight) for side, weight in weights.items()}
    if equation.strong:  # the load lacks what integrating h by parts leaves on these sides
        for grid in grids.values():
            density = _normal_flux(equation, grid, equation.lifting.smooth_part)
            for side, weight in weights.items():
                outflows[side] += grid.integral(product(density, grid.derivative(weight)))

    # The residual of a corner belongs to two sides. Each gets what the gradient says of its own
    # edge there, and half of the remainder; plain halves would be wrong even for a linear u.
    densities = {side: _normal_flux(equation, grid, function.on) for side, grid in grids.items()}
    for upright in (side for side in ("left", "right") if side in grids):
        for level in (side for side in ("bottom", "top") if side in grids):
            x, y = (np.zeros((size, 1)) for size in lattice.shape)
            x[SIDES[upright][1]] = y[SIDES[level][1]] = 1
            first, second = (
                grids[side].integral(
                    product(densities[side], grids[side].derivative(Factored(x, y)))
                )
                for side in (upright, level)
            )
            outflows[upright] += (first - second) / 2
            outflows[level] -= (first - second) / 2
    return outflows


def _normal_flux(equation: Equation, grid: SideGrid, function: Derivatives) -> Values:
    """Return ``-k grad u . n`` at the points of a side."""
    normal = dict(zip((DX, DY), grid.normal, strict=True))
    return total(
        product(-1.0, normal[i], k, function(grid, j))
        for (i, j), k in equation.diffusion.sample(grid).items()
        if i != VALUE
    )


def _partition_of_unity(lattice: Lattice, sides: Collection[str]) -> dict[str, Factored]:
    """Return nodal values that are 1 on one side, 0 on the others, and 1/2 in shared corners."""
    ramps: dict[str, Array] = {}
    distances = []
    for axis, pair in zip(lattice.axes, [("left", "right"), ("bottom", "top")], strict=True):
        rising = axis.nodes / axis.length
        away = {s: rising if s == pair[0] else 1 - rising for s in pair if s in sides}
        ramps |= {s: 1 - d if len(away) == 2 else np.ones_like(d) for s, d in away.items()}
        if away:
            distances.append(axis.length * np.prod(list(away.values()), axis=0))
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
        if SIDES[side][0] == 0
        else Factored(shares[1].left, shares[1].right * ramp[:, None])
        for side, ramp in ramps.items()
    }
