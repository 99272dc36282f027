"""A step in the full space: UFL forms on the distributed mesh, solved by PETSc's SNES.

The soils enter by their values and slopes at the quadrature points, so one compiled form serves all
of them, and a user's own soil needs no UFL.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from ..algebra import petsc
from ..spaces.mesh import mesh_of
from ..support import parallel
from ..support.memory import require_memory
from ..support.types import Array
from .implicit_step import MAX_ITERATIONS, Contraction, ImplicitStep, Outcome, StepFailedError
from .medium import Medium, conductivity, storage


class FullSolver:
    """Newton's method on all nodes of the lattice, with a sparse direct solver."""

    def __init__(self, medium: Medium) -> None:
        self.medium, lattice = medium, medium.lattice
        nx, ny = lattice.shape
        require_memory(
            petsc.factor_size(nx * ny, False) / lattice.comm.size + 100.0 * nx * ny,
            f"a full solve on {lattice.x.cells} x {lattice.y.cells} cells",
        )
        self.mesh, self.mine = mesh_of(lattice), parallel.share(nx, lattice.comm)
        self._define_forms()
        # The unknowns are the lattice's, which has fewer than DOLFINx if the degrees differ.
        self.embedding = self.mesh.embedding(scipy.sparse.identity(nx), scipy.sparse.identity(ny))
        self.unknowns, self.work = self.embedding.createVecRight(), self.embedding.createVecRight()
        self.vector, self.matrix = assemble_vector(self.residual), assemble_matrix(self.jacobian)
        self.matrix.assemble()
        self.projected = self.matrix.ptap(self.embedding)
        self.snes = PETSc.SNES().create(lattice.comm)
        self.snes.setTolerances(max_it=MAX_ITERATIONS)
        self.snes.setKSP(ksp := _direct_solver(lattice.comm))
        ksp.destroy()

    def _define_forms(self) -> None:
        medium, mesh, space = self.medium, self.mesh.mesh, self.mesh.function_space
        counts = [axis.degree + 1 for axis in medium.lattice.axes]
        a, b = np.indices(counts).reshape(2, -1)
        x, y = medium.rules
        points = np.column_stack([x.local[a], y.local[b]])
        weights = x.weights[a] * y.weights[b] / (x.axis.widths[0] * y.axis.widths[0])
        # Rounding makes the rule, and so the compiled form, the same for every mesh.
        element = basix.ufl.quadrature_element(
            "quadrilateral", (), points=points, weights=weights.round(14)
        )
        at_points = fem.functionspace(mesh, element)
        # For each value at a quadrature point, its place in an array of (self.rows, sites).
        i, j = self.mesh.cells
        self.rows, rows = np.unique(medium.rows[i[:, None] * counts[0] + a], return_inverse=True)
        self.places = np.zeros(at_points.dofmap.list.size, dtype=int)
        self.places[at_points.dofmap.list] = (
            rows.reshape(-1, len(a)) * len(medium.nodes) + medium.sites[j[:, None] * counts[1] + b]
        )

        self.head, dx = fem.Function(space), ufl.dx(mesh)
        self.gain, self.capacity, self.k, self.k_slope = (fem.Function(at_points) for _ in range(4))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        gradient = ufl.grad(self.head) + ufl.as_vector([0, 1])
        flux_change = self.k * ufl.grad(u) + self.k_slope * u * gradient
        parallel.checkpoint(medium.lattice.comm)
        self.residual = fem.form((self.gain * v + ufl.dot(self.k * gradient, ufl.grad(v))) * dx)
        self.jacobian = fem.form((self.capacity * u * v + ufl.dot(flux_change, ufl.grad(v))) * dx)

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        """Return the solution near a nodal head, or raise a StepFailedError."""
        snes, progress = self.snes, Contraction(self.medium.scale(guess))
        head = step.forcing.imposed(guess)
        self.unknowns.array[:] = head[self.mine].ravel()
        errors: list[Exception] = []

        def guarded(callback: Callable[[Any, Any], None]) -> Callable[..., None]:
            """Keep an error of a user's soil, which all ranks raise, from unwinding PETSc."""

            def call(_: Any, x: Any, target: Any, *__: Any) -> None:
                try:
                    if not errors:
                        callback(x, target)
                except Exception as error:
                    errors.append(error)

            return call

        def jacobian(x: Any, _: Any) -> None:
            if not progress.fast:
                self._assemble_jacobian(step, x)

        def test(_: Any, iteration: int, norms: Any) -> int:
            if iteration:
                progress.record(self.medium.size(self._gather(snes.getSolutionUpdate())))
            if errors or not np.isfinite(norms[2]):
                return snes.ConvergedReason.DIVERGED_FUNCTION_DOMAIN
            return snes.ConvergedReason.CONVERGED_SNORM_RELATIVE if progress.converged else 0

        residual = self.work.duplicate()
        snes.setFunction(guarded(lambda x, f: self._assemble_residual(step, x, f)), residual)
        snes.setJacobian(guarded(jacobian), self.projected)
        snes.setConvergenceTest(test)
        residual.destroy()
        with self.mesh.at_origin():
            snes.solve(None, self.unknowns)
        if errors:
            raise errors[0]
        if snes.getConvergedReason() <= 0:
            raise StepFailedError(f"PETSc's SNES diverged with reason {snes.getConvergedReason()}")
        return Outcome(self._gather(self.unknowns))

    def _gather(self, x: Any) -> Array:
        lattice = self.medium.lattice
        return parallel.stack(lattice.comm, x.array_r.reshape(-1, lattice.y.size).copy())

    def _load(self, step: ImplicitStep, x: Any, slopes: bool) -> Array:
        """Set the coefficients of the forms for the unknowns x, and return the nodal head."""
        medium, head = self.medium, self._gather(x)
        self.embedding.mult(x, self.head.x.petsc_vec)
        self.head.x.scatter_forward()
        with parallel.collective(medium.lattice.comm):
            h = head[self.rows]
            water, k = medium.evaluate(storage, h), medium.evaluate(conductivity, h)
            values = [(self.k, k), (self.gain, step.rate * (water - step.water[self.rows]))]
            if slopes:
                values.append((self.capacity, step.rate * medium.slope(storage, h, water)))
                values.append((self.k_slope, medium.slope(conductivity, h, k)))
            for coefficient, at_sites in values:
                coefficient.x.array[:] = at_sites.ravel()[self.places]
        return head

    def _assemble_residual(self, step: ImplicitStep, x: Any, residual: Any) -> None:
        head = self._load(step, x, slopes=False)
        with self.vector.localForm() as local:
            local.set(0)
        assemble_vector(self.vector, self.residual)
        self.vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.embedding.multTranspose(self.vector, residual)
        residual.array[:] -= step.forcing.inflow(head)[self.mine].ravel()

    def _assemble_jacobian(self, step: ImplicitStep, x: Any) -> None:
        head = self._load(step, x, slopes=True)
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self.jacobian)
        self.matrix.assemble()
        self.matrix.ptap(self.embedding, result=self.projected)
        self.work.array[:] = step.forcing.resistance(head)[self.mine].ravel()
        self.projected.setDiagonal(self.work, PETSc.InsertMode.ADD)

    def close(self) -> None:
        """Free what PETSc holds."""
        for name in ("snes", "projected", "matrix", "vector", "work", "unknowns", "embedding"):
            getattr(self, name).destroy()


def _direct_solver(comm: Any) -> Any:
    ksp = PETSc.KSP().create(comm)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    if solver := petsc.direct_options(symmetric=False).get("pc_factor_mat_solver_type"):
        ksp.getPC().setFactorSolverType(solver)
    return ksp
