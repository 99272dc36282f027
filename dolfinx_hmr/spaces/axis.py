"""The factor that is an interval: a 1D Lagrange space with its nodes in ascending order."""

from __future__ import annotations

import functools
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.polynomial.legendre import legvander

from ..algebra.pattern import IntervalPattern
from ..support import compat
from ..support.types import Array, ArrayLike
from .factor import Factor, Rule


@functools.cache
def _element(degree: int) -> tuple[basix.finite_element.FiniteElement, Array]:
    """Return DOLFINx's default Lagrange element, and the order that sorts its nodes."""
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
    )
    return element, np.argsort(element.points[:, 0])


def reference_nodes(degree: int) -> Array:
    """Return the element's nodes on (0, 1), in ascending order."""
    element, order = _element(degree)
    return element.points[order, 0]


@functools.cache
def gauss_points(count: int) -> tuple[Array, Array]:
    """Return the points, in ascending order, and the weights of Gauss's rule on (0, 1)."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


class Axis(Factor):
    """Continuous piecewise polynomials on an interval from ``origin`` on.

    Its ends are 0 and -1, and a derivative is its order.

    Attributes:
        vertices: The offsets of the cell boundaries, from 0 to ``length``.
        size: The number of nodes, ``cells * degree + 1``. Cell c has the nodes from
            ``c * degree`` to ``(c + 1) * degree``.
    """

    gradient = (1,)

    def __init__(self, origin: float, vertices: Array, degree: int) -> None:
        self.origin, self.vertices, self.degree = origin, vertices, degree
        self.cells = len(vertices) - 1
        self.size = self.cells * degree + 1
        self.length = float(vertices[-1])
        self.widths = vertices[1:] - vertices[:-1]
        # Equal cells get exactly equal matrices, not ones that differ by the rounding of vertices.
        if self.widths.max() - self.widths.min() <= 4 * np.spacing(self.length):
            self.widths = np.full(self.cells, self.length / self.cells)

    @cached_property
    def nodes(self) -> Array:
        inner = self.vertices[:-1, None] + self.widths[:, None] * reference_nodes(self.degree)[:-1]
        return np.concatenate([inner.ravel(), self.vertices[-1:]])

    @cached_property
    def pattern(self) -> IntervalPattern:
        nodes, degree = np.arange(self.size), self.degree
        first = np.maximum((nodes - 1) // degree * degree, 0)
        return IntervalPattern(first, np.minimum((nodes // degree + 1) * degree, nodes[-1]))

    def cell_nodes(self, cells: Array) -> Array:
        return self._cell_nodes.take(cells, axis=0)

    @cached_property
    def _cell_nodes(self) -> Array:
        return np.arange(self.cells)[:, None] * self.degree + np.arange(self.degree + 1)

    def positions(self, cells: Array, local: Array) -> Array:
        return self.vertices[cells] * (1 - local) + self.vertices[1:][cells] * local

    def tabulate(self, cells: Array, local: Array, derivative: int) -> Array:
        if not len(cells):  # Basix 0.9 aborts on no points
            return np.empty((0, self.degree + 1))
        if self.degree == 1 and derivative < 2:  # several times as fast as Basix
            table = np.empty((len(cells), 2))
            table[:, 1] = rising = 1 / self.widths[cells] if derivative else local
            table[:, 0] = (0 if derivative else 1) - rising
            return table
        element, order = _element(self.degree)
        values = element.tabulate(derivative, np.ascontiguousarray(local[:, None]))
        values = values[derivative, :, :, 0].take(order, axis=1)
        return values * self.widths[cells, None] ** -derivative if derivative else values

    def gauss(self, count: int) -> Rule[Axis]:
        points, weights = gauss_points(count)
        cells, which = np.divmod(np.arange(self.cells * count), count)
        return Rule(self, cells, points[which], self.widths[cells] * weights[which])

    def cell_of(self, offsets: Array | float) -> Array:
        """Return the cell of each point. A vertex counts to the cell on its right."""
        return self.vertices[1:-1].searchsorted(offsets, "right")

    def at(self, offsets: ArrayLike, weights: Array | None = None) -> Rule[Axis]:
        """Return the rule with these points."""
        offsets = np.array(offsets, dtype=np.float64, ndmin=1, copy=None)
        cells = self.cell_of(offsets)
        starts = self.vertices[cells]
        local = (offsets - starts) / (self.vertices[1:][cells] - starts)
        return Rule(self, cells, local, np.ones(len(cells)) if weights is None else weights)

    def at_nodes(self, nodes: Array) -> Rule[Axis]:
        offsets = self.nodes[nodes]
        return self.at(offsets, np.convolve(np.diff(offsets), [0.5, 0.5]))  # the trapezoidal rule

    def end_nodes(self, end: int) -> Array:
        return np.array([end % self.size])

    def end_rule(self, end: int, count: int) -> tuple[Rule[Axis], Array]:
        return self.at(self.vertices[end]), np.array([[1.0 if end else -1.0]])

    def distance(self, ends: list[int]) -> Array:
        rising = self.nodes / self.length
        return self.length * np.prod([1 - rising if end else rising for end in ends], axis=0)

    def extension(self, ends: list[int]) -> tuple[Array, Array]:
        """From one end a value is extended as a constant, and between both linearly."""
        rising = self.nodes / self.length
        ramps = np.column_stack([1 - rising, rising])
        functions = ramps[:, ends] if len(ends) == 2 else np.ones((self.size, len(ends)))
        return np.array(ends, dtype=int) % self.size, functions

    def linear_fit(self, values: Array, count: int) -> tuple[Axis, Array]:
        """Each cell extrapolates to its vertices, where the two neighbours are averaged."""
        inverse = np.linalg.inv(legvander(2 * gauss_points(count)[0] - 1, count - 1))
        ends, shape = legvander([-1.0, 1.0], count - 1) @ inverse, (self.cells + 1, self.cells)
        both = sum(scipy.sparse.kron(scipy.sparse.eye(*shape, -end), ends[[end]]) for end in (0, 1))
        means = scipy.sparse.diags(np.r_[1, np.full(self.cells - 1, 0.5), 1]) @ both
        return Axis(self.origin, self.vertices, 1), means @ values

    @cached_property
    def function_space(self) -> fem.FunctionSpace:
        """This space in DOLFINx, whole on every rank. See :attr:`dofs` for its numbering."""
        domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
        cells = np.arange(self.cells)[:, None] + np.arange(2)
        mesh = compat.create_mesh(
            MPI.COMM_SELF, cells, self.origin + self.vertices[:, None], domain
        )
        return fem.functionspace(mesh, ("Lagrange", self.degree))

    @cached_property
    def dofs(self) -> Array:
        """The degree of freedom of :attr:`function_space` at each node."""
        return np.argsort(self.function_space.tabulate_dof_coordinates()[:, 0])
