"""The cell Peclet number, and the parameter of streamline upwinding (SUPG)."""

from __future__ import annotations

from itertools import pairwise

from mpi4py import MPI

import numpy as np

from ..algebra.envelope import Blocks
from ..algebra.two_way import Factored, Values, expand, product, slabs, total
from ..data.fields import Field
from ..spaces.factor import Rule
from ..spaces.grid import GaussGrid, Grid, NotFactoredError, require_room_to_sample
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import DX, DY, Array
from .diffusion import Diffusion, least_eigenvalue

_FIRST_LOOK = 48  # points per direction
_SMALL = 0.1  # below this Peclet number ``coth Pe - 1 / Pe`` cancels, and its series is used


def first_look(lattice: Lattice) -> Grid:
    """Return some of the Gauss points, on which most faults of data show at once."""
    return Grid(lattice, _some_of(lattice.gauss[0]), _some_of(lattice.gauss[1]))


def _some_of(rule: Rule) -> Rule:
    if len(rule) <= _FIRST_LOOK:
        return rule
    return rule[np.arange(_FIRST_LOOK) * (len(rule) - 1) // (_FIRST_LOOK - 1)]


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
        dx, dt = (rule.factor.widths[rule.cells] / rule.factor.degree for rule in (grid.x, grid.y))
        rate = np.maximum(np.abs(bx) / dx[:, None], np.abs(across) / dt)
        square = bx**2 + by**2
        along = bx**2 * grid.array(k.xx) + 2 * bx * by * grid.array(k.xy) + by**2 * grid.array(k.yy)
        denominator = 2 * rate * along
        return square**2 / np.where(denominator > 0, denominator, 1), rate

    def peclet_above(self, limit: float) -> float | None:
        """Return a cell Peclet number above the limit, if any Gauss point has one. Collective.

        Data in factors are sampled only in the blocks where their limits leave a doubt.
        """
        lattice = self.advection[0].lattice
        x, y = lattice.gauss
        largest = self.peclet(first_look(lattice))[0].max()
        if largest <= limit and not self._is_uniform(lattice):
            parts = self._doubtful(GaussGrid(lattice), limit)
            for rows, columns in parts[lattice.comm.rank :: lattice.comm.size]:
                largest = max(largest, self.peclet(Grid(lattice, x[rows], y[columns]))[0].max())
                if largest > limit:
                    break
            largest = parallel.reduce(lattice.comm, largest, MPI.MAX)
        return float(largest) if largest > limit else None

    def _doubtful(self, grid: GaussGrid, limit: float) -> list[tuple[slice, slice | Array]]:
        """Return the rows and columns of slabs outside which the Peclet number is within limit."""
        k, (height, width) = self.diffusion, grid.shape
        values = []
        for field in (*self.advection, k.xx, k.xy, k.yy):
            try:
                known = field.factored(grid)
            except NotFactoredError:
                known = None
            if known is None:
                require_room_to_sample(field.name, grid.lattice)
                return [(rows, slice(None)) for rows in slabs(slice(0, height), width)]
            values.append(known)
        blocks = Blocks.fitting(grid.shape, values)
        doubt = ~(_peclet_limits(grid, blocks, values) <= limit)
        parts: list[tuple[slice, slice | Array]] = []
        for block, (start, stop) in enumerate(pairwise([*blocks.starts[0], height])):
            if doubt[block].any():
                columns = np.flatnonzero(blocks.spread(doubt[block], 1))
                parts += [(rows, columns) for rows in slabs(slice(start, stop), len(columns))]
        return parts

    def on(self, grid: Grid) -> Array:
        peclet, rate = self.peclet(grid)
        large = np.maximum(peclet, _SMALL)
        series = np.polyval([2 / 93555, -1 / 4725, 2 / 945, -1 / 45, 1 / 3], peclet**2) * peclet
        damping = np.where(peclet < _SMALL, series, 1 / np.tanh(large) - 1 / large)
        return damping / np.where(rate > 0, 2 * rate, 1)

    def factored(self, grid: Grid) -> float | None:
        if self._is_uniform(lattice := grid.lattice):
            return float(self.on(Grid(lattice, lattice.x.at(0), lattice.y.at(0)))[0, 0])
        return None

    def _is_uniform(self, lattice: Lattice) -> bool:
        """Tell whether all points have the same data and the same cell."""
        fields = [*self.advection, *self.diffusion.components.values()]
        if lattice.map is not None or any(field.constant is None for field in fields):
            return False
        return not any(np.ptp(axis.widths) for axis in lattice.axes)


def _peclet_limits(grid: Grid, blocks: Blocks, values: list[Values]) -> Array:
    """Return an upper limit of the Peclet number per block, from bx, by, kxx, kxy and kyy."""

    def sizes(item: Values) -> tuple[Array, Array]:
        low, high = blocks.limits(item)
        return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)

    bx, by, xy = (sizes(values[i]) for i in (0, 1, 3))
    xx, yy = (blocks.limits(values[i])[0] for i in (2, 4))
    dx, dt = (
        rule.factor.widths[rule.cells, None] / rule.factor.degree for rule in (grid.x, grid.y)
    )
    per_dx, per_dt = Factored(1 / dx, np.ones_like(dt)), Factored(np.ones_like(dx), 1 / dt)
    # The rates at which a unit velocity along x, and one along y, cross the cells in t.
    shear, lift = (product(grid.chain(i).get(DY, 0.0), per_dt) for i in (DX, DY))
    across = total([product(values[0], shear), product(values[1], lift)])
    rate = np.maximum(sizes(product(values[0], per_dx))[0], sizes(across)[0])
    square = bx[1] ** 2 + by[1] ** 2
    with np.errstate(all="ignore"):  # where b passes zero, its direction is not known
        width = 1 / sizes(per_dx)[0]
        diagonal = np.hypot(width, (1 + sizes(shear)[1] * width) / sizes(lift)[0])
        extent = np.fmin(np.sqrt(square) / rate, diagonal)
        along = (bx[0] ** 2 * xx + by[0] ** 2 * yy - 2 * bx[1] * by[1] * xy[1]) / square
        diffusion = np.maximum(np.fmax(along, least_eigenvalue(xx, xy[1], yy)), 0)
        return np.sqrt(square) * extent / (2 * diffusion)
