"""Where the flux through a side is not given by a condition, but by the residual.

That is on Dirichlet sides and parts, and on stiff Robin ones: there ``alpha u - g`` would magnify
the error in u.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.fields import Field
from ..problem.equation import Equation
from ..problem.sides import SharedSide
from ..spaces.grid import SideGrid
from ..support.types import Array
from .flux_weights import conductances

_STIFF = 3.0  # the Biot number of the domain from which a Robin condition is held


@dataclass(frozen=True, eq=False)
class HeldSide:
    """A side that is held, in full or in parts.

    Attributes:
        robin: Alpha and g of its stiff conditions, if it has any.
        prescribed: For each point of the grid, which nodes of its cell have a Dirichlet part there.
        stiff: Which points have a stiff condition. Both are None unless the side is shared.
        region: 1 at the points that are held, and 0 at the others.
    """

    grid: SideGrid
    robin: tuple[Field, Field] | None
    prescribed: Array | None = None
    stiff: Array | None = None
    region: Array | float = 1.0

    @property
    def holds(self) -> Array:
        """For each point, which nodes of its cell have some of their flux there."""
        if self.prescribed is None or self.stiff is None:
            return np.ones(self.grid.along.nodes.shape, dtype=bool)
        return self.prescribed | self.stiff[:, None]

    def corner(self, end: int) -> str | None:
        """Tell what holds the node at an end of the side: "dirichlet", "robin" or nothing."""
        if self.prescribed is None or self.stiff is None:
            return "dirichlet" if self.robin is None else "robin"
        cells = self.grid.along.cells
        last = cells == cells[end]
        if self.prescribed[last, end].any():
            return "dirichlet"
        return "robin" if self.stiff[last].any() else None


def held_sides(equation: Equation) -> tuple[dict[str, HeldSide], Equation]:
    """Return the sides that are held, and the equation without its stiff conditions."""
    held = {side: HeldSide(equation.side(side), None) for side in equation.dirichlet}
    flux = dict(equation.flux)
    for grid in equation.sides():
        side = grid.side
        if side in equation.shared:
            found, flux[side] = _held_parts(equation, equation.shared[side], grid)
            if found.holds.any():
                held[side] = found
        elif _is_stiff(equation, grid, flux[side][0]):
            held[side] = HeldSide(grid, flux.pop(side))
    return held, replace(equation, flux=flux)


def _is_stiff(equation: Equation, grid: SideGrid, alpha: Field, share: float = 1.0) -> bool:
    """Tell whether a Robin condition on a share of a side conducts better than the domain."""
    if alpha.constant == 0:
        return False
    inside = conductances(equation, grid.axis).max() / equation.lattice.factors[grid.axis].length
    return grid.integral(grid.sample(alpha)) > _STIFF * inside * share


def _held_parts(
    equation: Equation, shared: SharedSide, grid: SideGrid
) -> tuple[HeldSide, tuple[Field, Field]]:
    """Return what is held of a shared side, and alpha and g of its other conditions."""
    along = grid.along
    prescribed, stiff = np.zeros(along.nodes.shape, dtype=bool), np.zeros(len(along), dtype=bool)
    for part, _ in shared.dirichlet:
        nodes = np.arange(along.factor.size)[part.inside]
        prescribed |= part.covers(along.offsets)[:, None] & np.isin(along.nodes, nodes)
    region, hard, soft = shared.is_prescribed(along.offsets), [], []
    for condition in shared.flux:
        on = condition.part.covers(along.offsets) & ~region
        alpha = replace(shared, flux=[condition]).fields()[0]
        if _is_stiff(equation, grid, alpha, along.weights[on].sum() / along.factor.length):
            hard.append(condition)
            stiff |= on
        else:
            soft.append(condition)
    robin = replace(shared, flux=hard).fields() if hard else None
    held = HeldSide(grid, robin, prescribed, stiff, (region | stiff).reshape(grid.shape) * 1.0)
    return held, replace(shared, flux=soft).fields()
