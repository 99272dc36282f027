"""The discrete water balance of an unconfined aquifer, and its solution by PETSc's SNES."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ...algebra.petsc import own
from ...spaces.axis import Axis
from ...support.errors import ConvergenceError
from ...support.types import Array
from .snes import Newton, Reason

_OPTIONS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",  # the residual grows while a front crosses dry cells
    "ksp_type": "preonly",
    "pc_type": "lu",
    # By default a thin film counts as dry, and would feed its neighbour without being drained.
    "snes_vi_zero_tolerance": "0",
    "pc_factor_zeropivot": "1e-300",
}
_ITERATIONS = 60  # beside those in which a wetting front advances, by one cell in each
_FULL_STEPS, _FULL_EVERY = 10, 4  # later steps are halved: they can cycle as nodes dry and wet
_SETTLED_STEP, _SETTLED, _EXACT, _DIVERGED = 1e-9, 1e-10, 1e-16, 1e12  # norms, in scaled units
_LEAST_RISE = 1e-14  # of the typical thickness; it keeps the Jacobian of a dry node regular
_RELAXATIONS = 100  # steps in a fictitious time
_HEAVIER, _LIGHTER = 8, 4  # the change of their inertia after a failure, and after a success


@dataclass(frozen=True, eq=False)
class Terms:
    """The equations ``flow(d) + uptake * d = supply`` for the saturated thickness d at the nodes.

    Attributes:
        conductivity: At the points of :attr:`AquiferBalance.rule`.
        uptake: What storage and leaky ends take per thickness.
        supply: Recharge, inflow, and the water that earlier steps have stored.
        fixed: The thickness at the ends with a given head, by the index of their node.
    """

    conductivity: Array
    uptake: Array
    supply: Array
    fixed: dict[int, float]

    def storing(self, uptake: Array, stored: Array) -> Terms:
        """Return the equations with the further term ``uptake * (d - stored)``."""
        return replace(self, uptake=self.uptake + uptake, supply=self.supply + uptake * stored)


class AquiferBalance:
    """The form ``flow(d)(v) = int K d (d + bottom)' v'``, and Newton's method under ``d >= 0``."""

    def __init__(self, axis: Axis, bottom: Array) -> None:
        self.axis, self.rule = axis, axis.gauss(2 * axis.degree + 1)
        self.points = axis.origin + self.rule.offsets
        space = axis.function_space
        self._thickness, floor = fem.Function(space), fem.Function(space)
        floor.x.array[axis.dofs] = bottom - bottom[0]
        self._relief = float(np.ptp(bottom))
        exact = 1 if axis.degree == 1 else 4 * axis.degree + 1
        element = basix.ufl.quadrature_element("interval", (), degree=exact)
        self._conductivity = fem.Function(fem.functionspace(space.mesh, element))
        self._slots = np.argsort(self._conductivity.function_space.tabulate_dof_coordinates()[:, 0])

        d, v = self._thickness, ufl.TestFunction(space)
        slope, depth = (d + floor).dx(0), ufl.max_value(d, 0)
        if axis.degree == 1:
            # A dry node gives no water. This acts only where d triples downhill within one cell.
            upstream = d + ufl.sign(slope) * d.dx(0) * ufl.CellDiameter(space.mesh) / 2
            depth = ufl.min_value(d, 2 * upstream)
        dx = ufl.dx(metadata={"quadrature_degree": exact})
        self._form = self._conductivity * depth * slope * v.dx(0) * dx

    @cached_property
    def _flow(self) -> fem.Form:
        return fem.form(self._form)

    @cached_property
    def _jacobian(self) -> fem.Form:
        return fem.form(ufl.derivative(self._form, self._thickness))

    def _set_conductivity(self, values: Array) -> None:
        if self.axis.degree == 1:  # the harmonic mean is exact for flow through cells in series
            resistance = (self.rule.weights / values).reshape(self.axis.cells, -1).sum(axis=1)
            values = self.axis.widths / resistance
        self._conductivity.x.array[self._slots] = values

    def residual(self, thickness: Array, terms: Terms) -> Array:
        """Return the water that each node lacks, per time."""
        self._set_conductivity(terms.conductivity)
        self._thickness.x.array[self.axis.dofs] = thickness
        flow = fem.assemble_vector(self._flow).array[self.axis.dofs]
        return flow + terms.uptake * thickness - terms.supply

    def _scale(self, terms: Terms, guess: Array) -> float:
        """Return a typical thickness: that which stores the supply, or carries it to an end."""
        supply, uptake = np.maximum(terms.supply, 0).sum(), terms.uptake.sum()
        carried = np.sqrt(2 * supply * (self.rule.weights / terms.conductivity).sum())
        fed = carried if terms.fixed else supply / uptake
        if uptake:
            fed = min(fed, supply / uptake)
        return float(max(fed, guess.max(), *terms.fixed.values())) or self.axis.length

    def relax(self, terms: Terms) -> Array:
        """Solve without a guess. Where Newton's method fails, steps in a fictitious time help."""
        scale = self._scale(terms, np.zeros(1)) + self._relief
        thickness: Array = np.full(self.axis.size, scale)
        inertia = self.rule.tests() @ terms.conductivity * scale / self.axis.length**2
        for _ in range(_RELAXATIONS):
            if (result := self.solve(thickness, terms)) is not None:
                return result
            result = self.solve(thickness, terms.storing(inertia, thickness))
            thickness, inertia = (
                (thickness, _HEAVIER * inertia) if result is None else (result, inertia / _LIGHTER)
            )
        raise ConvergenceError("PETSc's SNES found no steady water table")

    def solve(self, guess: Array, terms: Terms) -> Array | None:
        """Return the thickness at the nodes, or None if Newton's method fails.

        At a dry node the equation becomes an inequality: no more can be taken than arrives.
        SNES sees the thickness and the equations in units that make them of size one.
        """
        dofs, ends, scale = self.axis.dofs, list(terms.fixed), self._scale(terms, guess)
        patience = _ITERATIONS + (self.axis.size if self.axis.degree == 1 else 0)
        heads = np.array(list(terms.fixed.values()))
        stiffness = self.rule.stiffness(terms.conductivity)[self.axis.pattern.diagonal]
        weights = np.empty(self.axis.size)
        weights[dofs] = 1 / (stiffness * scale + terms.uptake)
        size = np.sqrt(self.axis.size) * (1 + self._relief / scale)

        def function(x: PETSc.Vec, out: PETSc.Vec) -> None:
            thickness = scale * x.array_r[dofs]
            out.array[dofs] = self.residual(thickness, terms) * weights[dofs] / scale
            out.array[dofs[ends]] = (thickness[ends] - heads) / scale

        def jacobian(x: PETSc.Vec) -> None:
            work, count = newton.work, newton.snes.getIterationNumber()
            self._thickness.x.array[:] = scale * x.array_r
            matrix.zeroEntries()
            fem_petsc.assemble_matrix(matrix, self._jacobian)
            matrix.assemble()
            # At a dry node the Jacobian vanishes, and a surplus r raises the table by about
            # sqrt(r / stiffness). This shift says so; it changes the path, not the solution.
            thickness = scale * x.array_r[dofs]
            rise = np.sqrt(np.abs(self.residual(thickness, terms)) / stiffness)
            shift = np.maximum(rise - thickness, 0) + _LEAST_RISE * scale
            work.array[dofs] = terms.uptake + stiffness * shift
            matrix.setDiagonal(work, PETSc.InsertMode.ADD_VALUES)
            work.array[:] = weights * (2.0 if count > _FULL_STEPS and count % _FULL_EVERY else 1.0)
            matrix.diagonalScale(work)
            matrix.zeroRows(dofs[ends].astype(PETSc.IntType))

        def test(iteration: int, step: float, residual: float) -> int:
            settled = iteration > 0 and step <= _SETTLED_STEP * size and residual <= _SETTLED * size
            if settled or residual <= _EXACT * size:
                return Reason.CONVERGED_FNORM_ABS
            return 0 if iteration < patience and residual < _DIVERGED else Reason.DIVERGED_MAX_IT

        with ExitStack() as stack:
            matrix = own(stack, fem_petsc.create_matrix(self._jacobian))
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            newton = Newton(stack, matrix, _OPTIONS, patience + 1)
            lower, upper = (own(stack, matrix.createVecRight()) for _ in range(2))
            lower.set(0)
            upper.set(PETSc.INFINITY)
            newton.unknowns.array[dofs] = guess / scale
            newton.unknowns.array[dofs[ends]] = heads / scale
            with newton.configured():
                reason = newton.solve(function, jacobian, test, (lower, upper))
            return scale * np.maximum(newton.unknowns.array[dofs], 0) if reason > 0 else None
