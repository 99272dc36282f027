"""The profiles of fronts from a solve that is coarse in x and fine in y.

The trial functions are cubic splines in x times functions across the domain: a few smooth ones
for the rest of the solution, and for each front fine steps in its own coordinate s. As those move
with the front, few cells in x suffice. The fronts' part of the solution is the lifting.

The equation is tested in its strong form, and the boundary conditions enter as in Nitsche's
unsymmetric method. A solution in the trial space then satisfies the system at every quadrature
point, however the rule meets a jump of the source or the place where a front leaves the domain.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline, PPoly

from ..algebra import block_banded
from ..algebra.pattern import IntervalPattern
from ..algebra.two_way import slabs
from ..problem.equation import Equation
from ..spaces.axis import gauss_points
from ..spaces.grid import SideGrid
from ..spaces.lattice import SIDES
from ..support.types import DX, DXX, DXY, DY, VALUE, Array
from . import splines
from .fronts import DEGREE, Front
from .lifting import Band, FrontCoordinate
from .scan import extent

_CELLS = 24  # in x, before the fronts add their own knots
_REST_CELLS = 8  # across the domain, for the rest of the solution
_PENALTY = 50.0  # Nitsche's, in units of k / size of the domain; his unsymmetric form takes any
_SMOOTHNESS, _LOCALITY = 0.2, 1e-3  # weights of the regularisation, relative to the energy
_RANK = 1e-4  # the relative size of the smallest term that a solved profile keeps

Blocks = dict[tuple[int, int], Array]
"""Per line, a matrix in the transverse functions, by the x-derivatives of test and trial spline."""

Terms = tuple[Array, Blocks, list[Array]]
"""Some lines' x, their blocks, and their loads by the x-derivative of the test spline."""


def solved_bands(equation: Equation, fronts: Sequence[Front]) -> list[Band]:
    """Return the part of the solution that belongs to each front."""
    space = _TrialSpace(equation, fronts)
    coefficients = _solve(space, _terms(space))
    return [_compressed(space, f, coefficients[:, f.columns]) for f in space.families[1:]]


def _terms(space: _TrialSpace) -> Iterator[Terms]:
    """Yield the integrals of the Galerkin system, a few lines at a time."""
    x, weights = _gauss(space.breaks, 3)
    y, across = space.fibres(x)
    for part in slabs(slice(0, len(x)), y.shape[1] * space.size, 1 << 17):
        yield _interior(space, x[part, None], y[part], weights[part, None] * across[part])
    for side in SIDES:
        yield from _side(space, side, x, weights)
    for front in space.fronts:
        for s in front.kinks:
            yield _flux_jump(space, front, s, x[:, None], weights)
    yield x, _regularisation(space, x, weights), []


def _gauss(breaks: Array, count: int) -> tuple[Array, Array]:
    """Return Gauss's rule between ascending breaks, along the last axis."""
    (points, weights), widths = gauss_points(count), np.diff(breaks)[..., None]
    points, shape = breaks[..., :-1, None] + widths * points, (*breaks.shape[:-1], -1)
    return points.reshape(shape), (widths * weights).reshape(shape)


@dataclass(frozen=True, eq=False)
class _Family:
    """Functions of one coordinate, and their place among all transverse functions."""

    coordinate: FrontCoordinate
    functions: PPoly
    breaks: Array
    columns: slice

    def gram(self, order: int, outside: tuple[float, float] | None = None) -> Array:
        """Return the integrals of the products of a derivative, over all s or outside a range."""
        s, weights = _gauss(self.breaks, DEGREE + 1)
        if outside is not None:
            weights = weights * ((s < outside[0]) | (s > outside[1]))
        values = self.functions(s, order)
        return values.T @ (weights[:, None] * values)


def _steps(knots: Array) -> PPoly:
    """Return the splines that rise from 0 to 1 within the knots: sums of all B-splines above."""
    count = len(knots) + DEGREE - 1
    sums = np.tri(count)[:, DEGREE : count - DEGREE + 1]
    return splines.continued(splines.of_b_splines(knots, sums, DEGREE), 0)


