"""The equation in UFL, on the real, curved mesh.

Data enter by their values at the quadrature points, which are those of the tuned assembly: a bound
against the reference is a bound only if both integrate alike. It also means that one compiled form
serves all data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..data.fields import Field
from ..problem.equation import Equation
from ..spaces.grid import Datum
from ..spaces.mesh import mesh_of
from ..support.types import DX, DXX, DXY, DY, DYY


class _Jet(NamedTuple):
    """A function with its gradient, and a way to get its Hessian."""

    value: Expr
    gradient: Expr
    hessian: Callable[[], Expr]


def _jet(u: Expr) -> _Jet:
    return _Jet(u, ufl.grad(u), lambda: ufl.grad(ufl.grad(u)))


class _Data:
    """The fields of an equation as UFL coefficients, in the interior or on one side."""

    def __init__(self, equation: Equation, side: str | None = None) -> None:
        self.equation, self.side, self.mesh = equation, side, mesh_of(equation.lattice)
        self._known: dict[Datum, Expr] = {}

    def __call__(self, field: Datum) -> Expr:
        if field not in self._known:
            self._known[field] = self._coefficient(field)
        return self._known[field]

    def _coefficient(self, field: Datum) -> Expr:
        if isinstance(field, Field) and field.constant is not None:
            return self.number(field.constant)
        if self.side is None:
            return self.mesh.at_gauss_points(lambda grid: grid.array(field))
        return self.mesh.at_side_points(self.side, lambda grid: grid.array(field))

    def number(self, value: float) -> Expr:
        return fem.Constant(self.mesh.mesh, value) if value else ufl.zero()

    @property
    def diffusion(self) -> Expr:
        k = self.equation.diffusion
        return ufl.as_matrix([[self(k.xx), self(k.xy)], [self(k.xy), self(k.yy)]])

    def div_k_grad(self, u: _Jet) -> Expr:
        k = self.equation.diffusion.components
        div_k = ufl.as_vector(
            [sum(self(k[i, j].derivative(i)) for i in (DX, DY)) for j in (DX, DY)]
        )
        return ufl.inner(self.diffusion, u.hessian()) + ufl.dot(div_k, u.gradient)

    def lifting(self) -> _Jet:
        """Return ``profile + offset``."""
        h, offset = self.equation.lifting.profile, self.number(self.equation.lifting.offset)
        if h is None:
            return _Jet(offset, ufl.zero(2), lambda: ufl.zero(2, 2))
        return _Jet(
            self(h) + offset,
            ufl.as_vector([self(h.derivative(DX)), self(h.derivative(DY))]),
            lambda: ufl.as_matrix(
                [[self(h.derivative(d)) for d in row] for row in ((DXX, DXY), (DXY, DYY))]
            ),
        )


def weak_form(equation: Equation) -> tuple[ufl.Form, ufl.Form]:
    """Return the UFL forms ``a(p, v)`` and ``f(v) - a(profile + offset, v)``.

    They lack what the quadrature of DOLFINx cannot see: point sources, and the terms of the sides
    whose conditions may end inside a facet. ``beyond_forms.py`` adds those.
    """
    data, mesh = _Data(equation), mesh_of(equation.lattice)
    p, v = ufl.TrialFunction(mesh.function_space), ufl.TestFunction(mesh.function_space)
    dx, ds = mesh.measures
    k, c, f = data.diffusion, data(equation.reaction), data(equation.source)
    b = ufl.as_vector([data(component) for component in equation.advection])
    upwind = data(equation.tau) * ufl.dot(b, ufl.grad(v)) if equation.tau else ufl.zero()

    def density(u: _Jet, by_parts: bool = False) -> Expr:
        diffusion = -data.div_k_grad(u) * v if by_parts else ufl.dot(k * u.gradient, ufl.grad(v))
        terms = diffusion + (ufl.dot(b, u.gradient) + c * u.value) * (v + upwind)
        return terms - data.div_k_grad(u) * upwind if equation.tau else terms

    a = density(_jet(p)) * dx
    # The Constant keeps the form alive where UFL would simplify a zero load away.
    zero = fem.Constant(mesh.mesh, 0.0)
    load = ((f + zero) * (v + upwind) - density(data.lifting(), equation.strong)) * dx
    for side, (alpha, g) in equation.flux.items():
        if side in equation.shared:
            continue
        on_side = _Data(equation, side)
        flux = on_side(g)
        if alpha.constant != 0:
            a += on_side(alpha) * p * v * ds[side]
            flux -= on_side(alpha) * on_side.lifting().value
        if equation.strong:
            normal = ufl.FacetNormal(mesh.mesh)
            flux -= ufl.dot(on_side.diffusion * on_side.lifting().gradient, normal)
        if not isinstance(flux, ufl.classes.Zero):
            load += flux * v * ds[side]
    return a, load
