"""True errors and their bounds against the number of modes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..galerkin.discretisation import Discretisation
from ..methods.driver import check_request
from ..methods.method import Method
from ..problem.problem import Problem, problem_lattice
from ..results.discrete_function import with_lifting
from ..results.errors import error
from ..results.result import Result
from ..results.solution import Reference, Solution, solution_of
from ..solve import prepare, solve_reference
from ..spaces.tensor_space import lattice_of
from ..support import checks, parallel
from ..support.reporting import progress
from ..support.types import Array
from .family import Family

MEASURES = {
    "solution": "relative to the reference solution",
    "paper": "relative to the reference solution without its lifting",
    "absolute": "absolute",
}


def convergence(
    problem: Problem,
    modes: int | Iterable[int],
    *,
    method: Method | None = None,
    measure: str = "solution",
    reference: Reference | None = None,
) -> ConvergenceStudy:
    """Compare reduced solutions of several sizes with the reference.

    The problem is assembled once, and the method runs once, for the largest size. Smaller
    solutions use the leading modes of that run, or for :class:`Alternating` its best truncations.

    Args:
        problem: The problem.
        modes: The numbers of modes; one number m stands for 1 to m. Numbers beyond the modes that
            exist give one row with all of them.
        method: As in :func:`solve`.
        measure: What errors and bounds are divided by. "solution": the norm of the reference, as
            for ``tol``. "paper": the norm of p, the reference without its lifting. "absolute": 1.
        reference: ``solve_reference(problem)``, if it is at hand.
    """
    lattice = problem_lattice(problem)
    with parallel.collective(lattice.comm):
        counts = _counts(modes)
        method = check_request(None, None, method).method
        parallel.require_same(lattice.comm, {"modes": counts, "measure": measure})
        checks.choice(measure, "measure", MEASURES)
        if not isinstance(reference, Reference | None):
            raise TypeError(
                f"reference must be a result of solve_reference, not {type(reference).__name__}"
            )
        if reference is not None and not lattice.matches(lattice_of(reference.space)):
            raise ValueError(f"reference must be on {problem.space!r}, not on {reference.space!r}")
        reference = reference or solve_reference(problem)
        family = Family(Discretisation(prepare(problem)).system(), method, max(*counts, 1))
        return ConvergenceStudy(family, counts, reference, measure)


def _counts(modes: int | Iterable[int]) -> list[int]:
    if isinstance(modes, str) or not (isinstance(modes, Iterable) and np.iterable(modes)):
        return list(range(1, checks.integer(modes, "modes", 1, 10**6) + 1))
    counts = [checks.integer(count, "each of modes", 0) for count in modes]
    if not counts:
        raise ValueError("modes must not be empty")
    return counts


class ConvergenceStudy:
    """The result of :func:`convergence`. It prints as a table; all ranks call its methods together.

    Attributes:
        modes: The numbers of modes, ascending. The next three arrays have one entry for each.
        errors: The errors in the V-norm, divided by ``scale``. A problem that is not coercive has
            no such norm: then these, the bounds and the scale are NaN.
        bounds: The rigorous bounds of ``errors``, which are found without the reference.
        l2_errors: The errors in L2, divided by ``l2_scale``.
        measure: The argument of that name.
        scale: The norm that the measure divides by; 1 if that vanishes.
        l2_scale: The same in L2.
        reference: The reference solution.
    """

    def __init__(
        self, family: Family, counts: Iterable[int], reference: Reference, measure: str
    ) -> None:
        self._family, self.reference, self.measure = family, reference, measure
        coercive = family.system.coercive
        self.scale = (self._scale("energy") or 1.0) if coercive else np.nan
        self.l2_scale = self._scale("l2") or 1.0
        self.modes: Array = np.unique(np.minimum(list(counts), family.richest.modes))
        rows = []
        with progress(family.system.comm, "errors", len(self.modes)) as bar:
            for count in self.modes:
                solution = self.solution(count)
                true = error(solution, reference) if coercive else np.nan
                rows.append([solution.error_bound, true, error(solution, reference, "l2")])
                bar.update()
        scales = [self.scale, self.scale, self.l2_scale]
        self.bounds, self.errors, self.l2_errors = (np.array(rows) / scales).T

    def _scale(self, norm: str) -> float:
        if self.measure == "paper":
            system = self._family.system
            assert system.equation is not None
            function = with_lifting(system.equation, system.zero().nodal)
            lifting = Reference(Result(function, system.equation))
            return error(lifting, self.reference, norm)
        return self.reference.norm(norm) if self.measure == "solution" else 1.0

    @property
    def training(self) -> Any:
        """The record of the method's training, as in :attr:`Solution.training`."""
        return self._family.richest.training

    def solution(self, modes: int | None = None) -> Solution:
        """Return the solution with any number of modes up to the largest, which is the default."""
        family = self._family
        with parallel.collective(family.system.comm):
            count = family.richest.modes if modes is None else checks.integer(modes, "modes", 0)
            if count > family.richest.modes:
                raise ValueError(
                    f"modes must be at most {family.richest.modes}, the largest number in the "
                    f"study, not {count}"
                )
            return solution_of(family.system, family(count))

    def modes_for(self, tol: float) -> int | None:
        """Return how many modes bring the V-norm error down to ``tol``; None if no row does.

        The answer need not be among :attr:`modes`: it is found by bisection below the first row
        that is good enough.
        """
        reached = np.flatnonzero(self.errors <= checks.positive(tol, "tol"))
        if not reached.size:
            return None
        row = reached[0]
        failing, meeting = int(self.modes[row - 1]) if row else -1, int(self.modes[row])
        while meeting - failing > 1:
            middle = (failing + meeting) // 2
            if error(self.solution(middle), self.reference) / self.scale <= tol:
                meeting = middle
            else:
                failing = middle
        return meeting

    def __str__(self) -> str:
        lines = [
            f"{self._family.method!r} on {self.reference.space!r}",
            f"Errors are {MEASURES[self.measure]}.",
            f"{'modes':>5} {'V-norm error':>13} {'bound':>10} {'bound/error':>12} {'L2 error':>10}",
        ]
        columns = self.modes, self.errors, self.bounds, self.l2_errors
        for modes, true, bound, l2 in zip(*columns, strict=True):
            ratio = f"{bound / true:.3g}" if true else "-"
            lines.append(f"{modes:5d} {true:13.3e} {bound:10.3e} {ratio:>12} {l2:10.3e}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"ConvergenceStudy({self._family.method!r}, {len(self.modes)} rows up to "
            f"{self.modes[-1]} modes, measure={self.measure!r})"
        )
