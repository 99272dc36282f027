"""Find the lattice in a DOLFINx space, and the node of each degree of freedom."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ..algebra.two_way import Factored
from ..spaces.axis import Axis
from ..spaces.lattice import Lattice
from ..support import compat, parallel
from ..support.types import Array

_SLACK = 1e-6
"""How far a vertex may lie off its mesh line, relative to the narrowest cell."""


class Numbering:
    """A Lagrange space on a rectangle whose cells are the boxes of a lattice, or their halves.

    Attributes:
        nodes: For each degree of freedom of this rank, ghosts included, its node
            ``i * lattice.y.size + j``. From degree 3 on, it may only lie near that node.
        rising: On triangles, whether the diagonal of each box runs from lower left to upper
            right, shape (cells in x, cells in y). None on quadrilaterals.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, mesh = space, space.mesh
        comm, element = mesh.comm, space.ufl_element()
        self._points = mesh.geometry.x.copy()
        cells = _vertices_of_cells(mesh)
        lines, corners = zip(
            *(_mesh_lines(self._points[:, axis], cells, comm) for axis in (0, 1)), strict=True
        )
        x, y = (Axis(float(at[0]), at - at[0], element.degree) for at in lines)
        self.lattice = Lattice(x, y, None, element.degree + 1, comm)
        self.lattice.cache["owner"] = mesh  # its communicator is freed with it
        owned = mesh.topology.index_map(2).size_local
        self.rising = _tile(self.lattice, corners[0][:, :owned], corners[1][:, :owned])

        # Each cell is an affine image of the reference cell in the indices of the nodes, too.
        # DOLFINx has put the permutations of the edges' nodes into the dofmap.
        steps = np.rint(element.basix_element.points * element.degree).astype(np.int64)
        first, second, third = corners[0][:3].astype(np.int64) * y.size + corners[1][:3]
        index_map = space.dofmap.index_map
        self.nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
        for dofs, (s, t) in zip(space.dofmap.list.T, steps, strict=True):
            self.nodes[dofs] = (element.degree - s - t) * first + s * second + t * third
        if index_map.size_global != x.size * y.size:
            raise _not_a_lattice("neighbouring cells do not share their nodes")

    @property
    def owned(self) -> Array:
        """The nodes of the degrees of freedom that this rank owns."""
        return self.nodes[: self.space.dofmap.index_map.size_local]

    @cached_property
    def right_angles(self) -> Array:
        """For each cell of this rank, ghosts included, its first vertex that has a right angle."""
        vertices = np.ravel(self.space.element.basix_element.entity_dofs[0])
        i, j = np.divmod(self.nodes[self.space.dofmap.list[:, vertices]], self.lattice.y.size)
        aligned = [(k[:, :, None] == k[:, None]).sum(axis=2) == 2 for k in (i, j)]
        return (aligned[0] & aligned[1]).argmax(axis=1)

    def is_current(self) -> bool:
        """Tell whether the mesh is still where it was."""
        moved = not np.array_equal(self._points, self.space.mesh.geometry.x)
        return not parallel.reduce(self.lattice.comm, moved)

    def from_owners(self, values: Array) -> Array:
        """Return values at the degrees of freedom, with each ghost's as its owner has it."""
        if self.lattice.comm.size == 1:
            return values
        parallel.checkpoint(self.lattice.comm)
        shared = la.vector(self.space.dofmap.index_map)
        shared.array[:] = values
        shared.scatter_forward()
        return shared.array.astype(values.dtype)

    def values(self, nodal: Factored) -> Array:
        """Return nodal values in the order of the degrees of freedom."""
        width = self.lattice.y.size
        first, last = self.nodes.min(initial=width * len(nodal.left)), self.nodes.max(initial=0)
        rows = nodal.rows(slice(first // width, last // width + 1))
        return rows.ravel()[self.nodes - first // width * width]


def _not_a_lattice(reason: str) -> ValueError:
    return ValueError(
        "LinearProblem needs a 2D mesh of a rectangle whose nodes form a lattice along the x and "
        "y axes, as create_rectangle gives with quadrilaterals or with triangles (any diagonal "
        f"but 'crossed'), but in the mesh of a {reason}"
    )


def _vertices_of_cells(mesh: Mesh) -> Array:
    """Return the geometry nodes at the corners of each cell, shape (3 or 4, cells)."""
    kind = mesh.topology.cell_type.name
    if kind not in ("triangle", "quadrilateral") or mesh.geometry.dim != 2:
        raise _not_a_lattice(f"the cells are of type {kind}, in {mesh.geometry.dim}D")
    if mesh.ufl_domain().ufl_coordinate_element().degree != 1:
        raise _not_a_lattice("the geometry is of higher order")
    if not np.isfinite(mesh.geometry.x).all():
        raise _not_a_lattice("some coordinates are NaN or infinite")
    return np.ascontiguousarray(compat.geometry_dofmap(mesh).T)


def _mesh_lines(coordinates: Array, cells: Array, comm: MPI.Comm) -> tuple[Array, Array]:
    """Return the distinct values of one coordinate, and their indices at the corners of cells."""
    narrowest = np.ptp(coordinates.take(cells), axis=0).min(initial=np.inf)
    narrowest, largest = parallel.reduce(
        comm, [narrowest, -np.abs(coordinates).max(initial=0)], MPI.MIN
    )
    slack = _SLACK * narrowest + 8 * np.spacing(-largest)

    def distinct(values: Array) -> Array:
        values = np.unique(values)
        return values[np.diff(values, prepend=-np.inf) > slack]

    lines = distinct(parallel.stack(comm, distinct(coordinates)))
    if len(lines) < 2:
        raise _not_a_lattice("the cells have no area")
    return lines, (np.searchsorted(lines, coordinates, "right") - 1).astype(np.int32).take(cells)


def _tile(lattice: Lattice, i: Array, j: Array) -> Array | None:
    """Check that the cells with these corners fill each box once, and return the diagonals."""
    comm, shape, triangles = lattice.comm, (lattice.x.cells, lattice.y.cells), len(i) == 3
    left, bottom = i.min(axis=0), j.min(axis=0)
    s, t = i - left, j - bottom
    if parallel.reduce(comm, (s.max(axis=0) != 1).any() or (t.max(axis=0) != 1).any()):
        raise _not_a_lattice("some cells do not reach from one mesh line to the next")
    cells = int(parallel.reduce(comm, len(left)))
    if cells != shape[0] * shape[1] * (2 if triangles else 1):
        raise _not_a_lattice(f"{cells} cells do not fill the {shape[0]} x {shape[1]} boxes")
    # Each cell adds a mark to its box, with one bit for each of the four corners that it has.
    corners = 2 * s + t
    marks = np.bitwise_or.reduce(1 << corners, axis=0)
    if not triangles:
        marks *= corners[0] + corners[3] == 3  # not twisted
    boxes = np.bincount(left.astype(np.int64) * shape[1] + bottom, marks, shape[0] * shape[1])
    boxes = parallel.reduce(comm, boxes).reshape(shape)
    rising, falling = 0b1011 + 0b1101, 0b0111 + 0b1110
    if not np.isin(boxes, [rising, falling] if triangles else [0b1111]).all():
        raise _not_a_lattice("some cells overlap or are degenerate")
    return boxes == rising if triangles else None
