"""The fronts that Dirichlet data on the inflow make along a constant advection field."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PPoly

from ..problem.equation import Equation
from ..support.types import Array
from . import splines
from .fronts import MOST_FRONTS, Front, graded
from .given_profile import boundary_points, boundary_values, runs
from .lifting import FrontCoordinate
from .scan import STEEPEST, Scanner, extent

_STEPS = 512  # the samples on each side
_WEAK = 0.05  # a smaller rise, relative to the largest, is left to the modes


def constant_advection(equation: Equation) -> Array | None:
    """Return b if it is the same everywhere and not zero, however it was given."""
    x = splines.even(equation.lattice.box[0], 17)[:, None]
    bottom, top = extent(equation.lattice, x)
    y = bottom + (top - bottom) * np.linspace(0, 1, 17)
    b = np.array([component(x, y).ravel() for component in equation.advection])
    return b[:, 0] if np.ptp(b, axis=1).max() < 1e-9 * np.abs(b).max() else None


def inflow_fronts(equation: Equation) -> list[Front]:
    """Return a front along the streamline from each steep place of the inflow data."""
    b, lattice = constant_advection(equation), equation.lattice
    if b is None or abs(b[0]) * np.ptp(lattice.box[1]) * STEEPEST < abs(b[1]) * lattice.x.length:
        return []
    slope, (x0, y0) = b[1] / b[0], lattice.box[:, 0]
    way = np.linspace(0, 8, 8 * _STEPS + 1)  # twice round, so that no piece is cut in two
    x, y = boundary_points(lattice, way)
    # Streamlines are named by their height at x0; going round, it rises where they enter.
    names = y - y0 - slope * (x - x0)
    given = np.isfinite(boundary_values(equation, way[1:] - 0.5 / _STEPS))
    entering = (np.diff(names) * b[0] > 0) & given
    piece = max(runs(entering), key=lambda p: entering[p[0]] * np.ptp(names[p]))
    piece = piece if b[0] > 0 else piece[::-1]
    if not entering[piece[0]] or len(piece) < 8:
        return []

    def way_of(name: Array) -> Array:
        return np.interp(name, names[piece], way[piece] + 1e-9)

    def data(_: Array, name: Array) -> Array:
        return boundary_values(equation, way_of(name))

    scanner = Scanner(data, np.array([[0.0, 1.0], names[piece[[0, -1]]]]), 1024)
    peaks = scanner.peaks(np.zeros(1))
    peaks = peaks[np.abs(peaks["rise"]) > _WEAK * np.abs(peaks["rise"]).max(initial=0)]
    if not len(peaks):
        return []
    fronts = []
    for peak in scanner.sharpened(peaks[:MOST_FRONTS]):
        entry = boundary_points(lattice, way_of(np.array([peak["y"]])))
        fronts.append(_spreading(equation, b, *entry, peak["below"] + peak["above"]))
    return fronts


def _spreading(equation: Equation, b: Array, x: Array, y: Array, width: float) -> Front:
    """Return the front that enters at a point with this width at half height of its slope.

    Across a streamline the equation is a heat equation in the time ``distance / b_x``, so the
    variance of the slope grows by ``2 k`` times that. Its square root is the unit of s.
    """
    lattice, k, slope = equation.lattice, equation.diffusion, b[1] / b[0]
    across = (k.yy(x, y) - 2 * slope * k.xy(x, y) + slope**2 * k.xx(x, y))[0]
    rate, length = 2 * across / abs(b[0]), lattice.x.length
    variance = max(width / 2.2, 1.5 * lattice.y.widths.mean()) ** 2  # no finer than the mesh
    doubling = min(variance / rate, length)

    def deviation(at: Array) -> Array:
        travelled = np.sign(b[0]) * (at - x[0]) / doubling
        return np.sqrt(variance + rate * doubling * np.logaddexp(0, 4 * travelled) / 4)

    distances = max(doubling / 2, length / 500) * (1.5 ** np.arange(16) - 1)
    along = np.sort(x[0] + np.sign(b[0]) * distances[distances < length / 4])
    start = np.union1d(splines.even(lattice.box[0], 65), np.clip(along, *lattice.box[0]))
    start = start[np.append(True, np.diff(start) > 1e-4 * length)]
    line = PPoly([[slope], y], [x[0], x[0] + length])
    return Front(
        FrontCoordinate(line, splines.tabulated(deviation, start, 4)),
        graded(np.linspace(-3, 3, 13), 0.5, [5.0, 5.0]),
        along if len(along) > 1 else np.empty(0),
        support=(-6.0, 6.0),
        # In this coordinate the profile tends to the error function; a step gets there abruptly.
        steadiness=3e-3 if width else 1e-6,
    )
