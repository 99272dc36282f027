"""The profiles of fronts from a solve that is coarse in x and fine in y.

The trial functions are cubic splines in x times functions across the domain: a few smooth ones
for the rest of the solution, and for each front fine steps in its own coordinate s. As those move
with the front, few cells in x suffice. The fronts' part of the solution is the lifting.

The equation is tested in its strong form, and the boundary conditions enter as in Nitsche's
unsymmetric method. A solution in the trial space then satisfies the system at every quadrature
point, however the rule meets a jump of the source or the place where a front leaves the domain.
"""

from __future__ import annotations

from collections.abc import Sequence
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
from .lifting import Band, Frame
from .scan import extent

_CELLS = 24
"""The cells in x, before the fronts add their own knots."""

_REST_CELLS = 8
"""The cells across the domain for the rest of the solution."""

_PENALTY = 50.0
"""Nitsche's penalty in units of ``k / size of the domain``; his unsymmetric form takes any."""

# Weights of the regularisation, relative to the energy.
_SMOOTHNESS, _LOCALITY = 0.2, 1e-3

_RANK = 1e-4
"""The relative size of the smallest term that a solved profile keeps."""


def solved_bands(equation: Equation, fronts: Sequence[Front]) -> list[Band]:
    """Return the part of the solution that belongs to each front."""
    space = _TrialSpace(equation, fronts)
    system = _System(space)
    along = space.along
    x, weights = _gauss(np.unique(along.t), 3)
    y, across = space.fibres(x)
    for part in slabs(slice(0, len(x)), y.shape[1] * space.size, 1 << 17):
        system.add(x[part], *_interior(space, x[part], y[part], weights[part, None] * across[part]))
    for side in SIDES:
        system.add(*_side(space, side, x, weights))
    for front in fronts:
        for s in front.kinks:
            system.add(x, _flux_jump(space, front.frame, s, x, weights))
    system.add(x, _regularisation(space, x, weights))
    coefficients = system.solve()
    return [
        _compressed(space, family, coefficients[:, family.columns]) for family in space.families[1:]
    ]


def _gauss(breaks: Array, count: int) -> tuple[Array, Array]:
    """Return Gauss's rule between ascending breaks, along the last axis."""
    (points, weights), widths = gauss_points(count), np.diff(breaks)[..., None]
    shape = (*breaks.shape[:-1], -1)
    return (breaks[..., :-1, None] + widths * points).reshape(shape), (widths * weights).reshape(
        shape
    )


@dataclass(frozen=True, eq=False)
class _Family:
    """Functions of the coordinate of a frame, and their place among all transverse functions."""

    frame: Frame
    functions: splines.Spline
    breaks: Array
    columns: slice

    def gram(self, order: int, outside: tuple[float, float] | None = None) -> Array:
        """Return the integrals of the products of a derivative, over all s or outside a range."""
        s, weights = _gauss(self.breaks, DEGREE + 1)
        if outside is not None:
            weights = weights * ((s < outside[0]) | (s > outside[1]))
        values = self.functions(s, order)
        return values.T @ (weights[:, None] * values)


def _steps(knots: Array) -> splines.Spline:
    """Return the splines that rise from 0 to 1 within the knots: sums of all B-splines above."""
    padded = splines.clamped(knots, DEGREE)
    count = len(padded) - DEGREE - 1
    sums = np.tri(count)[:, DEGREE : count - DEGREE + 1]
    return splines.continued(splines.piecewise(padded, sums, DEGREE), 0)


