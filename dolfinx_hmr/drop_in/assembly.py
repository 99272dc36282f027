"""Assemble forms with DOLFINx, and move the entries to their places on the lattice."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from ..algebra.pattern import IntervalPattern
from ..algebra.two_way import Dense
from ..spaces.axis import Axis
from ..spaces.boundary import Prescribed
from ..support import parallel
from ..support.memory import require_memory
from ..support.types import Array
from .arguments import Form, share_nodes
from .numbering import Numbering


class Route:
    """The way from each rank's list of entries to their places in a :class:`Dense` array.

    Args:
        places: For each entry, ``row * width + column``. No place occurs twice.
        offsets: How the ranks share the rows.
    """

    def __init__(self, places: Array, offsets: Array, width: int, comm: MPI.Comm) -> None:
        self.offsets, self.width, self.comm = offsets, width, comm
        if comm.size > 1:
            owners = np.searchsorted(offsets * width, places, "right") - 1
            self.order = np.argsort(owners, kind="stable")
            self.sent = np.bincount(owners, minlength=comm.size)
            self.received = np.array(parallel.gather(comm, self.sent))[:, comm.rank]
        self.places = self._exchange(places) - offsets[comm.rank] * width

    def _exchange(self, entries: Array) -> Array:
        if self.comm.size == 1:
            return entries
        outgoing, result = entries[self.order], np.empty(self.received.sum(), entries.dtype)
        parallel.checkpoint(self.comm)
        self.comm.Alltoallv((outgoing, self.sent), (result, self.received))
        return result

    def __call__(self, entries: Array) -> Dense:
        block = np.zeros((np.diff(self.offsets)[self.comm.rank], self.width))
        block.ravel()[self.places] = self._exchange(entries)
        return Dense(block, self.offsets, self.comm)


class CompiledForms:
    """The compiled forms of a problem, with all that stays the same from solve to solve.

    Attributes:
        given: The bilinear form as the user gave it.
        patterns: The patterns of the stencil on the two axes.
        to_nodes: Takes the values at the degrees of freedom that this rank owns to the lattice.
    """

    def __init__(self, numbering: Numbering, a: fem.Form, L: fem.Form | None, given: Form) -> None:
        self.numbering, self.a, self.L, self.given = numbering, a, L, given
        lattice = numbering.lattice
        comm, width = lattice.comm, lattice.y.size
        wide = bool(parallel.reduce(comm, fem.IntegralType.interior_facet in a.integral_types))
        x, y = self.patterns = _pattern(lattice.x, wide), _pattern(lattice.y, wide)
        require_memory(
            80.0 * len(x) * len(y) / comm.size,
            f"the matrix of a on {lattice.x.cells} x {lattice.y.cells} cells",
        )
        parallel.checkpoint(comm)
        self._matrix = fem.create_matrix(a)
        owned = numbering.owned
        # The matrix has more ghost columns than the space has ghosts.
        columns = la.vector(self._matrix.index_map(1), dtype=np.int64)
        columns.array[: len(owned)] = owned
        columns.scatter_forward()
        starts = self._matrix.indptr[: len(owned) + 1]
        self._count, lengths = int(starts[-1]), np.diff(starts)
        # An entry's place is a sum of one term for its row and one for its column.
        (i, j), (k, m) = np.divmod(owned, width), np.divmod(columns.array, width)
        places = np.repeat(x.index(i, 0 * i) * len(y) + y.index(j, 0 * j), lengths)
        places += (k * len(y) + m)[self._matrix.indices[: self._count]]
        self._to_stencil = Route(places, x.starts[lattice.offsets], len(y), comm)
        self.to_nodes = Route(owned, lattice.offsets, width, comm)

    def stencil(self) -> Dense:
        """Return the matrix of a with its present coefficients, without boundary conditions."""
        self._matrix.data[:] = 0
        parallel.checkpoint(self.numbering.lattice.comm)
        fem.assemble_matrix(self._matrix, self.a)
        self._matrix.scatter_reverse()
        entries = self._matrix.data[: self._count]
        if not (finite := np.isfinite(entries)).all():
            row = np.searchsorted(self._matrix.indptr, finite.argmin(), "right") - 1
            raise self._not_finite("a", int(row))
        return self._to_stencil(entries)

    def load(self) -> Dense:
        """Return the vector of L with its present coefficients; zero if L is None."""
        entries = np.zeros(len(self.numbering.owned))
        if self.L is not None:
            parallel.checkpoint(self.numbering.lattice.comm)
            vector = fem.assemble_vector(self.L)
            vector.scatter_reverse(la.InsertMode.add)
            entries[:] = vector.array[: len(entries)]
        if not (finite := np.isfinite(entries)).all():
            raise self._not_finite("L", int(finite.argmin()))
        return self.to_nodes(entries)

    def prescribed(self, bcs: Sequence[fem.DirichletBC], level: float) -> Prescribed:
        """Return the present values of Dirichlet conditions. Without any, the offset is level."""
        numbering, lattice = self.numbering, self.numbering.lattice
        values: Array = np.zeros(len(numbering.nodes))
        given = np.zeros(len(values), dtype=bool)
        for number, bc in enumerate(bcs):  # where two overlap the later one holds, as in DOLFINx
            bc.set(values)
            given[bc.dof_indices()[0]] = True
            if not (finite := np.isfinite(values)).all():
                where = lattice.position(numbering.nodes[finite.argmin()])
                raise ValueError(f"bcs[{number}] must be finite, but is NaN or infinite at {where}")
        dofs = np.flatnonzero(given[: len(numbering.owned)])
        parts = parallel.gather(lattice.comm, (numbering.owned[dofs], values[dofs]))
        nodes, values = map(np.concatenate, zip(*parts, strict=True))
        return Prescribed(lattice, nodes, values, level)

    def functions_of_load(self) -> tuple[list[Dense], bool]:
        """Return the nodal values of the Functions in L, and whether some have other nodes."""
        space, owned = self.numbering.space._cpp_object, len(self.numbering.owned)
        functions = [] if self.L is None else self.L._cpp_object.coefficients
        own = [float(share_nodes(space, f.function_space)) for f in functions]
        alike = parallel.reduce(self.numbering.lattice.comm, own, MPI.MIN) > 0
        components = [
            self.to_nodes(np.nan_to_num(values, posinf=0, neginf=0))
            for function in itertools.compress(functions, alike)
            for values in function.x.array.reshape(-1, function.function_space.dofmap.bs)[:owned].T
        ]
        return components, not all(alike)

    def _not_finite(self, name: str, dof: int) -> ValueError:
        where = self.numbering.lattice.position(self.numbering.nodes[dof])
        return ValueError(f"{name} must be finite, but its data are NaN or infinite near {where}")


def _pattern(axis: Axis, wide: bool) -> IntervalPattern:
    """Return the pattern of an axis. Terms on interior facets make it one cell wider."""
    first, last = axis.pattern.first, axis.pattern.last
    return IntervalPattern(first[first], last[last]) if wide else axis.pattern
