"""The adaptive extension of the training set: the paper's Algorithm 1."""

from __future__ import annotations

from ...galerkin.system import GalerkinSystem
from ...support.reporting import log, progress
from .settings import Settings
from .training_set import TrainingSet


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
    grid, comm = training.grid, system.comm
    with progress(comm, "RB-HMR training", settings.training_modes, settings.progress) as bar:
        training.add_snapshots(grid.fill(settings.samples))
        for m in range(1, settings.training_modes + 1):
            training.estimate_beside(training.pod.modes(m - 1))
            for _ in range(settings.refinements):
                eta = grid.eta(training.estimates)
                training.refine(grid.mark(eta, settings.theta, settings.sigma_threshold))
                training.add_snapshots(grid.fill(settings.samples))
            training.update_pod()
            log(comm, "mode %d: %d training cells, eta %.3e", m, len(grid), eta.min())
            bar.update()
    return training