class _TrialSpace:
    """The splines along x, and the families across: first the rest, then one for each front."""

    def __init__(self, equation: Equation, fronts: Sequence[Front]) -> None:
        self.equation, self.lattice, self.fronts = equation, equation.lattice, fronts
        (bottom, top), breaks = self.lattice.box[1], np.linspace(0, 1, _REST_CELLS + 1)
        self.height = top - bottom
        self.size = _REST_CELLS + DEGREE
        rest = splines.of_b_splines(breaks, np.eye(self.size), DEGREE)
        level = FrontCoordinate(splines.constant(bottom), splines.constant(self.height))
        self.families = [_Family(level, rest, breaks, slice(0, self.size))]
        for front in fronts:
            steps = _steps(front.across)
            columns = slice(self.size, self.size + steps.c.shape[2])
            self.families.append(_Family(front.coordinate, steps, np.unique(front.across), columns))
            self.size = columns.stop
        self.breaks = self._axial_breaks()
        self.along = BSpline(splines.clamped(self.breaks, 3), np.eye(len(self.breaks) + 2), 3)

    def _axial_breaks(self) -> Array:
        """Return the fronts' knots in x that do not crowd, and even cells between them."""
        ends, cell = self.lattice.box[0], self.lattice.x.length / _CELLS
        breaks = ends
        for front in self.fronts:
            gaps = np.gradient(front.along) if len(front.along) else []
            for x, gap in zip(front.along, gaps, strict=True):
                if ends[0] < x < ends[1] and np.abs(breaks - x).min() > min(gap, cell) / 3:
                    breaks = np.append(breaks, x)
        breaks = np.sort(breaks)
        counts = np.ceil(np.diff(breaks) / cell - 0.01).clip(1)
        return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), breaks)

    def fibres(self, x: Array) -> tuple[Array, Array]:
        """Return Gauss's rule between all knots on the lines at x, shape (lines, points)."""
        bottom, top = extent(self.lattice, x[:, None])
        knots = np.hstack([f.coordinate.height(x[:, None], f.breaks) for f in self.families])
        return _gauss(np.sort(np.clip(knots, bottom, top)), 4)

    def diffusion(self, x: Array, y: Array) -> list[Array]:
        k = self.equation.diffusion
        return [field(x, y) for field in (k.xx, k.xy, k.yy)]


def _solve(space: _TrialSpace, terms: Iterable[Terms]) -> Array:
    """Sum up the system and return its solution, shape (splines along x, functions across)."""
    nodes, size = np.arange(len(space.along.c)), space.size
    pattern = IntervalPattern(np.maximum(nodes - 3, 0), np.minimum(nodes + 3, nodes[-1]))
    rows, columns = pattern.rows, pattern.columns
    matrix, load = np.zeros((len(pattern), size, size)), np.zeros((len(nodes), size))
    for x, blocks, loads in terms:
        values = [space.along(x, n) for n in range(3)]
        touched = values[0].any(axis=0) | values[2].any(axis=0)
        entries = np.flatnonzero(touched[rows] & touched[columns])
        for (test, trial), block in blocks.items():
            pairs = values[test][:, rows[entries]] * values[trial][:, columns[entries]]
            matrix[entries] += np.tensordot(pairs.T, block, 1)
        for test, part in enumerate(loads):
            load += values[test].T @ part
    diagonal = np.abs(np.einsum("eii->ei", matrix)[pattern.diagonal])
    scale = 1 / np.sqrt(diagonal + 1e-14 * diagonal.max())
    scaled = matrix * scale[rows, :, None] * scale[columns, None]
    solve = block_banded.factorise(pattern, slice(0, len(load)), None, scaled, False, MPI.COMM_SELF)
    return scale * solve(scale * load)


def _tested(x: Array, tests: list[Array], trials: list[Array], data: Array | None = None) -> Terms:
    """Sum weighted tests times trials, and times data, over the points of the lines at x.

    Entry n of a list goes with the n-th derivative along x; shape (lines, points, functions).
    """
    blocks = {
        (i, j): v.transpose(0, 2, 1) @ u for i, v in enumerate(tests) for j, u in enumerate(trials)
    }
    loads = [] if data is None else [np.einsum("lp,lpn->ln", data, v) for v in tests]
    return x.ravel(), blocks, loads


