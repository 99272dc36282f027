"""The adaptive grid G on the parameter domain, and its training set."""

from __future__ import annotations

import math

import numpy as np

from ...support.types import Array


class ParameterGrid:
    """Cubes that cover the unit cube without having to conform, each with random parameters.

    Attributes:
        corners: The lowest corner of each cell, shape (cells, dimension).
        widths: The edge length of each cell.
        ages: The paper's rho: the number of refinements that have passed each cell by.
        parameters: The training set in the order of drawing, shape (parameters, dimension).
        owners: The cell of each parameter.
    """

    def __init__(self, dimension: int, cells: int, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self.corners = _lattice_points(cells, dimension) / cells
        self.widths: Array = np.full(len(self.corners), 1 / cells)
        self.ages: Array = np.zeros(len(self.corners), dtype=int)
        self.parameters: Array = np.zeros((0, dimension))
        self.owners: Array = np.zeros(0, dtype=int)

    def __len__(self) -> int:
        return len(self.corners)

    def fill(self, samples: int) -> Array:
        """Draw uniformly until each cell has ``samples`` parameters, and return the new ones."""
        missing = np.maximum(samples - np.bincount(self.owners, minlength=len(self)), 0)
        owners = np.repeat(np.arange(len(self)), missing)
        shifts = self._random.random((len(owners), self.corners.shape[1]))
        drawn = self.corners[owners] + self.widths[owners, None] * shifts
        self.parameters = np.vstack([self.parameters, drawn])
        self.owners = np.append(self.owners, owners)
        return drawn

    def eta(self, estimates: Array) -> Array:
        """Return the least estimate in each cell, from one estimate for each parameter."""
        least = np.full(len(self), np.inf)
        np.minimum.at(least, self.owners, estimates)
        return least

    def sigma(self) -> Array:
        """Return the diameter of each cell, relative to the domain's, times its age."""
        return self.widths * self.ages

    def mark(self, eta: Array, share: float, threshold: float) -> Array:
        """Mark the share of the cells with the least eta, and those with sigma above a threshold.

        Among equal indicators the larger cell comes first, and then the older.
        """
        marked = self.sigma() > threshold
        marked[np.lexsort((-self.widths, eta))[: math.ceil(share * len(self))]] = True
        return marked

    def refine(self, marked: Array) -> None:
        """Bisect the marked cells in each direction. Their parameters pass to the children."""
        dimension, kept = self.corners.shape[1], ~marked
        children = _lattice_points(2, dimension)
        corners, halves = self.corners[marked], self.widths[marked] / 2

        owners, moved = (np.cumsum(kept) - 1)[self.owners], marked[self.owners]
        parents = (np.cumsum(marked) - 1)[self.owners[moved]]
        upper = self.parameters[moved] >= corners[parents] + halves[parents, None]
        child = np.ravel_multi_index(tuple(upper.T), (2,) * dimension)
        owners[moved] = np.count_nonzero(kept) + parents * len(children) + child

        born = (corners[:, None] + halves[:, None, None] * children).reshape(-1, dimension)
        self.corners, self.owners = np.vstack([self.corners[kept], born]), owners
        self.widths = np.append(self.widths[kept], halves.repeat(len(children)))
        self.ages = np.append(self.ages[kept] + 1, np.zeros(len(born), dtype=int))


def _lattice_points(count: int, dimension: int) -> Array:
    return np.indices((count,) * dimension).reshape(dimension, -1).T
