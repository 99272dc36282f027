"""The proper generalised decomposition: greedy enrichment by one product at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..algebra.two_way import Factored, TwoWay
from ..bounds.assessment import Approximation
from ..galerkin.system import System
from ..support import checks
from ..support.reporting import log
from ..support.types import Array
from .method import Goal, Method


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
        return self._with_modes(system, modes).basis

    def approximate(self, system: System, goal: Goal) -> Approximation:
        if goal.tol is None:
            result = system._balanced(self._with_modes(system, goal.modes))
            return system._certified(result) if system._certifier.coercive else result
        best = None
        for step in self._steps(system):
            if step.modes > goal.modes:
                break
            step = system._certified(system._balanced(step))
            log(system.comm, "PGD: %d modes, error bound %.3e", step.modes, step.bound)
            if goal.is_met(system, step):
                return step
            if best is None or step.bound < best.bound:
                best = step
            elif step.bound > 1e6 * best.bound:  # the plain sum diverges
                break
        assert best is not None
        return best

    def _with_modes(self, system: System, modes: int) -> Approximation:
        for step in self._steps(system):
            if step.modes >= modes:
                break
        return step

    def _steps(self, system: System) -> Iterator[Approximation]:
        """Yield the sums of 0, 1, 2, ... terms, without bounds. Their bases are nested."""
        random = np.random.default_rng(self.seed)
        current = system._empty()
        yield current
        for _ in range(self.max_terms):
            term = self._product(system, system._residual(current._nodal), random)
            if term is None:
                return
            basis = system._orthonormalise(np.hstack([current.basis, term.right]), drop=1e-13)
            if not self.update:
                total = current._nodal + term
                current = Approximation(total.contract(system._axes[1].mass @ basis, 0), basis)
            elif basis.shape[1] > current.modes:
                current = Approximation(system._solve(basis), basis)
            else:
                return
            yield current

    def _product(
        self, system: System, residual: TwoWay, random: np.random.Generator
    ) -> Factored | None:
        """Return the next term, or None if the residual leaves nothing to add."""
        x, y = (axis.mass for axis in system._axes)

        def inner(first: Factored, second: Factored) -> float:
            return first.dot(Factored(x @ second.left, y @ second.right))

        across, term = random.standard_normal((len(system.nodes), 1)), None
        for _ in range(self.iterations):
            across = system._orthonormalise(across)
            along = system._orthonormalise(system._solve(across, 0, residual), axis=0)
            if not along.size:
                break
            across = system._solve(along, 1, residual)
            previous, term = term, Factored(along, across)
            if previous is not None:
                change = term - previous
                if inner(change, change) <= self.stagnation**2 * inner(term, term):
                    break
        return term

    def __repr__(self) -> str:
        return f"PGD(update={self.update}, iterations={self.iterations})"
