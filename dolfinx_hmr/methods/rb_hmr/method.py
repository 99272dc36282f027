"""RB-HMR as a method: the paper's Algorithm 2."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields, replace

import numpy as np

from ...galerkin.system import Approximation, System
from ...support import checks, parallel
from ...support.types import Array
from ..method import Goal, Method, certified
from .settings import Settings
from .training import Trainer


@dataclass(frozen=True, repr=False)
class RBHMR(Method):
    """The reduced-basis method of Ohlberger and Smetana for the transverse modes.

    A parameter mu is a few positions on the x axis. Taking them as quadrature points turns the
    problem into a small system of transverse equations, whose solution gives one snapshot for each
    position. The training set is refined where a snapshot lowers the error estimator most, and the
    modes are the POD of all snapshots. ``solution.training`` is the :class:`Training`.

    Args:
        points: The number of quadrature points in a parameter (Q-bar).
        initial_cells: The cells per direction of the first training grid (G_0). By default there
            are about 100 cells in all.
        samples: The random parameters in each cell (n_Xi).
        training_modes: The steps of the training, each for one more mode (m_max). It does not
            limit the modes of a solution.
        refinements: The refinements in each step (i_max).
        theta: The share of the cells that is marked for its small estimator. By default it is
            what doubles the number of cells over the training.
        sigma_threshold: A cell is also marked when its diameter, relative to the domain's, times
            the number of refinements that have passed it by exceeds this (sigma_thres).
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

    points: int = 2
    _: KW_ONLY
    initial_cells: int | None = None
    samples: int = 1
    training_modes: int = 20
    refinements: int = 1
    theta: float | None = None
    sigma_threshold: float = 2.0
    coarse_cells: int = 10
    pod_tolerance: float | None = None
    coupled_ends: bool | None = None
    strip: int = 8
    max_cells: int = 10_000
    seed: int = 0
    progress: bool = True

    def __post_init__(self) -> None:
        counts = "points", "samples", "training_modes", "refinements", "strip", "max_cells"
        for name in counts:
            checks.integer(getattr(self, name), name)
        checks.integer(self.coarse_cells, "coarse_cells", 2)
        checks.integer(self.seed, "seed", 0)
        if self.initial_cells is not None:
            checks.integer(self.initial_cells, "initial_cells")
        if self.sigma_threshold != np.inf:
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
            return self._modes(self._train(system), modes, self.points > 1)

    def approximate(self, system: System, goal: Goal) -> Approximation:
        """Train once, and take as many modes from the POD as the goal asks for."""
        trainer = self._train(system)
        if isinstance(goal, _PodGoal):
            modes = trainer.pod.modes(trainer.pod.modes_for(goal.pod_tolerance))
            result = certified(system, modes, goal)
        else:
            # One point stands for the uncoupled method, and only a tolerance overrules that.
            result = _Trained(self, trainer, self.points > 1 or goal.tol is not None).approximate(
                system, goal
            )
        return replace(result, training=trainer.record())

    def _own_goal(self, system: System) -> Goal:
        if self.pod_tolerance is None:
            return super()._own_goal(system)
        return _PodGoal(None, system.max_modes, self.pod_tolerance)

    def _train(self, system: System) -> Trainer:
        if system._equation is None:
            raise ValueError(
                "method=RBHMR() needs a Problem, since it evaluates the data on transverse lines; "
                "a UFL form does not allow that. Use another method"
            )
        trainer = Trainer(system, self._settings())
        trainer.train()
        return trainer

    def _modes(self, trainer: Trainer, count: int, may_couple: bool) -> Array:
        """Return the leading modes, after adding snapshots if there are too few for them."""
        count = min(count, trainer.system.max_modes)
        while trainer.pod.count < 3 * count or trainer.pod.rank < count:
            exhausted = trainer.pod.count >= 3 * count
            if not trainer.enlarge(exhausted and may_couple and self.coupled_ends is None):
                break
        return trainer.pod.modes(count)

    def _settings(self) -> Settings:
        values = {field.name: getattr(self, field.name) for field in fields(Settings)}
        values["initial_cells"] = self.initial_cells or max(round(100 ** (1 / self.points)), 2)
        growth = 2 ** (1 / (self.training_modes * self.refinements)) - 1
        values["theta"] = self.theta or growth / (2 ** min(self.points, 64) - 1)
        return Settings(**values)

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"RBHMR({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


@dataclass(frozen=True)
class _PodGoal(Goal):
    """The number of modes is left to the POD."""

    pod_tolerance: float


@dataclass(frozen=True)
class _Trained(Method):
    """The modes of one training, so that the search for a tolerance does not start anew."""

    method: RBHMR
    trainer: Trainer
    may_couple: bool

    def basis(self, system: System, modes: int) -> Array:
        return self.method._modes(self.trainer, modes, self.may_couple)
