"""The test functions w whose residuals are conservative fluxes.

The flux of a reduced solution differs from the reference's by ``a(error, w)``, which is why w is
chosen with little energy.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..algebra.two_way import Factored, TwoWay, expand
from ..problem.equation import Equation, pull_back
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support.types import Array

_LINES = 64  # on which the diffusion is averaged


def conductances(equation: Equation, axis: int) -> Array:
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
    resistance = np.append(0, np.cumsum(along.widths / conductances(equation, axis)))
    return np.interp(along.nodes, along.vertices, resistance / resistance[-1])


def _dyadic_hats(distance: Array, length: float) -> tuple[Array, Array]:
    """Return 0 and a few distances, each twice the last, and in columns their hat functions."""
    nearest = distance[distance > 0].min(initial=length)
    knots = np.append(0, nearest * 2.0 ** np.arange(2 + int(np.log2(length / nearest))))
    return knots, np.column_stack([np.interp(distance, knots, unit) for unit in np.eye(len(knots))])


def partition_of_unity(equation: Equation, sides: Collection[str]) -> dict[str, Factored]:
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
        knots, hats = _dyadic_hats(dx, lattice.x.length)
        angles = np.arctan2(dy[:, None], knots) / (np.pi / 2)
        angles[dy == 0, 0] = 0.5
        shares = [Factored(hats, angles), Factored(hats, 1 - angles)]
    return {
        side: Factored(shares[0].left * ramp[:, None], shares[0].right)
        if lattice.sides[side].axis == 0
        else Factored(shares[1].left, shares[1].right * ramp[:, None])
        for side, ramp in ramps.items()
    }


def by_node(residual: TwoWay, weight: Factored, lattice: Lattice, side: str) -> Array:
    """Split the residual of a side's weight among the nodes of that side.

    The test function of a node is the weight times the node's basis function on the side, smoothed
    along the side over the distance from it, as a harmonic function would be. They add up to the
    weight.
    """
    axis, end = lattice.sides[side]
    across, along = lattice.axes[axis], lattice.axes[1 - axis]
    theirs, own = (weight.left, weight.right)[:: -1 if axis else 1]
    knots, hats = _dyadic_hats(across.distance([end]), across.length)
    pencil = along.pattern.pencil(along.stiffness.data, along.mass.data, slice(None))
    shares = np.zeros(along.size)
    for knot, hat in zip(np.minimum(knots, along.length), hats.T, strict=True):
        lines = (own * residual.contract(theirs * hat[:, None], 1 - axis)).sum(axis=1)
        smooth = along.mass @ pencil.solver(knot**-2)(lines[None])[0] / knot**2 if knot else lines
        shares += smooth + (lines.sum() - smooth.sum()) / along.size  # what rounding has lost
    return shares
