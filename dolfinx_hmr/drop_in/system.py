"""From an assembled matrix and its Dirichlet conditions to the system that the methods work on."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..algebra.assembled import AssembledMatrix
from ..algebra.operator import Operator
from ..algebra.two_way import Dense, Factored
from ..bounds.certificate import Sizes
from ..bounds.certifier import Certifier
from ..galerkin.gauge import Gauge, size_of_energy
from ..galerkin.system import GalerkinSystem
from ..spaces.boundary import Prescribed
from ..support import parallel
from ..support.types import Array


class FormSystem(GalerkinSystem):
    """The system of a user's forms."""

    load: Dense
    gauge: FormGauge

    @classmethod
    def of(cls, gauge: FormGauge, load: Dense, certifier: Certifier) -> FormSystem:
        operator = certifier.norms.operator
        return cls(gauge.prescribed.lattice, operator, gauge.lift(load, operator), certifier, gauge)


class FormGauge(Gauge):
    """The sizes of ``u = offset + blend + p``, read off the matrix.

    Args:
        share: If the blend is an earlier time level, the part of p's range to which the nodal
            error is held.

    Attributes:
        lifting: The nodal values of ``u - offset`` for p = 0.
    """

    def __init__(
        self, matrix: AssembledMatrix, prescribed: Prescribed, share: float | None = None
    ) -> None:
        self.matrix, self.prescribed, self.share = matrix, prescribed, share
        lattice, owned, (i, j) = prescribed.lattice, matrix.owned, prescribed.pinned
        self._own = (i >= owned.start) & (i < owned.stop)
        self._pins = i[self._own] - owned.start, j[self._own]
        imposed = prescribed.impose(Factored.constant(0, lattice.shape))
        self.lifting = Dense(imposed.rows(owned), lattice.offsets, lattice.comm)

    def lift(self, load: Dense, operator: Operator) -> Dense:
        """Return the load for p, with the constrained matrix."""
        block = load.block - self._lifted_load
        # At a pinned node p aims at its true value, which keeps it smooth and its rank low.
        defect = self.prescribed.pins.values[self._own]
        block[self._pins] = operator.owned_diagonal[self._pins] * defect
        return replace(load, block=block)

    @cached_property
    def _lifted_load(self) -> Array:
        return self.matrix.times(self.lifting, self.prescribed.offset)

    def energy(self, nodal: Factored) -> float:
        return self._norms(self.values(nodal))[0]

    def sizes(self, nodal: Factored) -> Sizes:
        values, offset = self.values(nodal), self.prescribed.offset
        low, high = _extremes(values)
        magnitude = max(abs(low + offset), abs(high + offset))
        # DOLFINx's matrix acts on the offset too.
        sizes = Sizes(*self._norms(values), high - low, magnitude, height=magnitude)
        if self.share is None:
            return sizes
        return sizes._replace(change=self.share * float(np.ptp(nodal.sample())))

    def values(self, nodal: Factored) -> Dense:
        """Return the nodal values of ``u - offset``."""
        values = self.lifting + nodal
        values.block[self._pins] = self.lifting.block[self._pins]
        return values

    def _norms(self, values: Dense) -> tuple[float, float]:
        """Return the energy norm, and that of the diffusion alone."""
        matrix, prescribed = self.matrix, self.prescribed
        energy, negative, diffusion = matrix.energies(values, prescribed.offset)
        is_norm = matrix.operator.symmetric and not prescribed.values.any()
        return size_of_energy(energy, 0.0 if is_norm else negative), float(np.sqrt(diffusion))


def _extremes(values: Dense) -> tuple[float, float]:
    local = values.block.min(initial=np.inf), -values.block.max(initial=-np.inf)
    low, high = parallel.reduce(values.comm, local, MPI.MIN)
    return float(low), -float(high)
