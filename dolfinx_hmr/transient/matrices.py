"""The matrices of a step, and the dual norm in which its residual is measured."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ..algebra.operator import Operator
from ..algebra.two_way import merged, product
from ..bounds.certifier import Certifier, StepCertifier
from ..bounds.dual_norms import DualNorms
from ..bounds.form_minorant import form_minorant
from ..data.fields import Constant
from ..galerkin.assembly import assemble_operator
from ..galerkin.discretisation import Discretisation
from ..problem.equation import Bilinear, Equation, collect
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..support.types import VALUE
from .frames import Frame

_SLACK = 0.12  # the dual norm is most of a step's work, and the kept basis has modes to spare


class Matrices(Discretisation):
    """The matrices A of a frame's form a and M of its storage term. A may be singular."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.equation = frame, frame.equation
        self.grid = GaussGrid(self.equation.lattice)
        self.operator = self._assemble(self.equation.bilinear)
        self.mass = self._assemble(self._storage)
        self.grid.heed(frame.storage)
        self.certifier = Certifier(DualNorms(self.operator))
        self._norms: dict[float, Discretisation | None] = {}
        self._shifted: tuple[float, DualNorms] | None = None
        self._stepping: tuple[float, Operator] | None = None

    def _assemble(self, terms: Any) -> Operator:
        return assemble_operator(self.equation, self.grid, terms, self.equation.symmetric)

    def _storage(self, grid: Grid) -> Bilinear:
        if isinstance(grid, SideGrid):
            return {}
        storage, tests = grid.sample(self.frame.storage), self.equation.upwinding(grid)
        return collect(((i, VALUE), product(storage, w)) for i, w in {VALUE: 1.0, **tests}.items())

    def adopt(self, equation: Equation) -> Equation:
        """Return a later frame's equation with the coefficients that have been sampled here."""
        kept = self.equation
        return replace(equation, diffusion=kept.diffusion, tau=kept.tau)

    def _plus_mass(self, multiple: float) -> Operator:
        stencil = self.operator.stencil + self.mass.stencil * multiple
        return replace(self.operator, stencil=merged(stencil))

    def shifted(self, shift: float) -> DualNorms:
        """Return the dual norms of ``A + shift M``."""
        if self._shifted is None or self._shifted[0] != shift:
            minorant = partial(form_minorant, self.frame.adding(shift), self.grid.fork())
            self._shifted = shift, DualNorms(self._plus_mass(shift), minorant, _SLACK)
        return self._shifted[1]

    def is_stable(self, shift: float, length: float) -> bool:
        """Tell whether ``A + shift M`` is coercive, and covers what SUPG costs in such a step."""
        if not self.shifted(shift).coercive:
            return False
        if self.equation.tau is None:
            return True
        shifted = self.frame.adding(shift)

        def margin(grid: Grid) -> Bilinear:
            terms = list(shifted.bilinear(grid).items())
            if not isinstance(grid, SideGrid):
                cost = product(-1 / length, grid.sample(self.frame.storage))
                along = shifted.upwinding(grid).items()
                terms += [((i, j), product(cost, v, w)) for i, v in along for j, w in along]
            return collect(terms)

        return DualNorms(self._assemble(margin)).coercive

    def norm_of(self, shift: float, least: float) -> Discretisation | None:
        """Return the matrices of ``A + shift M`` if the energy terms of a alone give no norm."""
        if shift not in self._norms:
            still = Constant(0.0, "advection", self.equation.lattice)
            energy = replace(self.frame.adding(least), advection=(still, still), tau=None)
            definite = shift == least or Discretisation(energy).certifier.norms.coercive
            self._norms[shift] = None if definite else Discretisation(self.frame.adding(shift))
        return self._norms[shift]

    def stepping(self, rate: float, shift: float) -> tuple[Operator, StepCertifier]:
        """Return ``A + rate M``, and its certifier, which measures in ``A + shift M``."""
        if self._stepping is None or self._stepping[0] != rate:
            self._stepping = rate, self._plus_mass(rate)
        return self._stepping[1], StepCertifier(self.shifted(shift), rate / shift)
