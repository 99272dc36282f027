"""An assembled matrix on the lattice, before any Dirichlet condition."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import cast

from mpi4py import MPI

import numpy as np

from ..support import parallel
from ..support.types import Array, Index
from .operator import Operator, at_entries
from .pattern import Pattern
from .pins import cut_loose, entries_at
from .two_way import Dense, Factored

_NOISE = 8 * np.finfo(float).eps
"""Below this fraction of a row's absolute sum, a quantity is the round-off of assembly."""

_DROPPED = 0.75
"""The share of the bounds' allowance for rounding that a product may leave out of a row's sum."""

_AROUND = 3  # cells, over which rounding evens out

_DOMINANT = 0.25
"""A row whose sum exceeds this fraction of its absolute sum is one of a penalty or of storage."""


class AssembledMatrix:
    """The matrix A of a, and the sums of its rows, each for this rank's nodes.

    Attributes:
        operator: A on all nodes.
        symmetric_part: The stencil of ``S = (A + A.T) / 2``.
        sizes: The sums of the absolute values in the rows of A, or in its columns if larger.
        row_sums: ``a(1, phi_i)``: the reaction and Robin terms. It is exactly zero where there
            are none, or none that can be told from rounding.
        symmetric_sums: The row sums of S, likewise.
    """

    def __init__(self, entries: Dense, patterns: tuple[Pattern, Pattern], offsets: Array) -> None:
        self.entries, self.patterns, self.comm = entries, patterns, entries.comm
        self.owned = slice(*offsets[self.comm.rank : self.comm.rank + 2].tolist())
        everywhere = slice(None), slice(None)
        self.operator = Operator(entries, patterns, everywhere, False, offsets, self.comm)
        block, transposed = entries.block, cast(Dense, self.operator.transposed_stencil()).block
        self.sizes = self._sums(np.abs(block))
        self._raw_sums = self._sums(block)
        self.row_sums = self.symmetric_sums = self._clean(self._raw_sums)
        skew = np.subtract(transposed, block, out=transposed)
        symmetric = not parallel.reduce(self.comm, self._clean(self._sums(np.abs(skew))).any())
        self.symmetric_part = entries
        if not symmetric:
            self.symmetric_part = Dense(block + skew / 2, entries.offsets, entries.comm)
            self.sizes = np.maximum(self.sizes, self._sums(np.abs(block + skew)))
            self.symmetric_sums = self._clean(self._sums(self.symmetric_part.block))
        self.operator = replace(self.operator, symmetric=symmetric)

    def _sums(self, block: Array) -> Array:
        x, y = self.patterns
        # Down the columns a sparse product is several times faster than reduceat.
        return np.add.reduceat(
            x.sums(self.owned.start, self.owned.stop) @ block, y.starts[:-1], axis=1
        )

    def _clean(self, sums: Array) -> Array:
        return np.where(np.abs(sums) > _NOISE * self.sizes, sums, 0.0)

    @cached_property
    def _acting_sums(self) -> Array:
        """The row sums for a product. Without their rounding a constant costs no digits.

        But a faint reaction looks like it. That stays where, in the mean over some cells around,
        it would take more than its share of what the bounds allow for.
        """
        operator, (x, y), sums = self.operator, self.patterns, self._raw_sums
        allowed = _DROPPED * operator.rounding * np.abs(operator.owned_diagonal)
        if not parallel.reduce(self.comm, (np.abs(sums - self.row_sums) > allowed).any()):
            return self.row_sums
        shares = np.divide(sums, allowed, out=np.zeros(sums.shape), where=allowed > 0).clip(-2, 2)
        neighbours = replace(operator, stencil=Factored.constant(1, (len(x), len(y))))
        counts = np.outer(np.diff(x.starts)[self.owned], np.diff(y.starts))
        for _ in range(_AROUND):
            shares = cast(Dense, neighbours.apply(Dense(shares, operator.offsets, self.comm))).block
            shares /= counts
        return np.where(np.abs(shares) > 1, sums, self.row_sums)

    def equals(self, entries: Dense) -> bool:
        """Tell whether another assembly gave the same matrix."""
        same = entries is self.entries or np.array_equal(self.entries.block, entries.block)
        return bool(parallel.reduce(entries.comm, same, MPI.MIN))

    def level(self, load: Dense) -> float:
        """Return the constant that balances a load; 0 unless the terms in ``u v`` are positive."""
        local = load.block.sum(), self.row_sums.sum(), np.abs(self.row_sums).sum()
        supply, anchoring, size = parallel.reduce(self.comm, local)
        return float(supply / anchoring) if anchoring > size / 2 else 0.0

    def times(self, nodal: Dense, offset: float = 0.0) -> Array:
        """Return this rank's rows of A times the function ``nodal + offset``."""
        return self._over_edges(self.entries, nodal, 1) + self._acting_sums * (nodal.block + offset)

    def _over_edges(self, entries: Dense, nodal: Dense, power: int) -> Array:
        """Return the sum over j of ``entry_ij (u_j - u_i)^power`` for this rank's nodes i."""
        (x, y), (values, first) = self.patterns, nodal.with_halo(self.patterns[0].bandwidth)

        def differences(rows: slice) -> Array:
            terms = at_entries(values, x.columns[rows] - first, y.columns)
            terms -= at_entries(values, x.rows[rows] - first, y.rows)
            return np.square(terms, out=terms) if power == 2 else terms

        if not values.any():
            return np.zeros(nodal.block.shape)
        return replace(self.operator, stencil=entries).weighted_sums(differences)

    def square(self, nodal: Dense) -> float:
        """Return a(v, v) for a function with any nodal values."""
        return float(parallel.reduce(self.comm, np.vdot(nodal.block, self.times(nodal))))

    def energies(self, nodal: Dense, offset: float) -> tuple[float, float, float]:
        """Return the energy of ``nodal + offset``, its negative terms, and its diffusion.

        The energy is ``-sum S_ij (u_i - u_j)^2 / 2 + sum a(1, phi_i) u_i^2``. For a symmetric
        form that is a(u, u). Otherwise it leaves out what advection adds to a(u, u), the terms in
        ``b . n`` and ``div b``, which have either sign and change with a constant added to u. The
        diffusion is the first sum, in which the rows of a penalty count as the weakest row would.
        """
        differences = self._over_edges(self.symmetric_part, nodal, 2) / -2
        weighted = self.row_sums * (nodal.block + offset) ** 2
        local = (
            differences.sum() + weighted.sum(),
            -weighted[weighted < 0].sum(),
            np.vdot(np.abs(differences), self._diffusive),
        )
        energy, negative, diffusion = parallel.reduce(self.comm, local)
        return float(energy), float(negative), float(diffusion)

    @cached_property
    def _diffusive(self) -> Array:
        least = self.sizes.min(initial=np.inf, where=self.sizes > 0)
        least = parallel.reduce(self.comm, least, MPI.MIN)
        dominated = self.row_sums > _DOMINANT * self.sizes
        return np.divide(least, self.sizes, out=np.ones(self.sizes.shape), where=dominated)

    def constrained(self, free: tuple[Index, Index], pins: tuple[Array, Array]) -> Operator:
        """Return A on the free nodes, with the pinned ones cut loose at the sizes of their rows."""
        operator, sizes = replace(self.operator, free=free), self.sizes
        if not len(pins[0]):
            return operator
        # Where a has no terms at all, any positive entry serves.
        total, count = parallel.reduce(self.comm, [sizes.sum(), np.count_nonzero(sizes)])
        weights = np.where(sizes > 0, sizes, total / count if count else 1.0)
        at_pins = entries_at(Dense(weights, operator.offsets, self.comm), pins)
        return cut_loose(operator, pins, at_pins)
