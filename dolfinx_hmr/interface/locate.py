"""Locate interfaces in the source, the diffusion or other data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ..data.conversion import as_tensor
from ..problem.problem import Problem
from ..spaces.lattice import Lattice
from ..spaces.tensor_space import TensorSpace, lattice_of
from ..support import checks, parallel
from ..support.memory import require_memory
from ..support.reporting import log
from ..support.types import Array
from . import splines
from .scan import Scanner
from .sources import LINES, scanner_of, transposed
from .tracks import Track, find_tracks, group

_SIGNS = {"steepest": (1, -1), "largest": (1,), "smallest": (-1,), "both": (1, -1)}


class Interface:
    """A located curve. Call it on an array of x; beyond its points it runs on along its tangent.

    Attributes:
        points: Where it was found, as rows (x, y) from left to right.
        rise: How much the data change across it in the direction of the search, with the sign.
            For a diffusion this is the change of its logarithm.
    """

    def __init__(
        self, x: Array, y: Array, spline: splines.Spline, rise: float, front: Sequence[Track] = ()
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


def locate_interfaces(
    problem: Problem | TensorSpace,
    data: Any = None,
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
            scanner = _scanner(datum, name, lattice, fine, refine)
            scanner = scanner if direction == "y" else transposed(scanner)
            find = _refined if refine else _midpoints
            found = find(scanner, lines, derivative, edges, direction == "x")
            if found:
                log(lattice.comm, "located in the %s: %s", name, found)
                return found
            log(lattice.comm, "no front was found in the %s", name)
        return []


def _grid(cells: Any, direction: str) -> tuple[int, int | None]:
    """Return the numbers of coarse and of fine cells."""
    if cells is None:
        return LINES, None
    if np.shape(cells) != (2,):
        raise ValueError(f"cells must be a pair, not {cells!r}")
    coarse, fine = (checks.integer(n, "cells", 2) for n in cells[:: 1 if direction == "y" else -1])
    require_memory(200.0 * coarse * fine + 500.0 * coarse**2, f"locating on {cells} cells")
    return coarse, fine


def _named_data(problem: Problem | TensorSpace, data: Any) -> list[tuple[str, Any]]:
    if data is not None and not isinstance(data, str):
        return [("data", data)]
    if not isinstance(problem, Problem):
        raise TypeError("data must be given themselves, since a space has no source or diffusion")
    names = ("source", "diffusion")
    checks.choice(data, "data", (None, *names))
    return [(name, getattr(problem, name)) for name in names if data in (None, name)]


def _scanner(data: Any, name: str, lattice: Lattice, cells: int | None, refine: bool) -> Scanner:
    fields = as_tensor(data, name, lattice)
    return scanner_of([fields[0, 0], fields[1, 1]], name == "diffusion", cells, refine)


def _refined(
    scanner: Scanner, lines: int, derivative: str, edges: int | None, swapped: bool
) -> list[Interface]:
    tracks = find_tracks(scanner, lines)
    fronts = group(tracks)
    chosen: list[Track] = []
    for signs in [(1,), (-1,)] if derivative == "both" else [_SIGNS[derivative]]:
        for front in fronts if edges is None else [tracks]:
            front = [track for track in front if np.sign(track.rise) in signs]
            front.sort(key=lambda track: -track.steepness)
            chosen += front[:edges] if edges else _as_steep(front)
    front_of = {track: front for front in fronts for track in front}
    found = [_interface(track, front_of[track], swapped) for track in tracks if track in chosen]
    return _ordered([interface for interface in found if interface is not None], swapped)


def _as_steep(front: list[Track]) -> list[Track]:
    """Return all jumps of a front, or if it has none, its tracks that rival the steepest."""
    jumps = [track for track in front if track.sharp]
    return jumps or [track for track in front if track.steepness > 0.6 * front[0].steepness]


def _interface(track: Track, front: list[Track], swapped: bool) -> Interface | None:
    x, y = track.resolved(1e-9 * track.scanner.size[1])
    if not swapped:
        return Interface(x, y, track.joined(x, y), track.rise, front)
    return _turned(x, track.joined(x, y)(x), track.rise, CubicSpline)


def _turned(y: Array, x: Array, rise: float, join: Callable[..., Any]) -> Interface | None:
    """Return the curve through points found in x, if it is a function of x."""
    if not ((np.diff(x) >= 0).all() or (np.diff(x) <= 0).all()):
        return None
    x, group_of = np.unique(x, return_inverse=True)
    y = np.bincount(group_of, y) / np.bincount(group_of)
    return Interface(x, y, join(x, y), rise) if len(x) > 2 else None


def _ordered(found: list[Interface], swapped: bool) -> list[Interface]:
    if not swapped or not found:
        return found
    x = np.concatenate([interface.points[:, 0] for interface in found])
    return sorted(found, key=lambda interface: interface(x).mean())


def _midpoints(
    scanner: Scanner, lines: int, derivative: str, edges: int | None, swapped: bool
) -> list[Interface]:
    """Pick the extreme difference quotients on each line, and join them in their order."""
    x = scanner.lines(lines)
    peaks = scanner.peaks(x)
    height = np.abs(peaks["rise"]) / (peaks["below"] + peaks["above"])
    found = []
    for signs in [(1,), (-1,)] if derivative == "both" else [_SIGNS[derivative]]:
        wanted = np.isin(np.sign(peaks["rise"]), signs)
        # A line that the front does not cross has extrema too, but far lower ones.
        wanted &= height > 0.1 * height[wanted].max(initial=0)
        by_line = [np.flatnonzero(wanted & (peaks["line"] == i)) for i in range(len(x))]
        by_line = [line[np.argsort(-height[line])] for line in by_line if len(line)]
        rivals = [int((height[line] > 0.6 * height[line[0]]).sum()) for line in by_line]
        count = edges or int(np.median(rivals or [0]))
        by_line = [line[:count] for line in by_line if len(line) >= count]
        # Where an edge has left the domain, something lower takes its place.
        least = 0.5 * np.median([height[line[-1]] for line in by_line] or [0])
        picks = [np.sort(peaks[line], order="y") for line in by_line if height[line[-1]] > least]
        for edge in np.transpose(picks) if len(picks) > 2 else []:
            rise = float(np.median(edge["rise"]))
            if swapped:
                found.append(_turned(edge["x"], edge["y"], rise, _polygon))
            else:
                found.append(Interface(edge["x"], edge["y"], _polygon(edge["x"], edge["y"]), rise))
    return _ordered([interface for interface in found if interface is not None], True)


def _polygon(x: Array, y: Array) -> splines.Spline:
    return PPoly([np.diff(y) / np.diff(x), y[:-1]], x)
