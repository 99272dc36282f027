"""The load as a function in L2, which a transverse line can see whole."""

from __future__ import annotations

import scipy.linalg

from ...galerkin.system import System
from ...support.types import Array


def reconstruct(system: System, offsets: Array, reach: int | None = None) -> Array:
    """Return the L2 representative R of the load on some lines, on all ranks together.

    R solves ``(R, v) = load(v)`` for all v of the tensor-product space or, with ``reach``, for
    those that vanish outside a strip of that many cells to either side of the line. The mass matrix
    is a Kronecker product, and the coupled system needs only the integrals of R with the transverse
    basis, shape (lines, transverse nodes). So the transverse factor cancels, and what remains is a
    combination of the load's rows with weights from an axial solve.
    """
    axis, free = system._axes[0], system._operator.free[0]
    rule = axis.at(offsets)
    weights = rule.values().T.toarray()
    for line, cell in enumerate(rule.cells):
        nodes = free
        if reach is not None:
            first, stop = (cell - reach) * axis.degree + 1, (cell + 1 + reach) * axis.degree
            nodes = slice(max(first, free.start), min(stop, free.stop))
        band = axis.pattern.lower_band(axis.mass.data, nodes)
        solution = scipy.linalg.solveh_banded(band, weights[nodes, line], lower=True)
        weights[:, line] = 0
        weights[nodes, line] = solution
    return system._load.contract(weights, 1).T
