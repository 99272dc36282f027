"""The load as a function in L2, which a transverse line can see whole."""

from __future__ import annotations

import numpy as np

from ...algebra.two_way import TwoWay
from ...galerkin.system import GalerkinSystem
from ...support.types import Array


def reconstruct(
    system: GalerkinSystem, load: TwoWay, offsets: Array, reach: int | None = None
) -> Array:
    """Return the L2 representative R of a nodal load on some lines, on all ranks together.

    R solves ``(R, v) = load(v)`` for all v of the tensor-product space or, with ``reach``, for
    those that vanish outside a strip of that many cells to either side of the line. The mass matrix
    is a Kronecker product, and the coupled system needs only the integrals of R with the transverse
    basis, shape (lines, transverse nodes). So the transverse factor cancels, and what remains is a
    combination of the load's rows with weights from an axial solve.
    """
    axis, mass = system.lattice.x, system.lattice.x.mass.data
    free = np.arange(axis.size)[system.axial.free]
    rule = axis.at(offsets)
    values = rule.values().T.toarray()

    def solve(nodes: Array, lines: Array) -> None:
        block = np.ix_(nodes, lines)
        weights[block] = axis.pattern.pencil(mass, mass, nodes).solver(0.0)(values[block].T).T

    weights = np.zeros_like(values)
    if reach is None:
        solve(free, np.arange(len(rule)))
    else:
        for line, cell in enumerate(rule.cells):
            first, stop = (cell - reach) * axis.degree + 1, (cell + 1 + reach) * axis.degree
            solve(free[(free >= first) & (free < stop)], np.array([line]))
    return load.contract(weights, 1).T
