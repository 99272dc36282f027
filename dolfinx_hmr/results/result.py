"""The engine of every solution: its function, and what is known of the problem that it solves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from ..algebra.two_way import Values
from ..data.fields import Field
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..problem.equation import Equation
from ..spaces.boundary import Part
from ..spaces.grid import GaussGrid, Grid
from ..spaces.spans import primitive
from ..support.types import Array, Data
from . import distance, norms
from .discrete_function import DiscreteFunction, with_lifting
from .flux import Outflows
from .interpolation import interpolate

Extras = tuple[Mapping[str, object], Mapping[str, object]]
"""What a file holds beside a solution: named arrays, and metadata that JSON can hold."""


class Result:
    """A computed function. All ranks call its methods together, with checked arguments.

    Attributes:
        equation: The steady equation that it solves, if that is at hand.
        expansion: The modes, which the function includes; None for a reference.
        system: The system that gave them, if that is at hand.
        known_norms: Those of "energy" and "l2" that need not be computed.
        balances: Whether the residual of the equation gives fluxes. An initial value's does not.
    """

    def __init__(
        self,
        function: DiscreteFunction,
        equation: Equation | None = None,
        expansion: Expansion | None = None,
        system: GalerkinSystem | None = None,
    ) -> None:
        self.function, self.lattice, self.equation = function, function.lattice, equation
        self.expansion, self.system = expansion, system
        self.known_norms: dict[str, float] = {}
        self.balances = True

    def norm(self, kind: str) -> float:
        if kind in self.known_norms:
            return self.known_norms[kind]
        if kind == "l2":
            return norms.root(self.function.moment(2))
        if self.system is not None and self.expansion is not None:
            return self.system.energy_norm(self.expansion)
        equation = self._require_equation("the energy norm")
        return norms.root(norms.form_square(equation, equation.energy, self.function.on))

    def _require_equation(self, purpose: str) -> Equation:
        if self.equation is None:
            raise ValueError(
                f"{purpose} needs the coefficients and sides of a Problem, which this solution "
                f"lacks: it is loaded from a file, or solves another kind of problem"
            )
        return self.equation

    def distance(self, reference: Result | Data, norm: str) -> float:
        """Return the norm of the difference from another result, or from data."""
        if isinstance(reference, Result):
            return distance.between(self, reference, norm)
        return distance.to_data(self, reference, norm)

    def integral(self, weight: Field, part: Part | None) -> float:
        """Return the integral of ``weight * u`` over the domain, or over a part of its boundary."""

        def over(grid: Grid) -> float:
            return norms.inner(grid, self.function.on(grid), grid.sample(weight))

        if part is not None:
            return over(part.grid())
        if weight.constant is not None:
            return weight.constant * self.function.moment(1)
        return GaussGrid(self.lattice).add_up(over)

    def flux(self, side: str, advective: bool, part: Part | None = None) -> float:
        """Return what leaves through a side, or through a part of it."""
        if part is not None:
            return float(np.diff(self.flux_up_to(side, part.spans, advective)).sum())
        outflows = self._outflows
        advected = float(outflows.advected(side)) if advective else 0.0
        if side in outflows.held and self.balances:
            return float(outflows.given_amounts(side).sum()) + outflows.held_total(side) + advected
        return float(self._amounts(side).sum()) + advected

    def flux_up_to(self, side: str, offsets: Array, advective: bool = False) -> Array:
        """Return what leaves between the start of a side and some offsets along it."""
        cuts = self._require_equation("flux").cuts(side)
        advected = self._outflows.advected(side, offsets) if advective else 0.0
        return primitive(offsets, cuts, self._amounts(side)) + advected

    def _amounts(self, side: str) -> Array:
        outflows = self._outflows
        amounts = outflows.given_amounts(side)
        if side in outflows.held:
            amounts += (outflows.held_amounts if self.balances else outflows.gradient_amounts)(side)
        return amounts

    @cached_property
    def _outflows(self) -> Outflows:
        equation, system, expansion = self._require_equation("flux"), self.system, self.expansion
        if system is None or expansion is None or equation.lifting.pins:
            return Outflows(equation, self.function)
        return Outflows(equation, self.function, partial(system.residual, expansion.nodal))

    def to_function(self, V: fem.FunctionSpace | None, outside: str) -> fem.Function:
        return interpolate(self.function, V, outside)

    def extras(self) -> Extras:
        """Return what a file needs beside the solution itself."""
        return {}, {}


class State(Result):
    """A result that a run yields. Its :meth:`extras` let a run go on from its file."""

    def quantities(self) -> dict[str, Callable[[Grid], Values]]:
        """Return what a time series shows."""
        return {"u": self.function.on}


def reduced_result(system: GalerkinSystem, expansion: Expansion) -> Result:
    """Return the solution of an equation's system: the expansion and the lifting."""
    assert system.equation is not None
    function = with_lifting(system.equation, system.imposed(expansion))
    return Result(function, system.equation, expansion, system)
