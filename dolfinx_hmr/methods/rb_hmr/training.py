"""The adaptive extension of the training set: the paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...galerkin.system import GalerkinSystem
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
from .settings import Settings, expected_cells, refinement_rule, require_room

_RESOLUTION = 1e-6
"""Estimates are rounded to this share of the load's norm, so that round-off marks no cell."""

_OVERSAMPLING = 3
"""The least number of snapshots for each mode that is asked for."""


def train(system: GalerkinSystem, settings: Settings) -> TrainingSet:
    """Refine the training set where its snapshots help most, for one mode after the other.

    A parameter mu is a few positions on the axis, drawn in a cell g of the grid G. With them as
    quadrature points, the problem becomes a small coupled system of transverse equations, whose
    solution gives the snapshots of mu. For each m:

    1. Estimate. ``Delta_m(mu)`` is the error estimator, on a coarse axial mesh, of the solution in
       the first m - 1 modes and one snapshot of mu. ``eta(g)`` is its least value in g.
    2. Mark the share theta of the cells with the least eta, and those whose ``sigma(g)``, the
       diameter times the age, exceeds a threshold.
    3. Bisect the marked cells, and solve for new parameters in them.
    4. The modes are the POD of all snapshots.
    """
    training = TrainingSet(system, settings)
    grid, comm, (_, theta, threshold) = training.grid, system.comm, refinement_rule(settings)
    with progress(comm, "RB-HMR training", settings.training_modes, settings.progress) as bar:
        training.add_snapshots(grid.fill(settings.samples))
        for m in range(1, settings.training_modes + 1):
            training.estimate_beside(training.pod.modes(m - 1))
            for _ in range(settings.refinements):
                eta = grid.eta(training.estimates)
                training.refine(grid.mark(eta, theta, threshold))
                training.add_snapshots(grid.fill(settings.samples))
            training.update_pod()
            log(comm, "mode %d: %d training cells, eta %.3e", m, len(grid), eta.min())
            bar.update()
    return training


class TrainingSet:
    """The state of a training, which is the same on all ranks. They share the work for it.

    Attributes:
        snapshots: One for each component of each parameter, shape (parameters, points, nodes).
    """

    def __init__(self, system: GalerkinSystem, settings: Settings) -> None:
        if system.equation is None:
            raise ValueError(
                "RBHMR needs the data of a Problem, which the forms of a LinearProblem do not "
                "give: use Alternating, PGD or FixedBasis as the method"
            )
        self.system, self.equation, self.settings = system, system.equation, settings
        fibre = system.lattice.y
        require_room(settings, expected_cells(settings), fibre.size)
        self.coupled = CoupledSystem(self.equation)
        self.coarse = CoarseSystem(system, settings.coarse_cells)
        self.grid = ParameterGrid(settings.points, refinement_rule(settings)[0], settings.seed)
        self.pod = POD.empty(system.transverse)
        self.snapshots = np.zeros((0, settings.points, fibre.size))
        self.estimate_beside(self.pod.modes())
        self._unit = _RESOLUTION * self._indicator.without or 1.0
        # Without a Dirichlet side on the fibre, the lines need the ends to hold them.
        floating = system.max_modes == fibre.size
        self.coupled_ends = floating if settings.coupled_ends is None else settings.coupled_ends

    def estimate_beside(self, modes: Array) -> None:
        """Let :attr:`estimates` be those of the snapshots beside these modes."""
        self._indicator = Indicator(self.coarse, modes)
        self._estimates: Array = np.zeros(0)

    @property
    def estimates(self) -> Array:
        """For each parameter, the least Delta_m of its snapshots. All ranks ask together."""
        comm, snapshots = self.system.comm, self.snapshots[len(self._estimates) :]
        mine = snapshots[parallel.share(len(snapshots), comm)]
        least = self._indicator(mine.reshape(-1, mine.shape[2])).reshape(mine.shape[:2]).min(axis=1)
        rounded = np.round(parallel.stack(comm, least) / self._unit) * self._unit
        self._estimates = np.append(self._estimates, rounded)
        return self._estimates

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
        require_room(self.settings, len(self.grid), self.snapshots.shape[2], samples)
        self.add_snapshots(self.grid.fill(samples))
        self.update_pod()
        log(self.system.comm, "%d snapshots span %d modes", self.pod.count, self.pod.rank)

    def refine(self, marked: Array) -> None:
        """Bisect the marked cells, if there is room for them."""
        cells = len(marked) + np.count_nonzero(marked) * (2**self.settings.points - 1)
        require_room(self.settings, cells, self.snapshots.shape[2])
        self.grid.refine(marked)

    def add_snapshots(self, parameters: Array) -> None:
        """Append the snapshots of new parameters."""
        comm, axis, points = self.system.comm, self.system.lattice.x, self.settings.points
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
        """Return the load on the lines of each rule, if it is left to a reconstruction."""
        if not self.coupled.reconstructed:
            return [None] * len(rules)
        system, load = self.system, self.system.load
        reach = self.settings.strip if self.equation.reconstruction == "local" else None
        # The ranks may share the load's rows, so they treat the lines of all of them together.
        by_rank = parallel.gather(system.comm, [rule.offsets for rule in rules])
        lines = [offsets for part in by_rank for offsets in part]
        loads = reconstruct(system, load, np.concatenate(lines), reach)
        first = sum(map(len, by_rank[: system.comm.rank]))
        return np.split(loads, np.cumsum(list(map(len, lines))))[first : first + len(rules)]

    def update_pod(self) -> None:
        """Bring the POD up to date."""
        self.pod = self.pod.extended(self._columns[:, self.pod.count :])

    @property
    def _columns(self) -> Array:
        return self.snapshots.reshape(-1, self.snapshots.shape[2]).T

    def record(self) -> Training:
        """Return what there is to see, in physical positions."""
        (axis, fibre), grid = self.system.lattice.axes, self.grid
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
