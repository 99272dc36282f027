"""From an assembled matrix and its Dirichlet conditions to the system that the methods work on."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..algebra.operator import Operator
from ..algebra.planes import Dense, Factored
from ..galerkin.certifier import Certifier
from ..galerkin.riesz import Measurement
from ..galerkin.system import System
from ..support import parallel
from ..support.errors import ConvergenceError, NotCoerciveError
from .constraints import Constraints
from .minorant import stencil_minorant
from .numbering import Numbering
from .stencil import Stencil


def certifier_of(stencil: Stencil, constraints: Constraints) -> Certifier:
    """Return the bounds of the matrix with its Dirichlet conditions."""
    operator = _constrain(stencil, constraints)
    pinned = bool(len(constraints.pinned[0]))
    return Certifier(operator, partial(stencil_minorant, stencil, constraints.free, pinned))


def _constrain(stencil: Stencil, constraints: Constraints) -> Operator:
    """Cut the pinned nodes loose: of their rows and columns only a diagonal entry remains.

    A product of 1D functions cannot vanish at chosen nodes. In this matrix it need not: the error
    splits into that of the other nodes and a sum of squares at the pinned ones. So setting the
    pinned values afterwards makes the error smaller, and any bound stays one.
    """
    operator = replace(stencil.operator, free=constraints.free)
    if not len(constraints.pinned[0]):
        return operator
    (x, y), entries = stencil.patterns, stencil.entries
    pinned = np.zeros(operator.shape, dtype=bool)
    pinned[constraints.pinned] = True
    cut = pinned[x.rows[entries.owned]][:, y.rows] | pinned[x.columns[entries.owned]][:, y.columns]
    block = np.where(cut, 0.0, entries.block)
    sizes = stencil.sizes
    # Where a has no terms at all, any positive entry serves.
    total, count = parallel.reduce(operator.comm, [sizes.sum(), np.count_nonzero(sizes)])
    weights = np.where(sizes > 0, sizes, total / count if count else 1.0)
    block[stencil.diagonal] += pinned[stencil.owned] * weights
    return replace(operator, stencil=Dense(block, entries.offsets, entries.comm))


def require_coercive(stencil: Stencil, certifier: Certifier, numbering: Numbering) -> None:
    """Refuse a matrix whose symmetric part is not positive definite."""
    operator = certifier.operator
    assert isinstance(operator.stencil, Dense)
    unconstrained = operator.free_shape == operator.shape and operator.stencil is stencil.entries
    if unconstrained and not parallel.reduce(operator.comm, stencil.symmetric_sums.any()):
        raise NotCoerciveError(
            "the problem is singular: bcs prescribe no value and a(1, 1) = 0, so u is fixed only "
            "up to a constant. Give a Dirichlet condition, a Robin term or a reaction"
        )
    diagonal = operator.stencil.block[stencil.diagonal]
    free = np.zeros(operator.shape, dtype=bool)
    free[operator.free] = True
    bad = np.flatnonzero(free[stencil.owned] & (diagonal <= 0))
    if bad.size:
        where = numbering.position(stencil.owned.start * operator.shape[1] + bad[0])
        raise NotCoerciveError(
            f"a is singular or not coercive (positive definite): a(v, v) = "
            f"{diagonal.flat[bad[0]]:.3g} for the basis function at {where}"
        )
    parallel.checkpoint(operator.comm)
    if 0 in operator.free_shape or certifier.separable is not None:
        return
    # Round-off can make the last pivot of a singular matrix positive. It cannot make the matrix
    # balance a positive load on a part of the domain that nothing holds.
    try:
        load = Dense(diagonal, operator.offsets, operator.comm)
        certifier.exact.measure(load, np.zeros((operator.free_shape[0], 0)))
    except (ConvergenceError, NotCoerciveError):
        raise NotCoerciveError(
            "a is singular or not coercive: its symmetric part is not positive definite to working "
            "precision, so there is no error bound. The usual causes are a negative reaction or "
            "Robin term, advection that enters where bcs give no value, div b > 0, too small a "
            "penalty, or a part of the domain that no Dirichlet value reaches"
        ) from None


class FormSystem(System):
    """The system for the part p of ``u = offset + blend + p``."""

    def __init__(
        self, stencil: Stencil, certifier: Certifier, constraints: Constraints, load: Dense
    ) -> None:
        self._stencil, self._constraints = stencil, constraints
        lattice, owned, operator = stencil.lattice, stencil.owned, certifier.operator
        zero = Factored.constant(0, lattice.shape)
        block = load.block - stencil.times(constraints.impose(zero), constraints.offset)
        # At a pinned node p aims at its true value, which keeps it smooth and its rank low.
        i, j = constraints.pinned
        mine = (i >= owned.start) & (i < owned.stop)
        at = i[mine] - owned.start, j[mine]
        assert isinstance(operator.stencil, Dense)
        weights = operator.stencil.block[stencil.diagonal][at]
        block[at] = weights * constraints.defect(constraints.blend)[mine]
        energy = partial(_energy_norm, stencil, constraints)
        super().__init__(lattice.axes, certifier, replace(load, block=block), energy)
        # Where the lifting is nearly the solution, its round-off is all of the error.
        self._allowance = certifier.round_off * energy(zero)

    def _measure(self, *arguments: Any, **keywords: Any) -> Measurement:
        norm, sketch = super()._measure(*arguments, **keywords)
        return Measurement(norm + self._allowance, sketch)


def _energy_norm(stencil: Stencil, constraints: Constraints, nodal: Factored) -> float:
    """Return the norm that a tolerance refers to.

    A symmetric coercive form is a norm on the functions with zero Dirichlet values. On others its
    negative terms can outweigh the rest, or cancel it: a fraction of their size is then the floor.
    """
    energy, negative = stencil.energy(constraints.impose(nodal), constraints.offset)
    is_norm = stencil.operator.symmetric and not constraints.values.any()
    return float(np.sqrt(max(abs(energy), 0.0 if is_norm else negative / 100)))
