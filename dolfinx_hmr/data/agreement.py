"""Require that all ranks were given the same data."""

from __future__ import annotations

import numbers
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra.two_way import slabs
from ..spaces.grid import Grid, SideGrid
from ..spaces.lattice import SIDES, Lattice
from ..support import parallel
from ..support.snapshot import Snapshot
from ..support.types import Array, Data
from .fields import Field
from .raster import Raster
from .symbolic.computed import Computed, fields_of, numbers_of

_PROBE = 32  # points per direction
_SLAB = 1 << 18  # points


def require_same_datum(data: Data, fields: Array, name: str, lattice: Lattice) -> None:
    """Compare a single datum, and the array of fields that was made of it, among the ranks.

    Sampling it everywhere on every rank would undo the sharing of that work. So a coarse grid is
    compared, and every point only if the numbers behind the datum differ: those of a function
    may do so harmlessly, as the count of its calls does. Outside an entry point of these ranks,
    one of them may be alone, and nothing is compared.
    """
    comm = lattice.comm
    if comm.size == 1 or parallel.current() != comm:
        return
    if isinstance(data, Raster):
        parallel.require_same(comm, {name: data})
        return
    constants = [field.constant for field in fields.flat]
    varying = [field for field in fields.flat if field.constant is None]
    kinds = [type(field).__name__ for field in varying]
    probe = _values(varying, *lattice.spread(_PROBE)) if varying else []
    parallel.require_same(comm, {name: (fields.shape, constants, kinds, probe)})
    if not varying or (probe[0].size and parallel.identical(comm, _numbers_behind(data))):
        return
    for points in _all_points(lattice):
        # The probe gives the scale on which a part of the domain is compared.
        values = list(map(np.append, _values(varying, *points), probe))
        parallel.require_same(comm, {name: values})


def _values(fields: list[Field], x: Array, y: Array) -> list[Array]:
    try:
        return [np.asarray(field.evaluate(x, y)) for field in fields]
    except ValueError:  # the data of a side or a layer need not exist elsewhere
        return [np.empty(0) for _ in fields]


def _numbers_behind(data: Data) -> list[object]:
    if not isinstance(data, ufl.core.expr.Expr):
        state = Snapshot(data).state
        return [item for item in state if isinstance(item, numbers.Real | np.ndarray | str)]
    found: list[object] = []
    for terminal in traverse_unique_terminals(data):
        if isinstance(terminal, fem.Constant):
            found.append(terminal.value)
        elif isinstance(terminal, ufl.classes.RealValue):
            found.append(terminal.value())
        elif isinstance(terminal, fem.Function) and terminal.function_space.mesh.comm.size == 1:
            found.append(terminal.x.array)
        elif isinstance(terminal, Computed) and fields_of(terminal)[0].lattice.comm.size == 1:
            found.extend(numbers_of(terminal))
    return found


def _all_points(lattice: Lattice) -> Iterator[tuple[Array, Array]]:
    for side, (normal, _) in SIDES.items():
        along = lattice.axes[1 - normal]
        yield SideGrid(lattice, side).points
        yield SideGrid(lattice, side, along.at(along.nodes)).mesh_points
    x, y = lattice.gauss
    for rows in slabs(slice(0, len(x)), len(y), _SLAB):
        yield Grid(lattice, x[rows], y).points
