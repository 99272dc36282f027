"""Join the peaks on neighbouring lines into tracks, and tracks into fronts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.interpolate import CubicSpline, PPoly

from ..algebra.two_way import evenly
from ..spaces.lattice import Lattice
from ..support.types import Array
from . import splines
from .scan import Scanner

PIXEL_MISS = 0.6  # a smooth curve passes the steps of pixels within this part of their height
_LONGEST_GAP = 4  # a track may be hidden by another feature on one line fewer than this
_ONE_SIDED = 0.1  # a peak that falls so much sooner on one side marks a kink of the data
_GROWTH = 5  # the rise of one track changes by less than this factor from peak to peak
_WEAK_JUMP, _WEAK_PEAK = 1e-3, 0.03  # beside the strongest track, these are ripples in the rest
_FARTHEST = 0.35  # the edges of one front come closer than this part of the height,
_WIDENING = 6  # their distance varies by less than this factor,
_ACTIVE = 0.08  # and between them the data are off their usual value by this part of the rise


@dataclass(frozen=True, eq=False)
class Track:
    """The peaks that lie on one curve, from left to right."""

    scanner: Scanner
    peaks: Array

    @property
    def x(self) -> Array:
        return self.peaks["x"]

    @property
    def y(self) -> Array:
        return self.peaks["y"]

    @cached_property
    def rise(self) -> float:
        return float(np.median(self.peaks["rise"]))

    @cached_property
    def sharp(self) -> bool:
        return bool(self.peaks["sharp"].mean() > 0.5)

    @cached_property
    def reach(self) -> tuple[float, float]:
        """How far below and above the track the derivative falls to half."""
        return float(np.median(self.peaks["below"])), float(np.median(self.peaks["above"]))

    @property
    def exact(self) -> bool:
        """Whether the data or their derivative jump here. Other terms cannot move such a peak."""
        return min(self.reach) <= _ONE_SIDED * max(self.reach) and not any(self.scanner.grain)

    @property
    def steepness(self) -> float:
        """The size of the difference quotient on the scanner's cells."""
        return abs(self.rise) / max(sum(self.reach), self.scanner.cell / 16)

    def is_skew(self, lattice: Lattice) -> bool:
        """Tell whether it crosses the lines of the mesh, which on a fitted space are curves."""
        return bool(np.ptp(lattice.locate(self.x, self.y)[1].offsets) > 2 * self.scanner.cell)

    def heights(self, x: Array) -> Array:
        """Return the track's polygon, and NaN beyond its ends."""
        return np.interp(x, self.x, self.y, np.nan, np.nan)

    def resolved(self, accuracy: float) -> tuple[Array, Array]:
        """Return points on the track, on further lines where a spline would miss ``accuracy``."""
        scanner, sign = self.scanner, np.sign(self.rise)
        if any(scanner.grain):
            return self.x, self.y
        reach = 2 * scanner.cell + min(self.reach)
        if not self.sharp:
            accuracy = max(accuracy, 1e-4 * sum(self.reach))

        def search(x: Array, predicted: Array, reach: float) -> Array:
            y, rise = scanner.zoom(x, predicted, sign, reach, accuracy / 8)
            jump = np.abs(np.interp(x, self.x, self.peaks["rise"])) if self.sharp else 0.0
            return np.where((rise > 0.3 * jump) & (np.abs(y - predicted) < 0.99 * reach), y, np.nan)

        def measure(x: Array, predicted: Array) -> Array:
            y = search(x, predicted, reach)
            lost = np.isnan(y)
            if self.sharp and lost.any():  # at a corner of the curve the prediction is poor
                y[lost] = search(x[lost], predicted[lost], 6 * reach)
            return y

        y = search(self.x, self.y, reach) if self.sharp else self.y
        found = np.isfinite(y)
        if found.sum() < 2:
            return self.x, self.y
        return splines.refined(measure, self.x[found], y[found], accuracy, 10 if self.sharp else 2)

    def joined(self, x: Array, y: Array) -> PPoly:
        """Return the spline through points of the track; it smooths the steps of pixels."""
        if not any(self.scanner.grain):
            return CubicSpline(x, y)
        return splines.fitted(x, y, PIXEL_MISS * self.scanner.grain[1])


def find_tracks(scanner: Scanner, lines: int) -> list[Track]:
    """Return the tracks that may belong to fronts, from the bottom up."""
    x = scanner.lines(lines)
    peaks = scanner.peaks(x)
    if not len(peaks):
        return []
    tracks = [Track(scanner, chain) for chain in _chains(scanner, scanner.sharpened(peaks))]
    tracks = [track for track in tracks if _is_long(track, x[1] - x[0])]
    strongest = max((abs(track.rise) for track in tracks), default=0.0)
    least = {True: _WEAK_JUMP * strongest, False: _WEAK_PEAK * strongest}
    return _upwards([track for track in tracks if abs(track.rise) > least[track.sharp]])


def _upwards(tracks: list[Track]) -> list[Track]:
    """Order tracks by how many lie under each, since they may cover different parts of x."""

    def under(track: Track) -> int:
        return sum(np.nansum(np.sign(track.y - other.heights(track.x))) > 0 for other in tracks)

    return sorted(tracks, key=lambda track: (under(track), track.y.mean()))


