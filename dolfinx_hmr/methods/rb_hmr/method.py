"""RB-HMR as a method: the paper's Algorithm 2."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ...galerkin.system import GalerkinSystem
from ...support import checks, parallel
from ...support.types import Array
from ..method import DEFAULT_TOL, Method, default_goal, search, solve_in
from ..system import Approximation, Goal, System, approximation_of, engine_of
from .settings import Settings
from .training import train


@dataclass(frozen=True, repr=False)
class RBHMR(Settings, Method):
    """The reduced-basis method of Ohlberger and Smetana for the transverse modes.

    A parameter mu is a few positions on the x axis. Taking them as quadrature points turns the
    problem into a small system of transverse equations, whose solution gives one snapshot for each
    position. The training set is refined where a snapshot lowers the error estimator most, and the
    modes are the POD of all snapshots. ``solution.training`` is the :class:`Training`.

    Args:
        points: The number of quadrature points in a parameter (Q-bar).
        initial_cells: The cells per direction of the first training grid (G_0). By default one
            bisection of them gives about 200 cells.
        samples: The random parameters in each cell (n_Xi).
        training_modes: The steps of the training, each for one more mode (m_max). It does not
            limit the modes of a solution.
        refinements: The refinements in each step (i_max).
        theta: The share of the cells that is marked for its small estimator. By default it is
            what would double the number of cells over the training.
        sigma_threshold: A cell is also marked when its diameter, relative to the domain's, times
            the number of refinements that have passed it by exceeds this (sigma_thres). By default
            each first cell that is left after three quarters of the training is marked.
        coarse_cells: The axial cells on which the estimator is computed (N_H').
        pod_tolerance: If ``solve`` gets neither ``tol`` nor ``modes``, use the fewest modes whose
            relative POD error is within this (epsilon_tol). It says nothing certain of the error.
        coupled_ends: Whether the outer points are coupled to the ends of the axis as they are to
            each other. The paper's are not. By default they are only where that fails: if neither
            bottom nor top is a Dirichlet side, and when the snapshots span too few modes.
        strip: For the "local" reconstruction, the axial cells to either side of a point.
        max_cells: A training with more cells than this is refused.
        seed: The seed of the random parameters.
        progress: Whether to show a progress bar.
    """

    def __post_init__(self) -> None:
        counts = "points", "samples", "training_modes", "refinements", "strip", "max_cells"
        for name in counts:
            checks.integer(getattr(self, name), name)
        checks.integer(self.coarse_cells, "coarse_cells", 2)
        checks.integer(self.seed, "seed", 0)
        if self.initial_cells is not None:
            checks.integer(self.initial_cells, "initial_cells")
        if self.sigma_threshold not in (None, np.inf):
            checks.positive(self.sigma_threshold, "sigma_threshold")
        for name in ("theta", "pod_tolerance"):
            if (share := getattr(self, name)) is not None and checks.positive(share, name) > 1:
                raise ValueError(f"{name} is a share and must be at most 1, not {share}")
        if not isinstance(self.coupled_ends, bool | None):
            raise TypeError(f"coupled_ends must be True, False or None, not {self.coupled_ends!r}")

    def basis(self, system: System, modes: int) -> Array:
        """Return the leading modes of the POD, shape (nodes, modes); fewer if no more exist."""
        with parallel.collective(system.comm):
            modes = checks.integer(modes, "modes")
            return train(engine_of(system), self).modes(modes, self._may_couple(None))

    def approximate(self, system: System, goal: Goal) -> Approximation:
        """Train once, and take as many modes from the POD as the goal asks for."""
        engine = engine_of(system)
        trained = train(engine, self)
        if isinstance(goal, _PodGoal):
            pod = trained.pod
            result = solve_in(engine, pod.modes(pod.modes_for(goal.pod_tolerance)), goal)
        else:
            result = search(engine, goal, lambda m: trained.modes(m, self._may_couple(goal.tol)))
        return approximation_of(replace(result, training=trained.record()))

    def _may_couple(self, tol: float | None) -> bool:
        # One point stands for the method without coupling, and only a tolerance overrules that.
        return self.coupled_ends is None and (self.points > 1 or tol is not None)

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"RBHMR({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


@dataclass(frozen=True)
class _PodGoal(Goal):
    """The number of modes is left to the POD."""

    pod_tolerance: float


@default_goal.register(RBHMR)
def _pod_goal(method: RBHMR, system: GalerkinSystem) -> Goal:
    if method.pod_tolerance is None:
        return Goal(DEFAULT_TOL, system.max_modes)
    return _PodGoal(None, system.max_modes, method.pod_tolerance)
