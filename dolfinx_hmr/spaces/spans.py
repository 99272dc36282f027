"""Pieces of a side that may end inside cells: finding them, and integrating over them.

*Spans* are the starts and ends of such pieces as ascending offsets along the side, shape (n, 2).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ..support.search import first_change
from ..support.types import Array
from .axis import gauss_points
from .factor import Rule
from .grid import SideGrid
from .lattice import Lattice

_SECTIONS, _ROUNDS = 64, 7  # of the search for an end between two samples


def within(spans: Array, offsets: Array) -> Array:
    """Tell which offsets are in some spans."""
    return np.searchsorted(spans.ravel(), offsets, "right") % 2 == 1


def find_spans(is_in: Callable[[Array], Array], samples: Array, marked: Array) -> Array:
    """Return where a test of offsets is true, which has ``marked`` some ascending samples."""
    changes = np.flatnonzero(marked[1:] != marked[:-1])
    low, high, was = samples[changes], samples[changes + 1], marked[changes]
    high = first_change(lambda cuts: is_in(cuts) != was, low, high, _SECTIONS, _ROUNDS)[1]
    return np.r_[samples[:1][marked[:1]], high, samples[-1:][marked[-1:]]].reshape(-1, 2)


def grid_between(lattice: Lattice, side: str, cuts: Array) -> SideGrid:
    """Return Gauss points between ascending offsets along a side, which include its vertices."""
    along, (points, weights) = lattice.along(side), gauss_points(lattice.points)
    starts, widths = along.at(cuts[:-1]), np.diff(cuts)
    local = starts.local[:, None] + np.outer(widths / np.diff(along.vertices)[starts.cells], points)
    cells = np.repeat(starts.cells, len(points))
    return SideGrid(
        lattice, side, Rule(along, cells, local.ravel(), np.outer(widths, weights).ravel())
    )


def primitive(offsets: Array, cuts: Array, amounts: Array) -> Array:
    """Return the integral up to some offsets, from its terms at the points of :func:`grid_between`.

    Between two cuts, the polynomial through the values at the points there is integrated.
    """
    pieces = amounts.reshape(len(cuts) - 1, -1)
    points, weights = gauss_points(count := pieces.shape[1])
    basis = np.linalg.inv(legendre.legvander(2 * points - 1, count - 1))
    primitives = legendre.legint(basis, lbnd=-1) / (2 * weights)
    piece = np.clip(np.searchsorted(cuts, offsets, "right"), 1, len(pieces)) - 1
    reached = (offsets - cuts[piece]) / np.diff(cuts)[piece]
    begun = legendre.legvander(2 * reached - 1, count) @ primitives * pieces[piece]
    return np.append(0, np.cumsum(pieces.sum(axis=1)))[piece] + begun.sum(axis=-1)
