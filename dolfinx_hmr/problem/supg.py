"""The cell Peclet number, and the parameter of streamline upwinding (SUPG)."""

from __future__ import annotations

import numpy as np

from ..algebra.planes import expand
from ..spaces.grid import Grid
from ..support.types import DX, DY, Array
from .diffusion import Diffusion
from .fields import Field


class StreamlineTime:
    """The SUPG parameter ``tau = h / (2 |b|) * (coth Pe - 1 / Pe)``.

    Here h is the extent of the cell along b divided by the degree, and ``Pe = |b| h / (2 k)`` with
    the diffusion k along b. In 1D, linear elements are then exact at the nodes.
    """

    name = "the SUPG parameter"

    def __init__(self, diffusion: Diffusion, advection: tuple[Field, Field]) -> None:
        self.diffusion, self.advection = diffusion, advection

    def peclet(self, grid: Grid) -> tuple[Array, Array]:
        """Return the cell Peclet number, and the rate ``|b| / h``."""
        bx, by = (grid.array(field) for field in self.advection)
        k = self.diffusion
        across = bx * expand(grid.chain(DX).get(DY, 0.0), grid.shape)
        across += by * expand(grid.chain(DY)[DY], grid.shape)
        dx, dt = (rule.axis.widths[rule.cells] / rule.axis.degree for rule in (grid.x, grid.y))
        rate = np.maximum(np.abs(bx) / dx[:, None], np.abs(across) / dt)
        square = bx**2 + by**2
        along = bx**2 * grid.array(k.xx) + 2 * bx * by * grid.array(k.xy) + by**2 * grid.array(k.yy)
        denominator = 2 * rate * along
        return square**2 / np.where(denominator > 0, denominator, 1), rate

    def on(self, grid: Grid) -> Array:
        peclet, rate = self.peclet(grid)
        large = np.maximum(peclet, 0.1)  # below it the difference cancels, and a series is used
        series = np.polyval([2 / 93555, -1 / 4725, 2 / 945, -1 / 45, 1 / 3], peclet**2) * peclet
        damping = np.where(peclet < 0.1, series, 1 / np.tanh(large) - 1 / large)
        return damping / np.where(rate > 0, 2 * rate, 1)

    def factored(self, grid: Grid) -> float | None:
        lattice = grid.lattice
        fields = [*self.advection, *self.diffusion.components.values()]
        uniform = lattice.map is None and not any(np.ptp(axis.widths) for axis in lattice.axes)
        if uniform and all(field.constant is not None for field in fields):
            return float(self.on(Grid(lattice, lattice.x.at(0), lattice.y.at(0)))[0, 0])
        return None
