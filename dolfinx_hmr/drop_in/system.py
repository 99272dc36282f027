"""From an assembled matrix and its Dirichlet conditions to the system that the methods work on."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Dense, Factored
from ..bounds.assembled import Stencil
from ..galerkin.gauge import Gauge, Sizes
from ..galerkin.system import System
from ..support import parallel
from .certifier import FormCertifier
from .constraints import Constraints

_CANCELLATION = 0.01
"""The squared energy norm is at least this share of its negative terms."""


class FormSystem(System):
    """The system for the part p of ``u = offset + blend + p``.

    Args:
        share: If the blend is an earlier time level, the part of p's range to which the nodal
            error is held.
    """

    _gauge: FormGauge
    _certifier: FormCertifier

    def __init__(
        self,
        stencil: Stencil,
        certifier: FormCertifier,
        constraints: Constraints,
        load: Dense,
        share: float | None = None,
    ) -> None:
        self._stencil, self._constraints = stencil, constraints
        gauge = FormGauge(stencil, constraints, share)
        block = load.block - stencil.times(gauge.lifting, constraints.offset)
        # At a pinned node p aims at its true value, which keeps it smooth and its rank low.
        defect = constraints.defect(constraints.blend)[gauge.own_pins]
        block[gauge.pins] = certifier.diagonal[gauge.pins] * defect
        super().__init__(stencil.lattice.axes, certifier, replace(load, block=block), gauge)


class FormGauge(Gauge):
    """The sizes of a solution, read off the matrix.

    Attributes:
        lifting: The nodal values of ``u - offset`` for p = 0.
        own_pins: Which of the pinned nodes this rank has.
        pins: Their index in its block.
    """

    def __init__(self, stencil: Stencil, constraints: Constraints, share: float | None) -> None:
        self.stencil, self.constraints, self.share = stencil, constraints, share
        lattice, owned, (i, j) = stencil.lattice, stencil.owned, constraints.pinned
        self.own_pins = (i >= owned.start) & (i < owned.stop)
        self.pins = i[self.own_pins] - owned.start, j[self.own_pins]
        imposed = constraints.impose(Factored.constant(0, lattice.shape))
        self.lifting = Dense(imposed.rows(owned), lattice.offsets, lattice.comm)

    def energy(self, nodal: Factored) -> float:
        return self._norms(self.values(nodal))[0]

    def sizes(self, nodal: Factored) -> Sizes:
        values, offset = self.values(nodal), self.constraints.offset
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
        values.block[self.pins] = self.lifting.block[self.pins]
        return values

    def _norms(self, values: Dense) -> tuple[float, float]:
        """Return the energy norm, and that of the diffusion alone.

        A symmetric coercive form is a norm on the functions with zero Dirichlet values. On others
        its negative terms can outweigh the rest, or cancel it.
        """
        stencil, constraints = self.stencil, self.constraints
        energy, negative, diffusion = stencil.energies(values, constraints.offset)
        is_norm = stencil.operator.symmetric and not constraints.values.any()
        floor = 0.0 if is_norm else _CANCELLATION * negative
        return float(np.sqrt(max(abs(energy), floor))), float(np.sqrt(diffusion))


def _extremes(values: Dense) -> tuple[float, float]:
    local = values.block.min(initial=np.inf), -values.block.max(initial=-np.inf)
    low, high = parallel.reduce(values.comm, local, MPI.MIN)
    return float(low), -float(high)
