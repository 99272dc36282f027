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

    points: int = 2
    _: KW_ONLY
    initial_cells: int | None = None
    samples: int = 1
    training_modes: int = 20
    refinements: int = 1
    theta: float | None = None
    sigma_threshold: float | None = None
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
            return self._train(system).basis(system, modes)

    def approximate(self, system: System, goal: Goal) -> Approximation:
        """Train once, and take as many modes from the POD as the goal asks for."""
        trained = self._train(system, insist=goal.tol is not None)
        if isinstance(goal, _PodGoal):
            pod = trained.trainer.pod
            result = certified(system, pod.modes(pod.modes_for(goal.pod_tolerance)), goal)
        else:
            result = trained.approximate(system, goal)
        return replace(result, training=trained.trainer.record())

    def _own_goal(self, system: System) -> Goal:
        if self.pod_tolerance is None:
            return super()._own_goal(system)
        return _PodGoal(None, system.max_modes, self.pod_tolerance)

    def _train(self, system: System, insist: bool = False) -> _Trained:
        if system._equation is None:
            raise ValueError(
                "RBHMR needs the data of a Problem, which the forms of a LinearProblem do not "
                "give: use Alternating, PGD or FixedBasis as the method"
            )
        trainer = Trainer(system, self._settings())
        trainer.train()
        # One point stands for the method without coupling, and only a tolerance overrules that.
        return _Trained(trainer, self.coupled_ends is None and (self.points > 1 or insist))

    def _settings(self) -> Settings:
        values = {field.name: getattr(self, field.name) for field in fields(Settings)}
        cells = self.initial_cells or max(round(200 ** (1 / self.points) / 2), 1)
        rounds = self.training_modes * self.refinements
        values["initial_cells"] = cells
        values["theta"] = self.theta or (2 ** (1 / rounds) - 1) / (2.0 ** min(self.points, 64) - 1)
        values["sigma_threshold"] = self.sigma_threshold or 0.72 * rounds / cells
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

    trainer: Trainer
    may_couple: bool

    def basis(self, system: System, modes: int) -> Array:
        return self.trainer.modes(modes, self.may_couple)
