"""A lifting made of profiles that are carried along curves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.interpolate import PPoly

from ..data.fields import Field, field_of
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support import checks
from ..support.types import DX, DXX, DXY, DY, DYY, VALUE, Array, Order

_LONG_LINE = 200  # more points on a line pay for summing a band's terms into one spline there


@dataclass(frozen=True, eq=False)
class FrontCoordinate:
    """The coordinate ``s = (y - curve(x)) / width(x)`` across a front."""

    curve: PPoly
    width: PPoly

    def height(self, x: Array, s: Array | float) -> Array:
        """Return the y that belongs to s."""
        return self.curve(x) + s * self.width(x)

    def __call__(self, x: Array, y: Array, order: int = 0) -> dict[Order, Array]:
        """Return s and its derivatives up to the first or second order; ``s_yy`` is zero."""
        scale = 1 / self.width(x)
        s = {VALUE: (y - self.curve(x)) * scale}
        if order > 0:
            widening = self.width(x, 1) * scale
            s[DY], s[DX] = scale, -self.curve(x, 1) * scale
            if widening.any():
                s[DX] = s[DX] - widening * s[VALUE]
        if order > 1:
            s[DXY] = -widening * scale
            s[DXX] = -(self.curve(x, 2) + s[VALUE] * self.width(x, 2)) * scale
            s[DXX] -= 2 * widening * s[DX]
        return s


@dataclass(frozen=True, eq=False)
class Band:
    """The function ``H(x, s) = sum of amplitudes_r(x) * profiles_r(s)`` across a front.

    Attributes:
        profiles: One column for each term. Its first and last pieces are constant.
        amplitudes: One column for each term, or None for one term that is the same for all x.
    """

    coordinate: FrontCoordinate
    profiles: PPoly
    amplitudes: PPoly | None = None

    def evaluate(self, x: Array, y: Array, orders: Sequence[Order]) -> list[Array]:
        """Return derivatives at points. On a grid, only the rows that meet the band cost work."""
        shape = np.broadcast_shapes(x.shape, y.shape)
        if not (x.ndim == y.ndim == 2 and x.shape[1] == 1 and y.size):
            return self._derivatives(x, y, orders)
        low, high = (self.coordinate.height(x, s) for s in self.profiles.x[[1, -2]])
        part = unsettled(y.max(axis=0) < low.min(), y.min(axis=0) > high.max())
        results = []
        for inner in self._derivatives(x, y[:, part], orders):
            values = np.empty(shape)
            values[:, : part.start], values[:, part.stop :] = inner[:, :1], inner[:, -1:]
            values[:, part] = inner
            results.append(values)
        return results

    def _derivatives(self, x: Array, y: Array, orders: Sequence[Order]) -> list[Array]:
        s = self.coordinate(x, y, max(map(sum, orders)))
        profiles = cache(partial(self.profiles, s[VALUE]))

        @cache
        def h(along: int, across: int) -> Array | float:
            if self.amplitudes is None:
                return 0.0 if along else profiles(across)[..., 0]
            if x.shape[1:] == (1,) and y.shape[-1] > _LONG_LINE:
                lines = np.moveaxis(self.profiles.c @ self.amplitudes(x[:, 0], along).T, -1, 0)
                pairs = zip(np.ascontiguousarray(lines), s[VALUE], strict=True)
                breaks = self.profiles.x
                return np.array([PPoly.construct_fast(c, breaks)(at, across) for c, at in pairs])
            return np.einsum("...r,...r->...", profiles(across), self.amplitudes(x, along))

        chain_rule: dict[Order, Callable[[], Array | float]] = {
            VALUE: lambda: h(0, 0),
            DX: lambda: h(0, 1) * s[DX] + h(1, 0),
            DY: lambda: h(0, 1) * s[DY],
            DXX: lambda: (h(0, 2) * s[DX] + 2 * h(1, 1)) * s[DX] + h(0, 1) * s[DXX] + h(2, 0),
            DXY: lambda: (h(0, 2) * s[DX] + h(1, 1)) * s[DY] + h(0, 1) * s[DXY],
            DYY: lambda: h(0, 2) * s[DY] ** 2,
        }
        return [np.asarray(chain_rule[order]()) for order in orders]


def unsettled(before: Array, after: Array) -> slice:
    """Return the points between a level start and end, with one of each to give its value."""
    first, last = (max(int(np.argmin(level)) - 1, 0) for level in (before, after[::-1]))
    return slice(first, len(after) - last)


class InterfaceLifting:
    """A continuous function that holds the fronts of a solution: the paper's h.

    It is data, as for ``Problem(lifting=...)``, and can be called on points ``x[0], x[1]``. It
    comes from :func:`find_lifting`, :func:`interface_lifting` or :func:`advected_lifting`.
    """

    def __init__(self, bands: Sequence[Band], origin: str) -> None:
        self._bands, self._origin = tuple(bands), origin

    @property
    def curves(self) -> tuple[Callable[[Array], Array], ...]:
        """For each front the curve that its profile follows, as a function of an array of x."""
        return tuple(copy.deepcopy(band.coordinate.curve) for band in self._bands)

    def __call__(self, x: Array) -> Array:
        """Return the values at points of shape (2 or 3, ...)."""
        return self._evaluate(*_coordinates(x), [VALUE])[0]

    def gradient(self, x: Array) -> Array:
        """Return the gradient at points of shape (2 or 3, ...), with shape (2, ...)."""
        return np.array(self._evaluate(*_coordinates(x), [DX, DY]))

    def _evaluate(self, x: Array, y: Array, orders: Sequence[Order]) -> list[Array]:
        parts = [band.evaluate(np.asarray(x), np.asarray(y), orders) for band in self._bands]
        return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]

    def __repr__(self) -> str:
        return f"InterfaceLifting(fronts={len(self._bands)}, {self._origin})"


def _coordinates(x: Array) -> tuple[Array, Array]:
    points = checks.real_array(x, "x")
    if points.ndim == 0 or len(points) not in (2, 3):
        raise ValueError(f"x must be points of shape (2 or 3, ...), not {points.shape}")
    return points[0], points[1]


@field_of.register(InterfaceLifting)
class _LiftingField(Field):
    """A derivative of a lifting. Those of one order are computed together, and kept for all."""

    def __init__(
        self, lifting: InterfaceLifting, name: str, lattice: Lattice, order: Order = VALUE
    ) -> None:
        super().__init__(name, lattice)
        self.lifting, self.order, self.continuous = lifting, order, order == VALUE
        self.known: WeakKeyDictionary[Grid, dict[Order, Array]] = WeakKeyDictionary()

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.lifting._evaluate(x, y, [self.order])[0]

    def on(self, grid: Grid) -> Array:
        known = self.known.setdefault(grid, {})
        if self.order not in known:
            orders = [[VALUE], [DX, DY], [DXX, DXY, DYY]][sum(self.order)]
            known.update(zip(orders, self.lifting._evaluate(*grid.points, orders), strict=True))
        return known[self.order]

    def differentiate(self, order: Order, name: str) -> Field:
        total = self.order[0] + order[0], self.order[1] + order[1]
        if sum(total) > 2:
            return super().differentiate(order, name)
        derivative = _LiftingField(self.lifting, name, self.lattice, total)
        derivative.known = self.known
        return derivative
