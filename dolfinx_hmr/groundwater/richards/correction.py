"""What the full space would add to a reduced solution: Newton's correction, at low cost.

The flux is linearised at the reduced solution. The storage and the conditions, which have kinks
and act on single nodes, are not. A cycle has three parts:

- A sweep, with a few transverse functions and then with the axial ones that they give, finds the
  dominant modes.
- Solves on single fibres add what is local: the force of a penalty, or the head in a dry soil.
- A solve with the layers' hat functions finds the level of an aquifer that tight layers enclose,
  which the residual hardly shows. It also makes each vertical strip conserve water.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...algebra.orthogonal import tall_qr
from ...support import parallel
from ...support.types import Array
from .costs import Tally
from .gauge import HeadGauge
from .jacobian import Jacobian
from .linearisation import Linearisation

_DIRECTIONS, _WIDENING = 6, 1.5  # in the first sweep, and their growth from one to the next
_CYCLES = 12  # by which a sweep has some 500 directions


class Correction:
    """The equation for the correction d of a head, with the Jacobian at one near it.

    Attributes:
        nodal: d so far, whole on every rank. At first it is that of the single fibres.
    """

    def __init__(self, solved: Linearisation, near: Linearisation, gauge: HeadGauge) -> None:
        self.solved, self.near, self.gauge = solved, near, gauge
        self.medium, self.forcing = solved.medium, solved.step.forcing
        self.nodal = np.zeros(solved.head.shape)
        self._use(near.jacobian_with(solved.head, near.capacity), solved.deficit)
        self._local = self._add(self._relax(self._rest))

    def cycles(self, small: float, tally: Tally) -> Iterator[tuple[float, float]]:
        """Improve d cycle by cycle, and yield estimates of the relative errors that it leaves.

        They are the largest in the gauge, and in the flux through a side. The storage stays
        linear while d is above ``small``, where its tangents would lead astray.
        """
        random, gauge, local = np.random.default_rng(0), self.gauge, self._local
        rates = self.forcing.budget(self.solved.head).inflow
        for cycle in range(_CYCLES):
            count = min(int(_DIRECTIONS * _WIDENING**cycle), local.shape[1])
            tally.cycle(count + self.medium.hats.shape[1])
            swept = self._add(self._sweep(local.T @ random.standard_normal((len(local), count))))
            self._linearise(gauge.error(self.nodal) <= small)
            before = gauge.largest(local)
            local = self._add(self._relax(self._rest)) + self._add(self._balance())
            # A fibre sees only a part of a smooth error: as much of what is left as of what the
            # sweep has removed. Without storage an error reaches too far to rely on that.
            after = gauge.largest(local)
            unseen = after / before if self.solved.step.rate and after < before else 1.0
            earlier, rates = rates, self.forcing.budget(self.solved.head, self.nodal).inflow
            yield max(after, unseen * gauge.largest(swept)), unseen * self._apart(earlier, rates)

    def _apart(self, earlier: dict[str, float], rates: dict[str, float]) -> float:
        """Return the largest change of a side's flux, relative to the water that moves."""
        change = max(abs(rates[side] - earlier[side]) for side in rates)
        if not change or self.gauge.range <= self.gauge.rounding:
            return 0.0
        return change / max(*map(abs, rates.values()), self._storing, change)

    @cached_property
    def _storing(self) -> float:
        gain = self.solved.gain(self.solved.step.water[self.medium.own.rows])
        return float(parallel.reduce(self.medium.lattice.comm, np.abs(gain).sum()))

    def _use(self, jacobian: Jacobian, rest: Array) -> None:
        self._jacobian, self._relax = jacobian, jacobian.on_fibres
        self._known = self.nodal, rest

    def _add(self, change: Array) -> Array:
        self.nodal = self.nodal + change
        return change

    @property
    def _rest(self) -> Array:
        """The deficit that d leaves."""
        nodal, rest = self._known
        if nodal is not self.nodal:
            self._known = self.nodal, rest - self._jacobian @ (self.nodal - nodal)
        return self._known[1]

    def _linearise(self, storage: bool) -> None:
        """Take the tangents of the conditions, and if asked of the storage, at the present d."""
        solved, near, owned = self.solved, self.near, self.medium.owned
        head, nodal, forcing = solved.head, self.nodal, self.forcing
        gain, capacity = near.capacity * nodal[owned], near.capacity
        if storage and solved.step.rate:
            corrected = solved.at(head + nodal)
            gain, capacity = corrected.gain(solved.water), corrected.capacity
        local = (forcing.inflow(head, nodal) - forcing.inflow(head))[owned] - gain
        rest = solved.deficit - near.flow @ nodal
        self._use(near.jacobian_with(head + nodal, capacity), rest + local)

    def _sweep(self, directions: Array) -> Array:
        across = self.forcing.graded(tall_qr(np.hstack([self.medium.hats, directions]))[0])
        along = tall_qr(self._galerkin(across, 0))[0]
        return along @ self._galerkin(along, 1).T

    def _balance(self) -> Array:
        return self._galerkin(self.medium.hats, 0) @ self.medium.hats.T

    def _galerkin(self, basis: Array, axis: int) -> Array:
        return self._jacobian.galerkin(basis, axis)(self._rest)
