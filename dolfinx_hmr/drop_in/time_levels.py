"""Recognise a time step, and solve for its change.

In a loop the errors of the steps add up. If each is relative to the solution, short steps lose
whatever changes it slowly; if each is relative to its step's change, their sum is relative to the
way that the solution has come. A step has earlier levels among the Functions in L.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from ..algebra.assembled import AssembledMatrix
from ..algebra.orthogonal import gram_schmidt
from ..algebra.two_way import Dense
from ..galerkin.expansion import Expansion
from ..support import parallel
from .system import FormGauge, FormSystem

_SHARE = 0.1  # of the tolerance for a step, which leaves room for a way that turns and returns
_FIRST_SHARE = 0.01  # a loop may make a new problem for each step, which cannot know its way
_NEARER = 0.5  # a prediction is used if it leaves at most this part of the residual
_KEPT_LEVELS = 2  # as a scheme of second order has
_DEPENDENT = 1e-11  # a level with less that is new than this part adds only rounding


class Loop:
    """The solves of one problem, as far as they are the steps of a loop."""

    def __init__(self) -> None:
        self._way = self._widest = 0.0
        self._recent: deque[Dense] = deque(maxlen=_KEPT_LEVELS)
        self._remembers = False

    def step(self, whole: FormSystem, load: Dense, levels: list[Dense], others: bool) -> FormSystem:
        """Return the system for the change from the best combination of some nodal arrays.

        It is ``whole``, which solves for all of u, unless they come much nearer than its lifting.
        With ``others``, L has Functions of other spaces, for which the last solutions stand in.
        """
        certifier, stores = whole.certifier, _stores(whole.gauge.matrix)
        self._remembers = stores and others
        levels = [*levels, *(self._recent if self._remembers else ())]
        if not levels or whole.is_trivial:
            return whole
        # Without storage a Function is likelier a source, whose multiple may fit by chance.
        if not stores and not any(_is_near(whole, level) for level in levels):
            return whole
        prescribed = whole.gauge.prescribed.around(_prediction(whole, levels).rows())
        # The longer the way, the less each step gets. The sum then grows like its logarithm.
        share = _SHARE / (1 + self._way / self._widest) if self._widest else _FIRST_SHARE
        change = FormSystem.of(FormGauge(whole.gauge.matrix, prescribed, share), load, certifier)
        norm = certifier.at_hand().norm
        return change if norm(change.load) <= _NEARER * norm(whole.load) else whole

    def record(self, system: FormSystem, expansion: Expansion) -> None:
        """Add a solve to the way, if it was for a change, and keep it if it may stand in."""
        if self._remembers:
            self._recent.append(system.gauge.values(expansion.nodal))
        if system.gauge.share is not None:
            known = expansion.certificate
            sizes = system.gauge.sizes(expansion.nodal) if known is None else known.sizes
            self._way += sizes.change / system.gauge.share
            self._widest = max(self._widest, sizes.range)


def _stores(matrix: AssembledMatrix) -> bool:
    """Tell whether a has a positive term in ``u v`` inside the domain, as a time step has."""
    nodes = np.r_[matrix.owned]
    inner = matrix.row_sums[(nodes > 0) & (nodes < matrix.operator.shape[0] - 1), 1:-1]
    return bool(parallel.reduce(matrix.comm, (inner > 0).any()))


def _is_near(system: FormSystem, level: Dense) -> bool:
    """Tell whether a level, as it is, leaves much less of the residual than the lifting."""
    lifting, prescribed = system.gauge.lifting, system.gauge.prescribed
    free = ~prescribed.mask()[system.gauge.matrix.owned]
    change = replace(lifting, block=free * (level.block - prescribed.offset - lifting.block))
    before = system.load.block[free]
    after = before - system.gauge.matrix.times(change)[free]
    squares = parallel.reduce(system.comm, [after @ after, before @ before])
    return bool(squares[0] <= _NEARER**2 * squares[1])


def _prediction(system: FormSystem, levels: list[Dense]) -> Dense:
    """Return the Galerkin solution in the span of the levels, the constant and the lifting.

    So it finds the extrapolation that a scheme of any order has, whatever its formula.
    """
    matrix, lifting, comm = system.gauge.matrix, system.gauge.lifting, system.comm
    free = ~system.gauge.prescribed.mask()[matrix.owned]
    vectors = [np.ones(free.shape), lifting.block, *(level.block for level in levels)]
    columns = np.array([(free * vector).ravel() for vector in vectors]).T
    basis = [column.reshape(free.shape) for column in gram_schmidt(columns, _DEPENDENT, comm).T]
    images = [matrix.times(replace(lifting, block=vector)) for vector in basis]
    products = [[np.vdot(v, image) for image in (*images, system.load.block)] for v in basis]
    table = parallel.reduce(comm, np.reshape(products, (len(basis), len(basis) + 1)))
    weights = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return replace(lifting, block=sum(map(np.multiply, weights, basis), lifting.block))