class _TrialSpace:
    """The splines along x, and the families across: first the rest, then one for each front."""

    def __init__(self, equation: Equation, fronts: Sequence[Front]) -> None:
        self.equation, self.lattice, self.fronts = equation, equation.lattice, fronts
        (bottom, top), breaks = self.lattice.box[1], np.linspace(0, 1, _REST_CELLS + 1)
        self.height = top - bottom
        self.size = _REST_CELLS + DEGREE
        rest = splines.piecewise(splines.clamped(breaks, DEGREE), np.eye(self.size), DEGREE)
        frame = Frame(splines.constant(bottom), splines.constant(self.height))
        self.families = [_Family(frame, rest, breaks, slice(0, self.size))]
        for front in fronts:
            steps = _steps(front.across)
            columns = slice(self.size, self.size + steps.c.shape[2])
            self.families.append(_Family(front.frame, steps, np.unique(front.across), columns))
            self.size = columns.stop
        breaks = self._axial_breaks(fronts)
        self.along = BSpline(splines.clamped(breaks, 3), np.eye(len(breaks) + 2), 3)

    def _axial_breaks(self, fronts: Sequence[Front]) -> Array:
        ends, cell = self.lattice.box[0], self.lattice.x.length / _CELLS
        breaks = ends
        for front in fronts:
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
        knots = np.hstack([f.frame.height(x[:, None], f.breaks) for f in self.families])
        return _gauss(np.sort(np.clip(knots, bottom, top)), 4)

    def across(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the transverse functions and their gradient, shape (lines, points, functions)."""
        values, dx, dy = np.empty((3, *y.shape, self.size))
        for family in self.families:
            s = family.frame.coordinate(x, y, 1)
            values[..., family.columns], slopes = (family.functions(s[VALUE], n) for n in (0, 1))
            dx[..., family.columns] = slopes * s[DX][..., None]
            dy[..., family.columns] = slopes * s[DY][..., None]
        return values, dx, dy

    def diffusion(self, x: Array, y: Array) -> list[Array]:
        k = self.equation.diffusion
        return [field(x, y) for field in (k.xx, k.xy, k.yy)]


Blocks = dict[tuple[int, int], Array]
"""Per line, a matrix in the transverse functions, by the x-derivatives of test and trial spline."""


class _System:
    """The Galerkin system, summed up line by line."""

    def __init__(self, space: _TrialSpace) -> None:
        self.along, self.size = space.along, space.size
        nodes = np.arange(len(self.along.c))
        self.pattern = IntervalPattern(np.maximum(nodes - 3, 0), np.minimum(nodes + 3, nodes[-1]))
        self.blocks = np.zeros((len(self.pattern), self.size**2))
        self.load = np.zeros((len(nodes), self.size))

    def add(self, x: Array, blocks: Blocks, loads: dict[int, Array] | None = None) -> None:
        values = [self.along(x, n) for n in range(3)]
        rows, columns = self.pattern.rows, self.pattern.columns
        touched = values[0].any(axis=0) | values[2].any(axis=0)
        entries = np.flatnonzero(touched[rows] & touched[columns])
        for (test, trial), block in blocks.items():
            pairs = values[test][:, rows[entries]] * values[trial][:, columns[entries]]
            self.blocks[entries] += pairs.T @ block.reshape(len(x), -1)
        for test, load in (loads or {}).items():
            self.load += values[test].T @ load

    def solve(self) -> Array:
        nodes, pattern = np.arange(self.pattern.size), self.pattern
        blocks = self.blocks.reshape(-1, self.size, self.size)
        diagonal = np.abs(np.einsum("eii->ei", blocks)[pattern.index(nodes, nodes)])
        scale = 1 / np.sqrt(diagonal + 1e-14 * diagonal.max())
        blocks = blocks * scale[pattern.rows, :, None] * scale[pattern.columns, None]
        solve = block_banded.factorise(
            pattern, slice(0, len(nodes)), None, blocks, False, MPI.COMM_SELF
        )
        return scale * solve(scale * self.load)


def _products(tests: Array, trials: Array) -> Array:
    return tests.transpose(0, 2, 1) @ trials


def _interior(
    space: _TrialSpace, x: Array, y: Array, weights: Array
) -> tuple[Blocks, dict[int, Array]]:
    """Return the terms of ``(L u - f) v``, by the product rule for ``u = a(x) * function(s)``."""
    equation, x = space.equation, x[:, None]
    k, (xx, xy, yy) = equation.diffusion, space.diffusion(x, y)
    bx, by = (
        b(x, y) - along.derivative(DX)(x, y) - across.derivative(DY)(x, y)
        for b, along, across in zip(equation.advection, (k.xx, k.xy), (k.xy, k.yy), strict=True)
    )
    values, plain, mixed = np.empty((3, *y.shape, space.size))
    for family in space.families:
        s = family.frame.coordinate(x, y, 2)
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
    tests = weights[..., None] * values
    trials = plain, mixed, -xx[..., None] * values
    load = np.einsum("lp,lpn->ln", equation.source(x, y), tests)
    return {(0, n): _products(tests, trial) for n, trial in enumerate(trials)}, {0: load}


def _conormal(
    space: _TrialSpace, x: Array, y: Array, nx: Array, ny: Array
) -> tuple[Array, list[Array], Array]:
    """Return the functions, the factors of a and a' in ``n . k grad u``, and ``n . k n``."""
    (xx, xy, yy), (values, dx, dy) = space.diffusion(x, y), space.across(x, y)
    along, across = nx * xx + ny * xy, nx * xy + ny * yy
    flux = [along[..., None] * dx + across[..., None] * dy, along[..., None] * values]
    return values, flux, along * nx + across * ny


def _side(
    space: _TrialSpace, side: str, x: Array, weights: Array
) -> tuple[Array, Blocks, dict[int, Array]]:
    """Return the lines and the terms of the condition on one side."""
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
    if side in equation.flux:
        alpha, g = (field(*at) for field in equation.flux[side])
        tests, trials = [values], [flux[0] + alpha[..., None] * values, flux[1]]
    else:
        g, size = _dirichlet(equation, side, *at), np.ptp(lattice.box[axis])
        outflow = nx * equation.advection[0](*at) + ny * equation.advection[1](*at)
        # A layer at an outflow is too thin for this mesh and is no part of a front: leave it out.
        weights = weights * (outflow * size < 2 * _CELLS * k)
        penalty = _PENALTY * k / size + np.maximum(-outflow, 0)
        tests, trials = [flux[0] + penalty[..., None] * values, flux[1]], [values]
    tests = [weights[..., None] * test for test in tests]
    blocks = {(i, j): _products(v, u) for i, v in enumerate(tests) for j, u in enumerate(trials)}
    return x, blocks, {i: np.einsum("lp,lpn->ln", g, test) for i, test in enumerate(tests)}


def _dirichlet(equation: Equation, side: str, x: Array, y: Array) -> Array:
    """Return the Dirichlet data; where they jump, the ramp between two nodes that the mesh sees."""
    lattice, data, axis = equation.lattice, equation.dirichlet[side], 1 - SIDES[side][0]
    along = lattice.axes[axis]

    def points(offsets: Array) -> tuple[Array, Array]:
        return SideGrid(lattice, side, along.at(offsets)).mesh_points

    nodes = points(along.nodes)
    values = data(*nodes).ravel()
    node = np.abs(np.diff(values)).argmax()
    closer = data(*points(splines.even(along.nodes[node : node + 2], 65))).ravel()
    if np.abs(np.diff(closer)).max() <= 0.3 * np.ptp(values):
        return data(x, y)
    return np.interp(np.broadcast_arrays(x, y)[axis], nodes[axis].ravel(), values)


def _flux_jump(space: _TrialSpace, frame: Frame, s: float, x: Array, weights: Array) -> Blocks:
    """Return the jump of the normal flux across a line on which the diffusion jumps."""
    x = x[:, None]
    y, slope = frame.height(x, s), frame.curve(x, 1) + s * frame.width(x, 1)
    bottom, top = extent(space.lattice, x)
    both = np.clip(y + 2e-5 * space.height * np.array([-1, 1]), bottom, top)
    outward = weights[:, None] * ((bottom < y) & (y < top)) * np.array([1.0, -1.0])
    values, flux, _ = _conormal(space, x, both, -outward * slope, outward)
    tests = values.mean(axis=1, keepdims=True)
    return {(0, n): _products(tests, f.sum(axis=1, keepdims=True)) for n, f in enumerate(flux)}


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
        scale = weights / family.frame.width(x)[:, None, None]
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
        family.frame,
        PPoly(family.functions.c @ profiles, family.functions.x),
        splines.piecewise(knots, left[:, :rank] * sizes[:rank] / lengths, 3),
    )
