"""The Lagrange triangle that is half a box of a lattice, with its right angle at the origin."""

from __future__ import annotations

import functools

import basix
import numpy as np

from ..support.types import VALUE, Array, Order
from .axis import reference_nodes


class Triangle:
    """Polynomials of some degree, by their values at the lattice's nodes.

    From degree 3 on, those are the nodes of no element of Basix. They are symmetric in each box,
    so the ones of a diagonal lie on it, and neighbours join continuously.

    Attributes:
        steps: The indices of each node along the two legs, shape (2, nodes).
    """

    def __init__(self, degree: int) -> None:
        self._element = basix.create_element(
            basix.ElementFamily.P, basix.CellType.triangle, degree, basix.LagrangeVariant.equispaced
        )
        self.steps = np.rint(self._element.points.T * degree).astype(int)
        nodes = np.ascontiguousarray(reference_nodes(degree)[self.steps.T])
        self._to_element = np.linalg.inv(self._element.tabulate(0, nodes)[0, ..., 0])

    def tabulate(self, points: Array, order: Order = VALUE) -> Array:
        """Return a derivative of the basis functions at points in rows, shape (points, nodes)."""
        table = self._element.tabulate(sum(order), points)[basix.index(*order), ..., 0]
        return table @ self._to_element


triangle_of = functools.cache(Triangle)
