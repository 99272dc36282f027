"""The diffusion tensor, which is checked wherever it is sampled."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.envelope import Blocks, extremes
from ..algebra.two_way import Factored, Values, total
from ..data.fields import Field, place, require_positive
from ..spaces.grid import GaussGrid, Grid
from ..spaces.lattice import Lattice
from ..support.types import DX, DY, Array, Order

_SKEW = 1e-6
"""The asymmetry that passes for rounding, even in single precision, relative to the diagonal."""

_CLEAR = 1 - 1e-12
"""A squared correlation below which no rounding can hide a singular tensor."""


class Diffusion:
    """A symmetric positive definite tensor k, from a 2 x 2 array of fields."""

    def __init__(self, fields: Array) -> None:
        self.xx, self.xy, self.yx, self.yy = fields.flat
        equal = self.xy.constant is not None and self.xy.constant == self.yx.constant
        self._symmetric = equal or self.xy is self.yx
        self.isotropic = self.xx is self.yy and self.xy.constant == 0 == self.yx.constant
        # Limits of the eigenvalues, for each lattice on whose Gauss points the tensor is verified.
        self._verified: WeakKeyDictionary[Lattice, tuple[float, float]] = WeakKeyDictionary()

    @property
    def components(self) -> dict[tuple[Order, Order], Field]:
        """The fields by the derivatives of the test and the trial function that they join."""
        return {(DX, DX): self.xx, (DX, DY): self.xy, (DY, DX): self.xy, (DY, DY): self.yy}

    def sample(self, grid: Grid) -> dict[tuple[Order, Order], Values]:
        """Return the values of :attr:`components`."""
        values = {key: grid.sample(field) for key, field in self.components.items()}
        if grid.lattice not in self._verified:
            if isinstance(grid, GaussGrid):
                self.extremes(grid)
            else:
                self._check_points(grid)
        return values

    def extremes(self, grid: GaussGrid) -> tuple[float, float]:
        """Return limits of the eigenvalues of a tensor in factors, after checking it."""
        found = self._verified.get(grid.lattice) or self._check_factors(grid)
        if grid.x is grid.lattice.gauss[0]:
            self._verified[grid.lattice] = found
        return found

    def divergence(self, grid: Grid) -> dict[Order, Values]:
        """Return the row sums ``d_i k_ij`` by the direction j."""
        return {
            j: total(grid.sample(self.components[i, j].derivative(i)) for i in (DX, DY))
            for j in (DX, DY)
        }

    def _check_factors(self, grid: GaussGrid) -> tuple[float, float]:
        """Prove definiteness and symmetry by blocks; look at every point only if that fails."""
        values = [grid.sample(field) for field in (self.xx, self.xy, self.yx, self.yy)]
        if self.isotropic and (found := extremes(values[0], grid.shape))[0] > 0:
            return found
        blocks = Blocks.fitting(grid.shape, values)
        skew = total([values[1], -values[2]])
        values[2] = skew.compact() if isinstance(skew, Factored) else skew
        xx, xy, skew, yy = (blocks.limits(item) for item in values)
        xy, skew = np.abs(xy).max(axis=0), np.abs(skew).max(axis=0)
        diagonal = np.sqrt(np.maximum(xx[0], 0)) * np.sqrt(np.maximum(yy[0], 0))
        if not ((xy < diagonal) & (skew <= _SKEW * diagonal)).all():
            for slab in grid.slabs(slice(0, grid.lattice.x.cells)):
                self._check_points(slab)
        return (
            float(least_eigenvalue(xx[0], xy, yy[0]).min()),
            float((np.maximum(xx[1], yy[1]) + xy).max()),
        )

    def _check_points(self, grid: Grid) -> None:
        if self.isotropic and (self.xx.constant or 0) > 0:
            return
        xx = grid.array(self.xx)
        if self.isotropic:
            require_positive(xx, grid, "diffusion", "positive definite")
            return
        xy, yy = grid.array(self.xy), grid.array(self.yy)
        if self._symmetric and xx.min() > 0:
            with np.errstate(over="ignore"):
                if yy.min() > 0 if self.xy.constant == 0 else (xy * xy < _CLEAR * xx * yy).all():
                    return
        yx = grid.array(self.yx)
        diagonal = np.sqrt(np.maximum(xx, 0)) * np.sqrt(np.maximum(yy, 0))
        skew = np.abs(xy - yx) > _SKEW * diagonal
        mixed = np.where(skew, (xy + yx) / 2, xy)
        for bad, quality in ((np.abs(mixed) >= diagonal, "positive definite"), (skew, "symmetric")):
            if bad.any():
                tensor = [[float(k[bad][0]) for k in row] for row in ((xx, xy), (yx, yy))]
                raise ValueError(
                    f"diffusion must be {quality}, but is {tensor} {place(bad, *grid.points)}"
                )


def least_eigenvalue(xx: Array, xy: Array, yy: Array) -> Array:
    """Return the lesser eigenvalue of symmetric 2 x 2 matrices."""
    return (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
