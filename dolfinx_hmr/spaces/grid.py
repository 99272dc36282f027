"""Tensor grids of points in the domain: their geometry, and data sampled on them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from ..algebra.compression import compress
from ..algebra.envelope import extremes
from ..algebra.two_way import (
    SLAB_SIZE,
    Factored,
    TwoWay,
    Values,
    expand,
    is_zero,
    product,
    slabs,
    total,
)
from ..support import parallel
from ..support.memory import require_memory
from ..support.types import DX, DXX, DXY, DY, DYY, VALUE, Array, Index, Order
from .factor import Factor, Rule
from .lattice import Lattice

T = TypeVar("T")

_AT_ONCE = 1 << 13  # points
_KEPT_POINTS = 1 << 22  # per rank, up to which samples are remembered

MOST_TERMS = 24
"""The highest rank that compression looks for."""

_MARGIN = 0.01
"""The least distance of a sample from an interface, in cells: less than any usual Gauss point's."""

_OFF_SIDE = 1e-4  # of that margin, for an interface that lies on the bottom or the top


class Datum(Protocol):
    """Something that has values on a grid."""

    name: str

    def factored(self, grid: Grid) -> float | Factored | None:
        """Return the values if their structure is known without sampling every point."""

    def on(self, grid: Grid) -> Array:
        """Return the values at every point."""


