"""The reduced solution of a user's own forms."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..algebra.two_way import Dense
from ..bounds.dual_norms import DualNorms
from ..data.conversion import as_scalar
from ..galerkin.expansion import Expansion
from ..results.discrete_function import OUTSIDE, DiscreteFunction
from ..results.solution import Solution
from ..results.triangles import TriangulatedFunction
from ..spaces.boundary import Prescribed
from ..support import checks, parallel
from .assembly import CompiledForms
from .system import FormSystem


class FormSolution(Solution):
    """A solution that lives in the user's space, and is measured by the user's form."""

    def __init__(
        self,
        forms: CompiledForms,
        form: Any,
        load: Dense,
        system: FormSystem,
        approximation: Expansion,
    ) -> None:
        self._load, self._certifier = load, system.certifier
        self._forms, self._form, self._numbering = forms, form, forms.numbering
        self._stencil, self._prescribed = system.gauge.matrix, system.gauge.prescribed
        lattice, rising = self._numbering.lattice, self._numbering.rising
        self._nodal = self._prescribed.impose(approximation.nodal)
        offset = self._prescribed.offset
        function = (
            DiscreteFunction(lattice, self._nodal, None, offset)
            if rising is None
            else TriangulatedFunction(lattice, self._nodal, None, offset, rising=rising)
        )
        super().__init__(function, approximation, system)

    def to_function(self, V: Any = None, outside: str = "raise") -> Any:
        """Interpolate into a scalar DOLFINx space inside the domain; by default that of a."""
        if V is not None and V is not self._numbering.space:
            return super().to_function(V, outside)
        checks.choice(outside, "outside", OUTSIDE)
        u = fem.Function(self._numbering.space, name="u")
        self._write(u)
        return u

    def _solves(self, norms: DualNorms, prescribed: Prescribed, load: Dense) -> bool:
        """Tell whether it is the solution for this matrix, these values and this load."""
        same = norms is self._certifier.norms and (
            np.array_equal(prescribed.values, self._prescribed.values)
            and np.array_equal(load.block, self._load.block)
        )
        return bool(parallel.reduce(load.comm, same, MPI.MIN))

    def _write(self, u: Any) -> None:
        """Set the values of a function in the space of a. The prescribed ones are exact."""
        values = self._numbering.values(self._nodal) + self._prescribed.offset
        nodes, given = self._numbering.nodes, self._prescribed.nodes
        dofs = np.flatnonzero(np.isin(nodes, given))
        values[dofs] = self._prescribed.values[np.searchsorted(given, nodes[dofs])]
        parallel.checkpoint(self._lattice.comm)
        u.x.array[:] = values
        u.x.scatter_forward()

    def _error(self, reference: Any, norm: str) -> float:
        """Return the L2 norm of the difference e from a reference, or the root of a(e, e)."""
        space, u = self._numbering.space, self.to_function()
        if not self._numbering.is_current():
            raise ValueError("the mesh of solution has moved since the solve")
        if isinstance(reference, FormSolution) and reference._numbering.space is space:
            reference = reference.to_function()
        if isinstance(reference, fem.Function) and reference.function_space is space:
            u.x.array[:] -= reference.x.array
            if not np.isfinite(u.x.array).all():
                raise ValueError("reference must be finite, but has NaN or infinite values")
            if norm == "energy":
                nodal = self._forms.to_nodes(u.x.array[: len(self._numbering.owned)])
                return float(np.sqrt(abs(self._stencil.square(nodal))))
            gap = u
        else:
            gap = u - self._on_mesh(reference)
        if norm == "l2":
            square = gap**2 * ufl.dx(domain=space.mesh, degree=2 * self._lattice.x.degree + 6)
        elif isinstance(self._form, ufl.Form) and self._stencil.equals(self._forms.stencil()):
            square = ufl.replace(self._form, dict.fromkeys(self._form.arguments(), gap))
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

    def _on_mesh(self, reference: Any) -> Any:
        """Return data as a UFL expression: as they are, or interpolated with three degrees more."""
        mesh = self._numbering.space.mesh
        if isinstance(reference, ufl.core.expr.Expr) and reference.ufl_shape == ():
            domains = ufl.domain.extract_domains(reference)
            if all(domain is mesh.ufl_domain() for domain in domains):
                return reference
        data = as_scalar(reference, "reference", self._lattice)
        parallel.checkpoint(mesh.comm)
        rich = fem.Function(fem.functionspace(mesh, ("Lagrange", self._lattice.x.degree + 3)))
        points = rich.function_space.tabulate_dof_coordinates().T[:2]
        rich.x.array[:] = data(*np.clip(points, *self._lattice.box.T[:, :, None]))
        return rich
