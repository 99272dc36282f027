"""The sizes of a solution, to which a tolerance is relative."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..algebra.operator import Operator
from ..algebra.two_way import SAMPLED_LINES, Factored, TwoWay, evenly
from ..bounds.certificate import Sizes
from ..problem.lifting import Lifting
from ..spaces.factor import Rule
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support.types import Array

_CANCELLATION = 0.01


def size_of_energy(square: float, negative: float) -> float:
    """Return what stands for the energy norm of a function that has Dirichlet values.

    A coercive form is a norm only where those vanish. Elsewhere its ``negative`` terms can outweigh
    the rest or cancel it, and then a share of them keeps a relative tolerance within reach.
    """
    return float(np.sqrt(max(abs(square), _CANCELLATION * negative)))


class Gauge(ABC):
    """Gives the sizes of ``lifting + p`` for the nodal values of p."""

    @abstractmethod
    def energy(self, nodal: Factored) -> float:
        """Return the energy norm."""

    @abstractmethod
    def sizes(self, nodal: Factored) -> Sizes:
        """Return all sizes."""


@dataclass(frozen=True, eq=False)
class LiftedNorm:
    """The norm of ``h + v`` in a form e, from its matrix, ``e(h, .)`` and ``e(h, h)``."""

    operator: Operator
    cross: TwoWay
    square: float

    def squared(self, nodal: Factored) -> float:
        """Return ``e(h + v, h + v)``."""
        square = self.square + 2 * self.cross.dot(nodal) + self.operator.square(nodal)
        # If v cancels h, nothing below the rounding of that difference is known.
        least = float(np.finfo(float).eps) * abs(self.square)
        return square if abs(square) > least else least


@dataclass(frozen=True, eq=False)
class EquationGauge(Gauge):
    """The gauge of an equation. Without reaction and Robin terms its two norms are one object.

    Attributes:
        reaction: The least reaction, or 0 if that is negative.
    """

    lattice: Lattice
    lifting: Lifting
    energy_norm: LiftedNorm
    diffusion_norm: LiftedNorm
    reaction: float

    def energy(self, nodal: Factored) -> float:
        return self._norms(self._lifted(nodal))[0]

    def diffusion(self, nodal: Factored) -> float:
        """Return the norm of the diffusion term."""
        return float(np.sqrt(abs(self.diffusion_norm.squared(self._lifted(nodal)))))

    def sizes(self, nodal: Factored) -> Sizes:
        nodal = self._lifted(nodal)
        (i, j), profile = self._profile or (nodal.salient(), 0.0)
        values = nodal.left[i] @ nodal.right[j].T
        height, values = float(np.abs(values).max()), values + profile
        energy, shape = self._norms(nodal)
        if self.diffusion_norm is not self.energy_norm:
            x, y = (rule.weights for rule in self._rules([i, j]))
            variance = x @ (values - x @ values @ y / (x.sum() * y.sum())) ** 2 @ y
            shape = float(np.sqrt(shape**2 + self.reaction * variance))
        low, high = (float(end) for end in (values.min(), values.max()))
        magnitude = max(abs(end + self.lifting.offset) for end in (low, high))
        return Sizes(energy, shape, high - low, magnitude, height)

    def _norms(self, lifted: Factored) -> tuple[float, float]:
        """Return the energy norm, and that of the diffusion term."""
        energy = diffusion = self.energy_norm.squared(lifted)
        if self.diffusion_norm is not self.energy_norm:
            diffusion = self.diffusion_norm.squared(lifted)
        has_values = self.lifting.profile is not None or self.lifting.prescribed.values.any()
        negative = diffusion - energy if has_values else 0.0
        return size_of_energy(energy, negative), float(np.sqrt(abs(diffusion)))

    def _lifted(self, nodal: Factored) -> Factored:
        return (self.lifting.pins.imposed(nodal) + self.lifting.blend).compact()

    @cached_property
    def _profile(self) -> tuple[list[Array], Array] | None:
        """Evenly spread nodes of each factor, and the profile on their grid."""
        if self.lifting.profile is None:
            return None
        nodes = [evenly(size, SAMPLED_LINES) for size in self.lattice.shape]
        x, y = self._rules(nodes)
        return nodes, self.lifting.profile(*Grid(self.lattice, x, y).mesh_points)

    def _rules(self, nodes: list[Array]) -> list[Rule]:
        return [factor.at_nodes(i) for factor, i in zip(self.lattice.factors, nodes, strict=True)]
