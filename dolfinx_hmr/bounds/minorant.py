"""A separable form s with ``s(v, v) <= a(v, v)``, whose dual norm bounds the error cheaply.

    s = (Kx[a1] + Mx[c] + ends) (x) My[b1]  +  Mx[a2] (x) (Ky[b2] + ends)

where the brackets hold 1D weights: ``a1(x) b1(y)`` and ``a2(x) b2(y)`` lie below the diagonal part
of the pulled-back diffusion at every quadrature point. All inequalities hold for the quadrature
sums themselves, so they hold for the matrices.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..algebra.envelope import Blocks
from ..algebra.pencil import Pencil
from ..algebra.two_way import Factored, Values, expand, product, total
from ..problem.equation import Equation, pull_back
from ..spaces.axis import Axis, Rule, gauss_points
from ..spaces.grid import GaussGrid
from ..spaces.lattice import SIDES
from ..support import parallel
from ..support.types import DX, DY, VALUE, Array

_KEYS = (DX, DX), (DX, DY), (DY, DY), (VALUE, VALUE)


@dataclass(frozen=True, eq=False)
class Minorant:
    """The form ``Kx (x) My + Mx (x) Ky`` on the free nodes.

    Attributes:
        pencils: (Kx, Mx) and (Ky, My).
        contrast: About the largest ratio a(v, v) / s(v, v). The bound is loose by at most its root.
    """

    pencils: tuple[Pencil, Pencil]
    contrast: float


def find_minorant(equation: Equation, grid: GaussGrid) -> Minorant | None:
    """Return a positive definite minorant, or None if the data do not allow one."""
    advection = _advection_terms(equation, grid)
    if advection is None:
        return None
    sink, rough, outflow = advection
    blocks, (xx, xy, yy, reaction) = _limits(equation, grid, [sink, *rough])
    if not (xx[0] > 0).all() or not (yy[0] > 0).all():
        return None
    # 2 |kxy u v| <= rho (kxx u^2 + kyy v^2) removes the mixed terms.
    rho = np.abs(xy).max(axis=0) / np.sqrt(xx[0] * yy[0])
    if rho.max() >= 1:
        return None
    xx, yy = (k * np.array([1 - rho, 1 + rho]) for k in (xx, yy))
    reaction = reaction + blocks.limits(sink)
    for k, remainder, axis in zip((xx, yy), rough, equation.lattice.axes, strict=True):
        # Young: |r v' v| <= e k v'^2 + r^2 / (4 e k) v^2.
        r = np.abs(blocks.limits(remainder)).max(axis=0)
        e = np.clip((r / k[0]).max() * axis.length / 6, 1e-12, 0.25)
        reaction[0] -= r**2 / (4 * e * k[0])
        k[0] *= 1 - e

    (a1, b1), (a2, b2) = product_below(xx[0]), product_below(yy[0])
    c = (reaction[0] / b1).min(axis=1)
    stiffness = [
        _entries(grid.x, 1, blocks.spread(a1, 0)) + _entries(grid.x, 0, blocks.spread(c, 0))
    ]
    stiffness.append(_entries(grid.y, 1, blocks.spread(b2, 1)))
    weights = [blocks.spread(a2, 0), blocks.spread(b1, 1)]
    robin_excess = 0.0
    for side in equation.sides():
        alpha = expand(pull_back(side, equation.energy(side)).get((VALUE, VALUE), 0.0), side.shape)
        ratio = (alpha.ravel() + outflow.get(side.side, 0.0)) / weights[1 - side.axis]
        stiffness[side.axis][side.end] += ratio.min()
        robin_excess += (
            np.ptp(ratio) * side.lattice.axes[side.axis].length / (a1, b2)[side.axis].min()
        )
    x, y = (
        Pencil(*(rule.factor.pattern.lower_band(e, free) for e in (k, _entries(rule, 0, weight))))
        for rule, k, weight, free in zip(
            (grid.x, grid.y), stiffness, weights, equation.free, strict=True
        )
    )
    least = x.spectrum[0] + y.spectrum[0]
    if least <= 1e-14 * (x.spectrum[1] + y.spectrum[1]):
        return None
    contrast = max((xx[1] / np.outer(a1, b1)).max(), (yy[1] / np.outer(a2, b2)).max())
    reaction_excess = ((reaction[1] - np.outer(c, b1)) / np.outer(a2, b1)).max() / least
    return Minorant((x, y), float(contrast + reaction_excess + robin_excess))


def _entries(rule: Rule, derivative: int, weight: Array) -> Array:
    return rule.pairs(derivative, derivative) @ weight


def _limits(equation: Equation, grid: GaussGrid, others: list[Values]) -> tuple[Blocks, Array]:
    """Return limits of the pulled-back kxx, kxy, kyy and c, shape (4, 2, blocks, blocks)."""
    whole, parts = grid.visit(lambda part: pull_back(part, equation.energy(part)))
    if whole:
        values = next(parts)[1]
        blocks = Blocks.fitting(grid.shape, [*values.values(), *others])
        return blocks, np.array([blocks.limits(values.get(key, 0.0)) for key in _KEYS])
    blocks = Blocks.fitting(grid.shape, [grid.measure, *others])
    signs = np.array([1, -1])[:, None, None]  # lets one minimum serve both limits
    limits = np.full((4, 2, *blocks.shape), np.inf)
    for slab, values in parts:
        for limit, key in zip(limits, _KEYS, strict=True):
            item = values.get(key, 0.0)
            item = item.rows() if isinstance(item, Factored) else item
            np.minimum(limit, signs * blocks.limits(item, slab.first_row), out=limit)
    return blocks, signs * parallel.reduce(grid.lattice.comm, limits, MPI.MIN)


def product_below(values: Array) -> tuple[Array, Array]:
    """Return a and b with ``a[i] b[j] <= values[i, j]``; constants, if they do about as well."""
    b = np.exp(np.log(values).mean(axis=0))
    a = (values / b).min(axis=1)
    b = (values / a[:, None]).min(axis=0)
    rows = values.min(axis=1)
    if (values / rows[:, None]).max() <= 1.05 * (values / np.outer(a, b)).max():
        return rows, np.ones_like(b)  # constants in y keep the sine transform applicable
    return a, b


def _advection_terms(
    equation: Equation, grid: GaussGrid
) -> tuple[Values, list[Values], dict[str, Array]] | None:
    """Integrate ``(b . grad v) v`` by parts, in a way that is exact for the quadrature.

    Each component of b is split into a part that is continuous and piecewise linear in its own
    direction, for which Gauss's rule is exact, and a small rough remainder. Returns ``-div b / 2``
    and per side ``b . n / 2`` of the first part, and the remainders; None if b is not factored
    or the form has SUPG terms.
    """
    if equation.symmetric:
        return 0.0, [0.0, 0.0], {}
    whole, parts = grid.visit(lambda part: pull_back(part, equation.transport(part)))
    if equation.tau is not None or not whole:
        return None
    terms = next(parts)[1]
    sinks: list[Values] = []
    rough: list[Values] = [0.0, 0.0]
    outflow = {}
    for axis, order in enumerate((DX, DY)):
        b = terms.get((VALUE, order), 0.0)
        b = b if isinstance(b, Factored) else Factored.constant(float(b), grid.shape)
        own, other = (b.left, b.right) if axis == 0 else (b.right, b.left)
        rule = (grid.x, grid.y)[axis]
        vertices = _to_vertices(rule.factor, grid.lattice.points) @ (own - own[:1])
        rise = np.diff(vertices, axis=0)[rule.cells]
        remainder = own - own[:1] - vertices[rule.cells] - rule.local[:, None] * rise
        step = 1 if axis == 0 else -1
        sinks.append(
            product(
                -0.5,
                Factored(*(rise / rule.factor.widths[rule.cells, None], other)[::step]).pruned(),
            )
        )
        rough[axis] = Factored(*(remainder, other)[::step]).pruned()
        for side, (normal, end) in SIDES.items():
            if normal == axis:
                outflow[side] = (0.5 if end else -0.5) * other @ (vertices[end] + own[0])
    return total(sinks), rough, outflow


def _to_vertices(axis: Axis, points: int) -> Array:
    """Return the matrix that extrapolates from Gauss points to vertices, and averages there."""
    vandermonde = np.polynomial.legendre.legvander
    ends = vandermonde(np.array([-1.0, 1.0]), points - 1) @ np.linalg.inv(
        vandermonde(2 * gauss_points(points)[0] - 1, points - 1)
    )
    shape = axis.cells + 1, axis.cells
    both = sum(scipy.sparse.kron(scipy.sparse.eye(*shape, -end), ends[[end]]) for end in (0, 1))
    return scipy.sparse.diags(np.r_[1, np.full(axis.cells - 1, 0.5), 1]) @ both
