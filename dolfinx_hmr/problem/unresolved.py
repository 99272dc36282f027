"""What the mesh makes of the cells around a narrow feature, against a much finer quadrature.

An error counts beside all that the datum has in a wider window. So an ordinary jump, whose error
is a part of one cell, passes, even where the window holds only its edge.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from numpy.polynomial.legendre import legvander

from ..data.features import Probe, Suspect
from ..spaces.axis import Axis, gauss_points
from ..spaces.factor import Rule
from ..spaces.grid import Grid
from ..support.median import median
from ..support.types import Array

_REACH = 4  # cells on either side that are compared; the wider window has twice as many

_WRONG_INTEGRAL = 0.1
_WRONG_RESISTANCE = 1.0  # a cut cell conducts, so a tight layer of four cells may lose a third
_WRONG_CONDUCTANCE = 0.5
_WRONG_THROUGHOUT = 0.2  # of either, if most cells are off by a quarter of that

_ON_LINE, _IN_PLANE = np.arange(32) / 32, np.arange(4) / 4  # even cuts of a cell
_GRADED = np.outer([-1, 1], np.geomspace(1e-5, 1, 160)).ravel()  # from the feature, in cells
_SHARES = (np.arange(24) + 0.5) / 24  # of the variation along a line, at which the fine rule is cut
_ACROSS = np.linspace(-1, 2, 37)  # more cuts, in widths of the feature
_LINES = np.array([-3, -1.5, 0, 1.5, 3])  # cells beside the feature


def wrong_integral(probe: Probe, suspect: Suspect) -> str | None:
    """Describe the error in the integral of a density, if it is large."""
    lattice, at = probe.lattice, list(suspect.at)
    fine: dict[int, Rule] = {}
    for axis in sorted(probe.axes, key=lambda axis: axis != suspect.axis):
        fine[axis], at[axis] = _fitted(probe, axis, at)

    def by_gauss(reach: int) -> tuple[Grid, Array]:
        return probe.at_gauss_points(
            {axis: _cells(lattice.axes[axis], suspect.at[axis], reach) for axis in probe.axes}
        )

    grid = probe.grid(*(fine.get(axis, lattice.gauss[axis]) for axis in (0, 1)))
    values, (inner, seen) = probe.field.on(grid), by_gauss(_REACH)
    true, taken = grid.integral(values), inner.integral(seen)
    error = abs(taken - true) / _WRONG_INTEGRAL
    if error <= grid.integral(np.abs(values)) or error <= probe.typical * grid.integral(1.0):
        return None
    outer, seen = by_gauss(2 * _REACH)
    if error <= outer.integral(np.abs(seen)) / len(probe.axes):
        return None
    return (
        f"its integral over the cells around is about {true:.2g}, but the quadrature takes "
        f"{taken:.2g}"
    )


def wrong_conduction(probe: Probe, suspect: Suspect, directions: Collection[int]) -> str | None:
    """Describe the error at a wall or a channel, if it is large, for k along some directions.

    Lines across the feature are compared. Most must agree, for one may just graze a large body.
    """
    (at, axis), lattice = suspect, probe.lattice
    along, other = lattice.axes[axis], lattice.axes[1 - axis]
    beside = at[1 - axis] + _LINES * other.widths[other.cell_of(at[1 - axis])]
    lines = other.at(beside.clip(*lattice.gauss[1 - axis].offsets[[0, -1]]))
    inner, outer = (_cells(along, at[axis], reach) for reach in (_REACH, 2 * _REACH))
    fine = _midpoints(along, _cuts(along, at[axis]))
    k = probe.on_lines(axis, fine, lines)
    seen = probe.on_lines(axis, lattice.gauss_in(axis, outer), lines)
    if min(k.min(), seen.min()) <= 0:  # assembly refuses that, if it is at a Gauss point
        return None
    seen = seen.reshape(-1, lattice.points, len(lines))
    starts = fine.cells.searchsorted(np.arange(inner.start, inner.stop))
    for direction in directions:
        if direction == axis:
            kind, limit, density = "resistance", _WRONG_RESISTANCE, 1 / k
            taken = _resistance(seen, along.degree)
        else:
            kind, limit, density = "conductance", _WRONG_CONDUCTANCE, k
            taken = gauss_points(lattice.points)[1] @ seen
        taken = taken * along.widths[outer, None]
        true, own = (
            np.add.reduceat(fine.weights[:, None] * density, starts),
            taken[inner.start - outer.start : inner.stop - outer.start],
        )
        if median(np.abs(true / own - 1)) > _WRONG_THROUGHOUT / 4:
            limit = _WRONG_THROUGHOUT
        ratios = true.sum(axis=0) / own.sum(axis=0)
        ring = taken.sum(axis=0) - own.sum(axis=0)
        scale = np.maximum(np.minimum(ratios, 1) * own.sum(axis=0), ring)
        if median(np.abs((true - own).sum(axis=0)) / scale) > limit:
            return (
                f"the {kind} along {'xy'[direction]} of the cells around is about "
                f"{np.exp(median(np.log(ratios))):.3g} times what the mesh gives them"
            )
    return None


def _resistance(k: Array, degree: int) -> Array:
    """Return that of elements of unit width, for k of shape (cells, Gauss points, lines)."""
    points, weights = gauss_points(k.shape[1])
    slopes = legvander(2 * points - 1, degree - 1)
    stiffness = np.einsum("cpl,p,pa,pb->clab", k, weights, slopes, slopes)
    return 1 / stiffness[..., 0, 0] if degree == 1 else np.linalg.pinv(stiffness)[..., 0, 0]


def _cells(axis: Axis, at: float, reach: int) -> slice:
    """Return the cells around a point. Near an end there are as many."""
    first = max(min(int(axis.cell_of(at)), axis.cells - 1 - reach) - reach, 0)
    return slice(first, min(first + 2 * reach + 1, axis.cells))


def _cut_around(axis: Axis, at: float, even: Array, more: Array) -> Array:
    """Return the even cuts of the cells around a point, and those of some more that are in them."""
    cells = _cells(axis, at, _REACH)
    start, stop = axis.vertices[cells.start], axis.vertices[cells.stop]
    own = axis.vertices[cells, None] + axis.widths[cells, None] * even
    cuts = np.concatenate([own.ravel(), more[(more > start) & (more < stop)], [stop, np.inf]])
    cuts.sort()
    return cuts[:-1][cuts[:-1] < cuts[1:]]


def _cuts(axis: Axis, at: float) -> Array:
    """Return the ends of short intervals in the cells around a point, ever shorter towards it."""
    return _cut_around(axis, at, _ON_LINE, at + axis.widths[axis.cell_of(at)] * _GRADED)


def _midpoints(axis: Axis, cuts: Array) -> Rule:
    return axis.at((cuts[1:] + cuts[:-1]) / 2, cuts[1:] - cuts[:-1])


def _fitted(probe: Probe, axis: int, at: list[float]) -> tuple[Rule, float]:
    """Return a rule that follows the edges on a line through a point, and the feature's middle."""
    along, other = probe.lattice.axes[axis], probe.lattice.axes[1 - axis]
    cuts = _cuts(along, at[axis])
    line = _midpoints(along, cuts)
    values = probe.on_lines(axis, line, other.at(at[1 - axis]))[:, 0]
    variation = np.abs(values[1:] - values[:-1]).cumsum()
    edges = cuts[1:-1][variation.searchsorted(_SHARES * variation[-1])]
    # The feature is what stands out by half as much as the peak near the point.
    own = min(int(cuts.searchsorted(at[axis])), len(values) - 1)
    heights = np.abs(values - (values[0] + values[-1]) / 2)
    (near,) = (np.abs(line.offsets - at[axis]) <= along.widths[line.cells[own]]).nonzero()
    peak = near[heights[near].argmax()]
    peak = own if heights[own] >= heights[peak] / 2 else peak
    (outside,) = (heights < heights[peak] / 2).nonzero()
    after = outside.searchsorted(peak)
    low = cuts[outside[after - 1] + 1 if after else 0]
    high = cuts[outside[after] if after < len(outside) else -1]
    more = np.concatenate([edges, low + (high - low) * _ACROSS])
    return _midpoints(along, _cut_around(along, at[axis], _IN_PLANE, more)), (low + high) / 2