def _chains(scanner: Scanner, peaks: Array) -> list[Array]:
    """Link each peak to the one that continues it best, and return the chains.

    Two points of a smooth curve meet the trapezoidal rule for their slopes to third order. That
    tells apart curves that lie closer together than they move from line to line.
    """
    following, preceded = np.full(len(peaks), -1), np.zeros(len(peaks), dtype=bool)
    for gap in range(1, _LONGEST_GAP + 1):
        tails, heads = np.flatnonzero(following < 0), np.flatnonzero(~preceded)
        i, j = np.nonzero(peaks["line"][tails, None] + gap == peaks["line"][heads])
        tails, heads = tails[i], heads[j]
        a, b = peaks[tails], peaks[heads]
        run = b["x"] - a["x"]
        miss = np.abs(b["y"] - a["y"] - run * (a["slope"] + b["slope"]) / 2)
        turn = np.minimum(run * np.abs(a["slope"] - b["slope"]) / 2, 0.03 * scanner.size[1])
        allowed = turn + scanner.cell + (a["below"] + a["above"]) / 4
        if any(scanner.grain):
            allowed += scanner.grain[1] * (1 + run / scanner.grain[0] / 4)
        ratio = b["rise"] / a["rise"]
        fits = (miss <= allowed) & (ratio > 1 / _GROWTH) & (ratio < _GROWTH)
        fits &= a["sharp"] == b["sharp"]
        cost = miss + turn + scanner.cell * np.abs(np.log(np.abs(ratio)))
        order = np.flatnonzero(fits)[np.argsort(cost[fits], kind="stable")]
        for tail, head in zip(map(int, tails[order]), map(int, heads[order]), strict=True):
            if following[tail] < 0 and not preceded[head]:
                following[tail], preceded[head] = head, True
    chains = []
    for start in np.flatnonzero(~preceded & (following >= 0)):
        chain = [start]
        while following[chain[-1]] >= 0:
            chain.append(following[chain[-1]])
        chains.append(peaks[chain])
    return chains


def _is_long(track: Track, spacing: float) -> bool:
    """Tell a front from the edge of a box or a blob: it crosses the domain, or much of it."""
    scanner, ends = track.scanner, track.peaks[[0, -1]]
    beyond = ends["x"] + 2 * spacing * np.array([-1, 1])
    heights = ends["y"] + ends["slope"] * (beyond - ends["x"])
    inside = np.clip(beyond, *scanner.box[0])
    bottom, top = scanner.ends(inside)
    margin = 2 * scanner.cell + max(track.reach)
    leaves = (beyond != inside) | (heights < bottom + margin) | (heights > top - margin)
    length = np.hypot(np.ptp(track.x) / scanner.size[0], np.ptp(track.y) / scanner.size[1])
    if len(track.x) < max(3, 0.6 * np.ptp(track.x) / spacing):  # mostly gaps: linked by chance
        return False
    if np.ptp(track.y) < scanner.cell / 2:  # level, as the edge of a box is
        return bool(np.ptp(track.x) > scanner.size[0] - 2.5 * spacing)
    # The more of its ends leave the domain, the shorter it may be: it can cut off a corner.
    return bool(length > (0.35 if track.sharp else 0.5, 0.3, 0.1)[leaves.sum()])


def group(tracks: list[Track]) -> list[list[Track]]:
    """Return the tracks by the front that they belong to, each from the bottom up."""
    fronts = DisjointSet(tracks)
    for pair in combinations(tracks, 2):
        if not fronts.connected(*pair) and _share_a_front(*pair, tracks):
            fronts.merge(*pair)
    return [_upwards([track for track in tracks if track in front]) for front in fronts.subsets()]


def _share_a_front(first: Track, second: Track, tracks: list[Track]) -> bool:
    """Tell whether two tracks run side by side, with no other and no quiet data between them."""
    scanner, gaps = first.scanner, second.heights(first.x) - first.y
    common = np.flatnonzero(np.isfinite(gaps))
    if len(common) < max(2, 0.4 * min(len(first.x), len(second.x))):
        return False
    gaps = gaps[common]
    near, far = np.abs(gaps).min(), np.abs(gaps).max()
    if gaps.min() * gaps.max() <= 0 or far > _WIDENING * near or near > _FARTHEST * scanner.size[1]:
        return False
    if far - near > 0.3 * scanner.size[1] * np.ptp(first.x[common]) / scanner.size[0] + near / 2:
        return False
    for other in tracks:
        place = (other.heights(first.x[common]) - first.y[common]) / gaps
        if np.mean((place > 0.01) & (place < 0.99)) > 0.5:
            return False
    some = evenly(len(common), 7)
    x, y = first.x[common[some]], first.y[common[some]]
    across = y[:, None] + gaps[some, None] * np.linspace(0.02, 0.98, 24)
    values = scanner.inside(x[:, None], across)
    usual = np.median(scanner.sample(x)[1], axis=1, keepdims=True)
    activity = np.quantile(np.abs(values - usual), 0.25, axis=1)
    return bool(np.median(activity) > _ACTIVE * min(abs(first.rise), abs(second.rise)))
