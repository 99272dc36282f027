"""The peers: what a user would write with DOLFINx alone, from nothing to the solution."""

from mpi4py import MPI

import numpy as np
import scipy.fft
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc


class Plain:
    """A Poisson problem on a rectangle, with Q1 elements and two Gauss points per direction.

    Args:
        case: See problems.py.
        solver: "gamg" is CG with algebraic multigrid, "mumps" a sparse Cholesky factorisation.
    """

    def __init__(self, case, cells, solver):
        corners, kind = [[0.0, 0.0], case.size], mesh.CellType.quadrilateral
        self.mesh = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, kind)
        self.mesh.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(self.mesh.topology)
        if case.ends_only:
            facets = mesh.locate_entities_boundary(
                self.mesh, 1, lambda p: np.isclose(p[0], 0) | np.isclose(p[0], case.size[0])
            )
        diffusion = case.prepare_mesh(self.mesh, cells)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        g = fem.Function(self.V)
        if case.head is not None:
            g.interpolate(case.head)
        self.bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(self.V, 1, facets))]
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.dx = ufl.dx(self.mesh, degree=3)
        self.a = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * self.dx
        self.L = case.source(ufl.SpatialCoordinate(self.mesh)) * v * self.dx
        self.solver, self.ksp = solver, None

    def solve(self, L=None):
        """Assemble, solve and return self. Later calls keep the matrix and its factorisation."""
        if self.ksp is None:
            self.form = fem.form(self.a)
            matrix = assemble_matrix(self.form, bcs=self.bcs)
            matrix.assemble()
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self.ksp = PETSc.KSP().create(self.mesh.comm)
            self.ksp.setOperators(matrix)
            self.ksp.setType("cg" if self.solver == "gamg" else "preonly")
            self.ksp.getPC().setType("gamg" if self.solver == "gamg" else "cholesky")
            if self.solver == "mumps":
                self.ksp.getPC().setFactorSolverType("mumps")
            self.ksp.setTolerances(rtol=1e-5)  # PETSc's default: ample beside tol = 1e-3
        self.b = assemble_vector(fem.form(self.L if L is None else L))
        apply_lifting(self.b, [self.form], bcs=[self.bcs])
        self.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        set_bc(self.b, self.bcs)
        self.u = fem.Function(self.V)
        self._solve()
        return self

    def _solve(self):
        self.ksp.solve(self.b, self.u.x.petsc_vec)
        if self.ksp.getConvergedReason() <= 0:
            raise RuntimeError(f"the peer's {self.solver} solver did not converge")
        self.u.x.scatter_forward()

    def error_of(self, other):
        """Return the relative energy error of a function, against a fully converged solve."""
        self.ksp.setTolerances(rtol=1e-10)
        self.ksp.setInitialGuessNonzero(self.solver == "gamg")  # CG goes on from where it stopped
        self._solve()
        other.x.array[:] -= self.u.x.array
        error, norm = (
            self.mesh.comm.allreduce(
                fem.assemble_scalar(fem.form(ufl.action(ufl.action(self.a, w), w)))
            )
            for w in (other, self.u)
        )
        return float(np.sqrt(error / norm))


def sine_transform_solve(source, size, cells):
    """Return the nodal Q1 solution for k = 1, zero boundary values and a Separable source.

    Nothing that returns every nodal value can be much faster.
    """
    loads, stiffness, mass = [], [], []
    for axis, (length, n) in enumerate(zip(size, cells, strict=True)):
        h, t = length / n, 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
        values = np.array([term[axis]((np.arange(n)[:, None] + t) * h) for term in source.terms])
        loads.append(h / 2 * (values[:, :-1] @ t + values[:, 1:] @ (1 - t)))
        cosines = np.cos(np.pi * np.arange(1, n) / n)
        stiffness.append(2 * (1 - cosines) / h)
        mass.append((2 + cosines) * h / 3)
    along, across = (scipy.fft.dst(load, type=1, norm="ortho") for load in loads)
    symbol = np.outer(stiffness[0], mass[1]) + np.outer(mass[0], stiffness[1])
    return np.pad(scipy.fft.dstn(along.T @ across / symbol, type=1, norm="ortho"), 1)
