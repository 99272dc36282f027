"""A separable minorant from the coefficients of an equation.

    s = (Kx[a1] + Mx[c] + ends) (x) My[b1]  +  Mx[a2] (x) (Ky[b2] + ends)

The brackets hold weights on one factor: ``a1(x) b1(y)`` and ``a2(x) b2(y)`` lie below the diagonal
part of the pulled-back diffusion at every quadrature point. All inequalities hold for the
quadrature sums themselves, so they hold for the matrices.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra.envelope import Blocks
from ..algebra.two_way import Factored, Values, expand, in_factors, product, total
from ..problem.equation import Equation, pull_back
from ..spaces.factor import Rule
from ..spaces.grid import GaussGrid, SideGrid
from ..support import parallel
from ..support.types import VALUE, Array, Index, Order
from .anchors import Anchors
from .minorant import Minorant, product_below

_YOUNG = 1e-12, 0.25  # the least and the largest share of the diffusion that rough advection takes
_IN_PARTS = 10.0  # a guess of the contrast that is added by knowing little of a part's hold


class _Advection(NamedTuple):
    """``(b . grad v) v``, with a part of b integrated by parts.

    Attributes:
        sink: ``-div b / 2`` of that part.
        outflow: Its ``b . n / 2`` on each side, shape (points of the end, points along it).
        rough: The rest of each component.
    """

    sink: Values
    outflow: dict[str, Array]
    rough: dict[Order, Values]


def form_minorant(equation: Equation, grid: GaussGrid) -> Minorant | None:
    """Return a positive definite minorant, or None if the data do not allow one."""
    lattice, advection = grid.lattice, _by_parts(equation, grid)
    if advection is None:
        return None
    blocks, limits = _limits(equation, grid, [advection.sink, *advection.rough.values()])
    k = _without_mixed_terms(limits, lattice.directions)
    if k is None:
        return None

    reaction = limits[VALUE, VALUE] + blocks.limits(advection.sink)
    for factor, directions in zip(lattice.factors, lattice.gradient, strict=True):
        for d in directions:  # Young: |r v' v| <= e k v'^2 + r^2 / (4 e k) v^2
            r = np.abs(blocks.limits(advection.rough.get(d, 0.0))).max(axis=0)
            e = np.clip((r / k[d][0]).max() * factor.length / 6, *_YOUNG)
            reaction[0] -= r**2 / (4 * e * k[d][0])
            k[d][0] *= 1 - e

    along, across = (np.array([k[d] for d in directions]) for directions in lattice.gradient)
    (a1, b1), (a2, b2) = (product_below(each[:, 0].min(axis=0)) for each in (along, across))
    c = (reaction[0] / b1).min(axis=1)
    stiffness = [
        grid.x.stiffness(blocks.spread(a1, 0)) + grid.x.mass(blocks.spread(c, 0)),
        grid.y.stiffness(blocks.spread(b2, 1)),
    ]
    weights = [blocks.spread(a2, 0), blocks.spread(b1, 1)]
    contrast = max((along[:, 1] / np.outer(a1, b1)).max(), (across[:, 1] / np.outer(a2, b2)).max())

    prescribed, excess = equation.lifting.prescribed, {}
    for side in equation.sides():
        axis, terms = side.axis, pull_back(side, equation.energy(side))
        alpha = np.moveaxis(expand(terms.get((VALUE, VALUE), 0.0), side.shape), axis, 0)
        open_: Index = slice(None)
        if side.side in equation.shared:  # in a cell in which v vanishes, any term will do
            given = prescribed.find(lattice.side_nodes(side.side))[1]
            open_ = np.flatnonzero(~given[grid.rules[1 - axis].nodes].all(axis=1))
            alpha = _least_in_cells(side, alpha)
            if not len(open_):
                continue
        ratio = (alpha + advection.outflow.get(side.side, 0.0)) / weights[1 - axis]
        least = ratio[:, open_].min(axis=1)
        stiffness[axis] += side.rules[axis].mass(least)
        spread = np.ptp(ratio[:, open_], axis=1).max()
        contrast += spread * lattice.factors[axis].length / (a1, b2)[axis].min()
        if side.side in equation.shared and alpha.any():
            excess[side.side] = np.maximum(ratio[0] - least, 0)

    mass = [rule.mass(weight) for rule, weight in zip(grid.rules, weights, strict=True)]
    anchors, pinned = Anchors(prescribed, stiffness, mass), None
    for name, values in excess.items():
        anchors.add_robin(name, values, weights[1 - lattice.sides[name].axis])
    if prescribed.pins:
        pinned = prescribed.pinned
        for name in equation.shared:
            anchors.add_pins(name)
    stiffness, contrast = anchors.stiffness, contrast * (_IN_PARTS if excess or pinned else 1)
    x, y = (
        factor.pattern.pencil(k, m, free)
        for factor, k, m, free in zip(lattice.factors, stiffness, mass, equation.free, strict=True)
    )
    minorant = Minorant((x, y), pinned=pinned)
    if not minorant.is_definite:
        return None
    reaction_excess = ((reaction[1] - np.outer(c, b1)) / np.outer(a2, b1)).max() / minorant.least
    return replace(minorant, contrast=float(contrast + reaction_excess))


def _least_in_cells(side: SideGrid, values: Array) -> Array:
    """Return at a side's usual Gauss points the least value of their cell on a finer rule.

    Both rules are exact for ``v^2``, so the inequality of the sums carries over.
    """
    along = side.along
    starts = np.searchsorted(along.cells, np.arange(along.factor.cells))
    return np.repeat(np.minimum.reduceat(values, starts, axis=1), side.lattice.points, axis=1)


def _limits(
    equation: Equation, grid: GaussGrid, others: list[Values]
) -> tuple[Blocks, dict[tuple[Order, Order], Array]]:
    """Return limits of the pulled-back diffusion and reaction, shape (2, blocks, blocks) each."""
    keys = [*combinations_with_replacement(grid.lattice.directions, 2), (VALUE, VALUE)]
    whole, parts = grid.visit(lambda part: pull_back(part, equation.energy(part)))
    if whole:
        values = next(parts)[1]
        blocks = Blocks.fitting(grid.shape, [*values.values(), *others])
        return blocks, {key: blocks.limits(values.get(key, 0.0)) for key in keys}
    blocks = Blocks.fitting(grid.shape, [grid.measure, *others])
    signs = np.array([1, -1])[:, None, None]  # lets one minimum serve both limits
    limits: Array = np.full((len(keys), 2, *blocks.shape), np.inf)
    for slab, values in parts:
        for limit, key in zip(limits, keys, strict=True):
            item = values.get(key, 0.0)
            item = item.rows() if isinstance(item, Factored) else item
            np.minimum(limit, signs * blocks.limits(item, slab.first_row), out=limit)
    limits = signs * parallel.reduce(grid.lattice.comm, limits, MPI.MIN)
    return blocks, dict(zip(keys, limits, strict=True))


def _without_mixed_terms(
    limits: dict[tuple[Order, Order], Array], directions: list[Order]
) -> dict[Order, Array] | None:
    """Return limits of a diagonal diffusion, by ``2 |k_ij u v| <= rho (k_ii u^2 + k_jj v^2)``."""
    if not all((limits[d, d][0] > 0).all() for d in directions):
        return None
    shares = {d: np.zeros(limits[d, d][0].shape) for d in directions}
    for i, j in combinations(directions, 2):
        rho = np.abs(limits[i, j]).max(axis=0) / np.sqrt(limits[i, i][0] * limits[j, j][0])
        shares[i] += rho
        shares[j] += rho
    if any(share.max() >= 1 for share in shares.values()):
        return None
    return {d: limits[d, d] * np.array([1 - share, 1 + share]) for d, share in shares.items()}


def _by_parts(equation: Equation, grid: GaussGrid) -> _Advection | None:
    """Integrate the advection by parts, in a way that is exact for the quadrature.

    Each component of b is split into a small rough rest and a part that is continuous and piecewise
    linear on its own factor, for which Gauss's rule is exact. That needs b in factors, and no SUPG.
    """
    if equation.symmetric:
        return _Advection(0.0, {}, {})
    whole, parts = grid.visit(lambda part: pull_back(part, equation.transport(part)))
    if equation.tau is not None or not whole:
        return None
    lattice, terms = grid.lattice, next(parts)[1]
    sinks: list[Values] = []
    outflow: dict[str, Array] = {}
    rough: dict[Order, Values] = {}
    for axis, rule in enumerate(grid.rules):
        flip = -1 if axis else 1
        for direction, order in enumerate(lattice.gradient[axis]):
            b = in_factors(terms.get((VALUE, order), 0.0), grid.shape)
            own, other = (b.left, b.right)[::flip]
            # Without the first value, a constant has exactly no slope and no rest.
            linear, nodal = rule.factor.linear_fit(own - own[:1], lattice.points)
            fit = Rule(linear, rule.cells, rule.local, rule.weights)  # the same points
            divergence = Factored(*(fit.values(order[axis]) @ nodal, other)[::flip]).pruned()
            sinks.append(product(-0.5, divergence))
            rough[order] = Factored(*(own - own[:1] - fit.values() @ nodal, other)[::flip]).pruned()
            for name, side in lattice.sides.items():
                if side.axis == axis:
                    end, normals = linear.end_rule(side.end, lattice.points)
                    speed = normals[direction, :, None] * (end.values() @ nodal + own[0]) @ other.T
                    outflow[name] = outflow.get(name, 0.0) + speed / 2
    return _Advection(total(sinks), outflow, rough)
