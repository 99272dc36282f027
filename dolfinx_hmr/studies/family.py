"""The approximations with any number of modes that one run of a method gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..methods.alternating import Alternating
from ..methods.driver import Request, run
from ..methods.method import Method
from ..methods.pgd import PGD, partial_sums
from ..methods.truncation import Truncation


class Family:
    """Runs a method once for ``modes`` modes, and derives the smaller approximations from that.

    Attributes:
        richest: The result of the run. It has fewer modes if no more exist.
    """

    def __init__(self, system: GalerkinSystem, method: Method, modes: int) -> None:
        self.system, self.method = system, method
        self.richest: Expansion = run(system, Request(None, modes, method))

    def __call__(self, modes: int) -> Expansion:
        """Return the approximation with that many modes, and its bound."""
        if modes >= self.richest.modes:
            return self.richest
        result = self._shorten(modes) if modes else self.system.zero()
        return replace(self.system.certified_if_possible(result), training=self.richest.training)

    @cached_property
    def _shorten(self) -> Callable[[int], Expansion]:
        system, method, richest = self.system, self.method, self.richest
        if isinstance(method, Alternating):  # its best m modes are not the first of its best m + 1
            truncation = Truncation(system, richest)
            return lambda modes: system.ordered(system.galerkin(truncation.basis(modes)))
        if isinstance(method, PGD) and not method.update:  # its sums are not Galerkin solutions
            steps = partial_sums(method, system)
            sums: list[Expansion] = []

            def partial_sum(modes: int) -> Expansion:
                while len(sums) <= modes:
                    sums.append(next(step for step in steps if step.modes == len(sums)))
                return system.balanced(sums[modes])

            return partial_sum
        return lambda modes: system.galerkin(richest.basis[:, :modes])
