"""Assemble forms with DOLFINx, and move the entries to their places on the lattice."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from ..algebra.pattern import IntervalPattern
from ..algebra.two_way import Dense
from ..spaces.axis import Axis
from ..spaces.boundary import Prescribed
from ..support import parallel
from ..support.memory import require_memory
from ..support.types import Array, Sparse
from .arguments import Form, share_nodes
from .nodal_basis import NodalBasis
from .numbering import Numbering
from .reuse import Inputs, LocalLoad, is_on_mesh


class Delivery:
    """The way from each rank's list of entries to their places in a :class:`Dense` array.

    Args:
        places: For each entry, ``row * width + column``.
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

    def __call__(self, entries: Array, total: Dense | None = None) -> Dense:
        """Add the entries of all ranks to an array, by default a new one, and return it."""
        if total is None:
            block = np.zeros((np.diff(self.offsets)[self.comm.rank], self.width))
            total = Dense(block, self.offsets, self.comm)
        np.add.at(total.block.ravel(), self.places, self._exchange(entries))
        return total


class BoundaryValues(NamedTuple):
    """The Dirichlet values of a rank, at the degrees of freedom that ``basis.given`` marks."""

    basis: NodalBasis
    values: Array

    def equals(self, other: BoundaryValues) -> bool:
        """Tell whether they are the same on all ranks."""
        same = self.basis is other.basis and np.array_equal(self.values, other.values)
        return bool(parallel.reduce(self.basis.numbering.lattice.comm, same, MPI.MIN))

    def prescribed(self, level: float) -> Prescribed:
        """Return the unknowns that they fix. Without any, the offset is level."""
        numbering, lattice = self.basis.numbering, self.basis.numbering.lattice
        dofs = np.flatnonzero(self.basis.given[: len(numbering.owned)])
        mine = numbering.owned[dofs], self.basis.unknowns(self.values)[dofs]
        nodes, values = map(np.concatenate, zip(*parallel.gather(lattice.comm, mine), strict=True))
        return Prescribed(lattice, nodes, values, level)


class _Assembled(NamedTuple):
    """The stencil of a in some basis, and the inputs that it had."""

    basis: NodalBasis
    inputs: Inputs
    stencil: Dense


