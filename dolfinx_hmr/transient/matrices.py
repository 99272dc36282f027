"""The matrices of a step, and the dual norm in which its residual is measured."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..algebra.operator import Operator
from ..algebra.two_way import merged, product
from ..bounds.certifier import Certifier
from ..bounds.minorant import find_minorant
from ..bounds.riesz import Riesz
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
        self.certifier = Certifier(self.operator)
        self._norms: dict[float, Discretisation | None] = {}
        self._shifted: tuple[float, Certifier] | None = None
        self._stepping: tuple[float, float, StepCertifier] | None = None

    def _assemble(self, terms: Any) -> Operator:
        return assemble_operator(self.equation, self.grid, terms, self.equation.symmetric)

    def _storage(self, grid: Grid) -> Bilinear:
        if isinstance(grid, SideGrid):
            return {}
        storage, tests = grid.sample(self.frame.storage), self.equation._upwinding(grid)
        return collect(((i, VALUE), product(storage, w)) for i, w in {VALUE: 1.0, **tests}.items())

    def adopt(self, equation: Equation) -> Equation:
        """Return a later frame's equation with the coefficients that have been sampled here."""
        kept = self.equation
        return replace(equation, diffusion=kept.diffusion, tau=kept.tau)

    def _plus_mass(self, multiple: float) -> Operator:
        stencil = self.operator.stencil + self.mass.stencil * multiple
        return replace(self.operator, stencil=merged(stencil))

    def shifted(self, shift: float) -> Certifier:
        """Return the certifier of ``A + shift M``."""
        if self._shifted is None or self._shifted[0] != shift:
            minorant = partial(find_minorant, self.frame.adding(shift), self.grid.fork())
            self._shifted = shift, Certifier(self._plus_mass(shift), minorant, _SLACK)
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
                along = shifted._upwinding(grid).items()
                terms += [((i, j), product(cost, v, w)) for i, v in along for j, w in along]
            return collect(terms)

        return Certifier(self._assemble(margin)).coercive

    def norm_of(self, shift: float, least: float) -> Discretisation | None:
        """Return the matrices of ``A + shift M`` if the energy terms of a alone give no norm."""
        if shift not in self._norms:
            still = Constant(0.0, "advection", self.equation.lattice)
            energy = replace(self.frame.adding(least), advection=(still, still), tau=None)
            definite = shift == least or Discretisation(energy).certifier.coercive
            self._norms[shift] = None if definite else Discretisation(self.frame.adding(shift))
        return self._norms[shift]

    def stepping(self, rate: float, shift: float) -> StepCertifier:
        """Return the certifier of ``A + rate M`` that measures in ``A + shift M``."""
        if self._stepping is None or self._stepping[:2] != (rate, shift):
            certifier = StepCertifier(self._plus_mass(rate), self.shifted(shift), rate / shift)
            self._stepping = rate, shift, certifier
        return self._stepping[2]


class StepCertifier(Certifier):
    """Gives the methods the matrix of a step, with the dual norms of a smaller form.

    These bound the error of the step too, add up over the steps, and serve all step sizes.
    """

    def __init__(self, operator: Operator, smaller: Certifier, ratio: float) -> None:
        super().__init__(operator)
        self._smaller, self._ratio = smaller, ratio

    @cached_property
    def separable(self) -> Any:
        return self._smaller.separable

    @cached_property
    def exact(self) -> Any:
        return self._smaller.exact

    def at_hand(self) -> Riesz:
        # The exact norm costs as much as a full step, and a cheap one only some more modes.
        return self._smaller.riesz(2.0 if "exact" in vars(self._smaller) else 400.0)

    def sharp(self) -> Riesz:
        return self.at_hand()

    @property
    def round_off(self) -> float:
        # The large storage terms cancel in the residual, and their rounding is left.
        return super().round_off + float(100 * np.finfo(float).eps * np.sqrt(self._ratio))

    @property
    def nodal_round_off(self) -> float:
        return self.round_off + float(4 * np.finfo(float).eps * self._ratio)
