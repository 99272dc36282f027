"""Recognise a time step, and solve for its change.

In a loop the errors of the steps add up. If each is relative to the solution, short steps lose
whatever changes it slowly; if each is relative to its step's change, their sum is relative to the
way that the solution has come. A step has earlier levels among the Functions in L.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Dense
from ..bounds.assessment import Approximation
from ..support import parallel
from ..support.types import Array
from .system import FormSystem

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
        certifier, stores = whole._certifier, whole._stencil.stores
        self._remembers = stores and others
        levels = [*levels, *(self._recent if self._remembers else ())]
        if not levels or whole._is_trivial:
            return whole
        # Without storage a Function is likelier a source, whose multiple may fit by chance.
        if not stores and not any(_is_near(whole, level) for level in levels):
            return whole
        constraints = whole._constraints.around(_prediction(whole, levels).rows())
        # The longer the way, the less each step gets. The sum then grows like its logarithm.
        share = _SHARE / (1 + self._way / self._widest) if self._widest else _FIRST_SHARE
        change = FormSystem(whole._stencil, certifier, constraints, load, share)
        norm = certifier.at_hand().norm
        return change if norm(change._load) <= _NEARER * norm(whole._load) else whole

    def record(self, system: FormSystem, approximation: Approximation) -> None:
        """Add a solve to the way, if it was for a change, and keep it if it may stand in."""
        if self._remembers:
            self._recent.append(system._gauge.values(approximation._nodal))
        if system._gauge.share is not None:
            sizes = system._sizes(approximation)
            self._way += sizes.change / system._gauge.share
            self._widest = max(self._widest, sizes.range)


def _is_near(system: FormSystem, level: Dense) -> bool:
    """Tell whether a level, as it is, leaves much less of the residual than the lifting."""
    lifting, constraints = system._gauge.lifting, system._constraints
    free = ~constraints.prescribed(system._stencil.owned)
    change = replace(lifting, block=free * (level.block - constraints.offset - lifting.block))
    assert isinstance(system._load, Dense)
    before = system._load.block[free]
    after = before - system._stencil.times(change)[free]
    squares = parallel.reduce(system.comm, [after @ after, before @ before])
    return bool(squares[0] <= _NEARER**2 * squares[1])


def _prediction(system: FormSystem, levels: list[Dense]) -> Dense:
    """Return the Galerkin solution in the span of the levels, the constant and the lifting.

    So it finds the extrapolation that a scheme of any order has, whatever its formula.
    """
    stencil, lifting, comm = system._stencil, system._gauge.lifting, system.comm
    free = ~system._constraints.prescribed(stencil.owned)
    vectors = [np.ones(free.shape), lifting.block, *(level.block for level in levels)]
    basis = _orthonormal([free * vector for vector in vectors], comm)
    images = [stencil.times(replace(lifting, block=vector)) for vector in basis]
    assert isinstance(system._load, Dense)
    products = [[np.vdot(v, image) for image in (*images, system._load.block)] for v in basis]
    table = parallel.reduce(comm, np.reshape(products, (len(basis), len(basis) + 1)))
    weights = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return replace(lifting, block=sum(map(np.multiply, weights, basis), lifting.block))


def _orthonormal(vectors: list[Array], comm: MPI.Comm) -> list[Array]:
    """Run Gram and Schmidt's process on arrays that the ranks share."""

    def dot(first: Array, second: Array) -> float:
        return float(parallel.reduce(comm, np.vdot(first, second)))

    basis: list[Array] = []
    for vector in vectors:
        square = dot(vector, vector)
        for known in basis * 2:
            vector = vector - dot(known, vector) * known
        if (rest := dot(vector, vector)) > _DEPENDENT**2 * square:
            basis.append(vector / np.sqrt(rest))
    return basis
