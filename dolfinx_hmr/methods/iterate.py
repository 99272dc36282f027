"""A measured solution with more modes than the goal needs. Its bound certifies its truncations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bounds.riesz import Errors, Riesz
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support.types import Array
from .system import Goal
from .truncation import Truncation

_SHARE = 0.5  # of the tolerance for the iterate's own error; half of that unless squares add up
_TIGHT = 1.2  # the contrast up to which the bound of a symmetric problem is its error
_NEAR = 1.5  # a nodal error within this multiple of its limit is likely cured by the next mode
_HOPELESS = 1.1  # a count whose modelled error is this multiple of the room is not tried


class Truncated(NamedTuple):
    """A certified truncation, and its distance in the V-norm from the iterate."""

    expansion: Expansion
    distance: float


class Iterate:
    """An expansion with its residual, its certificate, and the directions that it lacks.

    Attributes:
        directions: ``Z.T @ probes`` for the residual's Riesz representative Z, on all nodes.
    """

    def __init__(
        self, system: GalerkinSystem, goal: Goal, p: Expansion, riesz: Riesz, probes: Array
    ) -> None:
        self.system, self.goal, self.riesz, p = system, goal, riesz, system.balanced(p)
        self.residual = system.residual(p.nodal)
        norm, peak, sketch = riesz.measure(self.residual, probes)
        self.directions = system.transverse.extended(sketch)
        self.certificate = system.certify(p, riesz, Errors(norm, peak))
        self.expansion = p.certified_by(self.certificate)
        self.bound, self.modes = self.certificate.bound, p.modes

    @property
    def is_tight(self) -> bool:
        """Whether its bound is close to its error."""
        return self.system.operator.symmetric and self.riesz.contrast < _TIGHT

    @cached_property
    def excess(self) -> float:
        """Its errors, as a multiple of the share of the tolerance that they may take."""
        assert self.goal.tol is not None
        energy, nodal = self.certificate.excess(self.goal.tol)
        return max(energy if self.system.operator.symmetric else 2 * energy, nodal) / _SHARE

    @property
    def is_rounding(self) -> bool:
        """Whether rounding may explain all that keeps it from the tolerance."""
        assert self.goal.tol is not None
        return self.certificate.shortfall(self.goal.tol) is None

    @cached_property
    def truncated(self) -> Truncated:
        """The truncation that serves the goal best."""
        system, tol, most = self.system, self.goal.tol, min(self.goal.modes, self.modes)
        room = self.certificate.room(tol, system.operator.symmetric) if tol and most else 0.0
        if tol and room:
            cut, serves = self._shortest(tol, room, most)
        else:
            cut = self._cut(most)
            serves = cut.expansion.bound <= 2 * self.bound and system.meets(cut.expansion, tol)
        # Where rounding spoils the solves of the truncations, the iterate itself may still serve.
        return cut if serves or most < self.modes else Truncated(self.expansion, 0.0)

    def _shortest(self, tol: float, room: float, most: int) -> tuple[Truncated, bool]:
        """Return the fewest modes that meet the tolerance and True; else the last try and False.

        The model norm proposes a count, and each true distance corrects its scale.
        """
        model = self._model
        scale = self.system.v_norm(self.expansion.terms) / model.error(0)
        failing, meeting, best, guided = -1, most + 1, None, True
        while meeting - failing > 1:
            modes = (failing + meeting) // 2
            if guided:
                modes = int(np.clip(model.fewest(room / scale), failing + 1, meeting - 1))
                if best and scale * model.error(modes) > _HOPELESS * room:
                    break
            cut = self._cut(modes)
            certificate = self.system.certificate(cut.expansion)
            if certificate.meets(tol):
                best, meeting = cut, modes
            else:
                failing = modes
                # The model knows nothing of nodal errors. Where they decide, bisection is left.
                guided &= certificate.excess(tol).nodal <= _NEAR
            if cut.distance > self.certificate.rounding.energy and model.error(modes) > 0:
                scale = cut.distance / model.error(modes)
        return best or cut, best is not None

    @cached_property
    def _model(self) -> Truncation:
        return Truncation(self.system, self.expansion)

    def _cut(self, modes: int) -> Truncated:
        """Return the Galerkin solution in the best that many modes."""
        return self.within(self._model.basis(modes) if modes < self.modes else self.expansion.basis)

    def within(self, functions: Array) -> Truncated:
        """Return the Galerkin solution in some functions from the span of its modes."""
        system, rich, short = self.system, self.expansion, self.system.galerkin(functions)
        overlap = rich.basis.T @ (system.transverse.factor.mass @ short.basis)
        coefficients = rich.coefficients - short.coefficients @ overlap.T
        gap = replace(rich, coefficients=coefficients, level=rich.level - short.level).nodal
        distance = Errors(system.v_norm(gap, from_above=True), float(np.abs(gap.sample()).max()))
        cross = self.residual.dot(gap) if system.operator.symmetric else None
        certificate = self.certificate.moved(distance, cross, system.gauge.sizes(short.nodal))
        return Truncated(short.certified_by(certificate), distance.energy)
