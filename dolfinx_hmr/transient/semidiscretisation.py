"""The matrices of ``M du/dt + A u = f``, and the system of each time step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..algebra.operator import Operator
from ..algebra.pins import entries_at
from ..algebra.two_way import merged
from ..bounds.budget import Budget, upwinding_margin
from ..bounds.certifier import StepCertifier
from ..bounds.dual_norms import DualNorms
from ..bounds.form_minorant import form_minorant
from ..data.fields import Constant
from ..galerkin.assembly import assemble_operator
from ..galerkin.discretisation import AssembledData, Discretisation
from ..galerkin.system import GalerkinSystem
from ..problem.equation import Bilinear, Equation
from ..spaces.grid import Grid
from ..stepping.steps import Step
from .equation import ParabolicEquation
from .states import History

_SLACK = 0.12  # the dual norm is most of a step's work, and the kept basis has modes to spare


class Semidiscretisation(Discretisation):
    """The matrices A of the form a and M of the storage term. A may be singular.

    They serve the steps with the same coefficients; with SUPG, those of the same ``length``. The
    budget chooses the shift: residuals are measured in the dual norms of ``A + shift M``.
    """

    def __init__(self, parabolic: ParabolicEquation, length: float, budget: Budget) -> None:
        super().__init__(parabolic.steady, steady=False)
        self._parabolic, self.length = parabolic, length
        self._mass = self._assemble(parabolic.mass)
        self.grid.heed(parabolic.storage)
        margin = None if self.equation.tau is None else self._margin
        self._norms, self._shift = budget.dual_norms(self._shifted, margin), budget.shift
        self.shifted_energy = self._shifted_energy(budget.least_shift)
        self._implicit: tuple[float, Operator, Operator] | None = None
        self._steady: tuple[object, AssembledData] | None = None

    def _assemble(self, terms: Callable[[Grid], Bilinear]) -> Operator:
        return assemble_operator(self.equation, self.grid, terms, self.equation.symmetric)

    def _plus_mass(self, multiple: float) -> Operator:
        stencil = self.operator.stencil + self._mass.stencil * multiple
        return replace(self.operator, stencil=merged(stencil))

    def _cut_with_mass(self, operator: Operator, multiple: float) -> Operator:
        pins = self.equation.lifting.pins
        stored = np.abs(entries_at(self._mass.diagonal(), pins.nodes)) if pins else 0.0
        return self.cut(operator, multiple * stored)

    def _shifted(self, shift: float) -> DualNorms:
        minorant = partial(form_minorant, self._parabolic.adding(shift), self.grid.fork())
        return DualNorms(self._cut_with_mass(self._plus_mass(shift), shift), minorant, _SLACK)

    def _margin(self, shift: float) -> Operator:
        shifted, storage = self._parabolic.adding(shift), self._parabolic.storage
        return self.cut(self._assemble(partial(upwinding_margin, shifted, storage, self.length)))

    def _shifted_energy(self, least_shift: float) -> Discretisation | None:
        """Return the matrices of ``A + shift M`` if the energy terms of a alone give no norm."""
        still = Constant(0.0, "advection", self.equation.lattice)
        energy = replace(self._parabolic.adding(least_shift), advection=(still, still), tau=None)
        if self._shift == least_shift or Discretisation(energy).certifier.norms.coercive:
            return None
        return Discretisation(self._parabolic.adding(self._shift))

    def step_system(self, now: ParabolicEquation, history: History, step: Step) -> GalerkinSystem:
        """Return ``(A + rate M) p = steady load + rate M (earlier levels - lifting)``."""
        # These coefficients are equal to the new ones, and have been sampled already.
        equation = replace(now.steady, diffusion=self.equation.diffusion, tau=self.equation.tau)
        now = replace(now, steady=equation)
        profiles, nodal = history.beyond(equation.lifting, step)
        load, gauge, load_error = self._steady_data(now.adding(source=profiles))
        if self.shifted_energy is not None:
            gauge = self.shifted_energy.data(now.adding(self._shift)).gauge
        if self._implicit is None or self._implicit[0] != step.rate:
            whole = self._plus_mass(step.rate)
            self._implicit = step.rate, whole, self._cut_with_mass(whole, step.rate)
        _, whole, cut = self._implicit
        return GalerkinSystem(
            equation.lattice,
            cut,
            equation.lifting.pins.load(load + self._mass.apply(nodal), whole, cut),
            StepCertifier(self._norms, step.rate / self._shift),
            gauge,
            now.adding(step.rate, history.source(step)),
            load_error,
        )

    def _steady_data(self, equation: Equation) -> AssembledData:
        data = equation.source, equation.points, equation.flux, equation.lifting
        if self._steady is None or self._steady[0] != data:
            self._steady = data, self.data(equation)
        return self._steady[1]
