"""The parameters of a training, and the size that follows from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...support.errors import TooLargeError
from ...support.memory import require_memory
from .parameter_grid import expected_cells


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
        """An estimate of the number of cells at the end of the training."""
        rounds = self.training_modes * self.refinements
        return expected_cells(
            self.points, self.initial_cells, rounds, self.theta, self.sigma_threshold
        )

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
