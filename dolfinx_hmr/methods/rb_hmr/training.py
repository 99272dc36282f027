"""The adaptive extension of the training set: the paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...galerkin.system import System
from ...results.basis import Basis
from ...support import parallel
from ...support.reporting import log, progress
from ...support.types import Array
from ..pod import POD
from .coupled import CoupledSystem
from .indicator import CoarseSystem, Indicator
from .parameter_grid import ParameterGrid
from .quadrature import Quadrature
from .reconstruction import reconstruct
from .record import Training
from .settings import Settings

_RESOLUTION = 1e-6
"""Estimates are rounded to this share of the load's norm, so that round-off marks no cell."""

_OVERSAMPLING = 3
"""The least number of snapshots for each mode that is asked for."""


class Trainer:
    """The state of a training, which is the same on all ranks. They share the work for it.

    Attributes:
        snapshots: One for each component of each parameter, shape (parameters, points, nodes).
        estimates: For each parameter, the least Delta_m of its snapshots.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        assert system._equation is not None
        self.system, self.equation, self.settings = system, system._equation, settings
        fibre = system._axes[1]
        settings.require_room(settings.expected_cells, fibre.size)
        self.coupled = CoupledSystem(self.equation)
        self.coarse = CoarseSystem(system, settings.coarse_cells)
        self.grid = ParameterGrid(settings.points, settings.initial_cells, settings.seed)
        self.pod = POD.empty(fibre, self.equation.free[1])
        self.snapshots = np.zeros((0, settings.points, fibre.size))
        self.estimates: Array = np.zeros(0)
        self.indicator = Indicator(self.coarse, self.pod.modes())
        self._unit = _RESOLUTION * self.indicator.without or 1.0
        # Without a Dirichlet side on the fibre, the lines need the ends to hold them.
        self.coupled_ends = (
            not any(system.dirichlet) if settings.coupled_ends is None else settings.coupled_ends
        )

    def train(self) -> None:
        """Solve, estimate, mark and refine, for one mode after the other."""
        settings, grid, comm = self.settings, self.grid, self.system.comm
        with progress(comm, "RB-HMR training", settings.training_modes, settings.progress) as bar:
            self._solve(grid.fill(settings.samples))
            for m in range(1, settings.training_modes + 1):
                self.indicator = Indicator(self.coarse, self.pod.modes(m - 1))
                self._estimate(first=0)
                for _ in range(settings.refinements):
                    eta = grid.eta(self.estimates)
                    self._refine(grid.mark(eta, settings.theta, settings.sigma_threshold))
                    self._solve(grid.fill(settings.samples))
                    self._estimate(first=len(self.estimates))
                self._decompose()
                log(comm, "mode %d: %d training cells, eta %.3e", m, len(grid), eta.min())
                bar.update()

    def modes(self, count: int, may_couple: bool) -> Array:
        """Return the leading modes, after drawing more parameters if there are too few for them.

        If the snapshots repeat themselves before they span enough, ``may_couple`` lets the new ones
        be coupled to the ends. Each distance from an end then gives another transverse operator.
        """
        count = min(count, self.system.max_modes)
        while self.pod.rank < count or self.pod.count < _OVERSAMPLING * count:
            rank = self.pod.rank
            can_couple = may_couple and rank < count and not self.coupled_ends
            if can_couple and self.pod.count >= _OVERSAMPLING * rank:
                self.coupled_ends, can_couple = True, False
            self._enlarge()
            if self.pod.rank <= rank and not can_couple:
                break
        return self.pod.modes(count)

    def _enlarge(self) -> None:
        """Draw one more parameter in each cell."""
        samples = len(self.snapshots) // len(self.grid) + 1
        self.settings.require_room(len(self.grid), self.pod.axis.size, samples)
        self._solve(self.grid.fill(samples))
        self._estimate(first=len(self.estimates))
        self._decompose()
        log(self.system.comm, "%d snapshots span %d modes", self.pod.count, self.pod.rank)

    def _refine(self, marked: Array) -> None:
        cells = len(marked) + np.count_nonzero(marked) * (2**self.settings.points - 1)
        self.settings.require_room(cells, self.pod.axis.size)
        self.grid.refine(marked)

    def _solve(self, parameters: Array) -> None:
        """Append the snapshots of new parameters."""
        comm, axis, points = self.system.comm, self.system._axes[0], self.settings.points
        # Neighbouring parameters cost alike, so they are dealt to the ranks in turn.
        order = np.argsort(np.arange(len(parameters)) % comm.size, kind="stable")
        positions = axis.length * parameters[order[parallel.share(len(order), comm)]]
        rules = [Quadrature.of(axis.nodes, mu, self.coupled_ends) for mu in positions]
        found = [
            self.coupled.snapshots(rule, load)[:points]
            for rule, load in zip(rules, self._loads(rules), strict=True)
        ]
        mine = np.reshape(found, (-1, *self.snapshots.shape[1:]))
        new = parallel.stack(comm, mine)[np.argsort(order)]
        self.snapshots = np.concatenate([self.snapshots, new])

    def _loads(self, rules: list[Quadrature]) -> Sequence[Array | None]:
        """Return, on the lines of each rule, the part of the load that is not sampled there.

        That is all of it for the "riesz" and "local" reconstructions, and otherwise what has no
        data to sample, such as the previous step in time.
        """
        system = self.system
        load = system._load if self.coupled.reconstructed else system._extra_load
        if load is None:
            return [None] * len(rules)
        reach = self.settings.strip if self.equation.reconstruction == "local" else None
        # The ranks may share the load's rows, so they treat the lines of all of them together.
        by_rank = parallel.gather(system.comm, [rule.offsets for rule in rules])
        lines = [offsets for part in by_rank for offsets in part]
        loads = reconstruct(system, load, np.concatenate(lines), reach)
        first = sum(map(len, by_rank[: system.comm.rank]))
        return np.split(loads, np.cumsum(list(map(len, lines))))[first : first + len(rules)]

    def _estimate(self, first: int) -> None:
        """Find the estimates of the parameters from ``first`` on."""
        comm, snapshots = self.system.comm, self.snapshots[first:]
        mine = snapshots[parallel.share(len(snapshots), comm)]
        least = self.indicator(mine.reshape(-1, mine.shape[2])).reshape(mine.shape[:2]).min(axis=1)
        rounded = np.round(parallel.stack(comm, least) / self._unit) * self._unit
        self.estimates = np.append(self.estimates[:first], rounded)

    def _decompose(self) -> None:
        """Bring the POD up to date."""
        self.pod = self.pod.extended(self._columns[:, self.pod.count :])

    @property
    def _columns(self) -> Array:
        return self.snapshots.reshape(-1, self.snapshots.shape[2]).T

    def record(self) -> Training:
        """Return what there is to see, in physical positions."""
        (axis, fibre), grid = self.system._axes, self.grid
        cells = np.stack([grid.corners, grid.corners + grid.widths[:, None]], axis=1)
        return Training(
            snapshots=self._columns,
            parameters=axis.origin + axis.length * grid.parameters,
            cells=axis.origin + axis.length * cells,
            eta=grid.eta(self.estimates),
            sigma=grid.sigma(),
            eigenvalues=self.pod.eigenvalues,
            pod_errors=self.pod.errors,
            basis=Basis(fibre, self.pod.modes()),
        )
