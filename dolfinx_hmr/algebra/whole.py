"""Direct solves for all nodes of a lattice, without a mesh and in one process."""

from __future__ import annotations

import math
from functools import cached_property
from typing import cast
from weakref import WeakValueDictionary

import numpy as np

from ..support.memory import require_memory
from ..support.types import Array, Index, LinearMap
from .dissection import Dissection, dissection_size, is_dissectable
from .lattice_band import CondensedBand, LatticeBand
from .pattern import IntervalPattern, Pattern

_WIDEST_BAND = 80  # beyond which nested dissection is the faster on many nodes
_TREE = 8000  # nodes that cost a dissection as much as building and walking its tree
_ALL = slice(None), slice(None)

_trees: WeakValueDictionary[object, Dissection] = WeakValueDictionary()
"""Those in use: a matrix and its symmetric part share one."""


class WholeSolver:
    """Factorises matrices, on the ``free`` nodes, that are given by their stencils on two patterns.

    Attributes:
        bandwidth: That of the better of the two numberings of the nodes.
        is_banded: Whether it uses LAPACK's band solvers, and not nested dissection.
        is_suitable: False if the band is wide, and yet the patterns allow nothing else.
    """

    def __init__(self, x: Pattern, y: Pattern, free: tuple[Index, Index] = _ALL) -> None:
        self._patterns, self._free = (x, y), free
        self._band = LatticeBand((x, y), free)
        self._shape, self.bandwidth = self._band.shape, self._band.width
        dissectable = all(map(is_dissectable, (x, y), free))
        if dissectable and min(x.bandwidth, y.bandwidth) > 1:
            self._band = min(self._band, CondensedBand((x, y), free), key=lambda b: b.cost(True))
        width, unknowns = self._band.width, self._band.unknowns
        narrow = width * unknowns <= _WIDEST_BAND * (unknowns + _TREE)
        self.is_banded, self.is_suitable = narrow or not dissectable, narrow or dissectable

    def cost(self, definite: bool) -> float:
        """Return about the microseconds of a factorisation; if it is unsuitable, of MUMPS's."""
        nodes = math.prod(self._shape)
        if self.is_banded and self.is_suitable:
            return self._band.cost(definite)
        dissection = (nodes + _TREE) * (1.5 + min(self._shape) / 1000) * (1.0 if definite else 1.5)
        return dissection * (1 if self.is_suitable else 4)

    def size(self, definite: bool) -> float:
        """Estimate the bytes of a factorisation, with the stencil."""
        stencil = 8.0 * math.prod(map(len, self._patterns))
        if self.is_banded:
            return stencil + self._band.size(definite)
        return stencil + dissection_size(self._shape, definite)

    def factorise(self, stencil: Array, definite: bool = False) -> LinearMap:
        """Return the map from a load to the solution, both on the free nodes.

        Raises:
            LinAlgError: The matrix is singular, or it is not ``definite`` as claimed.
        """
        x, y = self._patterns
        what = f"a solve on the whole lattice of {x.size} x {y.size} nodes"
        require_memory(self.size(definite) - stencil.nbytes, what)
        factorise = (self._band if self.is_banded else self._tree).factorise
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
