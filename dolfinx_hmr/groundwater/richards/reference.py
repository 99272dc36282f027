"""A step in the full space: UFL forms on the distributed mesh, and PETSc's direct solver.

The soils enter by their values and slopes at the quadrature points, so one compiled form serves all
of them, and a user's own soil needs no UFL.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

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
from ...algebra.two_way import Values, expand
from ...spaces.mesh import mesh_of
from ...support import parallel
from ...support.errors import ConvergenceError, naming_exhaustion
from ...support.memory import require_memory
from ...support.types import Array
from .assembly import CellAssembly, strip_of
from .flow import Flow
from .implicit_step import ImplicitStep, Outcome, StepFailedError
from .linearisation import Linearisation
from .medium import DIRECTIONS, Medium
from .newton import LatticeNewton
from .strip import Strip

_PREFIX = "dolfinx_hmr_richards_"
_BYTES_PER_NODE = 1700.0  # beside the factors


class FullStepSolver(LatticeNewton):
    """Newton's method with the residual and the Jacobian that DOLFINx assembles."""

    def __init__(self, medium: Medium) -> None:
        lattice = medium.lattice
        nx, ny = lattice.shape
        petsc.require_direct_solver(lattice.comm, "the reference of Richards' equation")
        require_memory(
            (petsc.factor_size(nx * ny, False) + _BYTES_PER_NODE * nx * ny) / lattice.comm.size,
            f"a full solve on {lattice.x.cells} x {lattice.y.cells} cells",
        )
        super().__init__(CellAssembly(strip_of(medium)))
        self.mesh, self.mine = mesh_of(lattice), parallel.share(nx, lattice.comm)
        self.strip, along = self.assembly.strip, self.mesh.cells[0]
        if lattice.comm.size > 1:  # DOLFINx shares out the cells in its own way
            self.strip = Strip(medium, slice(min(along, default=0), max(along, default=0) + 1))
        self._define_forms()
        with naming_exhaustion(), ExitStack() as stack:
            # The unknowns are the lattice's, which has fewer than DOLFINx if the degrees differ.
            self.embedding = own(stack, self.mesh.embedding(*map(scipy.sparse.identity, (nx, ny))))
            self.vector = own(stack, assemble_vector(self.residual))
            self.matrix = own(stack, assemble_matrix(self.jacobian))
            self.matrix.assemble()
            self.projected = own(stack, self.matrix.ptap(self.embedding))
            self.defect, self.work, self.scales = (
                own(stack, self.projected.createVecRight()) for _ in range(3)
            )
            self.ksp = own(stack, PETSc.KSP().create(self.projected.comm))
            self._owned = stack.pop_all()

    def _define_forms(self) -> None:
        mesh, space, (x, y) = self.mesh.mesh, self.mesh.function_space, self.strip.grid.rules
        counts = [rule.factor.degree + 1 for rule in (x, y)]
        a, b = np.indices(counts).reshape(2, -1)
        points = np.column_stack([x.local[a], y.local[b]])
        weights = x.weights[a] * y.weights[b]
        # Rounding makes the rule, and so the compiled form, the same for every mesh.
        element = basix.ufl.quadrature_element(
            "quadrilateral", (), points=points, weights=(weights / weights.sum()).round(14)
        )
        at_points = fem.functionspace(mesh, element)
        # For each value at a quadrature point, its place in an array of the strip's points.
        i, j = self.mesh.cells[:, :, None]
        self.places = np.zeros(at_points.dofmap.list.size, dtype=int)
        self.places[at_points.dofmap.list] = (
            ((i - x.cells[0]) * counts[0] + a) * len(y) + j * counts[1] + b
        )

        def coefficients(count: int) -> list[fem.Function]:
            return [fem.Function(at_points) for _ in range(count)]

        self.potential, dx = fem.Function(space), ufl.dx(mesh)
        (self.gain, self.capacity), self.k, self.drifts = (coefficients(2) for _ in range(3))
        anisotropy = ufl.Identity(2)
        if (self.medium.anisotropy != np.eye(2)).any():
            xx, xy, yy = factors = coefficients(3)
            for factor, (m, n) in zip(factors, [(0, 0), (0, 1), (1, 1)], strict=True):
                self._set(factor, self.strip.anisotropy.get((DIRECTIONS[m], DIRECTIONS[n]), 0.0))
            anisotropy = ufl.as_matrix([[xx, xy], [xy, yy]])

        # K is weighted upstream along each family of mesh lines. Where the two values agree, the
        # conductivity is K times the anisotropy.
        J, u, v = ufl.Jacobian(mesh), ufl.TrialFunction(space), ufl.TestFunction(space)
        k = J * ufl.diag(ufl.as_vector(self.k)) * ufl.inv(J) * anisotropy
        flux, change = (
            k * ufl.grad(self.potential),
            k * ufl.grad(u) + J * ufl.as_vector(self.drifts) * u,
        )
        parallel.checkpoint(self.medium.lattice.comm)
        self.residual = fem.form((self.gain * v + ufl.dot(flux, ufl.grad(v))) * dx)
        self.jacobian = fem.form((self.capacity * u * v + ufl.dot(change, ufl.grad(v))) * dx)
        widths = x.factor.widths[x.cells, None], y.factor.widths[y.cells]
        self._lengths = [expand(self.strip.grid.measure, self.strip.grid.shape) * w for w in widths]

    def _set(self, coefficient: fem.Function, values: Values) -> None:
        coefficient.x.array[:] = expand(values, self.strip.grid.shape).ravel()[self.places]

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        # A factorisation reads its options only when it begins.
        options = petsc.direct_options(symmetric=False)
        with self.mesh.at_origin(), naming_exhaustion(), petsc.options_held(_PREFIX, options):
            if self.ksp.getOptionsPrefix() != _PREFIX:
                self.ksp.setOptionsPrefix(_PREFIX)
                self.ksp.setFromOptions()
            return super().solve(step, guess)

    def factorise(self, at: Linearisation) -> Callable[[Linearisation], Array]:
        self._load(at, slopes=True)
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self.jacobian)
        self.matrix.assemble()
        self.matrix.ptap(self.embedding, result=self.projected)
        self.work.array[:] = at.step.forcing.resistance(at.head)[self.mine].ravel()
        self.projected.setDiagonal(self.work, PETSc.InsertMode.ADD)
        # The columns differ by a hundred orders, and PETSc's test of a pivot is absolute.
        self.projected.getDiagonal(self.scales)
        self.scales.array[:] = np.ldexp(1.0, -np.frexp(self.scales.array_r)[1])
        self.projected.diagonalScale(None, self.scales)
        self.ksp.setOperators(self.projected)
        return lambda now: self._update(now if now is at else self._load(now, slopes=False))

    def _update(self, at: Linearisation) -> Array:
        """Return Newton's update for the head whose coefficients are loaded."""
        lattice = self.medium.lattice
        self.work.array[:] = self.medium.potential(at.head)[self.mine].ravel()
        self.embedding.mult(self.work, self.vector)
        self.potential.x.array[: self.vector.local_size] = self.vector.array_r
        self.potential.x.scatter_forward()
        with self.vector.localForm() as local:
            local.set(0)
        assemble_vector(self.vector, self.residual)
        self.vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.embedding.multTranspose(self.vector, self.defect)
        self.defect.array[:] -= at.step.forcing.inflow(at.head)[self.mine].ravel()
        self.ksp.solve(self.defect, self.work)
        self._require_factors()
        update = -self.scales.array_r * self.work.array_r
        return parallel.stack(lattice.comm, update.reshape(-1, lattice.y.size))

    def _require_factors(self) -> None:
        """Raise why the factorisation has failed. Only a singular matrix is the step's fault."""
        failure = factorisation_failure(self.ksp.getPC())
        if failure is not None:
            self.ksp.reset()  # MUMPS cannot go on from a factorisation that has failed
            raise StepFailedError(str(failure)) if type(failure) is ConvergenceError else failure

    def _load(self, at: Linearisation, slopes: bool) -> Linearisation:
        """Set the coefficients of the forms for a head."""
        step, strip, sites = at.step, self.strip, self.strip.sites
        with parallel.collective(self.medium.lattice.comm):
            same = strip is self.assembly.strip
            flow = at.darcy if same else Flow(sites, [strip], at.head, step.forcing)
            water = at.water if same else sites.water(at.head)
            self._set(self.gain, strip.at_points(step.rate * (water - step.water[sites.rows])))
            for k, d in zip(self.k, DIRECTIONS, strict=True):
                self._set(k, flow.conductivities[d])
            if slopes:
                capacity = at.water_slopes if same else self.medium.capacity(sites, at.head, water)
                self._set(self.capacity, strip.at_points(step.rate * capacity))
                drifts = flow.drifts(at.cautious)
                for drift, d, length in zip(self.drifts, DIRECTIONS, self._lengths, strict=True):
                    self._set(drift, drifts[d] / length)
        return at

    def close(self) -> None:
        self._owned.close()
