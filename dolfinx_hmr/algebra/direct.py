"""The factorised matrix of an operator, on any number of ranks."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..support import parallel
from ..support.memory import has_room, require_memory
from ..support.types import Array, LinearMap
from . import petsc
from .operator import Operator
from .two_way import Dense, TwoWay
from .whole import WholeSolver

_BYTES_PER_ENTRY = 60.0  # while the matrix goes from NumPy to PETSc
_BELIEVED = 1e-2  # a relative residual up to this size is the rounding that bounds allow for
_HEADROOM = 1.25  # for the vectors of a solve, beside the factor


class IndefiniteError(ArithmeticError):
    """A matrix that was to be positive definite is not."""


class DirectSolver:
    """Solves on the free nodes. All ranks call it together.

    The first rank factorises if it has the memory, since a :class:`WholeSolver` is as fast as
    MUMPS on a few. Otherwise PETSc does, distributed.

    Args:
        definite: Use Cholesky's method, whose success proves that the matrix is positive definite.
            Bounds rest on these solves, so they are checked; the caller must check the others.
        by_petsc: Leave it to PETSc in any case.

    Raises:
        IndefiniteError: The matrix is not ``definite``.
        TooLargeError: There is no room for the factor.
    """

    def __init__(self, operator: Operator, definite: bool, by_petsc: bool = False) -> None:
        self.operator, self._definite = operator, definite
        own = None if by_petsc or not _fits_one_rank(operator, definite) else self._on_first_rank()
        if own is not None:
            self._solve = own
            if definite and not self._is_believed():
                del self._solve, self.response
                own = None
        self.by_petsc = own is None
        if self.by_petsc:
            self._solve = self._in_petsc()

    def __call__(self, load: TwoWay) -> Dense:
        """Return the solution, which is zero on the other nodes, or raise a ConvergenceError."""
        return self.operator.extended(self.free_rows(self.operator.free_rows(load)))

    def free_rows(self, load: Array) -> Array:
        """Do the same for this rank's rows on the free nodes."""
        return self._solve(load)

    @cached_property
    def response(self) -> Dense:
        """The solution for the diagonal as the load."""
        return self(self.operator.diagonal())

    @np.errstate(all="ignore")  # a solution that has overflowed fails the test
    def _is_believed(self) -> bool:
        """Test the factor on the diagonal, which excites all that is nearly singular.

        If it fails, PETSc refines each solve, and raises an error where that does not help.
        """
        operator = self.operator
        load = operator.free_rows(operator.diagonal())
        residual = np.abs(load - operator.free_rows(operator.apply(self.response)))
        # Stiff rows hide the others in the first sum, and are hidden in the second.
        sums = residual.sum(), (residual / load).sum(), load.sum(), load.size
        total = parallel.reduce(operator.comm, sums)
        return bool((total[:2] <= _BELIEVED * total[2:]).all())

    def _on_first_rank(self) -> LinearMap | None:
        """Return the solver for each rank's free rows; None if a pivot is zero."""
        operator, comm, stencil = self.operator, self.operator.comm, self.operator.stencil
        entries = parallel.collect(comm, stencil.block) if isinstance(stencil, Dense) else None
        solve = None
        if comm.rank == 0:
            try:
                entries = stencil.rows() if entries is None else entries
                solve = _whole(operator).factorise(entries, self._definite)
            except np.linalg.LinAlgError:
                pass
        if not parallel.reduce(comm, solve is not None):
            if self._definite:
                raise IndefiniteError
            return None

        def shared(rows: Array) -> Array:
            load = parallel.collect(comm, rows)
            values = solve(load) if solve else np.zeros(operator.free_shape)
            return parallel.reduce(comm, values)[operator.owned_free]

        return shared

    def _in_petsc(self) -> LinearMap:
        operator, comm = self.operator, self.operator.comm
        what = "the factorisation for {} x {} nodes".format(*operator.free_shape)
        petsc.require_direct_solver(comm, what)
        parallel.checkpoint(comm)
        petsc.collect_garbage(comm)
        require_memory(_petsc_size(operator, self._definite), what)
        rows = operator.owned_rows()
        matrix = petsc.matrix(rows, rows.shape[0], comm)
        del rows
        try:
            ksp = petsc.solver(matrix, petsc.direct_options(self._definite))
        finally:
            matrix.destroy()
        if self._definite and not petsc.is_positive_definite(ksp):
            raise IndefiniteError

        def solve(rows: Array) -> Array:
            parallel.checkpoint(comm)
            return petsc.solve(ksp, rows.ravel(), residual=_BELIEVED).reshape(rows.shape)

        return solve


def is_affordable(operator: Operator, definite: bool) -> bool:
    """Tell, alike on all ranks, whether there is a direct solver, and safely the memory for it."""
    return _fits_one_rank(operator, definite) or (
        _HEADROOM * _petsc_size(operator, definite) < petsc.room_for_factor(operator.comm)
    )


def _whole(operator: Operator) -> WholeSolver:
    return WholeSolver(*operator.patterns, operator.free)


def _fits_one_rank(operator: Operator, definite: bool) -> bool:
    solver = _whole(operator)
    size = _HEADROOM * solver.size(definite)
    fits = solver.is_suitable and (operator.comm.rank > 0 or has_room(size))
    return bool(parallel.reduce(operator.comm, fits, MPI.MIN))


def _petsc_size(operator: Operator, definite: bool) -> float:
    """Estimate the bytes per rank."""
    nodes = operator.shape[0] * operator.shape[1]
    entries = len(operator.patterns[0]) * len(operator.patterns[1])
    return (petsc.factor_size(nodes, definite) + _BYTES_PER_ENTRY * entries) / operator.comm.size