def short_rank(lattice: Lattice) -> int:
    """Return the rank beyond which working with factors is slower than with every point."""
    return max(8, min(lattice.shape) // 16)


def require_room_to_sample(name: str, lattice: Lattice) -> None:
    """Refuse to look at every point of a lattice that is too large to solve with such data."""
    require_memory(
        40.0 * lattice.x.size * lattice.y.size / lattice.comm.size,
        f"{name}, which is not given in separable form, on "
        f"{lattice.x.cells} x {lattice.y.cells} cells",
    )


def _may_overflow(values: Factored) -> bool:
    left, right = (float(np.abs(f).max(initial=0)) for f in (values.left, values.right))
    return not np.isfinite(left * right * values.rank)


class Grid:
    """The points (x_i, t_j) of two rules, mapped into the domain.

    A slab of quadrature points, a few transverse lines and a side are all grids. Weights are the
    products of the rules' weights and :attr:`measure`.

    Attributes:
        first_row: For a slab of :class:`GaussGrid`, the index of its first point in x.
    """

    def __init__(self, lattice: Lattice, x: Rule, y: Rule, first_row: int = 0) -> None:
        self.lattice, self.x, self.y, self.first_row = lattice, x, y, first_row
        self.shape = len(x), len(y)
        self.samples: dict[Datum, Values] = {}

    @property
    def rules(self) -> tuple[Rule, Rule]:
        return self.x, self.y

    @cached_property
    def mesh_points(self) -> tuple[Array, Array]:
        """The physical x and y, as arrays that broadcast to :attr:`shape`."""
        lattice = self.lattice
        y = (
            self.y.offsets[None]
            if lattice.map is None
            else lattice.map.height(self.x, self.y).rows()
        )
        return lattice.x.origin + self.x.offsets[:, None], lattice.y.origin + y

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """Where data are sampled: :attr:`mesh_points`, kept on their own side of each interface.

        The mesh only interpolates an interface, so a point of a thin cell can fall across it. The
        points of an absent layer are kept in its host.
        """
        (x, y), fibres = self.mesh_points, self.lattice.map
        if fibres is None or fibres.layers == 1:
            return x, y
        layer, last = fibres.layer_of(self.y), fibres.layers - 1
        curves, materials = np.hstack([c(x) for c in fibres.curves]), fibres.materials(self.x)
        low, high = (np.take_along_axis(curves, materials + step, 1) for step in (0, 1))
        thickness = high - low
        if fibres.layout.pinched:
            thickness = np.minimum(thickness, np.diff(fibres.profiles(self.x)))
        gaps = _MARGIN * self.lattice.y.widths.min() * thickness / np.diff(fibres.breaks)
        # A side has points of its own, which an interface that lies on it should hardly move.
        low[:, 0] += np.where(materials[:, 0] == 0, -np.inf, _OFF_SIDE * gaps[:, 0])
        high[:, -1] -= np.where(materials[:, -1] == last, -np.inf, _OFF_SIDE * gaps[:, -1])
        low[:, 1:] += gaps[:, 1:]
        high[:, :-1] -= gaps[:, :-1]
        return x, np.minimum(np.maximum(y, low.take(layer, axis=1)), high.take(layer, axis=1))

    @cached_property
    def measure(self) -> Values:
        """The physical area per reference area."""
        return 1.0 if self.lattice.map is None else self.lattice.map.stretch(self.x, self.y)

    def chain(self, order: Order) -> dict[Order, Values]:
        """Return a physical derivative as a combination of reference derivatives."""
        fibres = self.lattice.map
        if fibres is None or order == VALUE:
            return {order: 1.0}
        dt_dy, dt_dx = self._gradient_of_t
        if order in (DX, DY):
            return {DX: 1.0, DY: dt_dx} if order == DX else {DY: dt_dy}
        if order == DYY:
            return {DYY: product(dt_dy, dt_dy)}
        widening = product(fibres.stretch(self.x, self.y, 1), dt_dy)
        if order == DXY:
            return {DXY: dt_dy, DYY: product(dt_dx, dt_dy), DY: product(-1.0, widening, dt_dy)}
        bending = product(-1.0, fibres.height(self.x, self.y, 2), dt_dy)
        first = total([bending, product(-2.0, dt_dx, widening)])
        return {DXX: 1.0, DXY: product(2.0, dt_dx), DYY: product(dt_dx, dt_dx), DY: first}

    def weighted_chain(self, order: Order) -> dict[Order, Values]:
        """Return :meth:`chain` times :attr:`measure`."""
        return {part: product(self.measure, factor) for part, factor in self.chain(order).items()}

    @cached_property
    def _gradient_of_t(self) -> tuple[Values, Values]:
        assert self.lattice.map is not None
        dt_dy = self.lattice.map.stretch(self.x, self.y, power=-1)
        return dt_dy, product(-1.0, self.lattice.map.height(self.x, self.y, 1), dt_dy)

    def sample(self, datum: Datum) -> Values:
        """Return the values of a datum, which is evaluated once."""
        if datum not in self.samples:
            values = datum.factored(self)
            if isinstance(values, Factored) and _may_overflow(values):
                values = None  # sampling names the point
            self.samples[datum] = self._evaluate(datum) if values is None else values
        return self.samples[datum]

    def array(self, datum: Datum) -> Array:
        """Return the values of a datum at every point."""
        return expand(self.sample(datum), self.shape)

    def _evaluate(self, datum: Datum) -> Values:
        return datum.on(self)

    def reference_derivative(self, nodal: TwoWay, order: Order = VALUE) -> Values:
        """Return a derivative in (x, t) of the function with these nodal values."""
        along, across = self.x.values(order[0]), self.y.values(order[1])
        if isinstance(nodal, Factored):
            return Factored(along @ nodal.left, across @ nodal.right).rows()
        return (across @ (along @ nodal.rows()).T).T

    def derivative(self, nodal: TwoWay, order: Order = VALUE) -> Values:
        """Return a physical derivative of the function with these nodal values."""
        return total(
            product(factor, self.reference_derivative(nodal, part))
            for part, factor in self.chain(order).items()
        )

    def integral(self, density: Values) -> float:
        """Integrate over the part of the domain that the grid stands for."""
        values, x, y = product(density, self.measure), self.x.weights, self.y.weights
        if isinstance(values, Factored):
            return float((x @ values.left) @ (y @ values.right))
        return float(values * x.sum() * y.sum() if isinstance(values, float) else x @ values @ y)


class SideGrid(Grid):
    """Points on one side: by default its Gauss points, or those of the rule ``along``."""

    def __init__(self, lattice: Lattice, side: str, along: Rule | None = None) -> None:
        self.side = side
        self.axis, self.end = lattice.sides[side]
        rules = list(lattice.gauss)
        rules[self.axis], self._normals = lattice.end_rules[side]
        if along is not None:
            rules[1 - self.axis] = along
        super().__init__(lattice, rules[0], rules[1])

    @property
    def along(self) -> Rule:
        """The rule that runs along the side."""
        return self.rules[1 - self.axis]

    def sample(self, datum: Datum) -> Values:
        """Return the values of a datum: a number, or an array."""
        values = super().sample(datum)
        return values.rows() if isinstance(values, Factored) else values

    @cached_property
    def _slope(self) -> Values:
        fibres = self.lattice.map
        return 0.0 if fibres is None else fibres.height(self.x, self.y, 1).rows()

    @cached_property
    def measure(self) -> Values:
        """The arc length per reference length."""
        if self.lattice.map is None:
            return 1.0
        if self.axis == 0:
            return self.lattice.map.stretch(self.x, self.y).rows()
        return np.hypot(1, expand(self._slope, self.shape))

    @property
    def normal(self) -> dict[Order, Values]:
        """The components of the outward unit normal that need not vanish."""
        own = [expand(np.expand_dims(n, 1 - self.axis), self.shape) for n in self._normals]
        if self.axis == 0 or self.lattice.map is None:
            return dict(zip(self.lattice.gradient[self.axis], own, strict=True))
        scale = own[0] / expand(self.measure, self.shape)
        return {DX: product(-scale, self._slope), DY: scale}


class _Slab(Grid):
    """The Gauss points of some axial cells. Its geometry meets arrays, so it is kept in arrays."""

    def __init__(self, lattice: Lattice, x: Rule, y: Rule, first_row: int) -> None:
        super().__init__(lattice, x, y, first_row)
        self._chains: dict[tuple[Order, bool], dict[Order, Values]] = {}

    def chain(self, order: Order) -> dict[Order, Values]:
        return self._chain(order, False)

    def weighted_chain(self, order: Order) -> dict[Order, Values]:
        return self._chain(order, True)

    def _chain(self, order: Order, weighted: bool) -> dict[Order, Values]:
        if (order, weighted) not in self._chains:
            self._chains[order, weighted] = terms = {}
            for part, factor in super().chain(order).items():
                if not is_zero(factor) and all(map(_has, self.lattice.factors, part)):
                    factor = product(self.measure, factor) if weighted else factor
                    terms[part] = factor.rows() if isinstance(factor, Factored) else factor
        return self._chains[order, weighted]


def _has(factor: Factor, derivative: int) -> bool:
    """Tell whether a derivative of a factor's functions need not vanish."""
    return derivative <= factor.degree or derivative in factor.gradient


class NotFactoredError(Exception):
    """A datum has no short factorisation, so the work has to go slab by slab."""


class GaussGrid(Grid):
    """All quadrature points of the domain, or those of a rule with more ``points`` per cell.

    Nothing is stored for each point, except that a grid of modest size remembers what its slabs
    have sampled of the data to ``keep``.
    """

    def __init__(
        self, lattice: Lattice, points: int | None = None, keep: Collection[Datum] = ()
    ) -> None:
        rules = (
            lattice.gauss if points is None else [each.gauss(points) for each in lattice.factors]
        )
        super().__init__(lattice, *rules)
        self.max_rank = short_rank(lattice)
        self._contrast, self._heeded = np.inf, 1.0
        self._dense: set[Datum] = set()
        modest = len(self.x) * len(self.y) <= _KEPT_POINTS * lattice.comm.size
        self._keeps = keep if modest else ()
        self._kept: dict[tuple[int, int], dict[Datum, Values]] = {}

    def sample(self, datum: Datum) -> Values:
        """Return the values of a datum as a number or in factors. For use inside :meth:`visit`."""
        if datum not in self._dense:
            try:
                values = super().sample(datum)
                if not isinstance(values, Factored) or values.rank <= self.max_rank:
                    return values
                del self.samples[datum]
            except NotFactoredError:
                pass
            self._dense.add(datum)
        raise NotFactoredError

    def heed(self, weight: Datum) -> None:
        """Widen later contrasts by that of a weight which the equation lacks, such as a storage."""
        try:
            low, high = extremes(self.sample(weight), self.shape)
        except NotFactoredError:
            low, high = 0.0, np.inf
        self._heeded *= high / low if low > 0 else np.inf

    @contextmanager
    def within_contrast(self, contrast: float) -> Iterator[None]:
        """Let what is sampled meanwhile be compressed for this contrast, as `compress` has it."""
        before, self._contrast = self._contrast, contrast * self._heeded
        try:
            yield
        finally:
            self._contrast = before

    def _evaluate(self, datum: Datum) -> Values:
        lattice = self.lattice
        require_room_to_sample(datum.name, lattice)

        def rows(which: Index) -> Array:
            return datum.on(Grid(lattice, self.x[which], self.y))

        # Sampling a small grid in pieces would cost more than sampling all of it.
        read = rows(slice(None)).__getitem__ if len(self.x) * len(self.y) <= _AT_ONCE else rows
        rank = min(self.max_rank, MOST_TERMS)
        values = compress(read, self.shape, rank, lattice.comm, self._contrast)
        if values is None:
            raise NotFactoredError
        return values

    def reference_derivative(self, nodal: TwoWay, order: Order = VALUE) -> Values:
        """Return a derivative in (x, t) in factors. For use inside :meth:`visit`."""
        if not isinstance(nodal, Factored) or nodal.rank > self.max_rank:
            raise NotFactoredError
        return Factored(self.x.values(order[0]) @ nodal.left, self.y.values(order[1]) @ nodal.right)

    def fork(self) -> GaussGrid:
        """Return a grid that knows what this one has sampled, and does not add to it."""
        twin = copy.copy(self)
        twin.samples, twin._dense = dict(self.samples), set(self._dense)
        twin._keeps = ()
        return twin

    def slab(self, cells: slice) -> Grid:
        """Return the points of a range of axial cells."""
        per_cell = len(self.x) // self.lattice.x.cells
        rows = slice(cells.start * per_cell, cells.stop * per_cell)
        grid = _Slab(self.lattice, self.x[rows], self.y, rows.start)
        for datum, values in self.samples.items():
            sliced = isinstance(values, Factored) and Factored(values.left[rows], values.right)
            grid.samples[datum] = sliced or values
        grid.samples |= self._kept.get((cells.start, cells.stop), {})
        return grid

    def slabs(self, cells: slice | None = None) -> Iterator[Grid]:
        """Yield cache-sized slabs that cover these axial cells: by default this rank's."""
        lattice = self.lattice
        cells = cells or parallel.share(lattice.x.cells, lattice.comm)
        size = SLAB_SIZE // lattice.y.degree  # a point has about that many more matrix entries
        for part in slabs(cells, len(self.y) * len(self.x) // lattice.x.cells, size):
            yield (slab := self.slab(part))
            if kept := {each: slab.samples[each] for each in self._keeps if each in slab.samples}:
                self._kept[part.start, part.stop] = kept

    def visit(self, compute: Callable[[Grid], T]) -> tuple[bool, Iterator[tuple[Grid, T]]]:
        """Run a computation on the whole grid in factors if its data allow, else slab by slab.

        Returns whether it was whole, and the grids with their results. A whole result is known
        to every rank; slabs are shared among the ranks.
        """
        try:
            return True, iter([(self, compute(self))])
        except NotFactoredError:
            return False, ((slab, compute(slab)) for slab in self.slabs())

    def add_up(self, part: Callable[[Grid], float]) -> float:
        """Add up a number over the whole grid or its slabs, on all ranks together."""
        whole, parts = self.visit(part)
        result = sum(value for _, value in parts)
        return float(result if whole else parallel.reduce(self.lattice.comm, result))

    def integrate(self, density: Callable[[Grid], Values]) -> float:
        """Integrate a density over the domain."""
        return self.add_up(lambda grid: grid.integral(density(grid)))
