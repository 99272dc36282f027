"""Derivatives of a function that is known only by its values, and estimates of their errors.

A quotient differentiates the polynomial through a window of nine equidistant values. The window's
seventh differences show its error, be it from truncation, from noise in the values, or from a kink.
Each point gets the best of the windows tried: narrower ones in a thin front, wider ones against
noise, and one-sided ones beside a kink, a jump or the boundary. So jumps contribute nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..algebra.two_way import slabs
from ..spaces.lattice import Lattice
from ..support.types import DXY, Array, Order

_EPS = float(np.finfo(float).eps)
_WINDOW = 9
_CENTRAL, _ONE_SIDED = _WINDOW // 2, (0, _WINDOW - 1)  # the place of the point in its window
_RATIO = 4.0  # of successive steps
_NARROWER, _WIDER = 12, 3  # the most changes of the step
_GOALS = {1: 1e-11, 2: 1e-8}  # by order: the relative error at which the search stops
_NOISE = 1e-7  # of the range: rougher values hold a feature, which a narrower window resolves
_CLASH = 4  # times their errors: quotients that differ by more cannot both be right
_SURE = 1e-3  # a relative error that noise does not reach by chance
_ODD = 181 / 128  # few bits, so that steps add exactly, and in step with no mesh
_LEAST_PARTS, _PARTS_PER_CELL = 512, 4  # first steps across the box, and across a cell at least
_LEAST_STEP = 512  # roundings of a coordinate
_ROUNDED, _NOISY = 4, 16  # roundings of a value: the roughness of exact values, and of noisy ones
_DIFFERENCE_SCALE = 32  # over which a seventh difference is about twice the noise in the values
_WORTH_A_PILOT = 1 << 11  # points
_PILOT = np.arange(64) * (math.sqrt(5) - 1) / 2 % 1  # of the points: in step with no grid


class Estimate(NamedTuple):
    """Values, and about the most by which they are off."""

    values: Array
    errors: Array


def partial_derivative(
    function: Callable[[Array, Array], Array],
    x: Array,
    y: Array,
    values: Array,
    order: Order,
    lattice: Lattice,
    spread: float = 0.0,
    cellwise: bool = False,
) -> Estimate:
    """Return a derivative at points where the function has these values.

    The function is called within each point's own layer of the domain; in its bounding box only
    where that leaves no room. It may give NaN there. ``spread`` is the range of its values
    elsewhere, and ``cellwise`` says that it is a polynomial on each cell of some mesh.
    """
    points = np.array([np.broadcast_to(at, values.shape).ravel() for at in (x, y)])
    steps = np.array([_first_step(lattice, axis, sum(order), cellwise) for axis in (0, 1)])

    def along(direction: Array) -> Array:
        line = _Search(function, points, values.ravel(), direction, sum(order), lattice, spread)
        return line.run(_WIDER if cellwise else _NARROWER, layered=lattice.map is not None)

    if order != DXY:
        axis = int(order[0] == 0)
        found = along((steps * np.eye(2)[axis])[:, None]) / steps[axis] ** order[axis]
        return Estimate(*found.reshape(2, *values.shape))
    # The diagonal that points inwards has room in a corner too.
    inwards = np.where(points > lattice.box.mean(axis=1, keepdims=True), -1.0, 1.0)
    diagonal = along(steps[:, None] * inwards)
    straight = np.add(*map(along, np.diag(steps)[..., None]))
    found = np.array([(diagonal - straight)[0] * inwards.prod(axis=0), (diagonal + straight)[1]])
    return Estimate(*found.reshape(2, *values.shape) / (2 * steps.prod()))


def ordinary_derivative(
    function: Callable[[Array], Array], at: Array, order: int, lattice: Lattice, axis: int
) -> Estimate:
    """Return a derivative of a function of one coordinate, which is called within the box."""
    flat, step = np.ravel(at), _first_step(lattice, axis, order)
    points = np.array([flat, np.full(len(flat), lattice.box[1 - axis, 0])][:: -1 if axis else 1])
    direction = step * np.eye(2)[axis, :, None]
    line = _Search(
        lambda *at: function(at[axis]), points, function(flat), direction, order, lattice
    )
    return Estimate(*line.run(_NARROWER).reshape(2, *np.shape(at)) / step**order)


def rounding_unit(values: Array) -> float:
    """Return the precision that values were computed in, single or double, as far as they show."""
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values).all()
        # Round numbers fit into any precision; computed ones use the last bits.
        full = single and (values.astype(np.float32).view(np.uint32) % 16).any()
    return float(np.finfo(np.float32 if full else float).eps)


def _first_step(lattice: Lattice, axis: int, order: int, cellwise: bool = False) -> float:
    """Return a step that suits a function which the mesh resolves."""
    parts = max(_LEAST_PARTS, _PARTS_PER_CELL * lattice.axes[axis].cells) / _RATIO ** (order - 1)
    parts *= _WINDOW - 1 if cellwise else 1  # a whole window then fits into a cell
    step = max(np.ptp(lattice.box[axis]) / parts, _least_steps(lattice.box)[axis])
    return _ODD * 2.0 ** math.ceil(math.log2(step / _ODD) - 0.5)


def _least_steps(box: Array) -> Array:
    return _LEAST_STEP * np.spacing(np.abs(box).max(axis=1))


def _layers(lattice: Lattice, points: Array) -> Array:
    """Return the number of curves below each point: zero or all of them outside the domain."""
    assert lattice.map is not None
    (x, y), (*lower, top) = points, lattice.map.curves
    return sum((y >= curve(x) for curve in lower), (y > top(x)).astype(int))


@functools.cache
def _weights(place: int, order: int) -> Array:
    """Return the rows that give a window's quotient, and its two seventh differences."""
    offsets, quotient = range(-place, _WINDOW - place), []
    for node in offsets:
        series: Array = np.array([Fraction(1)])  # of the node's Lagrange polynomial
        for other in set(offsets) - {node}:
            series = np.convolve(series, np.array([-other, 1])) / (node - other)
        quotient.append(float(series[order] * math.factorial(order)))
    return np.vstack([quotient, np.diff(np.eye(_WINDOW), _WINDOW - 2, axis=0) / _DIFFERENCE_SCALE])


