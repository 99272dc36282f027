"""Galerkin solves in a basis, as accurate as a matrix of high contrast allows."""

from __future__ import annotations

import numpy as np

from ..support.types import Array
from .operator import Operator
from .orthogonal import tall_qr
from .two_way import Factored, TwoWay

_STEEP = 1e4  # the ratio of diagonal entries from which a solve needs care
_REFINEMENTS = 4  # at most; each must halve the change
_SETTLED = 1e-9  # the relative change at which iterative refinement ends


class ReducedSolver:
    """The factorised Galerkin system for the coefficients along ``axis`` of a basis across it.

    If all modes reach into a conductive layer or a stiff side, the rounding of its entries buries
    those of a tight layer. A steep matrix is therefore solved in another basis of the same span,
    which keeps the two apart as far as it can, and the solution is refined.
    """

    def __init__(self, operator: Operator, basis: Array, axis: int = 0) -> None:
        self.operator, self.axis = operator, axis
        self.adapted, self.mixing = basis, None
        if operator.steepness > _STEEP:
            self.adapted, self.mixing = _adapted(operator, basis, 1 - axis)
        self._solve = operator.factorise(self.adapted, axis)

    def __call__(self, load: TwoWay) -> Array:
        """Return the coefficients on all nodes, shape (nodes, modes)."""
        coefficients = self._coefficients(load)
        if self.mixing is None:
            return coefficients
        size = before = np.abs(coefficients).max()
        for _ in range(_REFINEMENTS):
            nodal = Factored(*(coefficients, self.adapted)[:: -1 if self.axis else 1])
            correction = self._coefficients(load + self.operator.apply(-nodal))
            if (change := np.abs(correction).max()) >= before:
                break
            coefficients, before = coefficients + correction, change / 2
            if change <= _SETTLED * size:
                break
        return coefficients @ self.mixing

    def _coefficients(self, load: TwoWay) -> Array:
        free = self.operator.free[self.axis]
        coefficients = np.zeros((self.operator.shape[self.axis], self.adapted.shape[1]))
        coefficients[free] = self._solve(load.contract(self.adapted, self.axis)[free])
        return coefficients


def _adapted(operator: Operator, basis: Array, axis: int) -> tuple[Array, Array]:
    """Return A and C with ``A = basis @ C.T``, whose columns have the largest entry 1.

    They are orthogonal in the weights of the diagonal; if they span all, they are the nodes' own.
    """
    free, adapted = operator.free[axis], np.zeros(basis.shape)
    if basis.shape[1] == operator.free_shape[axis]:
        adapted[free] = np.eye(basis.shape[1])
        return adapted, np.linalg.inv(basis[free]).T
    root = np.sqrt(operator.grading[axis][free, None])
    adapted[free] = tall_qr(root * basis[free])[0] / root
    adapted /= np.abs(adapted).max(axis=0)
    q, r = tall_qr(basis)
    return adapted, np.linalg.solve(r, q.T @ adapted).T
