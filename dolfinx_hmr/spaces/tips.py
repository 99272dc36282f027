"""Gradients in the cells that close at the tip of a layer.

The nodes at a tip coincide, and their values agree only as well as the mesh resolves the solution.
Divided by the vanishing thickness, that difference would be a gradient without limit. The solve has
seen the gradient at the Gauss points alone, so it is taken from there, along each line t = const.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander

from ..support.types import Array
from .axis import gauss_points
from .factor import Rule
from .lattice import Lattice

_CLOSING = 1e-2  # the ratio of a layer's thicknesses at the two ends of a cell

AtPoints = Callable[[Rule, Rule], Array]
"""Gives a first derivative at the points (x[i], t[i])."""


def tamed(lattice: Lattice, x: Rule, t: Rule, values: Array, derivative: AtPoints) -> Array:
    """Return a derivative's values at the points (x[i], t[i]), or on their grid, mended at tips."""
    fibres = lattice.map
    if fibres is None or not fibres.layout.pinched:
        return values
    ends = np.diff(fibres.heights[x.nodes[:, [0, -1]]])
    closing, layer = ends.min(axis=1) < _CLOSING * ends.max(axis=1), fibres.layer_of(t)
    where = np.nonzero(closing[:, layer] if values.ndim == 2 else closing[np.arange(len(x)), layer])
    if not where[0].size:
        return values
    x, t, places = x[where[0]], t[where[-1]], gauss_points(lattice.points)[0]
    known = [derivative(Rule(x.factor, x.cells, np.full(len(x), p), x.weights), t) for p in places]
    source, target = (legvander(2 * at - 1, len(places) - 1) for at in (places, x.local))
    values = values.copy()
    values[where] = np.einsum("pk,kp->p", target, np.linalg.solve(source, known))
    return values
