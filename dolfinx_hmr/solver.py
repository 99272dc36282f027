"""Many solves with one operator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .galerkin.discretisation import Discretisation
from .methods.driver import check_request, run
from .methods.method import Method
from .methods.recycling import Recycling
from .problem.equation import Equation
from .problem.level import levelled
from .problem.problem import Problem, freeze, problem_lattice
from .results.basis import Basis
from .results.solution import Solution, solution_of
from .solve import settle
from .support import parallel
from .support.types import Array, Data

_SAME = object()


class Solver:
    """Keeps the work on a problem's operator, and the basis, for new sources and boundary data.

    The diffusion, advection, reaction and Robin coefficients are read once, here. Each solve tries
    the modes found so far, and enriches them only if the bound asks for it.

    Args:
        problem: The problem. Its data are the defaults of :meth:`solve`.
        tol: The default tolerance, as in :func:`solve`.
        method: How new modes are found. By default :class:`Alternating` finds them, unless the
            whole lattice is cheaper; its factorisation is then kept.
    """

    def __init__(
        self, problem: Problem, *, tol: float | None = None, method: Method | None = None
    ) -> None:
        with parallel.collective(problem_lattice(problem).comm):
            self._request = check_request(tol, None, method)
            self._problem, self._search = problem, self._request.search(self._recycle)
            self._whole: Array | None = None
            self._discretisation = Discretisation(freeze(problem))

    def _recycle(self, method: Method) -> Recycling:
        self._recycling = Recycling(method)
        return self._recycling

    @property
    def basis(self) -> Basis:
        """The modes that are kept; after a solve on the whole lattice, those of its solution."""
        axis = self._discretisation.equation.lattice.y
        kept = self._recycling.kept if self._whole is None else self._whole
        return Basis(axis, np.zeros((axis.size, 0)) if kept is None else kept)

    def solve(
        self,
        *,
        source: Data = _SAME,
        boundary: object = _SAME,
        lifting: Data = _SAME,
        tol: float | None = None,
    ) -> Solution:
        """Solve the problem with some of its data replaced.

        Args:
            source: A new source.
            boundary: New conditions, as in :class:`Problem`, of the same kinds and with the same
                Dirichlet parts and Robin coefficients. Sides that a dict leaves out keep the
                problem's conditions.
            lifting: A new lifting.
            tol: The tolerance for this solve.
        """
        problem, discretisation = self._problem, self._discretisation
        with parallel.collective(problem.space.comm):
            tol = check_request(self._request.tol if tol is None else tol, None, None).tol
            if isinstance(boundary, Mapping):
                boundary = {**problem.boundary, **boundary}
            given = {"source": source, "boundary": boundary, "lifting": lifting}
            # Plain coefficients spare reading and checking the kept ones again.
            plain = {"diffusion": 1.0, "advection": None, "reaction": 1.0}
            problem = problem.replace(**plain, **{k: v for k, v in given.items() if v is not _SAME})
            equation = settle(_with_data(discretisation.equation, freeze(problem)), problem)
            system = discretisation.system(levelled(equation))
            expansion = run(system, self._request._replace(tol=tol), self._search)
            self._whole = expansion.basis if expansion.route == "lattice" else None
            return solution_of(system, expansion)

    def __repr__(self) -> str:
        return f"Solver({len(self.basis)} modes kept, {self._problem!r})"


def _with_data(kept: Equation, new: Equation) -> Equation:
    """Return the kept operator with the source, boundary data and lifting of another equation."""
    changed = [side for side in kept.lattice.sides if not _same_operator(kept, new, side)]
    if changed:
        raise ValueError(
            f"boundary[{changed[0]!r}] changes the kind of condition, a Dirichlet part, the Robin "
            f"coefficient or the parts beside that, and with it the operator: make a new Solver"
        )
    flux = {side: (kept.flux[side][0], g) for side, (_, g) in new.flux.items()}
    names = "source", "points", "dirichlet", "shared", "lifting"
    return replace(kept, flux=flux, **{name: getattr(new, name) for name in names})


def _same_operator(kept: Equation, new: Equation, side: str) -> bool:
    """Tell whether a side prescribes the same nodes, and has the same alpha at the same points."""

    def terms(equation: Equation) -> list[Array]:
        grid, parts = equation.side(side), equation.shared.get(side)
        alpha = grid.array(equation.flux[side][0]) if side in equation.flux else np.zeros(1)
        own = [part.nodes for part, _ in parts.dirichlet] if parts else []
        own += [equation.lattice.side_nodes(side)] * (side in equation.dirichlet)
        robin = [alpha, grid.x.offsets, grid.y.offsets] if alpha.any() else [np.empty(0)] * 3
        return [np.unique(np.concatenate([[], *own])), *robin]

    same_kind = (side in kept.flux) == (side in new.flux)
    return same_kind and all(map(np.array_equal, terms(kept), terms(new)))
