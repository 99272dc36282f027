"""Points as users give them: in columns to a call, in rows to ``eval``."""

from __future__ import annotations

import numpy as np

from ..spaces.lattice import Lattice
from ..support import checks
from ..support.reporting import warn
from ..support.types import Array, ArrayLike
from .discrete_function import OUTSIDE

_ROWS = "For points in rows, use solution.eval(points) or pass points.T"


def in_columns(points: ArrayLike, outside: str, lattice: Lattice) -> Array:
    """Return points of shape (2 or 3, ...), with a warning if they look like rows."""
    if not isinstance(outside, str | None) and np.ndim(points) == np.ndim(outside):
        raise ValueError("points are one argument: write solution([x, y]), not solution(x, y)")
    checks.choice(outside, "outside", OUTSIDE)
    array = checks.finite_array(points, "points")
    rows = array.ndim == 2 and array.shape[1] in (2, 3)
    if array.ndim == 0 or len(array) not in (2, 3):
        advice = f". {_ROWS}" if rows else ""
        raise ValueError(f"points must have shape (2, n) or (3, n), not {array.shape}{advice}")
    if rows and _looks_transposed(array, lattice, outside):
        warn(
            f"points of shape {array.shape} look transposed: they are read as columns, so the "
            f"first is ({array[0, 0]:g}, {array[1, 0]:g}). {_ROWS}"
        )
    return array


def in_rows(points: ArrayLike) -> Array:
    """Return points of shape (n, 2 or 3), or a single one, as columns."""
    array = checks.finite_array(points, "points")
    rows = np.empty((0, 2)) if array.shape == (0,) else np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3):
        raise ValueError(
            f"points must have shape (n, 2) or (n, 3), not {array.shape}. For points in columns, "
            f"use solution(points)"
        )
    return rows.T


def precision_of(points: ArrayLike) -> float:
    """Return the relative round-off of points, where it is above that of doubles."""
    return 2.0**-23 if np.asarray(points).dtype == np.float32 else 0.0


def _looks_transposed(array: Array, lattice: Lattice, outside: str) -> bool:
    """Tell whether two or three rows of two or three numbers make better points than the columns.

    The rows must be points of the domain, and something must speak against the columns.
    """

    def in_domain(columns: Array) -> bool:
        return bool(lattice.locate(*columns[: len(lattice.directions)])[2].all())

    if array[:, 2:].any() or not in_domain(array.T):
        return False
    if array[2:].any():
        return True  # the columns leave the plane
    # The third point would be the origin. That is ordinary only for points along an axis.
    padded = array.shape[1] == 3 and array[:2].any(axis=1).all()
    return bool(padded) or (outside == "raise" and not in_domain(array))
