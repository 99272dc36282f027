"""What conditions on parts of sides add to a separable minorant, which may be singular without.

The pencil (Ky, My) has its eigenvalues above nu. On a line that ends in a pinned node of the top,
or in a Robin part, they are above some mu > nu: Poincare's inequality. If D is a part of Mx that
sees such lines only, then with that Robin term on the left

    Mx (x) (Ky - nu My)  >=  (mu - nu) D (x) My.

So a share of Ky can be traded for a reaction in Kx. The other sides are alike.
"""

from __future__ import annotations

import numpy as np

from ..spaces.boundary import Prescribed
from ..support.types import Array, Index

_TRADED = 0.1  # the share of the stiffness across a side that is given up


class Anchors:
    """Changes the entries of Kx and Ky so that the form stays below a, and gains in definiteness.

    Attributes:
        stiffness: The entries so far.
    """

    def __init__(self, prescribed: Prescribed, stiffness: list[Array], mass: list[Array]) -> None:
        self.stiffness, self._mass = list(stiffness), mass
        self._prescribed, self._lattice = prescribed, prescribed.lattice

    def add_pins(self, side: str) -> None:
        """Use that v vanishes at the pinned nodes of a side.

        D is kappa times the diagonal of Mx at those nodes, where ``Mx >= kappa diag(Mx)``.
        """
        (axis, end), pinned, free = (
            self._lattice.sides[side],
            self._prescribed.pinned,
            self._prescribed.free,
        )
        across, along = self._lattice.factors[axis], self._lattice.factors[1 - axis].pattern
        lines = pinned[1 - axis][np.isin(pinned[axis], across.end_nodes(end))]
        others = np.setdiff1d(np.arange(across.size)[free[axis]], across.end_nodes(end))
        if lines.size and others.size:
            diagonal = np.where(along.rows == along.columns, self._mass[1 - axis], 0.0)
            kappa = along.pencil(self._mass[1 - axis], diagonal, free[1 - axis]).spectrum[0]
            mu = self._least(axis, self.stiffness[axis], others)
            self._trade(axis, mu, max(kappa, 0.0) * diagonal * np.isin(along.rows, lines))

    def add_robin(self, side: str, excess: Array, weight: Array) -> None:
        """Use a term ``excess weight v^2`` at the Gauss points of a side, which the form lacks.

        ``weight`` is that of Mx. The least eigenvalue is concave in the Robin coefficient, so a
        line with a share of the typical one gains that share at least.
        """
        lattice, (axis, end) = self._lattice, self._lattice.sides[side]
        if not excess.any():
            return
        # More than the line itself conducts would gain little, and cost the eigenvalue its digits.
        most = np.abs(self.stiffness[axis]).max()
        typical = min(float(np.median(excess[excess > 0])), most)
        robin = lattice.factors[axis].end_rule(end, lattice.points)[0].mass(typical)
        mu = self._least(axis, self.stiffness[axis] + robin, self._prescribed.free[axis])
        self._trade(
            axis, mu, lattice.gauss[1 - axis].mass(weight * np.minimum(excess / typical, 1))
        )

    def _least(self, axis: int, stiffness: Array, nodes: Index) -> float:
        pattern = self._lattice.factors[axis].pattern
        return pattern.pencil(stiffness, self._mass[axis], nodes).spectrum[0]

    def _trade(self, axis: int, mu: float, lines: Array) -> None:
        stiffness = self.stiffness
        nu = self._least(axis, stiffness[axis], self._prescribed.free[axis])
        if mu > nu:
            stiffness[axis] = (1 - _TRADED) * stiffness[axis] + _TRADED * nu * self._mass[axis]
            stiffness[1 - axis] = stiffness[1 - axis] + _TRADED * (mu - nu) * lines
