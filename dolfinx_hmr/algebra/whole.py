"""Direct solves for all nodes of a lattice, without a mesh and in one process."""

from __future__ import annotations

import math
from functools import cached_property
from typing import cast
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import lapack

from ..support.memory import require_memory
from ..support.types import Array, Index, LinearMap
from .dissection import Dissection, dissection_size, is_dissectable
from .pattern import IntervalPattern, Pattern

_WIDEST_BAND = 80  # beyond which nested dissection is the faster on many nodes
_TREE = 8000  # nodes that cost a dissection as much as building and walking its tree
_ALL = slice(None), slice(None)

_trees: WeakValueDictionary[object, Dissection] = WeakValueDictionary()
"""Those in use: a matrix and its symmetric part share one."""


def band_cost(unknowns: int, width: int, definite: bool) -> float:
    """Return about the microseconds of LAPACK's band factorisation."""
    return unknowns * (0.1 + 0.012 * width + 2e-5 * width**2) * (1.0 if definite else 1.8)


class WholeSolver:
    """Factorises matrices, on the ``free`` nodes, that are given by their stencils on two patterns.

    Attributes:
        bandwidth: That of the better of the two numberings of the nodes.
        is_banded: Whether it uses LAPACK's band solvers, and not nested dissection.
        is_suitable: False if the band is wide, and yet the patterns allow nothing else.
    """

    def __init__(self, x: Pattern, y: Pattern, free: tuple[Index, Index] = _ALL) -> None:
        self._patterns, self._free = (x, y), free
        nx, ny = self._shape = len(x.diagonal[free[0]]), len(y.diagonal[free[1]])
        widths = x.bandwidth * ny + y.bandwidth, y.bandwidth * nx + x.bandwidth
        self.bandwidth, self._slow = min(widths), int(widths[1] < widths[0])
        narrow = self.bandwidth * nx * ny <= _WIDEST_BAND * (nx * ny + _TREE)
        dissectable = all(map(is_dissectable, (x, y), free))
        self.is_banded, self.is_suitable = narrow or not dissectable, narrow or dissectable

    def cost(self, definite: bool) -> float:
        """Return about the microseconds of a factorisation; if it is unsuitable, of MUMPS's."""
        nodes = math.prod(self._shape)
        if self.is_banded and self.is_suitable:
            return band_cost(nodes, self.bandwidth, definite)
        dissection = (nodes + _TREE) * (1.5 + min(self._shape) / 1000) * (1.0 if definite else 1.5)
        return dissection * (1 if self.is_suitable else 4)

    def size(self, definite: bool) -> float:
        """Estimate the bytes of a factorisation, with the stencil."""
        (x, y), nodes = self._patterns, math.prod(self._shape)
        if self.is_banded:
            return 8.0 * (self._height(definite) * nodes + 3 * len(x) * len(y))
        return dissection_size(self._shape, definite) + 8.0 * len(x) * len(y)

    def factorise(self, stencil: Array, definite: bool = False) -> LinearMap:
        """Return the map from a load to the solution, both on the free nodes.

        Raises:
            LinAlgError: The matrix is singular, or it is not ``definite`` as claimed.
        """
        x, y = self._patterns
        what = f"a solve on the whole lattice of {x.size} x {y.size} nodes"
        require_memory(self.size(definite) - stencil.nbytes, what)
        factorise = self._band if self.is_banded else self._tree.factorise
        if definite:
            return factorise(stencil, True)
        # Pivots are chosen within a column, so its scale matters only to the range of doubles.
        scales = np.ldexp(1.0, -np.frexp(stencil[x.diagonal].take(y.diagonal, axis=1))[1])
        solve = factorise(stencil * scales[x.columns].take(y.columns, axis=1), False)
        scales = scales[self._free[0]][:, self._free[1]]
        return lambda load: scales * solve(load)

    @cached_property
    def _tree(self) -> Dissection:
        patterns = cast(tuple[IntervalPattern, ...], self._patterns)
        free = cast(tuple[slice, ...], self._free)
        key = patterns, tuple((nodes.start, nodes.stop) for nodes in free)
        return _trees.get(key) or _trees.setdefault(key, Dissection(patterns, free))

    def _height(self, definite: bool) -> int:
        """Return that of the band: its lower half, or all of it with room for pivoting."""
        return self.bandwidth * (1 if definite else 3) + 1

    def _band_of(self, stencil: Array, definite: bool) -> Array:
        """Return LAPACK's band storage."""
        width, height, slow = self.bandwidth, self._height(definite), self._slow
        band = np.zeros((math.prod(self._shape), height))
        # An entry's place in it is a sum of one term for each factor.
        steps = (1, self._shape[0]) if slow else (self._shape[1], 1)
        entries, rows, columns = zip(*self._among, strict=True)
        places = [
            step * (k * (height - 1) + i) for step, i, k in zip(steps, rows, columns, strict=True)
        ]
        blocks: list[tuple[Index, Index]] = [_ALL]
        if definite:
            between = rows[slow] > columns[slow], slice(None)
            within = rows[slow] == columns[slow], rows[1 - slow] >= columns[1 - slow]
            blocks = [block[::-1] if slow else block for block in (between, within)]
        for e, f in blocks:
            targets = np.add.outer(places[0][e] + (0 if definite else 2 * width), places[1][f])
            band.reshape(-1)[targets] = stencil[entries[0][e]].take(entries[1][f], axis=1)
        return band.T

    @cached_property
    def _among(self) -> list[tuple[Array, Array, Array]]:
        return list(map(Pattern.among, self._patterns, self._free))

    def _band(self, stencil: Array, definite: bool) -> LinearMap:
        band, width = self._band_of(stencil, definite), self.bandwidth
        if definite:
            factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        else:
            factor, pivots, info = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        if info:
            raise np.linalg.LinAlgError("the matrix is singular")
        turn = np.transpose if self._slow else np.asarray

        def solve(load: Array) -> Array:
            lines = turn(load)
            if definite:
                values = lapack.dpbtrs(factor, lines.ravel(), lower=1)[0]
            else:
                values = lapack.dgbtrs(factor, width, width, lines.ravel(), pivots)[0]
            return turn(values.reshape(lines.shape))

        return solve
