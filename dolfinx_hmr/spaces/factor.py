"""One of the two factors of a tensor-product space: all that the methods and the bounds know."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse

from ..algebra.pattern import Pattern
from ..support.types import Array, Index, Sparse

_WORTH_A_MATRIX = 1 << 12  # terms; fewer are added up before SciPy has built one

Derivatives = tuple[int, ...]
"""On one factor: that of the test function, and in a matrix that of the trial function too."""


class Factor(ABC):
    """A continuous Lagrange space on an interval, or on a mesh of more dimensions.

    Positions are *offsets* from an origin, so that map coordinates cost no digits. A derivative is
    a number: 0 for the value, and those of ``gradient`` for the first derivatives. A part of the
    boundary is an *end*; the lattice gives it a name. Cells are sorted by their lowest node.

    Attributes:
        size: The number of nodes.
        cells: The number of cells.
        length: The diameter.
        widths: About the size of each cell.
    """

    size: int
    cells: int
    degree: int
    length: float
    widths: Array
    gradient: tuple[int, ...]

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """The positions of the nodes, one in each row."""

    @property
    @abstractmethod
    def pattern(self) -> Pattern:
        """The pairs of nodes that share a cell. It also gives the shifted solves."""

    @abstractmethod
    def cell_nodes(self, cells: Array) -> Array:
        """Return the nodes of some cells, shape (cells, nodes per cell)."""

    @abstractmethod
    def positions(self, cells: Array, local: Array) -> Array:
        """Return the positions of points that are given by their cells and their places in them."""

    @abstractmethod
    def tabulate(self, cells: Array, local: Array, derivative: int) -> Array:
        """Return a derivative of the basis functions of :meth:`cell_nodes` at such points."""

    @abstractmethod
    def gauss(self, count: int) -> Rule:
        """Return a rule that is exact for the degree ``2 count - 1``, cell by cell."""

    @abstractmethod
    def at_nodes(self, nodes: Array) -> Rule:
        """Return some nodes, ascending and spread out, with rough weights for an integral."""

    @abstractmethod
    def end_nodes(self, end: int) -> Array:
        """Return the nodes on an end, in ascending order."""

    @abstractmethod
    def end_rule(self, end: int, count: int) -> tuple[Rule, Array]:
        """Return :meth:`gauss` on an end, and the outward normals, shape (gradient, points)."""

    @abstractmethod
    def distance(self, ends: list[int]) -> Array:
        """Return nodal values that vanish on some ends, and near them are about the distance."""

    @abstractmethod
    def extension(self, ends: list[int]) -> tuple[Array, Array]:
        """Return the nodes on some ends, and in columns a tame function that is 1 at each alone."""

    @abstractmethod
    def linear_fit(self, values: Array, count: int) -> tuple[Factor, Array]:
        """Return the factor of degree 1, and in it functions near columns of Gauss point values."""

    @cached_property
    def mass(self) -> Sparse:
        """The mass matrix."""
        return self.pattern.matrix(self.gauss(self.degree + 1).mass())

    @cached_property
    def stiffness(self) -> Sparse:
        """The matrix of the Laplacian."""
        return self.pattern.matrix(self.gauss(self.degree + 1).stiffness())


AnyFactor = TypeVar("AnyFactor", bound=Factor, covariant=True)


@dataclass(frozen=True, eq=False)
class Rule(Generic[AnyFactor]):
    """Weighted points of a factor, each given by its cell and its place in the reference cell."""

    factor: AnyFactor
    cells: Array
    local: Array
    weights: Array
    _tables: dict[int, Array] = field(default_factory=dict, repr=False)
    _matrices: dict[object, Sparse] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Index) -> Rule[AnyFactor]:
        return Rule(self.factor, self.cells[which], self.local[which], self.weights[which])

    def thinned(self, most: int) -> Rule[AnyFactor]:
        """Return every n-th point, with the weights of those that are left out."""
        first = np.arange(0, len(self), -(-len(self) // most))
        weights = np.add.reduceat(self.weights, first)
        return Rule(self.factor, self.cells[first], self.local[first], weights)

    @cached_property
    def offsets(self) -> Array:
        """The positions of the points."""
        return self.factor.positions(self.cells, self.local)

    @cached_property
    def nodes(self) -> Array:
        """The nodes of each point's cell, shape (points, nodes per cell)."""
        return self.factor.cell_nodes(self.cells)

    def table(self, derivative: int = 0) -> Array:
        """Return a derivative of the basis functions of :attr:`nodes` at the points."""
        if derivative not in self._tables:
            self._tables[derivative] = self.factor.tabulate(self.cells, self.local, derivative)
        return self._tables[derivative]

    def values(self, derivative: int = 0) -> Sparse:
        """Return the matrix from nodal values to a derivative at the points."""
        if (key := ("values", derivative)) not in self._matrices:
            parts = _compressed(self.table(derivative), self.nodes)
            self._matrices[key] = scipy.sparse.csr_array(parts, (len(self), self.factor.size))
        return self._matrices[key]

    @cached_property
    def entries(self) -> Array:
        """The entries of the pattern in each point's cell, shape (points, pairs of nodes)."""
        entries = self.factor.pattern.index(self.nodes[:, :, None], self.nodes[:, None])
        return entries.reshape(len(self), self.nodes.shape[1] ** 2)

    def products(self, derivatives: Derivatives) -> Array:
        """Return the weights times the basis functions of :attr:`nodes`, or of :attr:`entries`."""
        weighted = self.weights[:, None] * self.table(derivatives[0])
        if len(derivatives) == 1:
            return weighted
        pairs = weighted[:, :, None] * self.table(derivatives[1])[:, None]
        return pairs.reshape(self.entries.shape)

    def integrals(self, derivatives: Derivatives) -> Sparse:
        """Return :meth:`tests` for one derivative, and :meth:`pairs` for two."""
        if derivatives not in self._matrices:
            products, targets = self.products(derivatives), self._targets(derivatives)
            self._matrices[derivatives] = by_point(products, *targets)
        return self._matrices[derivatives]

    def integrate(self, derivatives: Derivatives, columns: Array) -> Array:
        """Return :meth:`integrals` times some columns."""
        count, width = columns.shape[1], self.nodes.shape[1] ** len(derivatives)
        if derivatives in self._matrices or not 0 < columns.size * width <= _WORTH_A_MATRIX:
            return self.integrals(derivatives) @ columns
        rows, height = self._targets(derivatives)
        terms = columns.T[:, :, None] * self.products(derivatives)
        places = np.arange(count)[:, None, None] + count * rows
        return np.bincount(places.ravel(), terms.ravel(), height * count).reshape(height, count)

    def _targets(self, derivatives: Derivatives) -> tuple[Array, int]:
        """Return where :meth:`products` are added up, and the number of such places."""
        if len(derivatives) == 1:
            return self.nodes, self.factor.size
        return self.entries, len(self.factor.pattern)

    def tests(self, derivative: int = 0) -> Sparse:
        """Return the matrix from a density at the points to its integrals with the basis."""
        return self.integrals((derivative,))

    def pairs(self, test: int, trial: int) -> Sparse:
        """Return the matrix from a coefficient at the points to the entries of the pattern."""
        return self.integrals((test, trial))

    def mass(self, weight: Array | float = 1.0) -> Array:
        """Return the entries of the form ``weight u v``, for a weight at the points."""
        return self.pairs(0, 0) @ np.full(len(self), weight)

    def stiffness(self, weight: Array | float = 1.0) -> Array:
        """Return the entries of the form ``weight grad u . grad v``."""
        weight = np.full(len(self), weight)
        return np.sum([self.pairs(d, d) @ weight for d in self.factor.gradient], axis=0)


def by_point(data: Array, rows: Array, height: int) -> Sparse:
    """Return the sparse matrix with one column for each point."""
    return scipy.sparse.csc_array(_compressed(data, rows), (height, len(rows)))


def _compressed(data: Array, indices: Array) -> tuple[Array, Array, Array]:
    return data.ravel(), indices.ravel(), np.arange(0, indices.size + 1, indices.shape[1])
