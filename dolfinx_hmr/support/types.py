"""Type aliases shared by the package. Objects of DOLFINx, UFL and PETSc go by their own classes."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy.typing as npt
import scipy.sparse

Array = npt.NDArray[Any]
ArrayLike = npt.ArrayLike
Sparse: TypeAlias = scipy.sparse.sparray

Index = slice | Array
"""Some rows or nodes, in ascending order: a slice if they are consecutive, or their numbers."""

LinearMap = Callable[[Array], Array]
"""A matrix or its inverse, known by its action."""

Data: TypeAlias = Any
"""A datum as a user gives it, of any kind that :class:`Problem` lists. ``data/`` checks it."""

ArrayFunction = Callable[[Array], object]
"""A user's function of points or of one coordinate, whose result is yet to be checked."""

Options = Mapping[str, Any]
"""Options for PETSc, or for DOLFINx's compiler."""

PathLike = str | os.PathLike[str]

Route = Literal["modes", "lattice"]
"""How a solution was found: in a few modes, or by a direct solve for all nodes."""

Order = tuple[int, int]
"""The derivative of a function on each of the two factors. On an interval: how often."""

VALUE: Order = (0, 0)
DX: Order = (1, 0)
DY: Order = (0, 1)
DXX: Order = (2, 0)
DXY: Order = (1, 1)
DYY: Order = (0, 2)
