"""Locate interfaces in the source, the diffusion or other data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ..data.conversion import as_tensor
from ..problem.problem import Problem
from ..spaces.tensor_space import TensorSpace, lattice_of
from ..support import checks, parallel
from ..support.memory import require_memory
from ..support.reporting import log
from ..support.types import Array, Data
from . import splines
from .scan import LINES, Scanner, scanner_of
from .tracks import Track, find_tracks, group

# The signs of the peaks that compete with each other, in one search or in two.
_SIGNS = {"steepest": [[1, -1]], "largest": [[1]], "smallest": [[-1]], "both": [[1], [-1]]}
_RIVAL = 0.6  # an edge this steep, relative to the steepest, belongs to the front as well


class Interface:
    """A located curve. Call it on an array of x; beyond its points it runs on along its tangent.

    Attributes:
        points: Where it was found, as rows (x, y) from left to right.
        rise: How much the data change across it in the direction of the search, with the sign.
            For a diffusion this is the change of its logarithm.
    """

    def __init__(
        self, x: Array, y: Array, spline: PPoly, rise: float, front: Sequence[Track] = ()
    ) -> None:
        self.points = checks.finite_array(np.column_stack([x, y]), "points")
        self.rise = rise
        self._spline, self._front = splines.continued(spline, 1), tuple(front)

    def __call__(self, x: Array) -> Array:
        """Return the heights, in the shape of x."""
        return self._spline(x)

    def __repr__(self) -> str:
        (x0, y0), (x1, y1) = self.points[[0, -1]]
        return f"Interface(from ({x0:.6g}, {y0:.6g}) to ({x1:.6g}, {y1:.6g}), rise={self.rise:.3g})"


def tracks_of(curve: object) -> tuple[Track, ...]:
    """Return the tracks of the front that a curve was located in, if it has any."""
    return curve._front if isinstance(curve, Interface) else ()


def locate_interfaces(
    problem: Problem | TensorSpace,
    data: Data = None,
    *,
    cells: tuple[int, int] | None = None,
    derivative: str = "steepest",
    direction: str = "y",
    edges: int | None = None,
    refine: bool = True,
) -> list[Interface]:
    """Return the curves along which data change fastest, from the bottom up.

    The data are sampled on a grid that is coarse along the interface and fine across it. Where
    there is no front, the list is empty and the log says so.

    Args:
        problem: A problem, or a space if ``data`` are given.
        data: "source", "diffusion", or any scalar or tensor data. By default the source, and the
            diffusion if the source has no front.
        cells: The cells of the grid in x and y. By default 64 coarse and 1024 fine ones.
        derivative: Which extrema of the derivative mark an interface: the "largest" (positive)
            ones, the "smallest" (negative) ones, "both", or the "steepest" of either sign.
        direction: "y" or "x", the direction of the derivative and of the fine cells.
        edges: At most so many curves, the steepest; with "both", so many of each sign. By default
            every front gives those of its edges that are about as steep as its steepest.
        refine: Find each position below the cell size, add lines where the curve bends, and join
            the points by a cubic spline. False is the procedure of Ohlberger and Smetana: on each
            line the midpoints of the cells with the extreme derivatives, joined by straight lines.
    """
    space = problem.space if isinstance(problem, Problem) else problem
    if not isinstance(space, TensorSpace):
        raise TypeError(f"problem must be a Problem or a TensorSpace, not {type(problem).__name__}")
    lattice = lattice_of(space)
    with parallel.collective(lattice.comm):
        checks.choice(derivative, "derivative", _SIGNS)
        checks.choice(direction, "direction", ("y", "x"))
        edges = None if edges is None else checks.integer(edges, "edges")
        lines, fine = _grid(cells, direction)
        options = {"cells": (lines, fine), "derivative": derivative, "direction": direction}
        parallel.require_same(lattice.comm, options | {"edges": edges, "refine": refine})
        for name, datum in _named_data(problem, data):
            tensor = as_tensor(datum, name, lattice)
            scanner = scanner_of([tensor[0, 0], tensor[1, 1]], name == "diffusion", fine, refine)
            find = _tracked if refine else _midpoints
            if direction == "y":
                found = find(scanner, lines, derivative, edges)
            else:
                found = _turned(find(scanner.transposed(), lines, derivative, edges), refine)
            if found:
                log(lattice.comm, "located in the %s: %s", name, found)
                return found
            log(lattice.comm, "no front was found in the %s", name)
        return []


def _grid(cells: tuple[int, int] | None, direction: str) -> tuple[int, int | None]:
    """Return the numbers of coarse and of fine cells."""
    if cells is None:
        return LINES, None
    if np.shape(cells) != (2,):
        raise ValueError(f"cells must be a pair, not {cells!r}")
    coarse, fine = (checks.integer(n, "cells", 2) for n in cells[:: 1 if direction == "y" else -1])
    require_memory(200.0 * coarse * fine + 500.0 * coarse**2, f"locating on {cells} cells")
    return coarse, fine


def _named_data(problem: Problem | TensorSpace, data: Data) -> list[tuple[str, Data]]:
    if data is not None and not isinstance(data, str):
        return [("data", data)]
    if not isinstance(problem, Problem):
        raise TypeError("data must be given themselves, since a space has no source or diffusion")
    names = ("source", "diffusion")
    checks.choice(data, "data", (None, *names))
    return [(name, getattr(problem, name)) for name in names if data in (None, name)]


def _tracked(scanner: Scanner, lines: int, derivative: str, edges: int | None) -> list[Interface]:
    """Follow the peaks from line to line, and return the steepest tracks below the cell size."""
    tracks = find_tracks(scanner, lines)
    fronts = group(tracks)
    chosen: list[Track] = []
    for signs in _SIGNS[derivative]:
        for front in fronts if edges is None else [tracks]:
            front = [track for track in front if np.sign(track.rise) in signs]
            front.sort(key=lambda track: -track.steepness)
            chosen += front[:edges] if edges else _as_steep(front)
    front_of = {track: front for front in fronts for track in front}
    points = {t: t.resolved(1e-9 * scanner.size[1]) for t in tracks if t in chosen}
    return [Interface(x, y, t.joined(x, y), t.rise, front_of[t]) for t, (x, y) in points.items()]


def _as_steep(front: list[Track]) -> list[Track]:
    """Return all jumps of a front, or if it has none, its tracks that rival the steepest."""
    jumps = [track for track in front if track.sharp]
    return jumps or [track for track in front if track.steepness > _RIVAL * front[0].steepness]


def _midpoints(scanner: Scanner, lines: int, derivative: str, edges: int | None) -> list[Interface]:
    """Pick the extreme difference quotients on each line, and join them in their order."""
    x = scanner.lines(lines)
    peaks = scanner.peaks(x)
    height = np.abs(peaks["rise"]) / (peaks["below"] + peaks["above"])
    found = []
    for signs in _SIGNS[derivative]:
        wanted = np.isin(np.sign(peaks["rise"]), signs)
        # A line that the front does not cross has extrema too, but far lower ones.
        wanted &= height > 0.1 * height[wanted].max(initial=0)
        by_line = [np.flatnonzero(wanted & (peaks["line"] == i)) for i in range(len(x))]
        by_line = [line[np.argsort(-height[line])] for line in by_line if len(line)]
        rivals = [int((height[line] > _RIVAL * height[line[0]]).sum()) for line in by_line]
        count = edges or int(np.median(rivals or [0]))
        by_line = [line[:count] for line in by_line if len(line) >= count]
        # Where an edge has left the domain, something lower takes its place.
        least = 0.5 * np.median([height[line[-1]] for line in by_line] or [0])
        picks = [np.sort(peaks[line], order="y") for line in by_line if height[line[-1]] > least]
        for edge in np.transpose(picks) if len(picks) > 2 else []:
            points = edge["x"], edge["y"]
            found.append(Interface(*points, _polygon(*points), float(np.median(edge["rise"]))))
    return _by_height(found)


def _turned(curves: list[Interface], smooth: bool) -> list[Interface]:
    """Return those of some curves x(y) that are functions of x, as such."""
    found, join = [], CubicSpline if smooth else _polygon
    for curve in curves:
        y, x = curve.points.T
        x = curve(y) if smooth else x
        if (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all():
            x, place = np.unique(x, return_inverse=True)
            y = np.bincount(place, y) / np.bincount(place)
            if len(x) > 2:
                found.append(Interface(x, y, join(x, y), curve.rise))
    return _by_height(found)


def _by_height(curves: list[Interface]) -> list[Interface]:
    x = np.array([at for curve in curves for at in curve.points[:, 0]])
    return sorted(curves, key=lambda curve: curve(x).mean())


def _polygon(x: Array, y: Array) -> PPoly:
    return PPoly([np.diff(y) / np.diff(x), y[:-1]], x)
