"""The parameters of a training, and the size that follows from them."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...support.errors import TooLargeError
from ...support.memory import require_memory

_BISECTED_CELLS = 200  # what one bisection of the default first grid gives
_OLD_AGE = 0.72  # the share of the training after which an unrefined first cell is marked


@dataclass(frozen=True)
class Settings:
    """The arguments of :class:`RBHMR`, which describes and checks them."""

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


def refinement_rule(settings: Settings) -> tuple[int, float, float]:
    """Return ``initial_cells``, ``theta`` and ``sigma_threshold``, each given or by default."""
    points, rounds = settings.points, settings.training_modes * settings.refinements
    cells = settings.initial_cells or max(round(_BISECTED_CELLS ** (1 / points) / 2), 1)
    theta = settings.theta or (2 ** (1 / rounds) - 1) / (2.0 ** min(points, 64) - 1)
    return cells, theta, settings.sigma_threshold or _OLD_AGE * rounds / cells


def expected_cells(settings: Settings) -> float:
    """Estimate the cells at the end of the training; infinite if it overflows."""
    cells, theta, threshold = refinement_rule(settings)
    rounds, levels = settings.training_modes * settings.refinements, 0
    # Sigma refines evenly, and each level waits twice as long as the one before.
    wait = waited = threshold * cells
    while waited + levels + 1 < rounds:
        levels, wait = levels + 1, 2 * wait
        waited += wait
    with np.errstate(over="ignore"):
        first, split = np.array([cells, 2], dtype=float) ** settings.points
        growth = (1 + theta * (split - 1)) ** rounds - 1
        return float(first * split**levels + max(first * growth, rounds * (split - 1)))


def require_room(settings: Settings, cells: float, nodes: int, samples: int | None = None) -> None:
    """Refuse a training grid with too many cells, or with too many snapshots for the memory."""
    # The snapshots are held up to four times while they are joined and decomposed.
    size = 32.0 * cells * (samples or settings.samples) * settings.points * nodes
    count = f"about {cells:,.3g}" if math.isfinite(cells) else "more than 1e308"
    what = f"the training of RBHMR with points = {settings.points}, on {count} training cells,"
    require_memory(size, what)
    if cells > settings.max_cells:
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.3g} GB of memory and exceed max_cells = "
            f"{settings.max_cells}. Lower points, initial_cells, theta or training_modes, or raise "
            f"sigma_threshold or max_cells"
        )
