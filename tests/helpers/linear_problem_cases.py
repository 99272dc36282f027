"""Forms as DOLFINx users write them, and DOLFINx's own solution of them."""

import inspect
import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hmr as hmr
from dolfinx_hmr.support import compat

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def rectangle(
    kind="right", degree=1, cells=(24, 16), comm=MPI.COMM_WORLD, graded=False, variant="unset"
):
    """Return a Lagrange space on (0, 2) x (0, 1); ``kind`` is "quadrilateral" or a diagonal."""
    if kind == "quadrilateral":
        shape = {"cell_type": mesh.CellType.quadrilateral}
    else:
        shape = {"diagonal": getattr(mesh.DiagonalType, kind)}
    domain = mesh.create_rectangle(
        comm, [[0.0, 0.0], [2.0, 1.0]], cells, ghost_mode=mesh.GhostMode.shared_facet, **shape
    )
    if graded:
        x = domain.geometry.x
        x[:, 0], x[:, 1] = x[:, 0] * (1 + x[:, 0]) / 3, x[:, 1] ** 1.5
    return lagrange(domain, degree, variant)


def lagrange(domain, degree, variant="unset"):
    variant = getattr(basix.LagrangeVariant, variant)
    return fem.functionspace(domain, basix.ufl.element("P", domain.basix_cell(), degree, variant))


def shuffled(kind, cells, comm=MPI.COMM_WORLD):
    """Return a graded rectangle with its vertices, and each cell's corners, in a random order."""
    plain, random = rectangle(kind, 1, cells, MPI.COMM_SELF, True).mesh, np.random.default_rng(0)
    order = random.permutation(len(plain.geometry.x))
    points, corners = plain.geometry.x[order, :2], np.argsort(order)[compat.geometry_dofmap(plain)]
    turns = np.array(list(itertools.permutations(range(corners.shape[1]))))
    if kind == "quadrilateral":
        turns = turns[turns[:, 0] + turns[:, 3] == 3]  # opposite corners stay opposite
    corners = np.take_along_axis(corners, random.choice(turns, len(corners)), axis=1)
    domain = ufl.Mesh(basix.ufl.element("P", plain.basix_cell(), 1, shape=(2,)))
    mine = slice(0 if comm.rank else None)
    return compat.create_mesh(comm, corners[mine], points[mine], domain)


def cells_at(domain, points):
    """Return those of some points, in rows, that this rank has, and their cells."""
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    found = geometry.compute_colliding_cells(domain, near, points)
    mine = np.diff(found.offsets) > 0
    return points[mine], found.array[found.offsets[:-1][mine]]


def function(V, formula):
    # Function.interpolate leaves a reference cycle, which would keep the mesh's communicators.
    u = fem.Function(V)
    u.x.array[:] = formula(V.tabulate_dof_coordinates().T)
    u.x.scatter_forward()
    return u


def dirichlet(V, where, formula):
    return fem.dirichletbc(function(V, formula), fem.locate_dofs_geometrical(V, where))


def left(x):
    return np.isclose(x[0], 0)


def ends(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 2)


def outline(x):
    return ends(x) | np.isclose(x[1], 0) | np.isclose(x[1], 1)


def half_of_top(x):
    return np.isclose(x[1], 1) & (x[0] < 1)


def disc(x):
    return np.hypot(x[0] - 1, x[1] - 0.5) < 0.25


def wavy(x):
    return 1 + x[0] * np.sin(3 * x[1])


class General:
    """One pair of forms that serves many problems, so that it is compiled once per element."""

    def __init__(self, V):
        self.V, domain = V, V.mesh
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.k = function(fem.functionspace(domain, ("DG", 0)), lambda x: 1 + 0 * x[0])
        self.b = fem.Constant(domain, (0.0, 0.0))
        self.c, self.robin, self.flux, self.tau = (fem.Constant(domain, 0.0) for _ in range(4))
        self.f = function(V, lambda x: 10 * np.exp(-((x[0] - x[1] - 0.4) ** 2) / 0.05))
        along_u, along_v = ufl.dot(self.b, ufl.grad(u)), ufl.dot(self.b, ufl.grad(v))
        self.a = (
            self.k * ufl.inner(ufl.grad(u), ufl.grad(v))
            + along_u * (v + self.tau * along_v)
            + self.c * u * v
        ) * ufl.dx + self.robin * u * v * ufl.ds
        self.L = self.f * (v + self.tau * along_v) * ufl.dx + self.flux * v * ufl.ds


