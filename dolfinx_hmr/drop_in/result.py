"""The reduced solution of a user's own forms."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..algebra.two_way import Dense
from ..bounds.dual_norms import DualNorms
from ..data.conversion import as_scalar
from ..galerkin.expansion import Expansion
from ..results.discrete_function import DiscreteField, DiscreteFunction
from ..results.result import Result
from ..results.triangles import TriangulatedFunction
from ..support import parallel
from ..support.types import Data
from .assembly import BoundaryValues, CompiledForms
from .system import FormSystem


class FormResult(Result):
    """A solution that lives in the user's space, and is measured by the user's form."""

    def __init__(
        self,
        forms: CompiledForms,
        boundary: BoundaryValues,
        load: Dense,
        system: FormSystem,
        expansion: Expansion,
    ) -> None:
        self._boundary, self._load, self._norms = boundary, load, system.certifier.norms
        self._forms, self._numbering = forms, forms.numbering
        self._matrix, self._prescribed = system.gauge.matrix, system.gauge.prescribed
        lattice, rising = self._numbering.lattice, self._numbering.rising
        self._nodal = self._prescribed.impose(expansion.nodal)
        nodal, offset = boundary.basis.on_lattice(self._nodal), self._prescribed.offset
        function = DiscreteFunction(lattice, nodal, None, offset)
        if rising is not None:
            function = TriangulatedFunction(lattice, nodal, None, offset, rising=rising)
        super().__init__(function, None, expansion, system)

    def to_function(self, V: fem.FunctionSpace | None, outside: str) -> fem.Function:
        """Interpolate into a space, by default that of a."""
        if V is not None and V is not self._numbering.space:
            return super().to_function(V, outside)
        u = fem.Function(self._numbering.space, name="u")
        self.write(u)
        return u

    def solves(self, norms: DualNorms, boundary: BoundaryValues, load: Dense) -> bool:
        """Tell whether it is the solution for this matrix, these values and this load."""
        same = norms is self._norms and np.array_equal(load.block, self._load.block)
        return bool(parallel.reduce(load.comm, same, MPI.MIN)) and boundary.equals(self._boundary)

    def write(self, u: fem.Function) -> None:
        """Set the values of a function in the space of a. The prescribed ones are exact."""
        basis, prescribed = self._boundary
        values = basis.dofs(self._numbering.values(self._nodal)) + self._prescribed.offset
        values[basis.given] = prescribed[basis.given]
        parallel.checkpoint(self.lattice.comm)
        u.x.array[:] = values
        u.x.scatter_forward()

    def distance(self, reference: Result | Data, norm: str) -> float:
        """Return the L2 norm of the difference e from a reference, or the root of a(e, e)."""
        a, space, u = self._forms.given[0], self._numbering.space, self.to_function(None, "raise")
        basis = self._boundary.basis
        if not self._numbering.is_current():
            raise ValueError("the mesh of solution has moved since the solve")
        if isinstance(reference, FormResult) and reference._numbering.space is space:
            reference = reference.to_function(None, "raise")
        if isinstance(reference, fem.Function) and reference.function_space is space:
            u.x.array[:] -= reference.x.array
            if not np.isfinite(u.x.array).all():
                raise ValueError("reference must be finite, but has NaN or infinite values")
            if norm == "energy":
                nodal = self._forms.nodal(u.x.array, basis)
                return float(np.sqrt(abs(self._matrix.square(nodal))))
            gap = u
        else:
            gap = u - self._on_mesh(reference)
        if norm == "l2":
            square = gap**2 * ufl.dx(domain=space.mesh, degree=2 * self.lattice.x.degree + 6)
        elif isinstance(a, ufl.Form) and self._matrix.equals(self._forms.stencil(basis)):
            square = ufl.replace(a, dict.fromkeys(a.arguments(), gap))
        else:
            raise ValueError(
                "the energy norm against a reference outside the space of a needs a as a UFL "
                "form, with the coefficients that it had in the solve"
            )
        parallel.checkpoint(space.mesh.comm)
        result = parallel.reduce(space.mesh.comm, fem.assemble_scalar(fem.form(square)))
        if not np.isfinite(result):
            raise ValueError("reference must be finite, but has NaN or infinite values")
        return float(np.sqrt(abs(result)))

    def _on_mesh(self, reference: Result | Data) -> ufl.core.expr.Expr:
        """Return data as a UFL expression: as they are, or interpolated with three degrees more."""
        mesh = self._numbering.space.mesh
        if isinstance(reference, ufl.core.expr.Expr) and reference.ufl_shape == ():
            domains = ufl.domain.extract_domains(reference)
            if all(domain is mesh.ufl_domain() for domain in domains):
                return reference
        if isinstance(reference, Result):
            reference = DiscreteField(reference.function, "reference", self.lattice)
        data = as_scalar(reference, "reference", self.lattice)
        parallel.checkpoint(mesh.comm)
        rich = fem.Function(fem.functionspace(mesh, ("Lagrange", self.lattice.x.degree + 3)))
        points = rich.function_space.tabulate_dof_coordinates().T[:2]
        rich.x.array[:] = data(*np.clip(points, *self.lattice.box.T[:, :, None]))
        return rich
