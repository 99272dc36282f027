"""A step in the full space: UFL forms on the distributed mesh, solved by PETSc's SNES.

The soils enter by their values and slopes at the quadrature points, so one compiled form serves all
of them, and a user's own soil needs no UFL.
"""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import partial

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from ...algebra import petsc
from ...algebra.petsc import own
from ...algebra.petsc_failures import factorisation_failure
from ...spaces.mesh import mesh_of
from ...support import parallel
from ...support.errors import ConvergenceError, naming_exhaustion
from ...support.memory import require_memory
from ...support.types import Array
from ..snes import Newton, Reason
from .convergence import MAX_ITERATIONS, Contraction
from .gauge import HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .linearisation import Linearisation
from .medium import Medium, conductivity

_ROUNDING = 4 * np.finfo(float).eps  # of a residual, relative to the diagonal times the head
_BYTES_PER_NODE = 100.0  # beside the factors


class FullStepSolver(StepSolver):
    """Newton's method on all nodes of the lattice, with a sparse direct solver."""

    def __init__(self, medium: Medium) -> None:
        self.medium, lattice = medium, medium.lattice
        nx, ny = lattice.shape
        petsc.require_direct_solver(lattice.comm, "the reference of Richards' equation")
        require_memory(
            petsc.factor_size(nx * ny, False) / lattice.comm.size + _BYTES_PER_NODE * nx * ny,
            f"a full solve on {lattice.x.cells} x {lattice.y.cells} cells",
        )
        self.mesh, self.mine = mesh_of(lattice), parallel.share(nx, lattice.comm)
        # PETSc's limits on a step and on a pivot are absolute. A power of two changes no digit.
        self.unit = 2.0 ** math.frexp(lattice.y.length)[1]
        options = petsc.direct_options(symmetric=False) | {"pc_factor_zeropivot": 1e-300}
        self._define_forms()
        with naming_exhaustion(), ExitStack() as stack:
            # The unknowns are the lattice's, which has fewer than DOLFINx if the degrees differ.
            self.embedding = own(stack, self.mesh.embedding(*map(scipy.sparse.identity, (nx, ny))))
            self.vector = own(stack, assemble_vector(self.residual))
            self.matrix = own(stack, assemble_matrix(self.jacobian))
            self.matrix.assemble()
            self.projected = own(stack, self.matrix.ptap(self.embedding))
            self.newton = newton = Newton(stack, self.projected, options, MAX_ITERATIONS)
            self.unknowns, self.defect, self.work = newton.unknowns, newton.defect, newton.work
            self.ksp = own(stack, newton.snes.getKSP())
            self._owned = stack.pop_all()

    def _define_forms(self) -> None:
        medium, mesh, space = self.medium, self.mesh.mesh, self.mesh.function_space
        counts = [axis.degree + 1 for axis in medium.lattice.axes]
        a, b = np.indices(counts).reshape(2, -1)
        x, y = medium.rules
        points = np.column_stack([x.local[a], y.local[b]])
        weights = x.weights[a] * y.weights[b] / (x.factor.widths[0] * y.factor.widths[0])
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

        self.potential, dx = fem.Function(space), ufl.dx(mesh)
        self.gain, self.capacity, self.k, self.k_slope = (fem.Function(at_points) for _ in range(4))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        gradient = ufl.grad(self.potential)
        flux_change = self.k * ufl.grad(u) + self.k_slope * u * gradient
        parallel.checkpoint(medium.lattice.comm)
        self.residual = fem.form((self.gain * v + ufl.dot(self.k * gradient, ufl.grad(v))) * dx)
        self.jacobian = fem.form((self.capacity * u * v + ufl.dot(flux_change, ufl.grad(v))) * dx)

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        self.unknowns.array[:] = step.forcing.imposed(guess)[self.mine].ravel() / self.unit
        progress = Contraction()
        with self.mesh.at_origin(), naming_exhaustion(), self.newton.configured():
            self._assemble_jacobian(step, self.unknowns)
            self._search(step, progress)
            return self._refine(step, progress)

    def _search(self, step: ImplicitStep, progress: Contraction) -> None:
        """Run SNES, with its line search, for as long as the norm of the residual can guide it.

        The rounding of a penalty or of an aquifer can hide all that happens in a tight layer.
        """
        snes = self.newton.snes

        def jacobian(x: PETSc.Vec) -> None:
            if snes.getIterationNumber() and not progress.fast:
                self._assemble_jacobian(step, x)

        def test(iteration: int, _: float, residual: float) -> int:
            if iteration:
                gauge = HeadGauge(self.medium, self._gather(self.unknowns))
                progress.record(self._gather(snes.getSolutionUpdate()), gauge)
            self.projected.getDiagonal(self.work)
            self.work.array[:] *= np.abs(self.unknowns.array_r) + 1
            at_rounding = residual <= _ROUNDING * self.work.norm()
            return Reason.CONVERGED_FNORM_ABS if progress.converged or at_rounding else 0

        reason = self.newton.solve(partial(self._assemble_residual, step), jacobian, test)
        if reason <= 0:
            self._require_factors()
            raise StepFailedError(f"PETSc's SNES diverged with reason {reason}")

    def _refine(self, step: ImplicitStep, progress: Contraction) -> Outcome:
        """Take full steps until they are negligible.

        The last one also gives the forces of the penalties, which the rounding of the head spoils.
        """
        self.ksp.setOperators(self.projected)  # SNES has not, if it took no step
        for _ in range(MAX_ITERATIONS):
            self.ksp.solve(self.defect, self.work)
            self._require_factors()
            head, update = self._gather(self.unknowns), -self._gather(self.work)
            if not np.isfinite(update).all():
                break
            gauge = HeadGauge(self.medium, head + update)
            if progress.accepts(Linearisation(step, head), update, gauge):
                return step.outcome(head, update)
            progress.record(update, gauge)
            self.unknowns.axpy(-1, self.work)
            self._assemble_residual(step, self.unknowns, self.defect)
            if not (progress.converged or progress.fast):
                self._assemble_jacobian(step, self.unknowns)
        raise StepFailedError("Newton's method did not converge")

    def _require_factors(self) -> None:
        """Raise why the factorisation has failed. Only a singular matrix is the step's fault."""
        failure = factorisation_failure(self.ksp.getPC())
        if failure is not None:
            self.ksp.reset()  # MUMPS cannot go on from a factorisation that has failed
            raise StepFailedError(str(failure)) if type(failure) is ConvergenceError else failure

    def _gather(self, x: PETSc.Vec) -> Array:
        lattice = self.medium.lattice
        return parallel.stack(lattice.comm, self.unit * x.array_r.reshape(-1, lattice.y.size))

    def _load(self, step: ImplicitStep, x: PETSc.Vec, slopes: bool) -> Array:
        """Set the coefficients of the forms for the unknowns x, and return the nodal head."""
        medium, head = self.medium, self._gather(x)
        self.work.array[:] = medium.potential(head)[self.mine].ravel()
        self.embedding.mult(self.work, self.vector)
        self.potential.x.array[: self.vector.local_size] = self.vector.array_r
        self.potential.x.scatter_forward()
        with parallel.collective(medium.lattice.comm):
            h = head[self.rows]
            water, k = medium.water(h), medium.evaluate(conductivity, h)
            values = [(self.k, k), (self.gain, step.rate * (water - step.water[self.rows]))]
            if slopes:
                values.append((self.capacity, step.rate * medium.capacity(h, water)))
                values.append((self.k_slope, medium.slope(conductivity, h, k)))
            for coefficient, at_sites in values:
                coefficient.x.array[:] = at_sites.ravel()[self.places]
        return head

    def _assemble_residual(self, step: ImplicitStep, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        head = self._load(step, x, slopes=False)
        with self.vector.localForm() as local:
            local.set(0)
        assemble_vector(self.vector, self.residual)
        self.vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.embedding.multTranspose(self.vector, residual)
        residual.array[:] -= step.forcing.inflow(head)[self.mine].ravel()

    def _assemble_jacobian(self, step: ImplicitStep, x: PETSc.Vec) -> None:
        head = self._load(step, x, slopes=True)
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self.jacobian)
        self.matrix.assemble()
        self.matrix.ptap(self.embedding, result=self.projected)
        self.work.array[:] = step.forcing.resistance(head)[self.mine].ravel()
        self.projected.setDiagonal(self.work, PETSc.InsertMode.ADD)
        self.projected.scale(self.unit)

    def close(self) -> None:
        self._owned.close()
