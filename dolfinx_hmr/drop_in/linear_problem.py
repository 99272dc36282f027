"""A reduced solver with the interface of ``dolfinx.fem.petsc.LinearProblem``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.two_way import Dense
from ..bounds.assembled import Stencil
from ..methods.driver import check_request, goal_of, run
from ..methods.method import Method
from ..results.solution import Solution
from ..support import parallel
from ..support.types import Array
from . import arguments
from .assembly import Assembler
from .certifier import FormCertifier
from .constraints import Constraints
from .numbering import Numbering
from .solution import FormSolution
from .system import FormSystem
from .time_levels import Loop


class LinearProblem:
    """Solve ``a(u, v) = L(v)`` with a few modes in y, in place of DOLFINx's ``LinearProblem``.

    The space is a scalar Lagrange space of degree 1 or 2 on a mesh as ``create_rectangle`` gives
    it, with quadrilaterals or triangles, and graded if need be. The error is bounded against the
    solution of the same forms in that space, in the norm of the symmetric part of a.

    Args:
        a: A bilinear form. It must be coercive unless only ``modes`` is given.
        L: A linear form.
        bcs: Dirichlet conditions on any nodes. They hold exactly in the result.
        u: The function that receives the solution. By default it is a new one.
        tol: As in :func:`solve`. In a time step, the nodal error is held to the change from the
            earlier levels that L holds, so that a whole loop keeps the tolerance.
        form_compiler_options: Passed to ``dolfinx.fem.form``, as are ``jit_options`` and
            ``entity_maps``.
        modes: Use that many modes, or fewer if no more exist. Beside ``tol``, it is a limit.
        method: How the modes are found; by default :class:`Alternating`.
        petsc_options: Ignored, as are ``petsc_options_prefix``, ``P`` and ``kind``: they set up
            a solver for the full system, which is never solved.

    Attributes:
        bcs: The Dirichlet conditions. They may be changed between solves.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Iterable[Any] | None = (),
        u: Any = None,
        tol: float | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        *,
        modes: int | None = None,
        method: Method | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: Any = None,
        kind: Any = None,
        entity_maps: Any = None,
    ) -> None:
        self._space = space = arguments.space_of(a, u)
        comm = space.mesh.comm
        with parallel.collective(comm):
            if isinstance(tol, Mapping):  # in DOLFINx 0.9, petsc_options has this place
                tol, petsc_options = None, tol
            self._request = check_request(tol, modes, method)
            arguments.options(petsc_options, "petsc_options")
            options = {
                "form_compiler_options": arguments.options(
                    form_compiler_options, "form_compiler_options"
                ),
                "jit_options": arguments.options(jit_options, "jit_options"),
                "entity_maps": entity_maps,
            }
            arguments.require_lagrange(space)
            arguments.require_on_space(space, a, L, u)
            self.bcs = arguments.conditions(bcs, space)
            numbering = Numbering(space)
            parallel.checkpoint(comm)
            self._form = a
            self._assembler = Assembler(numbering, _compile(a, options), _compile(L, options))
            parallel.checkpoint(comm)
            self._u = fem.Function(space) if u is None else u
        self._solution: FormSolution | None = None
        self._kept: tuple[Stencil, Array, FormCertifier] | None = None
        self._loop = Loop()

    def solve(self) -> Any:
        """Assemble with the present coefficients and boundary values, solve, and return ``u``.

        If it raises, ``u`` and ``solution`` stay as they were.

        Raises:
            ToleranceError: The tolerance was not met. It carries the best solution.
            NotCoerciveError: The form is singular, or there is a tolerance and its symmetric part
                is not positive definite.
        """
        comm = self._space.mesh.comm
        with parallel.collective(comm):
            bcs = arguments.conditions(self.bcs, self._space)
            if not self._assembler.numbering.is_current():
                self._assembler = Assembler(Numbering(self._space), self.a, self.L)
                self._loop = Loop()
            solution, load = self._solution, self._assembler.load()
            stencil = self._stencil()
            constraints = Constraints(self._assembler.numbering, bcs, stencil.level(load))
            certifier = self._certifier(stencil, constraints)
            if solution is None or not solution._solves(certifier, constraints, load):
                system = self._system(FormSystem(stencil, certifier, constraints, load), load)
                wrap = partial(FormSolution, self._assembler, self._form, load, system)
                solution = run(system, *self._request, wrap)
                self._loop.record(system, solution._approximation)
            solution._write(self._u)
        self._solution = solution
        return self._u

    def _system(self, whole: FormSystem, load: Dense) -> FormSystem:
        """Return the system to solve: for all of u, or with a tolerance for a step's change."""
        if goal_of(whole, *self._request).tol is None:
            return whole
        whole._certifier.require_coercive()
        return self._loop.step(whole, load, *self._assembler.functions_of_load())

    def _stencil(self) -> Stencil:
        """Assemble a. If it has not changed, keep the old work."""
        assembler, lattice = self._assembler, self._assembler.numbering.lattice
        entries, kept = assembler.stencil(), self._kept and self._kept[0]
        if kept and kept.lattice is lattice and kept.equals(entries):
            return kept
        return Stencil(entries, assembler.patterns, lattice)

    def _certifier(self, stencil: Stencil, constraints: Constraints) -> FormCertifier:
        """Return the kept one, unless the matrix or the prescribed nodes have changed."""
        kept = self._kept
        if not (kept and kept[0] is stencil and np.array_equal(kept[1], constraints.nodes)):
            if kept:  # the last solution would keep the old factorisation beside the new one
                vars(kept[2]).pop("exact", None)
            certifier = FormCertifier(stencil, constraints, self._assembler.numbering)
            kept = self._kept = stencil, constraints.nodes, certifier
        return kept[2]

    @property
    def solution(self) -> Solution | None:
        """The reduced solution of the last solve, with its bound; None before the first."""
        return self._solution

    @property
    def u(self) -> Any:
        """The ``dolfinx.fem.Function`` that receives the solution."""
        return self._u

    @property
    def a(self) -> Any:
        """The compiled bilinear form."""
        return self._assembler.a

    @property
    def L(self) -> Any:  # noqa: N802
        """The compiled linear form; None for a ``ufl.ZeroBaseForm``."""
        return self._assembler.L

    @property
    def solver(self) -> _Outcome:
        """Answers ``getConvergedReason()``, which scripts ask of DOLFINx's KSP."""
        return _Outcome(self._solution is not None)

    def __repr__(self) -> str:
        x, y = self._assembler.numbering.lattice.axes
        tol, modes, method = self._request
        return (
            f"LinearProblem(cells=({x.cells}, {y.cells}), degree={x.degree}, tol={tol}, "
            f"modes={modes}, method={method!r})"
        )


class _Outcome:
    """Whether a solve has succeeded, in PETSc's terms. One that fails raises an error."""

    def __init__(self, solved: bool) -> None:
        self._solved = solved

    def getConvergedReason(self) -> int:  # noqa: N802
        reasons = PETSc.KSP.ConvergedReason
        return reasons.CONVERGED_RTOL if self._solved else reasons.CONVERGED_ITERATING

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"the reduced LinearProblem has no PETSc KSP, so its solver has no {name}: "
            f"see problem.solution.error_bound"
        )


def _compile(form: Any, options: Mapping[str, Any]) -> Any:
    if isinstance(form, ufl.ZeroBaseForm):
        return None
    return form if isinstance(form, fem.Form) else fem.form(form, **options)
