"""The proper generalised decomposition: greedy enrichment by one product at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..algebra.two_way import Factored, TwoWay
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support import checks
from ..support.reporting import log
from ..support.types import Array
from .method import Method
from .system import Approximation, Goal, System, approximation_of, engine_of

_DIVERGED = 1e6  # times the best bound so far: the plain sum has no way back
_NEW = 1e-13  # the share of a term that must be new for it to add a mode


@dataclass(frozen=True, eq=False)
class PGD(Method):
    """The progressive Galerkin PGD.

    Each step adds the product r(x) s(y) for which the residual vanishes against all v(x) s(y) and
    all r(x) w(y). A fixed-point iteration finds it by solving for r and for s in turn.

    Args:
        update: After each step, solve anew for all axial functions. Without it earlier terms never
            change: steps are cheaper but many more, the result is not the Galerkin solution in its
            basis, and with strong advection the sum need not converge.
        iterations: The most fixed-point iterations in a step. A product that has not settled is
            used as it is; the error bound does not rely on it.
        stagnation: The iteration ends once the product changes by less than this, relative to its
            L2 norm.
        max_terms: The most steps. Only without ``update`` can there be more steps than modes.
        seed: The seed of the random functions from which the iterations start.
    """

    update: bool = True
    iterations: int = 20
    stagnation: float = 1e-2
    max_terms: int = 2000
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.update, bool | np.bool_):
            raise TypeError(f"update must be True or False, not {self.update!r}")
        checks.integer(self.iterations, "iterations")
        checks.positive(self.stagnation, "stagnation")
        checks.integer(self.max_terms, "max_terms")
        checks.integer(self.seed, "seed", 0)

    def basis(self, system: System, modes: int) -> Array:
        return self._with_modes(engine_of(system), modes).basis

    def approximate(self, system: System, goal: Goal) -> Approximation:
        engine = engine_of(system)
        if goal.tol is not None:
            return approximation_of(self._within(engine, goal))
        result = engine.balanced(self._with_modes(engine, goal.modes))
        return approximation_of(engine.certified_if_possible(result))

    def _within(self, system: GalerkinSystem, goal: Goal) -> Expansion:
        best = system.zero()
        for step in partial_sums(self, system):
            if step.modes > goal.modes:
                break
            step = system.certified(system.balanced(step))
            log(system.comm, "PGD: %d modes, error bound %.3e", step.modes, step.bound)
            if system.meets(step, goal.tol):
                return step
            if step.bound < best.bound:
                best = step
            elif step.bound > _DIVERGED * best.bound:
                break
        return best

    def _with_modes(self, system: GalerkinSystem, modes: int) -> Expansion:
        for step in partial_sums(self, system):
            if step.modes >= modes:
                break
        return step

    def __repr__(self) -> str:
        return f"PGD(update={self.update}, iterations={self.iterations})"


def partial_sums(method: PGD, system: GalerkinSystem) -> Iterator[Expansion]:
    """Yield the sums of 0, 1, 2, ... terms, without bounds. Their bases are nested."""
    random, space = np.random.default_rng(method.seed), system.transverse
    current = system.zero()
    yield current
    for _ in range(method.max_terms):
        start = random.standard_normal((space.factor.size, 1))
        term = _next_term(method, system, system.residual(current.nodal), start)
        if term is None:
            return
        basis = space.orthonormalised(np.hstack([current.basis, term.right]), _NEW)
        if not method.update:
            coefficients = (current.nodal + term).contract(space.factor.mass @ basis, 0)
            current = Expansion(coefficients, basis)
        elif basis.shape[1] > current.modes:
            current = Expansion(system.solve(basis), basis)
        else:
            return
        yield current


def _next_term(
    method: PGD, system: GalerkinSystem, residual: TwoWay, across: Array
) -> Factored | None:
    """Return the next product, or None if the residual leaves nothing to add."""
    x, y = (factor.mass for factor in system.lattice.factors)

    def square(nodal: Factored) -> float:
        return nodal.dot(Factored(x @ nodal.left, y @ nodal.right))

    term = None
    for _ in range(method.iterations):
        across = system.transverse.orthonormalised(across)
        along = system.axial.orthonormalised(system.solve(across, 0, residual))
        if not along.size:
            break
        across = system.solve(along, 1, residual)
        previous, term = term, Factored(along, across)
        if previous is not None and square(term - previous) <= method.stagnation**2 * square(term):
            break
    return term
