"""The diffusion tensor, which is checked wherever it is sampled."""

from __future__ import annotations

import numpy as np

from ..algebra.envelope import Blocks
from ..algebra.planes import Values, expand, total
from ..spaces.grid import GaussGrid, Grid
from ..support.types import DX, DY, Array, Order
from .fields import Field, place


class Diffusion:
    """A symmetric positive definite tensor k, from a 2 x 2 array of fields."""

    def __init__(self, fields: Array) -> None:
        self.xx, self.xy, self.yx, self.yy = fields.flat
        self.isotropic = self.xx is self.yy and self.xy.constant == 0 == self.yx.constant
        self._verified = False

    @property
    def components(self) -> dict[tuple[Order, Order], Field]:
        """The fields by the derivatives of the test and the trial function that they join."""
        return {(DX, DX): self.xx, (DX, DY): self.xy, (DY, DX): self.xy, (DY, DY): self.yy}

    def sample(self, grid: Grid) -> dict[tuple[Order, Order], Values]:
        """Return the values of :attr:`components`."""
        values = {key: grid.sample(field) for key, field in self.components.items()}
        if not self._verified:
            if isinstance(grid, GaussGrid):
                self._check_factors(grid)
                self._verified = True
            else:
                self._check_points(grid)
        return values

    def divergence(self, grid: Grid) -> dict[Order, Values]:
        """Return the row sums ``d_i k_ij`` by the direction j."""
        return {
            j: total(grid.sample(self.components[i, j].derivative(i)) for i in (DX, DY))
            for j in (DX, DY)
        }

    def _check_factors(self, grid: GaussGrid) -> None:
        """Prove definiteness by blocks; look at every point only if that fails."""
        values = [grid.sample(field) for field in (self.xx, self.xy, self.yx, self.yy)]
        blocks = Blocks.fitting(grid.shape, values)
        xx, xy, _, yy = (blocks.limits(item) for item in values)
        if not ((xx[0] > 0) & (yy[0] > 0) & (xx[0] * yy[0] > np.abs(xy).max(axis=0) ** 2)).all():
            for slab in grid.slabs(slice(0, grid.lattice.x.cells)):
                self._check_points(slab)
        elif not self.isotropic:
            rows = np.unique(np.linspace(0, len(grid.x) - 1, 64).astype(int))
            self._check_points(Grid(grid.lattice, grid.x[rows], grid.y))

    def _check_points(self, grid: Grid) -> None:
        xx = grid.array(self.xx)
        if self.isotropic:
            if not xx.min() > 0:
                where = place(xx == xx.min(), *grid.points)
                raise ValueError(
                    f"diffusion must be positive definite, but is {xx.min():g} {where}"
                )
            return
        xy, yx, yy = (expand(grid.sample(f), grid.shape) for f in (self.xy, self.yx, self.yy))
        skew = np.abs(xy - yx) > 1e-6 * np.sqrt(np.abs(xx * yy))
        for bad, quality in (
            (~((xx > 0) & (xx * yy > xy * yx)), "positive definite"),
            (skew, "symmetric"),
        ):
            if bad.any():
                tensor = [[float(k[bad][0]) for k in row] for row in ((xx, xy), (yx, yy))]
                raise ValueError(
                    f"diffusion must be {quality}, but is {tensor} {place(bad, *grid.points)}"
                )
