"""The dual norm in a separable minorant, which needs only solves on single factors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..algebra.operator import Operator
from ..algebra.pins import entries_at
from ..algebra.two_way import Dense, Factored, TwoWay, largest_of_runs, slabs
from ..support import parallel
from ..support.types import Array, LinearMap
from .minorant import Minorant
from .riesz import Measurement, Riesz

SLACK = 0.02
"""The share of a separable dual norm that is, by default, bounded and not computed."""

_EIGENVALUE_ERROR = 1e-15  # computed eigenvalues are accurate only relative to the largest
_PER_SHIFT, _BETWEEN = 64, 1.02  # samples of ADI's error, and a margin for what lies between them
_TALL, _FEW_NODES = 2, 128  # the ratio of the factors' sizes, and a size that costs nothing
_GRAM_SLAB, _ADI_SLAB = 1 << 20, 1 << 19  # entries


class SeparableRiesz(Riesz):
    """The ADI iteration for a residual in factors; fast diagonalisation for a dense one."""

    def __init__(self, operator: Operator, minorant: Minorant, slack: float = SLACK) -> None:
        self.slack, self._pinned = slack, minorant.pinned
        # A loop on a lattice of one slab then factorises once, and a larger one keeps no more.
        self._last_slab: tuple[slice | None, LinearMap] = None, np.asarray
        self.operator, self.pencils, self.contrast = operator, minorant.pencils, minorant.contrast
        (x_low, x_high), (y_low, y_high) = (pencil.spectrum for pencil in self.pencils)
        # Moving a multiple of Mx (x) My from one term to the other puts both spectra above `low`.
        self.shift, self.low = (y_low - x_low) / 2, (x_low + y_low) / 2
        self.high = max(x_high + self.shift, y_high - self.shift, self.low)
        self.pole = float(np.sqrt(self.low * self.high))
        # The residual is as small as these diagonals where the medium is tight; the error is not.
        self.diagonals = [
            np.abs(pencil.diagonal(1, self.pole + shift))
            for pencil, shift in zip(self.pencils, (self.shift, -self.shift), strict=True)
        ]

    def measure(self, residual: TwoWay, probes: Array) -> Measurement:
        found = self._in_minorant(residual, probes)
        if self._pinned is None:
            return found
        # That bounds the residual on the functions that vanish at the pinned nodes, whatever its
        # entries there. The nodes themselves are cut loose, and add a sum of squares.
        square = entries_at(residual, self._pinned) ** 2 @ (1 / self._weights)
        return found._replace(norm=float(np.sqrt(found.norm**2 + square)))

    @cached_property
    def _weights(self) -> Array:
        assert self._pinned is not None
        return entries_at(self.operator.diagonal(), self._pinned)

    def _in_minorant(self, residual: TwoWay, probes: Array) -> Measurement:
        if isinstance(residual, Dense):
            return self._diagonalise(residual, probes)
        x, y = self.operator.free
        head, tail = self._split(Factored(residual.left[x], residual.right[y]))
        norm, peak, sketch = self._alternate(head, probes)
        return Measurement(norm + tail, peak, sketch)

    def _split(self, residual: Factored) -> tuple[Factored, float]:
        """Return the few terms that matter, and a bound of the dual norm of the rest.

        With p the geometric mean of ``low`` and ``high``, ``1 / (a + b)`` lies below
        ``c / ((a + p)(b + p))``, and above it divided by ``gap^2``. That is a product norm, in
        which an SVD truncates. A tight layer hardly shows in it, so there it truncates less.
        """
        if residual.rank == 0:
            return residual, 0.0
        p, c = self.pole, (np.sqrt(self.low) + np.sqrt(self.high)) ** 2 / 2
        gap = np.sqrt((self.low + self.high) / (2 * p))
        spread = np.prod([diagonal.max() / diagonal.min() for diagonal in self.diagonals])
        share = self.slack * min(10 / np.sqrt(spread), 1.0)
        residual = residual.compact(np.sqrt(self.diagonals[1]))
        left = self._gram(self._at_pole[0], residual.left)
        root = np.linalg.cholesky(self._gram(self._at_pole[1], residual.right))
        squares, rotation = np.linalg.eigh(root.T @ left @ root)
        tails = np.sqrt(c * np.cumsum(np.abs(squares) + _EIGENVALUE_ERROR * abs(squares[-1])))
        dropped = int((tails[:-1] <= share * tails[-1] / gap).sum())
        head = Factored(
            residual.left @ (root @ rotation[:, dropped:]),
            residual.right @ lapack.dtrtrs(root, rotation[:, dropped:], lower=1, trans=1)[0],
        )
        return head, float(tails[dropped - 1]) if dropped else 0.0

    @cached_property
    def _at_pole(self) -> list[LinearMap]:
        x, y = self.pencils
        return [x.solver(self.pole + self.shift), y.solver(self.pole - self.shift)]

    def _gram(self, solve: LinearMap, factor: Array) -> Array:
        """Return ``factor.T @ inverse @ factor``; the ranks share its rows."""
        comm, rank = self.operator.comm, factor.shape[1]
        parts = slabs(parallel.share(rank, comm), len(factor), _GRAM_SLAB)
        rows = [solve(factor[:, part].T) @ factor for part in parts]
        return parallel.stack(comm, np.vstack([np.empty((0, rank)), *rows]))

    def _diagonalise(self, residual: Dense, probes: Array) -> Measurement:
        """Transform to one factor's eigenvectors, and solve a system on the other for each.

        They are the transverse ones, unless there are far more of those: they cost their cube.
        """
        (along, across), comm = self.pencils, self.operator.comm
        rows = self.operator.free_rows(residual)
        if tall := across.size > max(_TALL * along.size, _FEW_NODES):
            along, across, rows = across, along, parallel.transpose(comm, rows)
        values, forward, backward = across.eigenbasis
        lines, own = parallel.transpose(comm, forward(rows)), parallel.share(across.size, comm)
        values = np.maximum(values, across.spectrum[0])[own]
        square, strength = 0.0, np.zeros(along.size)
        for part in slabs(slice(0, len(values)), along.size):
            rhs = lines[part].reshape(1, -1)
            if part != self._last_slab[0]:
                self._last_slab = part, along.solver(values[part])
            z = self._last_slab[1](rhs)
            square += np.vdot(rhs, z)
            lines[part] = z = z.reshape(-1, along.size)
            strength += np.einsum("vx,vx->x", z, z)
        fibres = largest_of_runs(parallel.reduce(comm, strength))
        peak = np.abs(backward(parallel.stack(comm, lines[:, fibres]).T)).max(initial=0)
        margin = 1 + _EIGENVALUE_ERROR * self.high / self.low
        square = margin * float(parallel.reduce(comm, square))
        if tall:
            directions = parallel.reduce(comm, lines.T @ forward(probes.T).T[own])
        else:
            directions = backward(parallel.stack(comm, lines @ probes).T).T
        return Measurement(float(np.sqrt(square)), float(peak), directions)

    @cached_property
    def _steps(self) -> tuple[list[tuple[float, LinearMap, LinearMap]], float]:
        """The ADI shifts p with their solvers, and the relative error that they leave.

        For eigenvalues a and b of the two axes, the steps sum to ``(1 - q(a) q(b)) / (a + b)``,
        with ``q(a) = prod (a - p) / (a + p)``. Geometric shifts are nearly the best ones.
        """
        span = np.log(self.high / self.low)
        # A spacing s of the logarithms leaves an error of about 4 exp(-pi^2 / s).
        count = int(span * np.log(6.65 / self.slack) / np.pi**2) + 2
        logs = (np.arange(count) + 0.3) / (count - 0.4) * span
        q = np.tanh((np.linspace(0, span, _PER_SHIFT * count)[:, None] - logs) / 2).prod(axis=1)
        x, y = self.pencils
        steps = [
            (p, x.solver(p + self.shift), y.solver(p - self.shift)) for p in self.low * np.exp(logs)
        ]
        return steps, float(_BETWEEN * np.abs(q).max() ** 2)

    def _alternate(self, residual: Factored, probes: Array) -> Measurement:
        """Run the ADI iteration on the factors, so that no 2D array is formed.

        The ranks share the terms of the residual.
        """
        (x, y), comm = self.pencils, self.operator.comm
        steps, defect = self._steps
        along, across = (diagonal[:, None] for diagonal in self.diagonals)
        i, j = Factored(residual.left / along, residual.right / across).salient()
        square, sample = 0.0, np.zeros((len(i), len(j)))
        sketch = np.zeros((y.size, probes.shape[1]))
        for part in slabs(parallel.share(residual.rank, comm), x.size + y.size, _ADI_SLAB):
            u, v = residual.left[:, part].T.copy(), residual.right[:, part].T.copy()
            sampled = []
            for number, (p, solve_x, solve_y) in enumerate(steps, 1):
                zu, zv = solve_x(u), solve_y(v)
                square += 2 * p * np.vdot(zu @ residual.left, zv @ residual.right)
                sampled.append((2 * p * zu[:, i], zv[:, j]))
                if probes.size:
                    sketch += zv.T @ (2 * p * (zu @ probes))
                if number < len(steps):
                    u -= x.times(zu, 0, 2 * p)
                    v -= y.times(zv, 0, 2 * p)
            rows, columns = map(np.vstack, zip(*sampled, strict=True))
            sample += rows.T @ columns
        square = abs(float(parallel.reduce(comm, square))) / (1 - defect)
        peak = float(np.abs(parallel.reduce(comm, sample)).max(initial=0))
        return Measurement(float(np.sqrt(square)), peak, parallel.reduce(comm, sketch))
