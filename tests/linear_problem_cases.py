"""Forms as DOLFINx users write them, and DOLFINx's own solution of them."""

import inspect

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hmr as hmr

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def rectangle(kind="right", degree=1, cells=(24, 16), comm=MPI.COMM_WORLD, graded=False):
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
    return fem.functionspace(domain, ("Lagrange", degree))


def function(V, formula):
    u = fem.Function(V)
    u.interpolate(formula)
    return u


def dirichlet(V, where, formula):
    return fem.dirichletbc(function(V, formula), fem.locate_dofs_geometrical(V, where))


def left(x):
    return np.isclose(x[0], 0)


def ends(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 2)


def outline(x):
    return ends(x) | np.isclose(x[1], 0) | np.isclose(x[1], 1)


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
