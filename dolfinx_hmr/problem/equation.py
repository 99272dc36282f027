"""A problem with its data frozen into fields, and pulled back to the reference rectangle.

Forms are given as sums of terms ``coefficient * D(test) * D(trial)``, in dicts keyed by the
derivatives D. The fibre map turns physical derivatives into reference ones, so that every problem
becomes one on a rectangle; terms that vanish are never formed. ``galerkin/forms.py`` states the
same equation in UFL.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ..algebra.envelope import extremes
from ..algebra.two_way import Values, expand, is_zero, product, total
from ..data.fields import Field
from ..data.sources import PointLoads
from ..spaces.grid import GaussGrid, Grid, NotFactoredError, SideGrid
from ..spaces.lattice import Lattice
from ..spaces.spans import grid_between
from ..support.types import DX, DY, VALUE, Array, Index, Order
from .diffusion import Diffusion, least_eigenvalue
from .lifting import Lifting
from .point_loads import upwinded
from .sides import SharedSide, dirichlet_parts
from .supg import StreamlineTime

Bilinear = dict[tuple[Order, Order], Values]
"""Coefficients by the derivatives of the test function and of the trial function."""

Linear = dict[Order, Values]
"""Densities by the derivative of the test function."""

Key = TypeVar("Key")


def collect(terms: Iterable[tuple[Key, Values]]) -> dict[Key, Values]:
    """Add up the terms with equal keys, and leave out zeros."""
    groups = defaultdict(list)
    for key, values in terms:
        if not is_zero(values):
            groups[key].append(values)
    return {key: total(group) for key, group in groups.items()}


def _difference(first: Linear, second: Linear) -> Linear:
    return collect([*first.items(), *((test, -values) for test, values in second.items())])


def pull_back(grid: Grid, terms: Bilinear) -> Bilinear:
    """Express a bilinear form in reference derivatives and the reference measure."""
    # One function after the other, so that terms are added up before they are multiplied again.
    halfway = collect(
        ((test, j), product(coefficient, factor))
        for (test, trial), coefficient in terms.items()
        for j, factor in grid.chain(trial).items()
    )
    return collect(
        ((i, j), product(coefficient, factor))
        for (test, j), coefficient in halfway.items()
        for i, factor in grid.weighted_chain(test).items()
    )


def pull_back_linear(grid: Grid, terms: Linear) -> Linear:
    """Express a linear form in reference derivatives and the reference measure."""
    return collect(
        (i, product(density, factor))
        for test, density in terms.items()
        for i, factor in grid.weighted_chain(test).items()
    )


@dataclass(frozen=True, eq=False)
class Equation:
    """Find p, zero on the Dirichlet sides, with ``a(p, v) = f(v) - a(lifting, v)``.

    On Dirichlet parts of sides, p has the values of the lifting's pins and v is zero.

    The methods return terms in *physical* derivatives, for a grid in the interior or on a side.

    Attributes:
        source: The distributed part of f.
        dirichlet: g for each side that has one Dirichlet condition and no other.
        flux: ``(alpha, g)`` for each other side.
        reconstruction: How the profile enters the load. Only "strong" changes the discrete
            problem; "riesz" and "local" concern RB-HMR's snapshots.
        tau: The SUPG parameter, if the form is stabilised.
        shared: Those of the other sides that have conditions on parts.
        points: The point sources in f.
    """

    lattice: Lattice
    diffusion: Diffusion
    advection: tuple[Field, Field]
    reaction: Field
    source: Field
    dirichlet: Mapping[str, Field]
    flux: Mapping[str, tuple[Field, Field]]
    lifting: Lifting
    reconstruction: str = "weak"
    tau: StreamlineTime | None = None
    shared: Mapping[str, SharedSide] = field(default_factory=dict)
    points: PointLoads | None = None

    @property
    def symmetric(self) -> bool:
        return all(component.constant == 0 for component in self.advection)

    @property
    def strong(self) -> bool:
        """Whether the diffusion of the profile is integrated by parts."""
        return self.reconstruction == "strong" and self.lifting.profile is not None

    @property
    def anchored(self) -> bool:
        """Whether there may be a reaction or a Robin term."""
        anchors = self.reaction, *(alpha for alpha, _ in self.flux.values())
        return any(anchor.constant != 0 for anchor in anchors)

    @property
    def prescribes(self) -> bool:
        """Whether any node has a Dirichlet value."""
        return bool(len(self.lifting.prescribed.nodes))

    @property
    def free(self) -> tuple[Index, Index]:
        """Per factor, the nodes that are on no side with Dirichlet values throughout."""
        return self.lifting.prescribed.free

    def with_profile(self, profile: Field | None) -> Equation:
        """Return the same equation with another profile in its lifting."""
        parts = dirichlet_parts(self.lattice, self.dirichlet, self.shared)
        return replace(self, lifting=Lifting.of(self.lattice, parts, profile))

    def on(self, lattice: Lattice) -> Equation:
        """Return the same equation on another mesh of the domain."""
        shared = {side: conditions.on(lattice) for side, conditions in self.shared.items()}
        points = self.points.on(lattice) if self.points else None
        moved = replace(self, lattice=lattice, shared=shared, points=points)
        return moved.with_profile(self.lifting.profile)

    def side(self, side: str) -> SideGrid:
        """Return the Gauss points of a side. They heed the ends of its parts."""
        if side in self.shared:
            return grid_between(self.lattice, side, self.shared[side].cuts)
        return SideGrid(self.lattice, side)

    def cuts(self, side: str) -> Array:
        """Return the offsets along a side between which :meth:`side` has its Gauss rules."""
        return self.shared[side].cuts if side in self.shared else self.lattice.along(side).vertices

    def sides(self) -> list[SideGrid]:
        """Return the Gauss points of the sides with a flux condition."""
        return [self.side(side) for side in self.flux]

    def point_loads(self) -> PointLoads | None:
        """Return the point sources as the test functions see them, if there are any."""
        if not self.points:
            return None
        return (
            self.points if self.tau is None else upwinded(self.points, self.lattice, self.upwinding)
        )

    def conduction(self, grid: Grid) -> Bilinear:
        """Return the terms of the diffusion."""
        return {} if isinstance(grid, SideGrid) else collect(self.diffusion.sample(grid).items())

    def anchoring(self, grid: Grid) -> Bilinear:
        """Return the term of the reaction, or on a side that of Robin's condition."""
        anchor = self.flux[grid.side][0] if isinstance(grid, SideGrid) else self.reaction
        return collect([((VALUE, VALUE), grid.sample(anchor))])

    def energy(self, grid: Grid) -> Bilinear:
        """Return the terms of the energy norm: diffusion, reaction and Robin."""
        return self.conduction(grid) | self.anchoring(grid)

    def transport(self, grid: Grid) -> Bilinear:
        """Return the other terms of a: advection, and SUPG's weighted residual."""
        if isinstance(grid, SideGrid) or self.symmetric:
            return {}
        velocity = self._velocity(grid)
        terms: Bilinear = {(VALUE, trial): b for trial, b in velocity.items()}
        if self.tau is None:
            return terms
        residual = _difference(velocity, self._div_k_grad(grid))
        return terms | self._upwinded(grid, residual | {VALUE: grid.sample(self.reaction)})

    def bilinear(self, grid: Grid) -> Bilinear:
        """Return all terms of a."""
        return collect([*self.energy(grid).items(), *self.transport(grid).items()])

    def forcing(self, grid: Grid) -> Linear:
        """Return the terms of f."""
        if isinstance(grid, SideGrid):
            return collect([(VALUE, grid.sample(self.flux[grid.side][1]))])
        if isinstance(grid, GaussGrid) and self.source.constant is None:
            with grid.within_contrast(self._contrast(grid)):
                grid.sample(self.source)
        if is_zero(source := grid.sample(self.source)):
            return {}
        weights: Linear = {VALUE: 1.0, **self.upwinding(grid)}
        return collect((test, product(weight, source)) for test, weight in weights.items())

    def load(self, grid: Grid) -> Linear:
        """Return the terms of ``f(v) - a(profile + offset, v)``; the matrix lifts the blend."""
        if self.strong or not self.lifting.has_smooth_part:
            return self.load_beside_energy(grid)
        return _difference(self.load_beside_energy(grid), self.lifted_energy(grid))

    def load_beside_energy(self, grid: Grid) -> Linear:
        """Return the load, in the weak form without its part ``-e(profile + offset, v)``."""
        terms = self.forcing(grid)
        if self.lifting.profile is not None:
            terms = _difference(terms, self.lifted(grid, self.transport(grid)))
        elif self.lifting.offset and self.tau is not None and not isinstance(grid, SideGrid):
            felt = self._upwinded(grid, {VALUE: grid.sample(self.reaction)})
            terms = _difference(terms, self.lifted(grid, felt))
        return _difference(terms, self._strong_energy(grid)) if self.strong else terms

    def lifted_energy(self, grid: Grid) -> Linear:
        """Return the terms of ``e(profile + offset, v)``. An offset alone needs no diffusion."""
        form = self.anchoring if self.lifting.profile is None else self.energy
        return self.lifted(grid, form(grid))

    def lifted(self, grid: Grid, terms: Bilinear) -> Linear:
        """Insert ``profile + offset`` as the trial function."""
        return collect(
            (test, product(coefficient, self.lifting.smooth_part(grid, trial)))
            for (test, trial), coefficient in terms.items()
            if not is_zero(coefficient)
        )

    def quotient_error(self, grid: Grid) -> Values:
        """Return a density for what the errors of a profile's difference quotients can do.

        The root of its integral estimates from above the V-norm of the distance from the solution
        with exact derivatives. It is zero for a profile that has those.
        """
        if isinstance(grid, SideGrid) or self.lifting.profile is None:
            return 0.0
        errors = {i: self.lifting.uncertainty(grid, i) for i in (DX, DY)}
        if all(map(is_zero, errors.values())) and not self.strong:
            return 0.0
        k = self.diffusion.sample(grid)
        flux = total(product(k[i, i], error, error) for i, error in errors.items())
        # Advection and the strong form make a source of them, which Poincare's inequality bounds.
        terms = [*self._velocity(grid).items()]
        terms += self._div_k_grad(grid).items() if self.strong else []
        sources = [
            product(c, self.lifting.uncertainty(grid, i)) for i, c in terms if not is_zero(c)
        ]
        squares = total(product(source, source) for source in sources)
        if is_zero(squares):
            return product(2.0, flux)
        soft: float | Array
        if isinstance(grid, GaussGrid):
            soft = self.diffusion.extremes(grid)[0]
            if not soft > 0:
                raise NotFactoredError
        else:
            parts = k[DX, DX], k[DX, DY], k[DY, DY]
            soft = least_eigenvalue(*(expand(part, grid.shape) for part in parts))
        reach = 2 / math.pi * max(axis.length for axis in self.lattice.axes)
        return total([product(2.0, flux), product(len(sources) * reach**2 / soft, squares)])

    def minus_div_flux(self, grid: Grid) -> Values:
        """Return ``-div(k grad h)``."""
        terms = {(VALUE, order): c for order, c in self._div_k_grad(grid).items()}
        return -self.lifted(grid, terms).get(VALUE, 0.0)

    def _contrast(self, grid: GaussGrid) -> float:
        """Return how much more a source can move the solution in one place than in another."""
        try:
            soft, stiff = self.diffusion.extremes(grid)
            low, high = extremes(grid.sample(self.reaction), grid.shape)
        except NotFactoredError:
            return math.inf
        area = max(axis.length for axis in self.lattice.axes) ** 2
        least = soft + low * area
        if not min(soft, least) > 0:
            return math.inf
        return max(stiff / soft, (stiff + high * area) / least)

    def _strong_energy(self, grid: Grid) -> Linear:
        """Return the energy terms of the profile, with the diffusion integrated by parts."""
        terms = list(self.lifted(grid, self.anchoring(grid)).values())
        if isinstance(grid, SideGrid):
            flux = self.lifted(grid, self.diffusion.sample(grid))
            terms += [product(n, flux.get(i, 0.0)) for i, n in grid.normal.items()]
        else:
            terms.append(self.minus_div_flux(grid))
        return collect([(VALUE, total(terms))])

    def _velocity(self, grid: Grid) -> Linear:
        return collect(zip(self.lattice.directions, map(grid.sample, self.advection), strict=True))

    def upwinding(self, grid: Grid) -> Linear:
        """Return ``tau b . grad``, which SUPG adds to the test function."""
        if self.tau is None:
            return {}
        return {test: product(grid.sample(self.tau), b) for test, b in self._velocity(grid).items()}

    def _upwinded(self, grid: Grid, residual: Linear) -> Bilinear:
        """Return a residual, by the derivatives of the trial function, with SUPG's weights."""
        residual = collect(residual.items())
        return collect(
            ((test, trial), product(weight, coefficient))
            for test, weight in (self.upwinding(grid) if residual else {}).items()
            for trial, coefficient in residual.items()
        )

    def _div_k_grad(self, grid: Grid) -> Linear:
        """Return the coefficients of ``div(k grad u)`` by the derivatives of u."""
        second = [
            ((i[0] + j[0], i[1] + j[1]), k) for (i, j), k in self.diffusion.sample(grid).items()
        ]
        return collect([*second, *self.diffusion.divergence(grid).items()])