def demo_poisson(comm):
    """No head at the ends, a flux at the bottom and the top, and a narrow source."""
    V = rectangle(cells=(32, 16), comm=comm)
    facets = mesh.locate_entities_boundary(V.mesh, 1, ends)
    bc = fem.dirichletbc(np.float64(0), fem.locate_dofs_topological(V, 1, facets), V)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    L = f * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, L, [bc]


def tags(domain, dim, places):
    """Return mesh tags 1, 2, ... for the entities in these places."""
    found = [mesh.locate_entities(domain, dim, place) for place in places]
    entities = np.concatenate(found)
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), [len(f) for f in found])
    order = np.argsort(entities)
    domain.topology.create_connectivity(dim, 2)
    return mesh.meshtags(domain, dim, entities[order], values[order])


def tutorial_materials(comm):
    """Two tagged materials, one anisotropic, with a Robin, a flux and a Dirichlet side."""
    V = rectangle("quadrilateral", 2, (16, 12), comm)
    domain = V.mesh
    materials = tags(domain, 2, [lambda x: x[1] < 0.51, lambda x: x[1] > 0.49])
    sides = tags(domain, 1, [lambda x: np.isclose(x[1], 1), lambda x: np.isclose(x[0], 2)])
    dx = ufl.Measure("dx", domain, subdomain_data=materials)
    ds = ufl.Measure("ds", domain, subdomain_data=sides)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, r = fem.Constant(domain, ((0.1, 0.03), (0.03, 0.2))), fem.Constant(domain, 50.0)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(1) + ufl.dot(k * ufl.grad(u), ufl.grad(v)) * dx(2)
    L = x[0] * v * dx(2) + r * (1 + x[0]) * v * ds(1) - x[1] * v * ds(2)
    return a + r * u * v * ds(1), L, [dirichlet(V, left, lambda x: x[1] ** 2)]


def interior_penalty(comm):
    """Advection that a penalty on the jumps of the gradient keeps stable."""
    V = rectangle("left", 1, (24, 24), comm, graded=True)
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(V.mesh)
    jumps = ufl.avg(h) ** 2 * ufl.dot(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v)))
    a = (0.02 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx + 0.05 * jumps * ufl.dS
    bc = dirichlet(V, left, lambda x: np.tanh(8 * x[1] - 4))
    return a, General(V).L, [bc]


def full_solve(a, L, bcs):
    prefixed = "petsc_options_prefix" in inspect.signature(LinearProblem).parameters
    prefix = {"petsc_options_prefix": "test_"} if prefixed else {}
    return LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT, **prefix).solve()


def form_norm(a, u, minus=None):
    """Return the root of a(e, e) for ``e = u - minus``, by DOLFINx's own matrix."""
    V = u.function_space
    e = u.x.array - (0 if minus is None else minus.x.array)
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy(ghosted=True)  # the sum of the ranks' own
    return np.sqrt(abs(V.mesh.comm.allreduce(e @ (matrix[:, : len(e)] @ e))))


def check(a, L, bcs, tol=1e-3, **options):
    """Hold the reduced solution to DOLFINx's, and return the problem and its true error."""
    problem = hmr.LinearProblem(a, L, bcs=bcs, tol=tol, **options)
    u, solution = problem.solve(), problem.solution
    error = form_norm(a, u, full_solve(a, L, bcs))
    assert error <= solution.error_bound, (error, solution)
    assert tol is None or solution.error_bound <= tol * solution.norm("energy")
    prescribed = u.x.array.copy()
    for bc in bcs:
        bc.set(prescribed)
    assert np.array_equal(prescribed, u.x.array)
    return problem, error
