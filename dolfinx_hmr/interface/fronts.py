"""What is known of a front before its profile: its coordinate, and its scales across and along."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ..spaces.curves import Curve
from ..spaces.lattice import Lattice
from ..support.types import VALUE, Array
from . import splines
from .lifting import Band, FrontCoordinate
from .scan import extent
from .tracks import PIXEL_MISS, Track

MOST_FRONTS = 4  # the coarse solve's work grows with the cube of their number
DEGREE = 5  # of a solved profile
_MARGIN = 0.35  # its tails may cover this part of the height, on each side of a front
_GRADING = 1.35  # they are smooth, so each cell there is so much wider than the last
_CELLS = 8, 24  # the fewest and the most between the edges of a front
_SAMPLES = 129  # along x, to fit a curve or a width to

Points = dict[Track, tuple[Array, Array]]  # the best x and y that are known of each track


@dataclass(frozen=True, eq=False)
class Front:
    """A coordinate, with the knots that resolve the solution in it.

    Attributes:
        across: Knots in s, repeated where the solution is less smooth.
        along: Knots in x, where an even coarse mesh would not do.
        support: The range of s outside which the data are quiet, if that is known.
        kinks: The values of s at which the diffusion jumps.
        steadiness: How much a change of the profile along the front is penalised, relative to
            its energy.
    """

    coordinate: FrontCoordinate
    across: Array
    along: Array = field(default_factory=lambda: np.empty(0))
    support: tuple[float, float] | None = None
    kinks: tuple[float, ...] = ()
    steadiness: float = 1e-5

    @property
    def exact(self) -> bool:
        """Whether the coordinate follows a jump in the data or their derivative."""
        return not np.diff(self.across).all()


def graded(inner: Array, step: float, margins: Sequence[float]) -> Array:
    """Add knots on both sides, at growing distances, until they cover the two margins."""
    distances = step * np.cumsum(_GRADING ** np.arange(40))
    below, above = (distances[: max(np.searchsorted(distances, m) + 1, 4)] for m in margins)
    return np.concatenate([inner[0] - below[::-1], inner, inner[-1] + above])


def front_of_tracks(tracks: Sequence[Track]) -> Front:
    """Return the front of tracks that run side by side, given from the bottom up."""
    scanner, edges = tracks[0].scanner, [track for track in tracks if track.exact]
    guide = max(edges or tracks, key=lambda track: track.steepness * len(track.x) ** 2)
    outer = edges if len(edges) > 1 else tracks
    points = {track: (track.x, track.y) for track in tracks}
    for track in {guide, *edges[:1], *edges[-1:]}:
        points[track] = track.resolved(1e-6 * scanner.size[1])
    width = _width(outer[0], outer[-1], points, len(edges) > 1)
    if width is None:  # any constant serves; a jump has no width of its own
        width = splines.constant(sum(guide.reach) or 0.05 * scanner.size[1])
    curve, along = _curve(guide, outer, points, width)
    coordinate = FrontCoordinate(splines.continued(curve, 1), width)
    places = [np.median(coordinate(*points[t] if t.exact else (t.x, t.y))[VALUE]) for t in tracks]
    return _with_knots(coordinate, along, tracks, np.array(places), np.median(width(guide.x)))


def _curve(
    guide: Track, others: Sequence[Track], points: Points, width: PPoly
) -> tuple[PPoly, Array]:
    """Return the curve of the guide and its knots. Where that has left the domain, others lead."""
    scanner, (x, y) = guide.scanner, points[guide]
    for end, side in (0, -1), (-1, 1):
        other = max(others, key=lambda track: side * track.x[end])
        more_x, more_y = points[other]
        beyond = side * (more_x - x[end]) > 1e-3 * scanner.size[0]
        s = (other.joined(more_x, more_y)(x[end]) - y[end]) / width(x[end])
        x, y = np.append(x, more_x[beyond]), np.append(y, (more_y - s * width(more_x))[beyond])
        x, y = np.sort(x), y[np.argsort(x)]
    if guide.exact:  # a smooth peak is located less surely, so its curve is only fitted
        return CubicSpline(x, y), np.linspace(x[0], x[-1], 13)
    curve = splines.fitted(x, y, max(1e-3 * sum(guide.reach), PIXEL_MISS * scanner.grain[1]))
    return curve, curve.x


def _with_knots(
    coordinate: FrontCoordinate, along: Array, tracks: Sequence[Track], places: Array, unit: float
) -> Front:
    """Return the front that resolves tracks at these places in s. ``unit`` is its usual width."""
    scanner = tracks[0].scanner
    reaches = np.array([track.reach for track in tracks]) / unit
    low = places[0] if tracks[0].exact else (places - 2 * reaches[:, 0]).min()
    high = places[-1] if tracks[-1].exact else (places + 2 * reaches[:, 1]).max()
    scales = [1.2 * r.mean() for r, track in zip(reaches, tracks, strict=True) if not track.exact]
    scales = [scale / 3 for scale in scales] if scanner.logarithm else scales  # 1 / k is narrower
    step = max(min([*scales, (high - low) / _CELLS[0]]), (high - low) / _CELLS[1]) or 0.25
    # A jump of the source is one of the second derivative; a jump of the diffusion, of the first.
    repeats = {
        float(s): DEGREE - 2 + track.sharp + scanner.logarithm
        for s, track in zip(places, tracks, strict=True)
        if track.exact
    }
    tails = 10 * reaches[0, 0] + 0.02, 10 * reaches[-1, 1] + 0.02
    least = _MARGIN * scanner.size[1] / unit
    across = graded(_knots(low, high, step, repeats), step, np.maximum(tails, least).tolist())
    kinks = tuple(s for s, count in repeats.items() if count == DEGREE)
    return Front(coordinate, across, along, (low - tails[0], high + tails[1]), kinks)


def _knots(low: float, high: float, step: float, repeats: dict[float, int]) -> Array:
    """Return knots about a step apart, with the given ones repeated."""
    breaks = sorted({low, high, *repeats})
    knots: list[Array] = [np.full(repeats.get(s, 1), s) for s in breaks]
    for start, stop in pairwise(breaks):
        knots.append(np.linspace(start, stop, max(round((stop - start) / step), 1) + 1)[1:-1])
    return np.sort(np.concatenate(knots))


def _width(lower: Track, upper: Track, points: Points, exact: bool) -> PPoly | None:
    """Return the distance of two tracks for all x, or None if they do not run side by side."""
    start, stop = max(lower.x[0], upper.x[0]), min(lower.x[-1], upper.x[-1])
    if lower is upper or stop <= start:
        return None
    x = np.linspace(start, stop, _SAMPLES)
    gaps = upper.joined(*points[upper])(x) - lower.joined(*points[lower])(x)
    if gaps.min() <= 0:
        return None
    typical, grain = float(np.median(gaps)), lower.scanner.grain[1]
    if np.ptp(gaps) < max((1e-4 if exact else 0.1) * typical, 2 * grain):
        return splines.constant(typical)
    accuracy = max(1e-5 if exact else 0.02, grain / typical)
    return _positive(x, gaps, accuracy, lower.scanner.box[0])


def _positive(x: Array, values: Array, accuracy: float, span: Array) -> PPoly:
    """Fit positive values to a relative accuracy, and let the fit level off over the whole span."""
    logarithm = splines.continued(splines.fitted(x, np.log(values), accuracy), 1)

    def width(at: Array) -> Array:
        inside = logarithm(np.clip(at, x[0], x[-1]))
        return np.exp(inside + np.tanh(logarithm(at) - inside))

    return splines.tabulated(width, splines.even(span, 65), 3)


def recentred(front: Front, band: Band, lattice: Lattice) -> Front:
    """Return the front in a coordinate that follows the centre and the spread of a solved profile.

    Advection and curvature move the peaks of a smooth source, but not the profile itself.
    """
    x, s = splines.even(lattice.box[0], _SAMPLES), splines.even(front.across[[0, -1]], 600)
    assert band.amplitudes is not None
    weights = (band.amplitudes(x) @ band.profiles(s, 1).T) ** 4  # so high that tails do not count
    mass = weights.sum(axis=1) + np.finfo(float).tiny
    centre = weights @ s / mass
    spread = np.sqrt((weights * (s - centre[:, None]) ** 2).sum(axis=1) / mass)
    bottom, top = extent(lattice, x)
    middle, reach = front.coordinate.height(x, centre), spread * front.coordinate.width(x)
    seen = (middle - reach > bottom) & (middle + reach < top) & (reach > 0)
    seen &= mass > 1e-3 * mass[seen].max(initial=0)
    if front.exact or seen.sum() < 12:
        return front
    x, middle, reach = x[seen], middle[seen], reach[seen]
    width = _positive(x, reach / np.median(spread[seen]), 0.03, lattice.box[0])
    heights = middle - np.median(centre[seen]) * width(x)
    curve = splines.fitted(x, heights, 0.01 * np.median(reach), 32)
    coordinate = FrontCoordinate(splines.continued(curve, 1), width)
    return replace(front, coordinate=coordinate, along=curve.x)


def front_of_curves(curves: Sequence[Curve], lattice: Lattice) -> Front:
    """Return the front along one curve, or between the outer ones of several."""
    x = splines.even(lattice.box[0], _SAMPLES)
    curves = sorted(curves, key=lambda curve: curve(x).mean())
    lower, upper = curves[0], curves[-1]
    curve, height = splines.tabulated(lower, x), float(np.ptp(lattice.box[1]))
    if len(curves) == 1:
        step = height / 80
        across = graded(step * np.arange(-10, 11), step, [0.25 * height] * 2)
        return Front(FrontCoordinate(curve, splines.constant(1.0)), across)
    gaps = upper(x) - lower(x)
    if gaps.min() <= 0:
        raise ValueError(
            f"curves must be the edges of one front, but they meet at x = {x[gaps.argmin()]:.9g}"
        )
    width = splines.tabulated(lambda at: upper(at) - lower(at), x)
    inner = _knots(0.0, 1.0, 0.1, dict.fromkeys([0.0, 1.0], DEGREE - 1))
    across = graded(inner, 0.1, [0.2 * height / gaps.mean()] * 2)
    return Front(FrontCoordinate(curve, width), across)
