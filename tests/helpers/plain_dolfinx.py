"""Solves by DOLFINx alone, to test against."""

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
from dolfinx import fem, mesh


def rectangle(x, y, cells):
    corners = np.transpose([x, y]).astype(float)
    return mesh.create_rectangle(MPI.COMM_SELF, corners, cells, mesh.CellType.quadrilateral)


def tag_sides(domain):
    """Return tags 0 to 3 for left, right, bottom and top, before the mesh is moved."""
    low, high = domain.geometry.x.min(axis=0), domain.geometry.x.max(axis=0)
    found = [
        mesh.locate_entities_boundary(domain, 1, lambda p, a=axis, v=end[axis]: np.isclose(p[a], v))
        for axis in (0, 1)
        for end in (low, high)
    ]
    facets = np.concatenate(found)
    values = np.repeat(np.arange(4, dtype=np.int32), [len(part) for part in found])
    return mesh.meshtags(domain, 1, np.sort(facets), values[np.argsort(facets)])


def dirichlet(V, tags, sides, g):
    data = fem.Function(V)
    data.interpolate(g)
    facets = np.concatenate([tags.find(side) for side in sides])
    return fem.dirichletbc(data, fem.locate_dofs_topological(V, 1, np.sort(facets)))


def solve(a, L, bc):
    """Return the nodes, shape (3, n), and the solution there."""
    V = a.arguments()[0].ufl_function_space()
    a, L = fem.form(a), fem.form(L)
    matrix, vector = fem.assemble_matrix(a, bcs=[bc]), fem.assemble_vector(L)
    fem.apply_lifting(vector.array, [a], bcs=[[bc]])
    bc.set(vector.array)
    values = scipy.sparse.linalg.spsolve(matrix.to_scipy(), vector.array)
    return V.tabulate_dof_coordinates().T, values
