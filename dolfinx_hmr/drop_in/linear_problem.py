"""A reduced solver with the interface of ``dolfinx.fem.petsc.LinearProblem``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.assembled import AssembledMatrix
from ..algebra.two_way import Dense
from ..bounds.certifier import Certifier
from ..bounds.matrix_norms import MatrixNorms
from ..galerkin.expansion import Expansion
from ..methods.driver import check_request, run
from ..methods.method import Method
from ..methods.routing import Router
from ..results.solution import Solution
from ..support import checks, parallel
from ..support.types import Options
from . import arguments
from .arguments import Form
from .assembly import BoundaryValues, CompiledForms
from .nodal_basis import NodalBasis
from .numbering import Numbering
from .result import FormResult
from .system import FormGauge, FormSystem
from .time_levels import Loop


class _Work(NamedTuple):
    """What serves the next solve too, as far as its matrix and its boundary values are the same."""

    boundary: BoundaryValues
    gauge: FormGauge
    norms: MatrixNorms


class LinearProblem:
    """Solve ``a(u, v) = L(v)`` with a few modes in y, in place of DOLFINx's ``LinearProblem``.

    The space is a scalar Lagrange space of degree 1 to 4 on a mesh as ``create_rectangle`` gives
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
        method: How the modes are found, as in :func:`solve`.
        petsc_options: Ignored, as are ``petsc_options_prefix``, ``P`` and ``kind``: the solver
            is chosen by its cost.

    Attributes:
        bcs: The Dirichlet conditions. They may be changed between solves. As in DOLFINx, a list
            is not copied.
    """

    def __init__(
        self,
        a: Form,
        L: Form,
        bcs: Iterable[fem.DirichletBC] | None = (),
        u: fem.Function | None = None,
        tol: float | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        *,
        modes: int | None = None,
        method: Method | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        P: object = None,
        kind: object = None,
        entity_maps: object = None,
    ) -> None:
        self._space = space = arguments.space_of(a, u)
        comm = space.mesh.comm
        with parallel.collective(comm):
            if isinstance(tol, Mapping):  # in DOLFINx 0.9, petsc_options has this place
                tol, petsc_options = None, tol
            self._request = check_request(tol, modes, method)
            checks.options(petsc_options, "petsc_options")
            options = {
                "form_compiler_options": checks.options(
                    form_compiler_options, "form_compiler_options"
                ),
                "jit_options": checks.options(jit_options, "jit_options"),
                "entity_maps": entity_maps,
            }
            arguments.require_lagrange(space)
            arguments.require_on_space(space, a, L, u)
            conditions = arguments.conditions(bcs, space)
            self.bcs = bcs if isinstance(bcs, list) else conditions
            numbering = Numbering(space)
            parallel.checkpoint(comm)
            compiled = _compile(a, options), _compile(L, options)
            self._forms = CompiledForms(numbering, *compiled, given=(a, L))
            parallel.checkpoint(comm)
            self._u = fem.Function(space) if u is None else u
        self._solution: Solution | None = None
        self._result: FormResult | None = None
        self._kept: _Work | None = None
        self._loop, self._search = Loop(), self._request.search()

    def solve(self) -> fem.Function:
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
            if not self._forms.numbering.is_current():
                numbering = Numbering(self._space)
                self._forms = CompiledForms(numbering, self.a, self.L, self._forms.given)
                self._loop, self._search = Loop(), self._request.search()
            forms, result = self._forms, self._result
            boundary = forms.boundary_values(bcs)
            load, matrix = forms.load(boundary.basis), self._matrix(boundary.basis)
            work = self._work(matrix, boundary, load)
            if result is None or not result.solves(work.norms, boundary, load):
                make = partial(FormResult, forms, boundary, load)
                system = FormSystem.of(work.gauge, load, Certifier(work.norms))
                system, expansion = self._run(system, load, lambda *p: Solution(make(*p)))
                self._loop.record(system, expansion)
                result = make(system, expansion)
            result.write(self._u)
        if result is not self._result:
            self._result, self._solution = result, Solution(result)
        return self._u

    def _run(
        self, whole: FormSystem, load: Dense, wrap: Callable[..., Solution]
    ) -> tuple[FormSystem, Expansion]:
        """Return the system that is solved, and its solution. A time step in modes is a change."""
        request, search, system = self._request, self._search, whole
        if request.goal(whole).tol:
            assert self._kept is not None
            self._kept.norms.require_coercive()
            if isinstance(search, Router) and search.stays_on_lattice(whole):
                expansion = run(whole, request, search, wrap)
                if expansion.route == "lattice":
                    return whole, expansion
            functions = self._forms.functions_of_load(self._kept.boundary.basis)
            system = self._loop.step(whole, load, *functions)
        return system, run(system, request, search, wrap)

    def _matrix(self, basis: NodalBasis) -> AssembledMatrix:
        """Assemble a. If it has not changed, keep the old work."""
        forms, lattice, kept = self._forms, self._forms.numbering.lattice, self._kept
        entries = forms.stencil(basis)
        if kept and kept.gauge.prescribed.lattice is lattice and kept.gauge.matrix.equals(entries):
            return kept.gauge.matrix
        return AssembledMatrix(entries, forms.patterns, lattice.offsets)

    def _work(self, matrix: AssembledMatrix, boundary: BoundaryValues, load: Dense) -> _Work:
        """Keep what the matrix, the prescribed nodes and their values have left valid."""
        kept = self._kept
        before = kept.gauge.prescribed.nodes if kept and kept.gauge.matrix is matrix else None
        if kept and before is not None and len(before) and boundary.equals(kept.boundary):
            return kept
        prescribed = boundary.prescribed(matrix.level(load))
        if kept and before is not None and np.array_equal(before, prescribed.nodes):
            norms = kept.norms
        else:
            if kept:
                kept.norms.release()  # or the last solution keeps a second factorisation
            factorised = isinstance(self._search, Router) and self._search.has_finished
            norms = MatrixNorms(matrix, prescribed, factorised)
        self._kept = _Work(boundary, FormGauge(matrix, prescribed), norms)
        return self._kept

    @property
    def solution(self) -> Solution | None:
        """The reduced solution of the last solve, with its bound; None before the first."""
        return self._solution

    @property
    def u(self) -> fem.Function:
        """The ``dolfinx.fem.Function`` that receives the solution."""
        return self._u

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._forms.a

    @property
    def L(self) -> fem.Form | None:  # noqa: N802
        """The compiled linear form; None for a ``ufl.ZeroBaseForm``."""
        return self._forms.L

    @property
    def solver(self) -> _Outcome:
        """Answers ``getConvergedReason()``, which scripts ask of DOLFINx's KSP."""
        return _Outcome(self._solution is not None)

    def __repr__(self) -> str:
        x, y = self._forms.numbering.lattice.axes
        tol, modes, method, _ = self._request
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

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"the reduced LinearProblem has no PETSc KSP, so its solver has no {name}: "
            f"see problem.solution.error_bound"
        )


def _compile(form: Form, options: Options) -> fem.Form | None:
    if isinstance(form, ufl.ZeroBaseForm):
        return None
    return form if isinstance(form, fem.Form) else fem.form(form, **options)
