"""The 2D DOLFINx mesh and space of a lattice, and the way between their numberings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from ..algebra import petsc
from ..algebra.two_way import Factored, TwoWay, slabs
from ..support import compat, parallel
from ..support.memory import require_memory
from ..support.types import Array, Sparse
from .axis import Axis, gauss_points, reference_nodes
from .factor import Rule
from .grid import GaussGrid, Grid, SideGrid
from .lattice import SIDES, Lattice

_FACETS = {"bottom": 0, "left": 1, "right": 2, "top": 3}  # Basix's numbering on a quadrilateral


def _positions(points: Array, nodes: Array) -> Array:
    """Return the indices among 1D ``nodes`` of points on the reference cell, shape (2, points)."""
    return np.abs(points.T[:, :, None] - nodes).argmin(axis=2)


def divided(axis: Axis, count: int) -> Rule[Axis]:
    """Return the points that cut each cell into ``count`` equal parts."""
    steps = np.arange(axis.cells * count + 1)
    cells = np.minimum(steps // count, axis.cells - 1)
    return Rule(axis, cells, (steps - cells * count) / count, np.ones(len(steps)))


class LatticeMesh:
    """The distributed quadrilateral mesh of a lattice, curved as its fibre map says.

    DOLFINx has no element with a degree per direction. :attr:`function_space` has the larger of
    the two, and :meth:`embedding` selects the lattice's functions from it.

    Attributes:
        cells: The position (i, j) of each cell of this rank, ghosts included, shape (2, cells).
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.degree = max(lattice.x.degree, lattice.y.degree)
        comm, count = lattice.comm, lattice.x.cells * lattice.y.cells
        require_memory(
            (500.0 + 100 * self.degree**2) * count / comm.size,
            f"a DOLFINx mesh of {lattice.x.cells} x {lattice.y.cells} cells",
        )
        order = self._order = 1 if lattice.map is None else lattice.x.degree
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", "quadrilateral", order, variant, shape=(2,))
        a, b = _positions(element.basix_element.points, np.linspace(0, 1, order + 1))
        width = lattice.y.cells * order + 1
        i, j = np.divmod(np.r_[parallel.share(count, comm)], lattice.y.cells)
        cells = (i[:, None] * order + a) * width + j[:, None] * order + b
        nodes = np.r_[parallel.share((lattice.x.cells * order + 1) * width, comm)]
        points = self._offsets(nodes) + np.array([lattice.x.origin, lattice.y.origin])
        parallel.checkpoint(comm)
        self.mesh = compat.create_mesh(comm, cells.astype(np.int64), points, ufl.Mesh(element))
        self.cells = np.array(np.divmod(self.mesh.topology.original_cell_index, lattice.y.cells))

    def _offsets(self, nodes: Array) -> Array:
        """Return the positions of geometry nodes relative to the origin, shape (nodes, 2)."""
        lattice, order = self.lattice, self._order
        x, y = (divided(axis, order) for axis in lattice.axes)
        i, j = np.divmod(nodes, len(y))
        if lattice.map is None:
            return np.column_stack([x.offsets[i], y.offsets[j]])
        height = lattice.map.height(x, y)
        return np.column_stack([x.offsets[i], height.at(i, j)])

    @contextmanager
    def at_origin(self) -> Iterator[None]:
        """Move the mesh to the origin for a while, so that map coordinates cost no digits."""
        geometry = self.mesh.geometry
        physical = geometry.x.copy()
        geometry.x[:, :2] = self._offsets(np.asarray(geometry.input_global_indices, dtype=int))
        try:
            yield
        finally:
            geometry.x[:] = physical

    @cached_property
    def function_space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", self.degree))

    @cached_property
    def _dof_nodes(self) -> Array:
        """The position of each degree of freedom on the lattice of :attr:`function_space`."""
        space = self.function_space
        local = _positions(space.element.basix_element.points, reference_nodes(self.degree))
        index_map = space.dofmap.index_map
        nodes = np.zeros((2, index_map.size_local + index_map.num_ghosts), dtype=int)
        nodes[:, space.dofmap.list] = self.cells[:, :, None] * self.degree + local[:, None]
        return nodes

    def _raise_degree(self, axis: Axis) -> Sparse:
        """Return the matrix from nodal values on an axis to those of degree :attr:`degree`."""
        if axis.degree == self.degree:
            return scipy.sparse.identity(axis.size, format="csr")
        matrix = axis.at(Axis(0, axis.vertices, self.degree).nodes).values().copy()
        matrix.data[np.abs(matrix.data) < 1e-14] = 0
        matrix.eliminate_zeros()
        return matrix

    def function(self, nodal: TwoWay) -> fem.Function:
        """Return the DOLFINx function with these nodal values."""
        parallel.checkpoint(self.lattice.comm)
        (i, j), (x, y) = self._dof_nodes, map(self._raise_degree, self.lattice.axes)
        u = fem.Function(self.function_space)
        if isinstance(nodal, Factored):
            raised = Factored(x @ nodal.left, y @ nodal.right)
            for part in slabs(slice(0, len(i)), nodal.rank):
                u.x.array[part] = raised.at(i[part], j[part])
        else:
            u.x.array[:] = (y @ (x @ nodal.rows()).T)[j, i]
        return u

    def embedding(self, along: Sparse, across: Array | Sparse) -> PETSc.Mat:
        """Return the PETSc matrix whose columns are products of axial and transverse functions.

        ``along`` and ``across`` hold nodal values in their columns. The products are numbered
        with the transverse index fastest, and the ranks share the axial one evenly.
        """
        lattice = self.lattice
        i, j = self._dof_nodes[:, : self.function_space.dofmap.index_map.size_local]
        x = scipy.sparse.csr_matrix(self._raise_degree(lattice.x) @ along)
        y = scipy.sparse.csr_matrix(self._raise_degree(lattice.y) @ across)
        used, i = np.unique(i, return_inverse=True)
        rows = scipy.sparse.kron(x[used], y, format="csr")[i * y.shape[0] + j]
        mine = parallel.share(x.shape[1], lattice.comm)
        return petsc.matrix(rows, (mine.stop - mine.start) * y.shape[1], lattice.comm)

    @cached_property
    def measures(self) -> tuple[ufl.Measure, dict[str, ufl.Measure]]:
        """``dx``, and ``ds`` for each side, with the lattice's quadrature."""
        topology = self.mesh.topology
        topology.create_connectivity(2, 1)
        topology.create_connectivity(1, 2)
        facets = topology.connectivity(2, 1).array.reshape(-1, 4)
        found = [facets[self._cells_on(side), _FACETS[side]] for side in SIDES]
        indices = np.concatenate(found)
        tags = np.repeat(np.arange(4, dtype=np.int32), [len(part) for part in found])
        order = np.argsort(indices)
        marked = dmesh.meshtags(self.mesh, 1, indices[order], tags[order])
        metadata = {"quadrature_degree": 2 * self.lattice.points - 1}
        ds = ufl.Measure("ds", self.mesh, subdomain_data=marked, metadata=metadata)
        dx = ufl.Measure("dx", self.mesh, metadata=metadata)
        return dx, {side: ds(tag) for tag, side in enumerate(SIDES)}

    def _cells_on(self, side: str) -> Array:
        axis, end = SIDES[side]
        return np.flatnonzero(self.cells[axis] == end % self.lattice.axes[axis].cells)

    def at_gauss_points(self, values: Callable[[Grid], Array]) -> fem.Function:
        """Return a coefficient for ``dx`` that has ``values(grid)`` at the quadrature points."""
        count = self.lattice.points
        element = basix.ufl.quadrature_element("quadrilateral", (), degree=2 * count - 1)
        a, b = _positions(element.custom_quadrature()[0], gauss_points(count)[0])
        parallel.checkpoint(self.lattice.comm)
        u = fem.Function(fem.functionspace(self.mesh, element))
        order = np.argsort(self.cells[0], kind="stable")
        i, j = self.cells[:, order]
        touched = slice(i[0], i[-1] + 1) if len(i) else slice(0, 0)
        for slab in GaussGrid(self.lattice).slabs(touched):
            first = slab.x.cells[0]
            part = slice(*np.searchsorted(i, [first, slab.x.cells[-1] + 1]))
            picked = values(slab)[(i[part, None] - first) * count + a, j[part, None] * count + b]
            u.x.array[u.function_space.dofmap.list[order[part]]] = picked
        parallel.checkpoint(self.lattice.comm)
        return u

    def at_side_points(self, side: str, values: Callable[[SideGrid], Array]) -> fem.Function:
        """Return a coefficient for a side's ``ds`` with ``values(grid)`` at its Gauss points.

        In each cell on the side it is the polynomial through those values.
        """
        count, along = self.lattice.points, 1 - SIDES[side][0]
        samples = np.reshape(values(SideGrid(self.lattice, side)), (-1, count))
        parallel.checkpoint(self.lattice.comm)
        u = fem.Function(fem.functionspace(self.mesh, ("DG", count - 1)))
        targets = u.function_space.element.basix_element.points[:, along]
        source, target = (
            np.polynomial.legendre.legvander(2 * t - 1, count - 1)
            for t in (gauss_points(count)[0], targets)
        )
        cells = self._cells_on(side)
        polynomials = np.linalg.solve(source, samples[self.cells[along, cells]].T)
        u.x.array[u.function_space.dofmap.list[cells]] = (target @ polynomials).T
        return u


def mesh_of(lattice: Lattice) -> LatticeMesh:
    """Return the lattice's mesh, which is built on first use, by all ranks together."""
    if "mesh" not in lattice.cache:
        # The mesh gets a twin, so that no reference cycle delays freeing its communicators.
        twin = Lattice(lattice.x, lattice.y, lattice.map, lattice.points, lattice.comm)
        lattice.cache["mesh"] = LatticeMesh(twin)
    return lattice.cache["mesh"]
