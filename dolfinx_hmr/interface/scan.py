"""Look along lines for the places where data change fastest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..spaces.lattice import Lattice
from ..support.types import Array

_WIDEST = 0.12
"""A peak of the derivative falls to half within this part of the line, or it is no front."""

_MOST_PEAKS = 20
_ZOOM = np.linspace(0, 1, 19)

PEAK = np.dtype(
    [
        ("line", int),
        ("x", float),
        ("y", float),
        ("rise", float),  # the change of the data across the peak, with its sign
        ("below", float),  # how far it is to half of the peak's height
        ("above", float),
        ("sharp", bool),  # whether the data jump
        ("slope", float),  # of the curve through the peaks of neighbouring lines
    ]
)


def extent(lattice: Lattice, x: Array) -> tuple[Array, Array]:
    """Return the bottom and the top of the domain itself, whatever the mesh."""
    if lattice.map is None:
        return np.full(np.shape(x), lattice.box[1, 0]), np.full(np.shape(x), lattice.box[1, 1])
    return lattice.map.curves[0](x), lattice.map.curves[-1](x)


@dataclass(frozen=True, eq=False)
class Scanner:
    """Data on the lines ``x = const`` of a domain. For a search in x, the two swap their roles.

    Attributes:
        data: The values at points, given by arrays that broadcast.
        ends: Where each line starts and ends.
        box: ``[[x0, x1], [y0, y1]]``.
        cells: The number of cells on a line.
        grain: The size in x and y of the data's pixels, below which they tell nothing.
        logarithm: Whether the data are the logarithm of a diffusion.
    """

    data: Callable[[Array, Array], Array]
    ends: Callable[[Array], tuple[Array, Array]]
    box: Array
    cells: int
    grain: tuple[float, float] = (0.0, 0.0)
    logarithm: bool = False

    @property
    def size(self) -> Array:
        return self.box[:, 1] - self.box[:, 0]

    @property
    def cell(self) -> float:
        return float(self.size[1] / self.cells)

    def lines(self, count: int) -> Array:
        """Return the vertices of ``count`` even cells in x; the outer ones lie just inside."""
        return self.box[0, 0] + self.size[0] * np.linspace(1e-12, 1 - 1e-12, count + 1)

    def sample(self, x: Array) -> tuple[Array, Array]:
        """Return the vertices on some lines and the data there, shape (lines, cells + 1)."""
        low, high = self.ends(x[:, None])
        y = low + (high - low) * np.linspace(1e-12, 1 - 1e-12, self.cells + 1)
        return y, self.data(x[:, None], y)

    def peaks(self, x: Array) -> Array:
        """Return the narrow extrema of the derivative on some lines, at midpoints of cells."""
        y, values = self.sample(x)
        rises = np.diff(values)
        size = np.abs(rises)
        floor = max(1e-4 * size.max(), 1e-11 * np.abs(values).max())
        beside = np.pad(rises, [(0, 0), (1, 1)])
        signs = np.sign(rises)
        extreme = (size >= signs * beside[:, :-2]) & (size > signs * beside[:, 2:]) & (size > floor)
        extreme[:, [0, -1]] = False  # there the peak itself lies outside
        line, cell = np.nonzero(extreme)

        steps = np.arange(1, max(int(_WIDEST * self.cells), 2) + 1)
        reaches, falls = [], []
        for direction in (-1, 1):
            cells = cell[:, None] + direction * steps
            outside = (cells < 0) | (cells >= self.cells)
            heights = rises[line[:, None], cells.clip(0, self.cells - 1)] / rises[line, cell, None]
            # A higher value on the way marks a ripple on the flank of another peak.
            stop = (heights < 0.5) | (heights > 1) | outside
            first = np.arange(len(line)), stop.argmax(axis=1)
            reaches.append(np.where(stop[first] & (heights[first] <= 1), first[1] + 0.5, np.inf))
            falls.append(heights[first] < 0.5)
        peaks = np.zeros(len(line), PEAK)
        width = y[line, 1] - y[line, 0]
        peaks["line"], peaks["x"], peaks["y"] = line, x[line], y[line, cell] + width / 2
        peaks["below"], peaks["above"] = reaches[0] * width, reaches[1] * width
        peaks["rise"] = rises[line, cell] * (reaches[0] + reaches[1])
        peaks = peaks[np.isfinite(peaks["rise"]) & (falls[0] | falls[1])]

        peaks = peaks[np.lexsort((-np.abs(peaks["rise"]), peaks["line"]))]
        place = np.arange(len(peaks)) - np.searchsorted(peaks["line"], peaks["line"])
        return peaks[place < _MOST_PEAKS]

    def zoom(
        self, x: Array, y: Array, sign: Array | float, reach: Array | float, accuracy: float
    ) -> tuple[Array, Array]:
        """Return where ``sign * d(data)/dy`` is largest within ``reach`` of each y.

        Each pass keeps the steepest of some steps and its neighbours. That closes in on a jump as
        bisection does, and on the peak of a smooth derivative too. The second result is the rise
        across the last step, which only a jump keeps.
        """
        x, sign, rows = x[:, None], np.reshape(sign, (-1, 1)), np.arange(len(x))
        bottom, top = self.ends(x[:, 0])
        low, high = np.clip(y - reach, bottom, top), np.clip(y + reach, bottom, top)
        accuracy = max(accuracy, 2 * np.spacing(np.abs(self.box[1]).max()))
        while True:
            at = low[:, None] + (high - low)[:, None] * _ZOOM
            rises, steps = sign * np.diff(self.data(x, at)), np.diff(at)
            best = (rises / np.where(steps > 0, steps, np.inf)).argmax(axis=1)
            if steps.max(initial=0) <= accuracy:
                return at[rows, best] + steps[rows, best] / 2, rises[rows, best]
            low = at[rows, np.maximum(best - 1, 0)]
            high = at[rows, np.minimum(best + 2, len(_ZOOM) - 1)]

    def sharpened(self, peaks: Array) -> Array:
        """Return the peaks with their place below the cell size, their kind and their slope."""
        peaks, x = peaks.copy(), peaks["x"]
        # A twin line this near has the same peak within a cell, for slopes up to 30 in the box.
        shift = np.where(x > self.box[0].mean(), -1, 1) * self.size[0] / self.cells / 30
        twice = np.tile(peaks, 2)
        reach = np.repeat([1.5, 2.5], len(peaks)) * self.cell
        y, rise = self.zoom(
            np.append(x, x + shift), twice["y"], np.sign(twice["rise"]), reach, 3e-5 * self.cell
        )
        (here, there), rise = y.reshape(2, -1), rise[: len(peaks)]
        peaks["y"], peaks["slope"] = here, (there - here) / shift
        peaks["sharp"] = sharp = rise > 0.05 * np.abs(peaks["rise"])
        peaks["rise"][sharp] = np.copysign(rise, peaks["rise"])[sharp]
        peaks["below"][sharp] = peaks["above"][sharp] = 0
        return peaks
