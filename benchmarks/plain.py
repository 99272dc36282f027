"""The peers: what a user would write with DOLFINx alone, from nothing to the solution."""

import math
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc

from . import solvers
from .tables import Peer

SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}  # the axis, and its end


class Plain:
    """A case of problems.py on a rectangle, with the elements and the quadrature that we use.

    Args:
        flow: The solved script whose flux is the advection. Its mesh and space serve again.
    """

    def __init__(self, case, cells, flow=None):
        self.case, self.cells, self.flow, self.ksp = case, cells, flow, None
        if flow is None:
            corners, kind = [[0.0, 0.0], case.size], mesh.CellType.quadrilateral
            self.mesh = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, kind)
            self.V = fem.functionspace(self.mesh, ("Lagrange", case.degree))
        else:
            self.mesh, self.V = flow.mesh, flow.V
        self.u, self.bcs = fem.Function(self.V), self._conditions()
        self.dx = ufl.dx(self.mesh, degree=2 * case.degree + 1)
        self.k, b = case.coefficients(self)
        self.symmetric = b is None
        self.a, self.L = self._forms(self.k, b)

    def _conditions(self):
        def fixed(p):
            places = (SIDES[side] for side in self.case.fixed)
            return np.any([np.isclose(p[i], end * self.case.size[i]) for i, end in places], axis=0)

        if not self.case.fixed:
            return []
        g = fem.Function(self.V)
        if self.case.head is not None:
            g.interpolate(self.case.head)
        # This is faster than by the facets, which the mesh then need not build.
        return [fem.dirichletbc(g, fem.locate_dofs_geometrical(self.V, fixed))]

    def _forms(self, k, b):
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        x = ufl.SpatialCoordinate(self.mesh)
        density, test = ufl.dot(k * ufl.grad(u), ufl.grad(v)), v
        if self.case.stabilization:
            upwind = self._tau(k, b) * ufl.dot(b, ufl.grad(v))
            if self.case.degree > 1 or ufl.shape(k):
                density -= ufl.div(k * ufl.grad(u)) * upwind
            elif isinstance(k, ufl.core.operator.Operator):  # a bilinear u has no Laplacian
                density -= ufl.dot(ufl.grad(k), ufl.grad(u)) * upwind
            test += upwind
        if b is not None:
            density += ufl.dot(b, ufl.grad(u)) * test
        source = self.case.source(x)
        if isinstance(source, float):  # UFL would simplify a zero away
            source = fem.Constant(self.mesh, source)
        a, L = density * self.dx, source * test * self.dx
        if self.case.top is not None:
            alpha, g = self.case.top(x)
            top = mesh.locate_entities_boundary(
                self.mesh, 1, lambda p: np.isclose(p[1], self.case.size[1])
            )
            tags = mesh.meshtags(self.mesh, 1, top, 1)
            ds = ufl.ds(1, domain=self.mesh, subdomain_data=tags, metadata=self.dx.metadata())
            a, L = a + alpha * u * v * ds if alpha else a, L + g * v * ds
        return a, L

    def _tau(self, k, b):
        """Return SUPG's h / (2 |b|) (coth Pe - 1 / Pe), with the extent h of a cell along b."""
        h = fem.Constant(self.mesh, np.divide(self.case.size, self.cells) / self.case.degree)
        rate = ufl.max_value(abs(b[0]) / h[0], abs(b[1]) / h[1])
        peclet = ufl.dot(b, b) ** 2 / (2 * rate * ufl.dot(b, k * b))
        series = peclet * (1 / 3 - peclet * peclet * (1 / 45 - peclet * peclet * 2 / 945))
        damping = ufl.conditional(peclet < 1e-2, series, 1 / ufl.tanh(peclet) - 1 / peclet)
        return ufl.conditional(rate > 0, damping / (2 * rate), 0)

    def solve(self, solver, iterations=None, L=None):
        """Assemble, solve and return self. Later calls keep the matrix and the solver."""
        if self.ksp is None:
            self.form = fem.form(self.a)
            self.matrix = assemble_matrix(self.form, bcs=self.bcs)
            self.matrix.assemble()
            self.matrix.setOption(PETSc.Mat.Option.SPD, self.symmetric)
            self.ksp = solvers.solver_for(self.matrix, solvers.OPTIONS[solver])
        self.b = assemble_vector(fem.form(self.L if L is None else L))
        apply_lifting(self.b, [self.form], bcs=[self.bcs])
        self.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        set_bc(self.b, self.bcs)
        solvers.solve(self.ksp, self.b, self.u.x.petsc_vec, iterations)
        self.u.x.scatter_forward()
        return self

    def converged(self):
        """Return the solution of the system, where `u` is only an iterate."""
        exact, name = fem.Function(self.V), solvers.surest(self.symmetric, self.b.size)
        ksp = solvers.solver_for(self.matrix, solvers.OPTIONS[name])
        solvers.solve(ksp, self.b, exact.x.petsc_vec)
        return exact

    def norm(self, u):
        energy = ufl.dot(self.k * ufl.grad(u), ufl.grad(u)) * self.dx
        return math.sqrt(fem.assemble_scalar(fem.form(energy)))

    def error_of(self, solution, exact):
        """Return the error of one of our solutions, on the scale of its relative bound."""
        ours = solution.to_function(self.V)
        return solvers.distance(self.matrix, ours.x.petsc_vec, exact.x.petsc_vec) / solution.norm()


def full(solver, watch, case, cells):
    """Time the script. An iterative solver stops at its first iterate within `tol`."""
    figures = {}

    def work(iterations=None):
        return case.script(cells).solve(solver, iterations)

    def check(script, exact):
        if watch.checked:
            figures["error"] = case.error(script, exact)

    def needed(script):
        check(script, exact := script.converged())
        allowed = case.tol * script.norm(exact)
        return solvers.iterations_for(script.ksp, script.b, exact.x.petsc_vec, allowed)

    case.raster(cells)  # reading or generating it is not timed
    if not solvers.is_direct(solver):
        return solvers.time_iterations(watch, work, needed) | figures
    script = watch.repeat(work)
    check(script, script.u)
    return figures


PEERS = {name: Peer(name, partial(full, name)) for name in solvers.OPTIONS}
