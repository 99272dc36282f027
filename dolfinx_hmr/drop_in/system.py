"""From an assembled matrix and its Dirichlet conditions to the system that the methods work on."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from ..algebra.planes import Dense, Factored
from ..galerkin.system import System
from ..support import parallel
from .certifier import FormCertifier
from .constraints import Constraints
from .stencil import Stencil


class FormSystem(System):
    """The system for the part p of ``u = offset + blend + p``."""

    def __init__(
        self, stencil: Stencil, certifier: FormCertifier, constraints: Constraints, load: Dense
    ) -> None:
        self._stencil, self._constraints = stencil, constraints
        lattice, owned = stencil.lattice, stencil.owned
        zero = Factored.constant(0, lattice.shape)
        block = load.block - stencil.times(constraints.impose(zero), constraints.offset)
        # At a pinned node p aims at its true value, which keeps it smooth and its rank low.
        i, j = constraints.pinned
        mine = (i >= owned.start) & (i < owned.stop)
        at = i[mine] - owned.start, j[mine]
        block[at] = certifier.diagonal[at] * constraints.defect(constraints.blend)[mine]
        energy = partial(_energy_norm, stencil, constraints)
        super().__init__(lattice.axes, certifier, replace(load, block=block), energy)

    def _height(self, nodal: Factored) -> float:
        """Return the largest value of u: DOLFINx's matrix acts on the offset too."""
        values = (
            self._constraints.impose(nodal).rows(self._stencil.owned) + self._constraints.offset
        )
        return float(parallel.reduce(self.comm, np.abs(values).max(initial=0), MPI.MAX))


def _energy_norm(stencil: Stencil, constraints: Constraints, nodal: Factored) -> float:
    """Return the norm that a tolerance refers to.

    A symmetric coercive form is a norm on the functions with zero Dirichlet values. On others its
    negative terms can outweigh the rest, or cancel it: a fraction of their size is then the floor.
    """
    energy, negative = stencil.energy(constraints.impose(nodal), constraints.offset)
    is_norm = stencil.operator.symmetric and not constraints.values.any()
    return float(np.sqrt(max(abs(energy), 0.0 if is_norm else negative / 100)))