def _interior(space: _TrialSpace, x: Array, y: Array, weights: Array) -> Terms:
    """Return the terms of ``(L u - f) v``, by the product rule for ``u = a(x) * function(s)``."""
    equation = space.equation
    k, (xx, xy, yy) = equation.diffusion, space.diffusion(x, y)
    bx, by = (
        b(x, y) - along.derivative(DX)(x, y) - across.derivative(DY)(x, y)
        for b, along, across in zip(equation.advection, (k.xx, k.xy), (k.xy, k.yy), strict=True)
    )
    values, plain, mixed = np.empty((3, *y.shape, space.size))
    for family in space.families:
        s = family.coordinate(x, y, 2)
        values[..., family.columns], first, second = (
            family.functions(s[VALUE], n) for n in range(3)
        )
        flux_x, flux_y = xx * s[DX] + xy * s[DY], xy * s[DX] + yy * s[DY]
        drift = bx * s[DX] + by * s[DY] - xx * s[DXX] - 2 * xy * s[DXY]
        second *= (flux_x * s[DX] + flux_y * s[DY])[..., None]
        plain[..., family.columns] = drift[..., None] * first - second
        mixed[..., family.columns] = -2 * flux_x[..., None] * first
    if equation.reaction.constant != 0:
        plain += equation.reaction(x, y)[..., None] * values
    if bx.any():
        mixed += bx[..., None] * values
    trials = [plain, mixed, -xx[..., None] * values]
    return _tested(x, [weights[..., None] * values], trials, equation.source(x, y))


def _conormal(
    space: _TrialSpace, x: Array, y: Array, nx: Array, ny: Array
) -> tuple[Array, list[Array], Array]:
    """Return the functions, the factors of a and a' in ``n . k grad u``, and ``n . k n``."""
    xx, xy, yy = space.diffusion(x, y)
    along, across = nx * xx + ny * xy, nx * xy + ny * yy
    values, flux = np.empty((2, *y.shape, space.size))
    for family in space.families:
        s = family.coordinate(x, y, 1)
        values[..., family.columns], slopes = (family.functions(s[VALUE], n) for n in (0, 1))
        dx, dy = slopes * s[DX][..., None], slopes * s[DY][..., None]
        flux[..., family.columns] = along[..., None] * dx + across[..., None] * dy
    return values, [flux, along[..., None] * values], along * nx + across * ny


def _side(space: _TrialSpace, side: str, x: Array, weights: Array) -> Iterator[Terms]:
    """Yield the terms of the conditions on one side."""
    equation, lattice, (axis, end) = space.equation, space.lattice, SIDES[side]
    sign = 1.0 if end else -1.0
    if axis == 0:
        x = lattice.box[0, [end]]
        y, weights = space.fibres(x)
        nx, ny = np.full(y.shape, sign), np.zeros(y.shape)
    else:
        y = extent(lattice, x)[end][:, None]
        step = 1e-4 * np.diff(x).min() + 1e3 * np.spacing(np.abs(x).max())
        ahead, behind = (np.clip(x + d, *lattice.box[0]) for d in (step, -step))
        rise = extent(lattice, ahead)[end] - extent(lattice, behind)[end]
        slope = (rise / (ahead - behind))[:, None]
        arc = np.hypot(1, slope)
        nx, ny, weights = -sign * slope / arc, sign / arc, weights[:, None] * arc
    at = x[:, None], y
    values, flux, k = _conormal(space, *at, nx, ny)
    given = _dirichlet(equation, side, *at)
    prescribed = np.isfinite(given)
    if not prescribed.all():
        alpha, g = (field(*at) for field in equation.flux[side])
        trials = [flux[0] + alpha[..., None] * values, flux[1]]
        yield _tested(x, [(weights * ~prescribed)[..., None] * values], trials, g)
    if prescribed.any():
        outflow = nx * equation.advection[0](*at) + ny * equation.advection[1](*at)
        size = np.ptp(lattice.box[axis])
        # A layer at an outflow is too thin for this mesh and is no part of a front: leave it out.
        weights = weights * prescribed * (outflow * size < 2 * _CELLS * k)
        penalty = _PENALTY * k / size + np.maximum(-outflow, 0)
        tests = flux[0] + penalty[..., None] * values, flux[1]
        yield _tested(
            x, [weights[..., None] * test for test in tests], [values], np.nan_to_num(given)
        )


