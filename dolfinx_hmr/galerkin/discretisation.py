"""From an equation to the system that the methods work on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

from ..algebra.operator import Operator
from ..algebra.pins import cut_loose, entries_at
from ..algebra.two_way import SAMPLED_LINES, TwoWay, Values, product, total
from ..bounds.certifier import Certifier
from ..bounds.dual_norms import DualNorms
from ..bounds.form_minorant import form_minorant
from ..data.raster import RasterField
from ..problem.equation import Equation, Linear, pull_back_linear
from ..problem.problem import SINGULAR
from ..spaces.grid import Datum, GaussGrid, Grid, SideGrid
from ..support import parallel
from ..support.types import VALUE, Array
from .assembly import Accumulator, assemble_operator
from .gauge import EquationGauge, LiftedNorm
from .system import GalerkinSystem


class AssembledData(NamedTuple):
    """The load before any node is pinned, the gauge, and the ``load_error`` of a system."""

    load: TwoWay
    gauge: EquationGauge
    load_error: float


class Discretisation:
    """The matrices of an equation, which serve any source, boundary data and lifting.

    Unless it is ``steady``, the matrix may be singular, and the slabs keep no samples.

    Attributes:
        diffusion: The matrix of the diffusion term alone.
        energy: That of the energy norm, which adds the reaction and Robin terms.
        operator: That of a, which adds the transport. Where nothing is added, they are one object.
    """

    def __init__(self, equation: Equation, steady: bool = True) -> None:
        self.equation = equation
        self.grid = GaussGrid(equation.lattice, keep=_worth_keeping(equation) if steady else ())
        if steady:
            require_regular(equation, self.grid)
        assemble = partial(assemble_operator, equation, self.grid)
        self.diffusion = self.energy = assemble(equation.conduction, True)
        if equation.anchored:
            self.energy = assemble(equation.anchoring, True, self.diffusion)
        self.operator = self.energy
        if not equation.symmetric:
            self.operator = assemble(equation.transport, False, self.energy)

    @cached_property
    def _least_reaction(self) -> float:
        lattice, reaction = self.equation.lattice, self.equation.reaction
        least = reaction.constant
        if least is None:  # it only sets a scale, so a sample serves
            x, y = (rule.thinned(SAMPLED_LINES) for rule in lattice.gauss)
            least = float(Grid(lattice, x, y).array(reaction).min())
        return max(least, 0.0)

    def cut(self, operator: Operator, added: Array | float = 0.0) -> Operator:
        """Return a matrix with the pinned nodes cut loose, at their diffusion and ``added``."""
        pins = self.equation.lifting.pins
        return cut_loose(operator, pins.nodes, self.pin_weights + added) if pins else operator

    @cached_property
    def pin_weights(self) -> Array:
        """The diagonal of the diffusion at the pinned nodes. That of a need not be positive."""
        return entries_at(self.diffusion.diagonal(), self.equation.lifting.pins.nodes)

    @cached_property
    def certifier(self) -> Certifier:
        minorant = partial(form_minorant, self.equation, self.grid)
        return Certifier(DualNorms(self.cut(self.operator), minorant))

    def system(self, equation: Equation | None = None) -> GalerkinSystem:
        """Return the system of an equation that has this operator and these pinned nodes."""
        equation, cut = equation or self.equation, self.certifier.norms.operator
        load, gauge, doubt = self.data(equation)
        load = equation.lifting.pins.load(load, self.operator, cut)
        return GalerkinSystem(equation.lattice, cut, load, self.certifier, gauge, equation, doubt)

    def data(self, equation: Equation) -> AssembledData:
        """Integrate the source, the boundary data and the lifting of such an equation."""
        lattice, lifting = equation.lattice, equation.lifting
        load, energy, diffusion, doubt = _integrate_data(equation, self.grid.fork())
        if lifting.blend.rank:
            load = load - self.operator.apply(lifting.blend)
        if points := equation.point_loads():
            load = load + points.load
        norm = LiftedNorm(self.energy, *energy)
        seminorm = LiftedNorm(self.diffusion, *diffusion) if equation.anchored else norm
        gauge = EquationGauge(lattice, lifting, norm, seminorm, self._least_reaction)
        return AssembledData(load, gauge, doubt)


def _worth_keeping(equation: Equation) -> list[Datum]:
    """Return the coefficients that a load or a minorant reads again, unless that is a look-up."""
    k = equation.diffusion
    fields = [*k.components.values(), *equation.advection, equation.reaction]
    kept: list[Datum] = [field for field in fields if not isinstance(field, RasterField)]
    if equation.tau is not None:
        kept.append(equation.tau)
        if equation.lifting.profile is not None:
            kept += [field.derivative(i) for (i, _), field in k.components.items()]
    return kept


class _Lifted:
    """Sums up ``e(h, .)`` and ``e(h, h)`` for a form e and ``h = profile + offset``.

    ``form`` gives the terms of ``e(h, .)``, or is None if they vanish.
    """

    def __init__(self, equation: Equation, form: Callable[[Grid], Linear] | None) -> None:
        self.equation, self.form = equation, form
        self.cross, self.squares = Accumulator(equation.lattice), [0.0, 0.0]

    def integrands(self, part: Grid) -> tuple[Linear, float]:
        if self.form is None or not (terms := self.form(part)):
            return {}, 0.0
        h = partial(self.equation.lifting.smooth_part, part)
        return terms, part.integral(total(product(flux, h(d)) for d, flux in terms.items()))

    def add(self, part: Grid, terms: Linear, square: float) -> None:
        self.cross.add(part, pull_back_linear(part, terms))
        self.squares[isinstance(part, SideGrid | GaussGrid)] += square

    def result(self) -> tuple[TwoWay, float]:
        own, shared = self.squares
        return self.cross.result(), shared + float(parallel.reduce(self.equation.lattice.comm, own))


def _integrate_data(
    equation: Equation, grid: GaussGrid
) -> tuple[TwoWay, tuple[TwoWay, float], tuple[TwoWay, float], float]:
    """Return the load, what the norms need of the lifting, and the error of its quotients.

    They are integrated together because sampling the profile is the larger part of the work.
    """
    lifting, load = equation.lifting, Accumulator(equation.lattice)
    apart = equation.anchored and lifting.profile is not None
    felt = lifting.profile is not None or (equation.anchored and lifting.offset)

    def lifted_conduction(part: Grid) -> Linear:
        return equation.lifted(part, equation.conduction(part))

    sums = [
        _Lifted(equation, equation.lifted_energy if felt else None),
        _Lifted(equation, lifted_conduction if apart else None),
    ]

    def integrands(part: Grid) -> tuple[Linear, list[tuple[Linear, float]], float]:
        terms, lifted = equation.load_beside_energy(part), [each.integrands(part) for each in sums]
        return terms, lifted, part.integral(equation.quotient_error(part))

    whole, parts = grid.visit(integrands)
    if not whole:
        for accumulator in (load, *(each.cross for each in sums if each.form is not None)):
            accumulator.use_slabs()
    doubt, sides = 0.0, ((side, integrands(side)) for side in equation.sides())
    for part, (terms, lifted, square) in chain(parts, sides):
        doubt += square
        load.add(part, pull_back_linear(part, terms))
        for each, values in zip(sums, lifted, strict=True):
            each.add(part, *values)
    rest, energy, diffusion = load.result(), sums[0].result(), sums[1].result()
    weak = felt and not equation.strong
    doubt = doubt if whole else float(parallel.reduce(equation.lattice.comm, doubt))
    return rest - energy[0] if weak else rest, energy, diffusion, abs(doubt) ** 0.5


def require_regular(equation: Equation, grid: GaussGrid) -> None:
    """Refuse an equation that leaves a constant undetermined."""
    if equation.prescribes:
        return

    def square(part: Grid) -> Values:
        anchor = equation.anchoring(part).get((VALUE, VALUE), 0.0)
        return product(anchor, anchor)

    on_sides = any(side.integral(square(side)) for side in equation.sides())
    if not on_sides and not grid.integrate(square):
        raise ValueError(SINGULAR)