class _Search:
    """The best quotients so far along a direction, in units of its length.

    ``points`` has shape (2, n), and ``direction`` broadcasts to it.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        points: Array,
        values: Array,
        direction: Array,
        order: int,
        lattice: Lattice,
        spread: float = 0.0,
    ) -> None:
        box = lattice.box
        self.function, self.points, self.values, self.order = function, points, values, order
        self.direction = np.broadcast_to(direction, points.shape)
        # A point on the boundary may lie outside by a rounding.
        self.box = [
            (p.min(initial=a), p.max(initial=b)) for p, (a, b) in zip(points, box, strict=True)
        ]
        step, spread = np.abs(direction[:, 0]), max(spread, np.ptp(values) if values.size else 0)
        self.least = (_least_steps(box)[step > 0] / step[step > 0]).max() / 2
        self.typical = spread * (step / np.diff(box)[:, 0]).max() ** order
        self.ulps = rounding_unit(values) * np.abs(values)
        self.rounding = _ROUNDED * (self.ulps + _ROUNDED * _EPS * spread)
        self.noise = _NOISE * spread + _NOISY * self.ulps
        # Error bounds allow for more rounding on a fine mesh anyway.
        self.goal = max(_GOALS[order], _EPS * (lattice.x.size**2 + lattice.y.size**2) / 2)
        self.quotients = np.full(values.shape, np.nan)
        self.errors, self.roughness, self.central = np.full((3, *values.shape), np.inf)
        self.scales = np.ones(values.shape)
        self.lattice, self.layered = lattice, False

    def run(self, depth: int, layered: bool = False) -> Array:
        """Return the quotients and their errors, after narrowing the step up to ``depth`` times.

        If ``layered``, windows keep to the layer of their point wherever it has room.
        """
        rest: Array = np.arange(len(self.values))
        if len(rest) >= _WORTH_A_PILOT:
            pilot = np.unique((_PILOT * len(rest)).astype(int))
            self._search_all(pilot, depth, layered)
            rest = self._try_like(pilot, np.delete(rest, pilot), layered)
        self._search_all(rest, depth, layered)
        return np.array([self.quotients, self.errors])

    def _try_like(self, pilot: Array, which: Array, layered: bool) -> Array:
        """Try the narrow window that most of a pilot ended with; return the points that it fails.

        Data that jump between all cells, as those of a computed flow do, are thus spared the wider
        windows.
        """
        scale = float(np.sort(self.scales[pilot])[len(pilot) // 2])
        if scale >= 1:
            return which
        self.layered = layered
        for part in slabs(slice(0, len(which)), _WINDOW):
            self._try(which[part], scale, _CENTRAL)
        failed = self._unsettled(which)
        self.quotients[failed] = np.nan
        self.errors[failed] = self.roughness[failed] = self.central[failed] = np.inf
        return failed

    def _search_all(self, points: Array, depth: int, layered: bool) -> None:
        for part in slabs(slice(0, len(points)), _WINDOW):
            which, self.layered = points[part], layered
            self._search(which, depth)
            if layered:
                self.layered = False
                self._search(which[np.isinf(self.errors[which])], depth)

    def _search(self, which: Array, depth: int) -> None:
        rough = self._try(which, 1.0, _CENTRAL)
        self._try_sides(self._unsettled(rough), 1.0)
        which = self._unsettled(which)
        active = which[self.roughness[which] > self.rounding[which]]
        for scale in _RATIO ** -np.arange(1.0, depth + 1):
            # A one-sided window cannot tell the tail of a thin front from noise.
            active = np.union1d(self._unsettled(active), rough)
            if scale < self.least or not active.size:
                break
            active, rough = self._try_all(active, scale, _RATIO**2)
        active = self._unsettled(which)
        for scale in _RATIO ** np.arange(1.0, _WIDER + 1):
            if not active.size:
                break
            rounded = active[self.roughness[active] <= self.rounding[active]]
            active = self._unsettled(np.union1d(self._try_all(active, scale, 1.0)[0], rounded))

    def _unsettled(self, which: Array) -> Array:
        """Return the points whose error is above the goal. A level window is settled."""
        size = np.fmax(np.abs(self.quotients[which]), self.typical)
        level = (self.quotients[which] == 0) & (self.roughness[which] == 0)
        return which[(self.errors[which] > self.goal * size) & ~level]

    def _try_all(self, which: Array, scale: float, gain: float) -> tuple[Array, Array]:
        """Try the central window, and the others if it lacks this gain.

        Returns the points that got a new quotient, and those that need a narrower window.
        """
        before = self.errors[which]
        rough = self._try(which, scale, _CENTRAL)
        self._try_sides(self._unsettled(which[self.errors[which] >= before / gain]), scale)
        return which[self.errors[which] != before], rough

    def _try_sides(self, which: Array, scale: float) -> None:
        for place in _ONE_SIDED:
            self._try(which, scale, place)

    def _try(self, which: Array, scale: float, place: int) -> Array:
        """Keep the quotients that are better than those before.

        Returns the points that need a narrower window: this one has no room, is rougher than noise,
        or converges without having overtaken a one-sided one yet.
        """
        if not which.size:
            return which
        room = self._has_room(which, scale * -place, scale * (_WINDOW - 1 - place))
        which, cramped = which[room], which[~room]
        if not which.size:
            return cramped
        offsets = scale * np.delete(np.arange(_WINDOW) - place, place)
        nodes = (
            at[which] + offsets[:, None] * step[which] if step[0] else at[which]
            for at, step in zip(self.points, self.direction, strict=True)
        )
        weights = _weights(place, self.order)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self.function(*nodes), (len(offsets), len(which)))
            quotients, *differences = np.delete(weights, place, 1) @ (values - self.values[which])
            roughness = np.maximum(*np.abs(differences))
            errors = np.maximum(roughness, self.ulps[which] / 2)
            errors *= np.abs(weights[0]).sum() / scale**self.order
            quotients /= scale**self.order
            # Where two windows contradict each other, the wider one has stepped over something.
            old = self.errors[which]
            clash = np.abs(quotients - self.quotients[which]) > _CLASH * (errors + old)
        sure = (errors < _SURE * np.abs(quotients)) & (place == _CENTRAL)
        better = (errors < old) & ~clash if scale > 1 else (errors < old) | (clash & sure)
        improved = which[better]
        self.quotients[improved], self.scales[improved] = quotients[better], scale
        self.errors[improved], self.roughness[improved] = errors[better], roughness[better]
        unclear = ~(roughness <= self.noise[which])
        if place == _CENTRAL:
            unclear |= ~better & (errors < self.central[which] / _RATIO) & (scale < 1)
            self.central[which] = errors
        return np.append(cramped, which[unclear])

    def _has_room(self, which: Array, *ends: float) -> Array:
        """Tell where a window, given by its ends in steps, stays in the box and in its layer."""
        room = np.ones(len(which), dtype=bool)
        for at, step, (low, high) in zip(self.points, self.direction, self.box, strict=True):
            for end in ends if step[0] else ():
                reached = at[which] + end * step[which]
                room &= (reached >= low) & (reached <= high)
        if self.layered and room.any():
            points, direction = self.points[:, which[room]], self.direction[:, which[room]]
            own, start, stop = (_layers(self.lattice, points + e * direction) for e in (0.0, *ends))
            room[room] = (start == own) & (stop == own)
        return room
