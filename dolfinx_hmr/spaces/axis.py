"""A 1D Lagrange space with its nodes in ascending order, and sets of points on it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.linalg import lapack

from ..algebra.pattern import Pattern
from ..support import compat
from ..support.types import Array


@functools.cache
def _element(degree: int) -> tuple[Any, Array]:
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


class Axis:
    """Continuous piecewise polynomials on an interval.

    Positions are *offsets* from ``origin``, so that map coordinates cost no digits.

    Attributes:
        vertices: The offsets of the cell boundaries, from 0 to ``length``.
        size: The number of nodes, ``cells * degree + 1``. Cell c has the nodes from
            ``c * degree`` to ``(c + 1) * degree``.
    """

    def __init__(self, origin: float, vertices: Array, degree: int) -> None:
        self.origin, self.vertices, self.degree = origin, vertices, degree
        self.cells = len(vertices) - 1
        self.size = self.cells * degree + 1
        self.length = float(vertices[-1])
        self.widths = np.diff(vertices)
        # Equal cells get exactly equal matrices, not ones that differ by the rounding of vertices.
        if np.ptp(self.widths) <= 4 * np.spacing(self.length):
            self.widths = np.full(self.cells, self.length / self.cells)

    @cached_property
    def nodes(self) -> Array:
        """The offsets of the nodes."""
        inner = self.vertices[:-1, None] + self.widths[:, None] * reference_nodes(self.degree)[:-1]
        return np.append(inner, self.length)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of_elements(self.cells, self.degree)

    def gauss(self, count: int) -> Rule:
        """Return Gauss's rule with ``count`` points in each cell."""
        points, weights = gauss_points(count)
        cells = np.repeat(np.arange(self.cells), count)
        return Rule(
            self, cells, np.tile(points, self.cells), np.outer(self.widths, weights).ravel()
        )

    def at(self, offsets: Any, weights: Array | None = None) -> Rule:
        """Return the rule with these points. A vertex counts to the cell on its right."""
        offsets = np.atleast_1d(np.asarray(offsets, dtype=np.float64))
        cells = np.clip(np.searchsorted(self.vertices, offsets, "right") - 1, 0, self.cells - 1)
        local = (offsets - self.vertices[cells]) / (self.vertices[cells + 1] - self.vertices[cells])
        return Rule(self, cells, local, np.ones(len(cells)) if weights is None else weights)

    def entries(self, derivative: int = 0) -> Array:
        """Return the entries of the mass matrix (0) or the stiffness matrix (1)."""
        rule = self.gauss(self.degree + 1)
        return rule.pairs(derivative, derivative) @ np.ones(len(rule))

    @cached_property
    def mass(self) -> Any:
        """The mass matrix."""
        return self.pattern.matrix(self.entries())

    def mass_factor(
        self, nodes: slice
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """Return R and its inverse as maps, where ``R.T @ R`` is the mass matrix on ``nodes``."""
        band = self.pattern.lower_band(self.mass.data, nodes)
        size = band.shape[1]
        lower = scipy.linalg.cholesky_banded(band, lower=True) if size else band
        upper = (
            scipy.sparse.dia_array((lower[:size], -np.arange(len(lower[:size]))), (size, size))
            .tocsc()
            .T
        )

        def inverse(columns: Array) -> Array:
            return lapack.dtbtrs(lower, columns, "L", "T")[0] if columns.size else columns

        return upper.__matmul__, inverse

    @cached_property
    def function_space(self) -> Any:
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


@dataclass(frozen=True, eq=False)
class Rule:
    """Weighted points on an axis, each given by its cell and its position on (0, 1) in it."""

    factor: Axis
    cells: Array
    local: Array
    weights: Array
    _cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: slice | Array) -> Rule:
        return Rule(self.factor, self.cells[which], self.local[which], self.weights[which])

    def thinned(self, most: int) -> Rule:
        """Return every n-th point, with the weights of those that are left out."""
        first = np.arange(0, len(self), -(-len(self) // most))
        weights = np.add.reduceat(self.weights, first)
        return Rule(self.factor, self.cells[first], self.local[first], weights)

    @cached_property
    def offsets(self) -> Array:
        vertices = self.factor.vertices
        return vertices[self.cells] * (1 - self.local) + vertices[self.cells + 1] * self.local

    @cached_property
    def nodes(self) -> Array:
        """The nodes of each point's cell, shape (points, degree + 1)."""
        return self.cells[:, None] * self.factor.degree + np.arange(self.factor.degree + 1)

    def table(self, derivative: int = 0) -> Array:
        """Return a derivative of the basis functions of :attr:`nodes` at the points."""
        if not len(self):  # Basix 0.9 aborts on no points
            return np.empty((0, self.factor.degree + 1))
        if derivative not in self._cache:
            element, order = _element(self.factor.degree)
            values = element.tabulate(derivative, np.ascontiguousarray(self.local[:, None]))
            scale = self.factor.widths[self.cells, None] ** -derivative
            self._cache[derivative] = values[derivative, :, :, 0][:, order] * scale
        return self._cache[derivative]

    def values(self, derivative: int = 0) -> Any:
        """Return the matrix from nodal values to a derivative at the points."""
        return self._by_point("values", derivative, self.table(derivative), self.nodes).T

    def tests(self, derivative: int = 0) -> Any:
        """Return the matrix from a density at the points to its integrals with the basis."""
        weighted = self.weights[:, None] * self.table(derivative)
        return self._by_point("tests", derivative, weighted, self.nodes)

    def pairs(self, test: int, trial: int) -> Any:
        """Return the matrix from a coefficient at the points to the entries of a 1D matrix."""
        if ("pairs", (test, trial)) in self._cache:
            return self._cache["pairs", (test, trial)]
        weighted = self.weights[:, None] * self.table(test)
        products = weighted[:, :, None] * self.table(trial)[:, None]
        entries = self.factor.pattern.index(self.nodes[:, :, None], self.nodes[:, None])
        return self._by_point("pairs", (test, trial), products, entries)

    def _by_point(self, kind: str, derivatives: Any, data: Array, rows: Array) -> Any:
        """Return the sparse matrix with one column for each point."""
        if (kind, derivatives) not in self._cache:
            height = len(self.factor.pattern) if kind == "pairs" else self.factor.size
            starts = np.arange(len(self) + 1) * int(np.prod(rows.shape[1:]))
            self._cache[kind, derivatives] = scipy.sparse.csc_array(
                (data.ravel(), rows.ravel(), starts), (height, len(self))
            )
        return self._cache[kind, derivatives]
