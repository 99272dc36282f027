"""Dual norms of a residual, through its Riesz representative.

With c0 = 1 in the norm of the symmetric part of a, the dual norm in that inner product is the
paper's estimator, and the dual norm in any smaller inner product lies above it. The
representative itself resembles the error: its peak estimates the largest nodal error, and its
transverse directions are what the basis lacks.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra.direct import DirectSolver, IndefiniteError
from ..algebra.operator import Operator
from ..algebra.two_way import TwoWay
from ..support import parallel
from ..support.errors import NotCoerciveError
from ..support.types import Array


class Errors(NamedTuple):
    """The two sizes of an error that a tolerance limits.

    Attributes:
        energy: Its V-norm.
        nodal: Its largest nodal value. This one is only ever estimated.
    """

    energy: float
    nodal: float


class Measurement(NamedTuple):
    """A residual's dual norm, and of its representative Z the peak and ``Z.T @ probes``."""

    norm: float
    peak: float
    sketch: Array


class Riesz(ABC):
    """A dual norm.

    Attributes:
        contrast: About the square of the factor by which it can exceed the exact one. It is
            infinite for a norm that only guides a search and bounds nothing.
    """

    operator: Operator
    contrast: float

    @abstractmethod
    def measure(self, residual: TwoWay, probes: Array) -> Measurement:
        """Return the dual norm, and the sketch for probes on the free axial nodes."""

    def errors(self, residual: TwoWay) -> Errors:
        """Return the dual norm and the peak alone."""
        return Errors(*self.measure(residual, self.no_probes)[:2])

    @property
    def no_probes(self) -> Array:
        """The probes of a measurement that needs no sketch."""
        return np.zeros((self.operator.free_shape[0], 0))

    def norm(self, residual: TwoWay) -> float:
        """Return the dual norm alone."""
        return self.errors(residual).energy

    @cached_property
    def noise(self) -> Errors:
        """The error that rounding the matrix can cause in a solution of height one.

        Flat cells and stiff inclusions raise it far above what the number of nodes suggests.
        """
        if self.contrast == np.inf:
            return Errors(0.0, 0.0)
        return Errors(*(self.operator.rounding * size for size in self._of_diagonal()))

    def _of_diagonal(self) -> Errors:
        return self.errors(self.operator.diagonal())


class ExactRiesz(Riesz):
    """The dual norm in the symmetric part of a, by a Cholesky factorisation.

    A direct solver cannot stop early and so underestimate, and its pivots prove coercivity.
    """

    contrast = 1.0

    def __init__(self, operator: Operator, by_petsc: bool = False) -> None:
        self.operator = operator
        try:
            self.solver = DirectSolver(operator.symmetric_part(), True, by_petsc)
        except IndefiniteError:
            raise NotCoerciveError(
                "the symmetric part of the form is not positive definite (coercive), so there "
                "is no error bound. The usual causes are advection that enters by a flux side, "
                "div b > 0, too little dispersion in a computed flow, SUPG above degree 1 on cells "
                "that are far longer than wide, a negative reaction or Robin coefficient, or no "
                "Dirichlet side"
            ) from None

    def measure(self, residual: TwoWay, probes: Array) -> Measurement:
        rows = self.operator.free_rows(residual)
        return self._measurement(rows, self.solver.free_rows(rows), probes)

    def _of_diagonal(self) -> Errors:
        rows, z = map(self.operator.free_rows, (self.operator.diagonal(), self.solver.response))
        return Errors(*self._measurement(rows, z, self.no_probes)[:2])

    def _measurement(self, rows: Array, z: Array, probes: Array) -> Measurement:
        comm = self.operator.comm
        sketch = parallel.reduce(comm, z.T @ probes[self.operator.owned_free])
        peak = float(parallel.reduce(comm, np.abs(z).max(initial=0), MPI.MAX))
        norm = float(np.sqrt(abs(parallel.reduce(comm, np.vdot(rows, z)))))
        return Measurement(norm, peak, sketch)
