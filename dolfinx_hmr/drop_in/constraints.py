"""DOLFINx's Dirichlet conditions on the lattice."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra.two_way import Factored
from ..problem.lifting import blend_of
from ..spaces.lattice import SIDES
from ..support import parallel
from ..support.types import Array
from .numbering import Numbering


class Constraints:
    """The prescribed values, known to every rank.

    Sides that are prescribed in full drop out of the tensor space, and ``offset + blend`` meets
    their values. The other prescribed nodes, on part of a side or inside, are *pinned*.

    Args:
        level: The offset if no value is prescribed.

    Attributes:
        nodes: The prescribed nodes in ascending order, as :class:`Numbering` counts them.
        values: Their values.
        free: Per axis, the nodes that are on no full side.
        pinned: The indices (i, j) of the pinned nodes.
    """

    def __init__(self, numbering: Numbering, bcs: Sequence[Any], level: float) -> None:
        lattice, owned = numbering.lattice, numbering.owned
        self._shape = lattice.shape
        values: Array = np.zeros(len(numbering.nodes))
        given = np.zeros(len(values), dtype=bool)
        for number, bc in enumerate(bcs):  # where two overlap the later one holds, as in DOLFINx
            bc.set(values)
            given[bc.dof_indices()[0]] = True
            if not (finite := np.isfinite(values)).all():
                where = numbering.position(numbering.nodes[finite.argmin()])
                raise ValueError(f"bcs[{number}] must be finite, but is NaN or infinite at {where}")
        dofs = np.flatnonzero(given[: len(owned)])
        parts = parallel.gather(lattice.comm, (owned[dofs], values[dofs]))
        nodes, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(nodes)
        self.nodes, self.values = nodes[order], values[order]
        self.offset = float(np.median(values)) if len(values) else level

        index = np.divmod(self.nodes, lattice.y.size)
        traces, pinned = {}, np.ones(len(nodes), dtype=bool)
        for side, (axis, end) in SIDES.items():
            on_side = index[axis] == end % lattice.shape[axis]
            if on_side.sum() == lattice.shape[1 - axis]:
                traces[side] = self.values[on_side] - self.offset
                pinned &= ~on_side
        self.blend = blend_of(lattice, traces)
        self.free = (
            slice(int("left" in traces), lattice.x.size - ("right" in traces)),
            slice(int("bottom" in traces), lattice.y.size - ("top" in traces)),
        )
        self.pinned = index[0][pinned], index[1][pinned]
        self._targets = self.values[pinned] - self.offset

    def around(self, values: Array) -> Constraints:
        """Return a twin whose blend has these nodal values, which meet the prescribed ones."""
        twin, (nx, ny) = copy.copy(self), self._shape
        twin.blend = Factored(values, np.eye(ny)) if ny <= nx else Factored(np.eye(nx), values.T)
        return twin

    def prescribed(self, rows: slice) -> Array:
        """Tell for some rows of the lattice which nodes are prescribed."""
        prescribed = np.zeros(self._shape, dtype=bool)
        prescribed.flat[self.nodes] = True
        return prescribed[rows]

    def defect(self, nodal: Factored) -> Array:
        """Return what ``nodal + offset`` lacks at the pinned nodes."""
        i, j = self.pinned
        return self._targets - np.einsum("pr,pr->p", nodal.left[i], nodal.right[j])

    def impose(self, nodal: Factored) -> Factored:
        """Return the values, less the offset, of ``nodal`` with the lifting and the pins."""
        nodal = nodal + self.blend
        return nodal + _sparse(*self.pinned, self.defect(nodal), self._shape)


def _sparse(i: Array, j: Array, values: Array, shape: tuple[int, int]) -> Factored:
    """Return the array with a few entries, each in the fuller of its row and its column."""
    by_row = np.bincount(i)[i] >= np.bincount(j)[j]
    factors = []
    for axis, chosen in enumerate([by_row, ~by_row]):
        lines, term = np.unique((i, j)[axis][chosen], return_inverse=True)
        units, entries = (np.zeros((shape[k], len(lines))) for k in (axis, 1 - axis))
        units[lines, np.arange(len(lines))] = 1
        entries[(j, i)[axis][chosen], term] = values[chosen]
        factors.append(Factored(entries, units) if axis else Factored(units, entries))
    return Factored.join(factors)