def _dirichlet(equation: Equation, side: str, x: Array, y: Array) -> Array:
    """Return the Dirichlet data, or NaN; where they jump, the ramp that the mesh makes of it."""
    if side in equation.shared:
        return equation.shared[side].interpolated(x, y)
    if side in equation.flux:
        return np.full(y.shape, np.nan)
    lattice, data, axis = equation.lattice, equation.dirichlet[side], 1 - SIDES[side][0]
    along = lattice.axes[axis]

    def points(offsets: Array) -> tuple[Array, Array]:
        return SideGrid(lattice, side, along.at(offsets)).mesh_points

    nodes = points(along.nodes)
    values = data(*nodes).ravel()
    node = np.abs(np.diff(values)).argmax()
    closer = data(*points(splines.even(along.nodes[node : node + 2], 65))).ravel()
    if np.abs(np.diff(closer)).max() <= 0.3 * np.ptp(values):  # only a jump survives a closer look
        return data(x, y)
    return np.interp(np.broadcast_arrays(x, y)[axis], nodes[axis].ravel(), values)


def _flux_jump(space: _TrialSpace, front: Front, s: float, x: Array, weights: Array) -> Terms:
    """Return the jump of the normal flux across a line on which the diffusion jumps."""
    coordinate = front.coordinate
    y, slope = coordinate.height(x, s), coordinate.curve(x, 1) + s * coordinate.width(x, 1)
    bottom, top = extent(space.lattice, x)
    both = np.clip(y + 2e-5 * space.height * np.array([-1, 1]), bottom, top)
    outward = weights[:, None] * ((bottom < y) & (y < top)) * np.array([1.0, -1.0])
    values, flux, _ = _conormal(space, x, both, -outward * slope, outward)
    jumps = [part.sum(axis=1, keepdims=True) for part in flux]
    return _tested(x, [values.mean(axis=1, keepdims=True)], jumps)


def _regularisation(space: _TrialSpace, x: Array, weights: Array) -> Blocks:
    """Return small terms that decide what both the rest and a front could represent.

    The rest is to be smooth across the domain; a profile is to be steady along its front, and
    level where the data are quiet. The terms also fix the functions that lie outside the domain.
    """
    y, across = space.fibres(x[::4])
    k = np.exp(np.average(np.log(space.diffusion(x[::4, None], y)[2]), weights=across))
    plain, steady = np.zeros((2, len(x), space.size, space.size))
    (rest, *others), length = space.families, space.lattice.x.length
    weights = (k * weights)[:, None, None]
    roughness = rest.gram(4) / (np.pi * _REST_CELLS) ** 6
    plain[:, rest.columns, rest.columns] = _SMOOTHNESS * weights * roughness / space.height
    for family, front in zip(others, space.fronts, strict=True):
        scale = weights / family.coordinate.width(x)[:, None, None]
        energy = scale * family.gram(1)
        tails = scale * family.gram(1, front.support or (-np.inf, np.inf))
        plain[:, family.columns, family.columns] = 1e-10 * energy + _LOCALITY * tails
        steady[:, family.columns, family.columns] = front.steadiness * length**2 * energy
    return {(0, 0): plain, (1, 1): steady}


def _compressed(space: _TrialSpace, family: _Family, coefficients: Array) -> Band:
    """Return a front's part as a short sum of products, by an SVD in the norm of its slope."""
    knots = space.along.t
    lengths = np.sqrt(knots[4:] - knots[:-4])[:, None]
    factor = scipy.linalg.cholesky(family.gram(1))
    left, sizes, right = np.linalg.svd(lengths * coefficients @ factor.T, full_matrices=False)
    rank = max(np.count_nonzero(sizes > _RANK * sizes[0]), 1)
    profiles = scipy.linalg.solve_triangular(factor, right[:rank].T)
    return Band(
        family.coordinate,
        PPoly(family.functions.c @ profiles, family.functions.x),
        splines.of_b_splines(space.breaks, left[:, :rank] * sizes[:rank] / lengths, 3),
    )
