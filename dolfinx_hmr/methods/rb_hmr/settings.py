"""The parameters of a training, and the size that follows from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...support.errors import TooLargeError
from ...support.memory import require_memory


@dataclass(frozen=True)
class Settings:
    """The arguments of :class:`RBHMR` that concern the training, with all defaults filled in."""

    points: int
    initial_cells: int
    samples: int
    training_modes: int
    refinements: int
    theta: float
    sigma_threshold: float
    coarse_cells: int
    coupled_ends: bool | None
    strip: int
    max_cells: int
    seed: int
    progress: bool

    @property
    def expected_cells(self) -> float:
        """An estimate of the cells at the end of the training; infinite if it overflows."""
        rounds, levels = self.training_modes * self.refinements, 0
        # Sigma refines evenly, and each level waits twice as long as the one before.
        wait = waited = self.sigma_threshold * self.initial_cells
        while waited + levels + 1 < rounds:
            levels, wait = levels + 1, 2 * wait
            waited += wait
        with np.errstate(over="ignore"):
            first, split = np.array([self.initial_cells, 2], dtype=float) ** self.points
            growth = (1 + self.theta * (split - 1)) ** rounds - 1
            return float(first * split**levels + max(first * growth, rounds * (split - 1)))

    def require_room(self, cells: float, nodes: int, samples: int | None = None) -> None:
        """Refuse a training grid with too many cells, or with too many snapshots for the memory."""
        # The snapshots are held up to four times while they are joined and decomposed.
        size = 32.0 * cells * (samples or self.samples) * self.points * nodes
        count = f"about {cells:,.3g}" if math.isfinite(cells) else "more than 1e308"
        what = f"the training of RBHMR with points = {self.points}, on {count} training cells,"
        require_memory(size, what)
        if cells > self.max_cells:
            raise TooLargeError(
                f"{what} would need about {size / 1e9:,.3g} GB of memory and exceed max_cells = "
                f"{self.max_cells}. Lower points, initial_cells, theta or training_modes, or raise "
                f"sigma_threshold or max_cells"
            )
