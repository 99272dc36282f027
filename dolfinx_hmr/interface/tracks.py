"""Join the peaks on neighbouring lines into tracks, and tracks into fronts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..support.types import Array
from . import splines
from .scan import Scanner

_LONGEST_GAP = 4
"""A track may be hidden by another feature on one line fewer than this."""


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
        return min(self.reach) <= 0.1 * max(self.reach) and not any(self.scanner.grain)

    @property
    def steepness(self) -> float:
        """The size of the difference quotient on the scanner's cells."""
        return abs(self.rise) / max(sum(self.reach), self.scanner.cell / 16)

    @property
    def level(self) -> bool:
        return bool(np.ptp(self.y) < self.scanner.cell / 2)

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

    def joined(self, x: Array, y: Array) -> splines.Spline:
        """Return the spline through points of the track; it smooths the steps of pixels."""
        if not any(self.scanner.grain):
            return CubicSpline(x, y)
        return splines.fitted(x, y, 0.6 * self.scanner.grain[1])


def find_tracks(scanner: Scanner, lines: int) -> list[Track]:
    """Return the tracks that may belong to fronts, from the bottom up."""
    x = scanner.lines(lines)
    peaks = scanner.peaks(x)
    if not len(peaks):
        return []
    tracks = [Track(scanner, chain) for chain in _chains(scanner, scanner.sharpened(peaks))]
    tracks = [track for track in tracks if _is_long(track, x[1] - x[0])]
    # Beside a strong track, a weak smooth one is a wave in the rest of the data.
    strongest = max((abs(track.rise) for track in tracks), default=0.0)
    tracks = [t for t in tracks if abs(t.rise) > (1e-3 if t.sharp else 0.03) * strongest]
    return sorted(tracks, key=lambda track: _mean_gap(track, tracks))


def _mean_gap(track: Track, others: list[Track]) -> tuple[int, float]:
    """Return a key that orders tracks by height, also those that cover different parts of x."""
    under = sum(np.nansum(np.sign(track.y - other.heights(track.x))) > 0 for other in others)
    return int(under), float(track.y.mean())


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
        fits = (miss <= allowed) & (ratio > 0.2) & (ratio < 5) & (a["sharp"] == b["sharp"])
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
    if len(track.x) < max(3, 0.6 * np.ptp(track.x) / spacing):
        return False
    if track.level:
        return bool(np.ptp(track.x) > scanner.size[0] - 2.5 * spacing)
    return bool(length > (0.35 if track.sharp else 0.5, 0.3, 0.1)[leaves.sum()])


def group(tracks: list[Track]) -> list[list[Track]]:
    """Return the tracks by the front that they belong to, each from the bottom up."""
    labels = list(range(len(tracks)))
    for j, upper in enumerate(tracks):
        for i in range(j):
            if labels[i] != labels[j] and _share_a_front(tracks[i], upper, tracks):
                labels = [labels[i] if label == labels[j] else label for label in labels]
    fronts = [
        [track for track, label in zip(tracks, labels, strict=True) if label == wanted]
        for wanted in dict.fromkeys(labels)
    ]
    return [sorted(front, key=lambda track: _mean_gap(track, front)) for front in fronts]


def _share_a_front(first: Track, second: Track, tracks: list[Track]) -> bool:
    """Tell whether two tracks run side by side, with no other and no quiet data between them."""
    scanner, gaps = first.scanner, second.heights(first.x) - first.y
    common = np.flatnonzero(np.isfinite(gaps))
    if len(common) < max(2, 0.4 * min(len(first.x), len(second.x))):
        return False
    gaps = gaps[common]
    near, far = np.abs(gaps).min(), np.abs(gaps).max()
    if gaps.min() * gaps.max() <= 0 or far > 6 * near or near > 0.35 * scanner.size[1]:
        return False
    if far - near > 0.3 * scanner.size[1] * np.ptp(first.x[common]) / scanner.size[0] + near / 2:
        return False
    for other in tracks:
        place = (other.heights(first.x[common]) - first.y[common]) / gaps
        if np.mean((place > 0.01) & (place < 0.99)) > 0.5:
            return False
    some = np.unique(np.linspace(0, len(common) - 1, 7).astype(int))
    x, y = first.x[common[some]], first.y[common[some]]
    bottom, top = scanner.ends(x[:, None])
    across = y[:, None] + gaps[some, None] * np.linspace(0.02, 0.98, 24)
    values = scanner.data(x[:, None], np.clip(across, bottom, top))
    usual = np.median(scanner.sample(x)[1], axis=1, keepdims=True)
    activity = np.quantile(np.abs(values - usual), 0.25, axis=1)
    return bool(np.median(activity) > 0.08 * min(abs(first.rise), abs(second.rise)))
