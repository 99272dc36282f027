"""The flux density ``-k grad u`` of a solution, as vector data."""

from __future__ import annotations

import numpy as np

from ..support.types import Array
from .result import Result


class FluxDensity:
    """``-k grad u``, as a function of points."""

    def __init__(self, result: Result) -> None:
        if result.equation is None:
            raise ValueError("flux_density needs the diffusion of a Problem")
        self._function, self._diffusion = result.function, result.equation.diffusion

    def __call__(self, points: Array) -> Array:
        """Return the values at points of shape (2 or 3, n), as shape (2, n)."""
        points, directions = points[:2], self._function.lattice.directions
        k, slopes = self._diffusion.components, [self._function.at(points, j) for j in directions]
        rows = [[k[i, j](*points) for j in directions] for i in directions]
        return -np.einsum("ijp,jp->ip", rows, slopes)
