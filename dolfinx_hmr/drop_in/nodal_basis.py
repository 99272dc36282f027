"""From the degrees of freedom of a user's space to the values at the nodes of the lattice.

From degree 3 on, the two need not be the same. The lattice has the Gauss-Lobatto points each way,
but DOLFINx's triangles have other points inside, and its equispaced elements on the edges too. An
array of values at such staggered points has several times the rank of the function. So the system
is solved in another basis of the same space: that of the values at the lattice's nodes.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse

from ..algebra.two_way import Factored
from ..spaces.axis import reference_nodes
from ..support import parallel
from ..support.types import Array, Sparse
from .numbering import Numbering

_SLAB = 1 << 19  # entries of a matrix that are changed at a time
_SAME = 1e-12  # the distance in the reference cell within which two points are one


class NodalBasis:
    """The basis in which a system is solved. Its arrays are in the order of a rank's own dofs.

    A Dirichlet condition must fix single unknowns. So an edge or a cell *keeps* its degrees of
    freedom if some of them are given, while others on it or on its boundary are free.

    Attributes:
        given: Which degrees of freedom have Dirichlet values, ghosts included.
        is_plain: Whether the space has the lattice's nodes, so that nothing changes.
    """

    def __init__(self, numbering: Numbering, given: Array) -> None:
        self.numbering, self.given = numbering, given
        self._element = numbering.space.element.basix_element
        self._cells = numbering.space.dofmap.list
        self._values, self._moved = _at_lattice(self._element)
        self.is_plain = not self._moved.any()

    @cached_property
    def _keeps(self) -> Array:
        """Whether each node of each cell keeps its degree of freedom, shape (cells, nodes)."""
        keeps = np.zeros(self._cells.shape, dtype=bool)
        near = np.flatnonzero(self.given[self._cells].any(axis=1))
        fixed = self.given[self._cells[near]]
        for own, closure in _entities(self._element):
            partly = fixed[:, own].any(axis=1) & ~fixed[:, closure].all(axis=1)
            keeps[np.ix_(near[partly], own)] = self._moved[own]
        return keeps

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The matrices from a cell's dofs to its unknowns, and which of them each cell has."""
        corners, size = self.numbering.right_angles, self._element.dim
        codes = self._keeps @ (4 << np.arange(size)) + corners
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
        tables = self._values[corners[examples]]
        return np.where(self._keeps[examples, :, None], np.eye(size), tables), kinds

    @cached_property
    def _forward(self) -> scipy.sparse.csr_array:
        return self._change(*self._tables)

    @cached_property
    def _backward(self) -> scipy.sparse.csr_array:
        tables, kinds = self._tables
        return self._change(np.linalg.inv(tables) * _reach(self._element), kinds)

    def _change(self, tables: Array, kinds: Array) -> scipy.sparse.csr_array:
        """Return the matrix that acts on each cell as the table of its kind."""
        count, size = len(self.given), self._element.dim
        homes = np.empty(count, dtype=np.int32)
        homes[self._cells.ravel()] = np.arange(self._cells.size)  # any cell that has it will do
        cells, local = np.divmod(homes, size)
        rows = scipy.sparse.csr_array(tables.reshape(-1, size))[kinds[cells] * size + local]
        columns = self._cells[np.repeat(cells, np.diff(rows.indptr)), rows.indices]
        return scipy.sparse.csr_array((rows.data, columns, rows.indptr), (count, count))

    def unknowns(self, dofs: Array) -> Array:
        """Return the unknowns of the function with these degrees of freedom."""
        return dofs if self.is_plain else _interpolated(self._forward, dofs)

    def dofs(self, unknowns: Array) -> Array:
        """Return the degrees of freedom of the function with these unknowns."""
        return unknowns if self.is_plain else _interpolated(self._backward, unknowns)

    def load(self, vector: Array) -> Array:
        """Return a linear form in this basis."""
        return vector if self.is_plain else self._backward.T @ vector

    def matrix(self, matrix: Sparse) -> Iterator[tuple[slice, Sparse]]:
        """Yield a bilinear form in this basis, in as many slabs of rows on each rank.

        No entry leaves the cells that it came from.
        """
        count = parallel.reduce(self.numbering.lattice.comm, matrix.nnz // _SLAB + 1, MPI.MAX)
        starts = np.linspace(0, len(self.given), int(count) + 1).astype(int)
        tests = self._backward.T.tocsr()
        for rows in itertools.starmap(slice, itertools.pairwise(starts)):
            yield rows, tests[rows] @ matrix @ self._backward

    def on_lattice(self, nodal: Factored) -> Factored:
        """Return the values at all nodes of the function with these unknowns, on all ranks."""
        numbering, comm = self.numbering, self.numbering.lattice.comm
        if self.is_plain or not parallel.reduce(comm, self._keeps.any()):
            return nodal
        unknowns, kept = numbering.values(nodal), np.unique(self._cells[self._keeps])
        kept = kept[kept < len(numbering.owned)]
        values = _interpolated(self._to_lattice, self.dofs(unknowns))
        parts = parallel.gather(comm, (numbering.nodes[kept], (values - unknowns)[kept]))
        nodes, gaps = map(np.concatenate, zip(*parts, strict=True))
        return nodal + Factored.sparse(*np.divmod(nodes, nodal.shape[1]), gaps, nodal.shape)

    @cached_property
    def _to_lattice(self) -> scipy.sparse.csr_array:
        return self._change(self._values, self.numbering.right_angles)


def _interpolated(matrix: scipy.sparse.csr_array, values: Array) -> Array:
    """Apply a matrix whose rows sum to one. It acts on differences, so a constant stays exact."""
    steps = values[matrix.indices] - np.repeat(values, np.diff(matrix.indptr))
    return values + np.add.reduceat(matrix.data * steps, matrix.indptr[:-1])


def _entities(element: basix.finite_element.FiniteElement) -> list[tuple[list[int], list[int]]]:
    """Return for each vertex, each edge and the cell its own dofs, and those of its closure."""
    lists = (itertools.chain(*dofs) for dofs in (element.entity_dofs, element.entity_closure_dofs))
    return list(zip(*lists, strict=True))


def _reach(element: basix.finite_element.FiniteElement) -> Array:
    """Tell for each node which degrees of freedom decide the values on its vertex, edge or cell."""
    reach = np.zeros((element.dim, element.dim), dtype=bool)
    for own, closure in _entities(element):
        reach[np.ix_(own, closure)] = True
    return reach


def _at_lattice(element: basix.finite_element.FiniteElement) -> tuple[Array, Array]:
    """Return the basis functions at the lattice's nodes, and which of these are not the element's.

    The first has the shape (corners, nodes, functions). On a triangle the nodes depend on the
    corner that has the right angle; a quadrilateral needs only one.
    """
    places = reference_nodes(element.degree)
    s, t = np.rint(element.points.T * element.degree).astype(int)
    x, y, rest = places[s], places[t], places[abs(element.degree - s - t)]
    choices = [(x, y), (1 - y - rest, y), (x, 1 - x - rest)]
    points = np.array(choices[: 3 if element.cell_type == basix.CellType.triangle else 1])
    moved = (np.abs(points - element.points.T) > _SAME).any(axis=(0, 1))
    values = np.array([element.tabulate(0, at.T.copy())[0, ..., 0] for at in points])
    return np.where(moved[:, None], values * _reach(element), np.eye(element.dim)), moved
