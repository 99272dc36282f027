"""The residual and the Jacobian of a step on the lattice, assembled without a 2D mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ...algebra.operator import Operator
from ...algebra.two_way import Dense
from ...support.types import VALUE, Array, Order, Sparse
from .flow import Flow, Strip, between
from .implicit_step import ImplicitStep
from .medium import Medium
from .sites import Water


class Assembly:
    """Integrates for this rank's nodes, over all cells that touch them: no rank needs another.

    Attributes:
        rows: Its own sites, among those of the strip.
    """

    def __init__(self, medium: Medium) -> None:
        x, self._owned = medium.lattice.x, medium.owned
        first = min(max(self._owned.start - 1, 0) // x.degree, x.cells - 1)
        stop = int(np.clip((self._owned.stop - 1) // x.degree + 1, first + 1, x.cells))
        self.strip = strip = Strip(medium, slice(first, stop))
        start = strip.sites.rows.start
        self.rows = slice(medium.own.rows.start - start, medium.own.rows.stop - start)
        self._entries = slice(*x.pattern.starts[[self._owned.start, self._owned.stop]].tolist())
        self._matrices: dict[object, tuple[Sparse, Sparse]] = {}
        along, across = (
            scipy.sparse.csr_array((rule.weights, (sites, np.arange(len(rule)))))
            for rule, sites in zip(strip.grid.rules, strip.site_index, strict=True)
        )
        self._to_sites = along[self.rows], across

    def load(self, test: Order, density: Array) -> Array:
        """Integrate against a reference derivative of the basis functions."""
        if test not in self._matrices:
            x, y = self.strip.grid.rules
            self._matrices[test] = x.tests(test[0]).tocsr()[self._owned], y.tests(test[1]).tocsr()
        left, right = self._matrices[test]
        return between(left, density, right)

    def stencil(self, test: Order, trial: Order, density: Array, diagonal: bool = False) -> Array:
        """Integrate against pairs of them: all, or those of each node with itself."""
        if (key := (test, trial, diagonal)) not in self._matrices:
            rules = self.strip.grid.rules
            left, right = (rule.pairs(test[i], trial[i]).tocsr() for i, rule in enumerate(rules))
            x, y = (rule.factor.pattern.diagonal for rule in rules)
            self._matrices[key] = (
                (left[x[self._owned]], right[y]) if diagonal else (left[self._entries], right)
            )
        left, right = self._matrices[key]
        return between(left, density, right)

    def at_sites(self, density: Array) -> Array:
        """Integrate over what each site stands for."""
        return between(self._to_sites[0], density, self._to_sites[1])


class Linearisation:
    """A step at one nodal head. Newton's correction d solves ``jacobian d = deficit``.

    Attributes:
        cautious: Whether the Jacobian is that of :meth:`Flow.drifts` for a distant solution.
    """

    def __init__(
        self, assembly: Assembly, step: ImplicitStep, head: Array, cautious: bool = False
    ) -> None:
        self.assembly, self.step, self.head, self.medium = assembly, step, head, step.medium
        self.cautious = cautious

    def at(self, head: Array, cautious: bool = False) -> Linearisation:
        """Return the same step at another head."""
        return Linearisation(self.assembly, self.step, head, cautious)

    @cached_property
    def water(self) -> Water:
        """The water at this rank's sites."""
        return self.medium.own.water(self.head)

    @cached_property
    def darcy(self) -> Flow:
        """The flow around this rank's nodes."""
        return Flow(self.assembly.strip, self.head, self.step.forcing)

    def _stored(self, density: Array) -> Array:
        """Integrate a density over this rank's nodes, and divide by the length of the step."""
        own = self.medium.own
        return self.step.rate * own.join(own.volumes * density)

    def gain(self, before: Water) -> Array:
        """Return the rate at which this rank's nodes store water, if they had this ``before``."""
        return self._stored(self.water - before)

    @cached_property
    def water_slopes(self) -> Array:
        """The derivative of the :attr:`water`."""
        return self.medium.capacity(self.medium.own, self.head, self.water)

    @cached_property
    def capacity(self) -> Array:
        """The derivative of the :meth:`gain`."""
        return self._stored(self.water_slopes)

    @cached_property
    def deficit(self) -> Dense:
        """Minus the residual: the water that each node receives and does not store."""
        step, darcy, medium = self.step, self.darcy, self.medium
        block = step.forcing.inflow(self.head)[medium.owned] - self.gain(
            step.water[medium.own.rows]
        )
        for d, drive in darcy.drives.items():
            block -= self.assembly.load(d, darcy.conductivities[d] * drive)
        return Dense(block, medium.lattice.offsets, medium.lattice.comm)

    @cached_property
    def flow(self) -> Operator:
        """The derivative of the flow between the nodes."""
        lattice, darcy, assemble = self.medium.lattice, self.darcy, self.assembly.stencil
        terms = [(d, e, darcy.conductivities[d] * a) for (d, e), a in darcy.strip.metric.items()]
        terms += [(d, VALUE, drift) for d, drift in darcy.drifts(self.cautious).items()]
        block = np.ascontiguousarray(sum(assemble(*term) for term in terms))
        (x, y), free = lattice.axes, (slice(None), slice(None))
        stencil = Dense(block, x.pattern.starts[lattice.offsets], lattice.comm)
        return Operator(stencil, (x.pattern, y.pattern), free, False, lattice.offsets, lattice.comm)

    def conductance(self) -> Array:
        """Return the diagonal of :attr:`flow` at this rank's nodes, if K did not change."""
        darcy, metric = self.darcy, self.darcy.strip.metric
        terms = darcy.conductivities.items()
        return np.add(*(self.assembly.stencil(d, d, k * metric[d, d], True) for d, k in terms))

    def jacobian(self, boundary_head: Array, capacity: Array | None = None) -> Operator:
        """Return the residual's derivative, with the conditions linearised at their own head."""
        capacity = self.capacity if capacity is None else capacity
        resistance = self.step.forcing.resistance(boundary_head)[self.medium.owned]
        stencil = self.flow.stencil
        assert isinstance(stencil, Dense)
        block = stencil.block.copy()
        block[self.flow.diagonal_index] += resistance + capacity
        return replace(self.flow, stencil=replace(stencil, block=block))
