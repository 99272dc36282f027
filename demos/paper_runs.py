"""The computations behind the paper's figures. Each is done once, however many figures use it."""

import warnings
from dataclasses import dataclass
from functools import cache

import ufl

import dolfinx_hmr as hmr

LIFTINGS = {
    "blend": {"lifting": "blend"},
    "weak": {"lifting": "interface"},
    "strong": {"lifting": "interface", "reconstruction": "strong"},
}
ADVECTIONS = [(0, 0), (100, 0)]
MODES = [1, 2, 3, 5, 10, 15, 20, 30, 40, 60, 80, 100]


@dataclass(frozen=True)
class Runs:
    """RB-HMR on one test case, on square cells, in the paper's measure of the error."""

    case: int
    quick: bool

    @property
    def meshes(self) -> list[int]:
        """The axial cells of the convergence plots."""
        return [48] if self.quick else [160, 320, 640]

    def study(self, lifting: str, cells: int | None = None, points: int = 2):
        """Return a convergence study with N_H' = 10, by default on the finest mesh."""
        return _study(self, lifting, cells or self.meshes[-1], points)

    def pictured(self, lifting: str):
        """Return the solutions that are drawn, by their modes: N_H = 800 and N_H' = 80."""
        return _pictured(self, lifting)

    def truth(self):
        """Return what :meth:`pictured` is compared with: the exact solution, else the reference."""
        cells = self.meshes[-1] if self.quick else 800
        if self.case == 2:
            return _reference(2, "weak", cells)
        return hmr.cases.exact_solution(
            self.case, _problem(self.case, "weak", cells).space.coordinate
        )


@cache
def _problem(case, lifting, cells):
    across = round(cells * (0.55 if case == 2 else 0.5))
    return hmr.cases.paper(case, (cells, across), **LIFTINGS[lifting])


@cache
def _reference(case, lifting, cells):
    return hmr.solve_reference(_problem(case, lifting, cells))


@cache
def _study(runs, lifting, cells, points):
    small = {"training_modes": 1, "initial_cells": 4} if runs.quick else {}
    return hmr.convergence(
        _problem(runs.case, lifting, cells),
        [1, 5, 20] if runs.quick else MODES,
        method=hmr.RBHMR(points, coarse_cells=10, coupled_ends=False, **small),
        measure="paper",
        reference=_reference(runs.case, lifting, cells),
    )


@cache
def _pictured(runs, lifting):
    if runs.quick:
        return {m: runs.study(lifting).solution(m) for m in (5, 20)}
    problem = _problem(runs.case, lifting, 800)
    # The paper leaves the steps of the training open, and on 80 coarse cells they are costly.
    method = hmr.RBHMR(coarse_cells=80, training_modes=8, coupled_ends=False)
    trained = hmr.FixedBasis(hmr.solve(problem, modes=30, method=method).basis)
    return {m: hmr.solve(problem, modes=m, method=trained) for m in (5, 10, 15, 20, 30)}


@cache
def located(advection: tuple[int, int]):
    """Return case 1 at 20 x 100 cells, and the edges that the paper's procedure finds there."""
    with warnings.catch_warnings(action="ignore", category=hmr.PecletWarning):  # nothing is solved
        problem = hmr.cases.paper(1, (20, 100), advection=advection)
    return problem, hmr.locate_interfaces(
        problem, cells=(20, 100), derivative="largest", edges=2, refine=False
    )


def difference_quotient(problem):
    """Return the source's difference quotient in y over one cell."""
    x, step = problem.space.coordinate, 1 / problem.space.cells[1]
    below, above = (
        ufl.replace(problem.source, {x: x + ufl.as_vector([0, shift])})
        for shift in (-step / 2, step / 2)
    )
    return (above - below) / step