class CompiledForms:
    """The compiled forms of a problem, with all that stays the same from solve to solve.

    Attributes:
        given: The two forms as the user gave them.
        patterns: The patterns of the stencil on the two axes.
        to_nodes: Takes the unknowns that this rank owns to the lattice.
    """

    def __init__(
        self, numbering: Numbering, a: fem.Form, L: fem.Form | None, given: tuple[Form, Form]
    ) -> None:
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
        self.to_nodes = Delivery(numbering.owned, lattice.offsets, width, comm)
        self._basis = NodalBasis(numbering, np.zeros(len(numbering.nodes), dtype=bool))
        self._last: _Assembled | None = None
        self._load = None if L is None else LocalLoad(numbering, L, given[1])
        self._vector = la.vector(numbering.space.dofmap.index_map)
        if self._basis.is_plain:
            # The matrix has more ghost columns than the space has ghosts.
            nodes = la.vector(self._matrix.index_map(1), dtype=np.int64)
            nodes.array[: len(numbering.owned)] = numbering.owned
            nodes.scatter_forward()
            rows, columns = self._places(nodes.array)
            self._to_stencil = self._delivery(self._matrix, rows[: len(numbering.owned)], columns)

    def _places(self, nodes: Array) -> tuple[Array, Array]:
        """Return a term for each node as a row and as a column. Their sum is an entry's place."""
        x, y = self.patterns
        i, j = np.divmod(nodes, y.size)
        return x.index(i, 0 * i) * len(y) + y.index(j, 0 * j), i * len(y) + j

    def _delivery(self, matrix: la.MatrixCSR | Sparse, rows: Array, columns: Array) -> Delivery:
        """Return the delivery of a matrix's first rows, from the terms of :meth:`_places`."""
        (x, y), lattice = self.patterns, self.numbering.lattice
        starts = matrix.indptr[: len(rows) + 1]
        places = np.repeat(rows, np.diff(starts))
        places += columns[matrix.indices[: starts[-1]]]
        return Delivery(places, x.starts[lattice.offsets], len(y), lattice.comm)

    def boundary_values(self, bcs: Sequence[fem.DirichletBC]) -> BoundaryValues:
        """Return the present values of Dirichlet conditions, with a basis that suits them."""
        numbering, comm = self.numbering, self.numbering.lattice.comm
        values: Array = np.zeros(len(numbering.nodes))
        given: Array = np.zeros(len(values), dtype=bool)
        for number, bc in enumerate(bcs):  # where two overlap the later one holds, as in DOLFINx
            bc.set(values)
            given[bc.dof_indices()[0]] = True
            if not (finite := np.isfinite(values)).all():
                raise self._not_finite(f"bcs[{number}]", int(finite.argmin()))
        values, given = numbering.from_owners(values), numbering.from_owners(given)
        if parallel.reduce(comm, not np.array_equal(given, self._basis.given)):
            self._basis = NodalBasis(numbering, given)
        return BoundaryValues(self._basis, values)

    def stencil(self, basis: NodalBasis) -> Dense:
        """Return the matrix of a with its present coefficients, without boundary conditions."""
        inputs, last, numbering = Inputs(self.a), self._last, self.numbering
        same = (
            last
            and (basis.is_plain or last.basis is basis)
            and inputs.changed(last.inputs) == set()
        )
        same = bool(same) and is_on_mesh(self.a, numbering.space)
        if not (parallel.reduce(numbering.lattice.comm, same, MPI.MIN) and last):
            self._last = last = _Assembled(basis, inputs, self._assemble(basis))
        return last.stencil

    def _assemble(self, basis: NodalBasis) -> Dense:
        matrix, numbering = self._matrix, self.numbering
        matrix.data[:] = 0
        parallel.checkpoint(numbering.lattice.comm)
        fem.assemble_matrix(matrix, self.a)
        if basis.is_plain:
            matrix.scatter_reverse()
        if not (finite := np.isfinite(matrix.data)).all():
            row = np.searchsorted(matrix.indptr, finite.argmin(), "right") - 1
            raise self._not_finite("a", int(row))
        if basis.is_plain:
            return self._to_stencil(matrix.data[: matrix.indptr[len(numbering.owned)]])
        return self._changed_stencil(basis)

    def _changed_stencil(self, basis: NodalBasis) -> Dense:
        """Change the basis of what each rank's own cells gave, and add that up on the lattice."""
        matrix, nodes = self._matrix, self.numbering.nodes
        own, (rows, columns), stencil = matrix.to_scipy(ghosted=True), self._places(nodes), None
        if own.shape[1] > len(nodes):  # these columns are for what other ranks would send
            own = own[:, : len(nodes)]
        for part, slab in basis.matrix(own):
            stencil = self._delivery(slab, rows[part], columns)(slab.data, stencil)
        assert stencil is not None
        return stencil

    def load(self, basis: NodalBasis) -> Dense:
        """Return the vector of L with its present coefficients; zero if L is None."""
        entries = np.zeros(len(self.numbering.owned))
        if self._load is not None:
            vector = self._vector
            vector.array[:] = basis.load(self._load())
            parallel.checkpoint(self.numbering.lattice.comm)
            vector.scatter_reverse(la.InsertMode.add)
            entries[:] = vector.array[: len(entries)]
        if not (finite := np.isfinite(entries)).all():
            raise self._not_finite("L", int(finite.argmin()))
        return self.to_nodes(entries)

    def nodal(self, dofs: Array, basis: NodalBasis) -> Dense:
        """Return the unknowns of a function on the lattice."""
        if not basis.is_plain:
            dofs = basis.unknowns(self.numbering.from_owners(dofs))
        return self.to_nodes(dofs[: len(self.numbering.owned)])

    def functions_of_load(self, basis: NodalBasis) -> tuple[list[Dense], bool]:
        """Return the unknowns of the Functions in L, and whether some have other nodes."""
        space = self.numbering.space._cpp_object
        functions = [] if self.L is None else self.L._cpp_object.coefficients
        own = [float(share_nodes(space, f.function_space)) for f in functions]
        alike = parallel.reduce(self.numbering.lattice.comm, own, MPI.MIN) > 0
        components = [
            self.nodal(np.nan_to_num(values, posinf=0, neginf=0), basis)
            for function in itertools.compress(functions, alike)
            for values in function.x.array.reshape(-1, function.function_space.dofmap.bs).T
        ]
        return components, not all(alike)

    def _not_finite(self, name: str, dof: int) -> ValueError:
        where = self.numbering.lattice.position(self.numbering.nodes[dof])
        return ValueError(f"{name} must be finite, but its data are NaN or infinite near {where}")


def _pattern(axis: Axis, wide: bool) -> IntervalPattern:
    """Return the pattern of an axis. Terms on interior facets make it one cell wider."""
    first, last = axis.pattern.first, axis.pattern.last
    return IntervalPattern(first[first], last[last]) if wide else axis.pattern
