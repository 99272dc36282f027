"""Checks of the forms, the space, the function and the boundary conditions."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import basix
import numpy as np
import ufl
from dolfinx import fem

Form: TypeAlias = ufl.Form | ufl.ZeroBaseForm | fem.Form
CppSpace: TypeAlias = Any
"""A function space as DOLFINx's C++ core has it, in a class for each precision."""

_NEEDED = "LinearProblem needs a scalar, continuous Lagrange space of degree 1 to 4"


def space_of(a: Form, u: fem.Function | None) -> fem.FunctionSpace:
    """Return the trial space of the bilinear form."""
    _require_rank(a, "a", 2)
    if isinstance(a, ufl.ZeroBaseForm):
        raise ValueError("a must be coercive, but it is zero")
    if not isinstance(a, fem.Form):
        space = a.arguments()[1].ufl_function_space()
    elif isinstance(u, fem.Function):
        space = u.function_space
    else:
        raise TypeError("a is a compiled form, so u must be given as a dolfinx.fem.Function")
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"a must be a form on a DOLFINx function space, not {type(space).__name__}")
    return space


def require_lagrange(space: fem.FunctionSpace) -> None:
    """Refuse a space whose degrees of freedom are not values at as many points as a lattice has."""
    element, mesh = space.ufl_element(), space.mesh
    if element.is_mixed:
        raise ValueError(f"{_NEEDED}, but the space of a is mixed")
    if element.reference_value_shape != ():
        shape = element.reference_value_shape
        raise ValueError(f"{_NEEDED}, but the space of a is vector-valued, with shape {shape}")
    if element.discontinuous:
        raise ValueError(f"{_NEEDED}, but the space of a is discontinuous (DG)")
    if (
        element.element_family != basix.ElementFamily.P
        or not element.basix_element.interpolation_is_identity
    ):
        raise ValueError(f"{_NEEDED}, but the space of a has the element {element}")
    if not 1 <= element.degree <= 4:
        raise ValueError(f"{_NEEDED}, but the space of a has degree {element.degree}")
    if space.component():
        raise ValueError(f"{_NEEDED}, but the space of a is a subspace: collapse it")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must have float64 coordinates, not {mesh.geometry.x.dtype}")


def require_on_space(space: fem.FunctionSpace, a: Form, L: Form, u: fem.Function | None) -> None:
    """Refuse forms and a function that are not all on one space."""
    _require_rank(L, "L", 1)
    if u is not None and not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}")
    used = {
        "the test function of a": _spaces(a)[0],
        "the trial function of a": _spaces(a)[1],
        "the test function of L": _spaces(L)[0],
        "u": (space if u is None else u.function_space)._cpp_object,
    }
    for name, other in used.items():
        if not _numbered_alike(space._cpp_object, other):
            raise ValueError(f"a, L and u must share one function space, but {name} has another")


def conditions(
    bcs: Iterable[fem.DirichletBC] | None, space: fem.FunctionSpace
) -> list[fem.DirichletBC]:
    """Return the boundary conditions as a list."""
    if bcs is not None and (isinstance(bcs, str | dict) or not np.iterable(bcs)):
        raise TypeError(f"bcs must be a list of dolfinx.fem.DirichletBC, not {type(bcs).__name__}")
    bcs = [] if bcs is None else list(bcs)
    for number, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"bcs[{number}] must be a dolfinx.fem.DirichletBC, not {type(bc).__name__}"
            )
        if not _numbered_alike(space._cpp_object, bc._cpp_object.function_space):
            raise ValueError(f"bcs[{number}] is on another function space than a")
    return bcs


def _require_rank(form: Form, name: str, rank: int) -> None:
    kind = {1: "linear", 2: "bilinear"}[rank]
    if isinstance(form, list | tuple):
        raise TypeError(f"{name} must be one {kind} form, not a list of blocks: {_NEEDED}")
    if not isinstance(form, Form):
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}")
    found = form.rank if isinstance(form, fem.Form) else len(form.arguments())
    if found != rank:
        hint = ". UFL drops a literal zero: use a fem.Constant" if found == 0 else ""
        raise ValueError(f"{name} must be a {kind} form, but it has rank {found}{hint}")


def _spaces(form: Form) -> list[CppSpace]:
    if isinstance(form, fem.Form):
        return list(form.function_spaces)
    return [getattr(item.ufl_function_space(), "_cpp_object", None) for item in form.arguments()]


def share_nodes(space: CppSpace, other: CppSpace) -> bool:
    """Tell whether two C++ spaces have one mesh, and the same nodes in one numbering."""
    if other.mesh is not space.mesh or not np.array_equal(other.dofmap.map(), space.dofmap.map()):
        return False
    # From degree 3 on, the variants of an element have different points.
    first, second = (item.element.interpolation_points() for item in (space, other))
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-12)


def _numbered_alike(space: CppSpace, other: CppSpace) -> bool:
    """Tell whether two C++ spaces are the same, or twins on one mesh."""
    # The elements come last: comparing a quadrature element raises.
    return other is space or (
        other is not None and share_nodes(space, other) and other.element == space.element
    )
