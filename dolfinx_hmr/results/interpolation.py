"""A discrete function as a DOLFINx function."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from ..algebra.two_way import slabs
from ..spaces.mesh import mesh_of
from ..support import parallel
from ..support.types import VALUE, Array
from .discrete_function import DiscreteFunction


def interpolate(
    function: DiscreteFunction, V: fem.FunctionSpace | None, outside: str
) -> fem.Function:
    """Interpolate into a scalar space; None is the 2D space of the function's lattice."""
    lattice = function.lattice
    if V is None or ("mesh" in lattice.cache and V is mesh_of(lattice).function_space):
        with parallel.collective(lattice.comm):
            return _on_own_space(function)
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx FunctionSpace, not {type(V).__name__}")
    with parallel.collective(V.mesh.comm):
        _require_scalar_and_plane(V)
        dtype = V.mesh.geometry.x.dtype
        u = fem.Function(V, name="u", dtype=dtype)

        def values(points: Array) -> Array:
            # DOLFINx computes each point from the corners of its cell, and rounds at every step.
            plane, precision = points[:2].astype(np.float64), 8 * np.finfo(dtype).eps
            return function.at(plane, VALUE, outside, precision, "the points of V").astype(dtype)

        u.interpolate(values)
    u.x.scatter_forward()
    return u


def _on_own_space(function: DiscreteFunction) -> fem.Function:
    parallel.checkpoint(function.lattice.comm)
    u = mesh_of(function.lattice).function(function.nodal)
    u.name = "u"
    if function.profile is not None:
        x, y, _ = u.function_space.tabulate_dof_coordinates().T
        for part in slabs(slice(0, len(x)), 1):
            u.x.array[part] += function.profile(*function.lattice.nearest(x[part], y[part]))
    u.x.array[:] += function.offset
    parallel.checkpoint(function.lattice.comm)
    u.x.scatter_forward()
    return u


def _require_scalar_and_plane(V: fem.FunctionSpace) -> None:
    if V.ufl_element().is_mixed or V.value_shape not in ((), (1,)):
        raise ValueError("V must be a scalar space, not a vector, tensor or mixed one")
    if len(V.component()):
        raise ValueError("V is a view of a subspace: pass V.collapse()[0]")
    geometry = V.mesh.geometry
    if geometry.dim < 2 or V.mesh.topology.dim > 2 or geometry.x[:, 2].any():
        raise ValueError("the mesh of V must lie in the plane of x and y")
