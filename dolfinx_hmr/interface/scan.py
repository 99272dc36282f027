"""Look along lines for the places where data change fastest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter

from ..data.fields import Field
from ..data.raster import RasterField
from ..data.symbolic.expression import Expression
from ..data.symbolic.function import FunctionCopy
from ..spaces.lattice import Lattice
from ..support.types import Array

LINES, _CELLS = 64, 1024  # the grid is coarse along a front and fine across it
STEEPEST = 30  # the largest slope of a front, with the bounding box as a square
_WIDEST = 0.12  # a peak falls to half within this part of the line, or it is no front
_FAINT, _ROUNDING = 1e-4, 1e-11  # no peak is below these parts of the largest rise, and value
_MOST_PEAKS = 20  # on one line, since linking them takes the square of their number
_JUMP = 0.05  # a jump keeps this part of its rise within a tiny step; smooth data keep nothing
_ZOOM = np.linspace(0, 1, 19)  # each pass keeps 3 of these 18 steps
_BLUR = 1.2  # in pixels: enough to merge their steps into one slope
_FEWEST_PIXELS = 16  # fewer are blocks of material, whose edges are what there is to find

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


def extent(lattice: Lattice, x: Array) -> Array:
    """Return the bottom and the top of the domain itself, whatever the mesh: (2, *x.shape)."""
    if lattice.map is None:
        return np.multiply.outer(lattice.box[1], np.ones(np.shape(x)))
    return np.array([lattice.map.curves[0](x), lattice.map.curves[-1](x)])


@dataclass(frozen=True, eq=False)
class Scanner:
    """Data on the lines ``x = const`` of a domain. For a search in x, the two swap their roles.

    Attributes:
        data: The values at points, given by arrays that broadcast.
        box: ``[[x0, x1], [y0, y1]]``.
        cells: The number of cells on a line.
        domain: Its bottom and top end the lines. Without it they cross the box.
        grain: The size in x and y of the data's pixels, below which they tell nothing.
        logarithm: Whether the data are the logarithm of a diffusion.
    """

    data: Callable[[Array, Array], Array]
    box: Array
    cells: int
    domain: Lattice | None = None
    grain: tuple[float, float] = (0.0, 0.0)
    logarithm: bool = False

    @property
    def size(self) -> Array:
        return self.box[:, 1] - self.box[:, 0]

    @property
    def cell(self) -> float:
        return float(self.size[1] / self.cells)

    def ends(self, x: Array) -> Array:
        """Return where the lines at x start and end."""
        if self.domain is None:
            return np.multiply.outer(self.box[1], np.ones(np.shape(x)))
        return extent(self.domain, x)

    def inside(self, x: Array, y: Array) -> Array:
        """Return the data at points. Beyond the ends of a line its last values go on."""
        return self.data(x, np.clip(y, *self.ends(x)))

    def transposed(self) -> Scanner:
        """Return the scanner of the lines ``y = const``."""
        box, grain = self.box[::-1], self.grain[::-1]
        return Scanner(lambda y, x: self.inside(x, y), box, self.cells, grain=grain)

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
        floor = max(_FAINT * size.max(), _ROUNDING * np.abs(values).max())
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
        low, high = np.clip([y - reach, y + reach], *self.ends(x[:, 0]))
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
        # A twin line this near has the same peak within a cell, even on the steepest front.
        shift = np.where(x > self.box[0].mean(), -1, 1) * self.size[0] / self.cells / STEEPEST
        twice = np.tile(peaks, 2)
        reach = np.repeat([1.5, 2.5], len(peaks)) * self.cell
        y, rise = self.zoom(
            np.append(x, x + shift), twice["y"], np.sign(twice["rise"]), reach, 3e-5 * self.cell
        )
        (here, there), rise = y.reshape(2, -1), rise[: len(peaks)]
        peaks["y"], peaks["slope"] = here, (there - here) / shift
        peaks["sharp"] = sharp = rise > _JUMP * np.abs(peaks["rise"])
        peaks["rise"][sharp] = np.copysign(rise, peaks["rise"])[sharp]
        peaks["below"][sharp] = peaks["above"][sharp] = 0
        return peaks


def scanner_of(
    fields: Sequence[Field], logarithm: bool, cells: int | None = None, smooth: bool = True
) -> Scanner:
    """Return the scanner of the mean of some fields.

    A diffusion is scanned by its ``logarithm``, so that a jump counts by its contrast. With
    ``smooth``, pixels are blurred, or each of their edges would be a jump.
    """
    fields, lattice = list(dict.fromkeys(fields)), fields[0].lattice

    def data(x: Array, y: Array) -> Array:
        parts = [np.log(f(x, y).clip(1e-300)) if logarithm else f(x, y) for f in fields]
        return parts[0] if len(parts) == 1 else np.mean(parts, axis=0)

    scanner = Scanner(data, lattice.box, cells or _CELLS, lattice, logarithm=logarithm)
    pixels = _pixels(fields[0]) if smooth else None
    return scanner if pixels is None else _blurred(scanner, pixels)


def _pixels(field: Field) -> list[Array] | None:
    """Return the centres in x and y of the pixels of data that are given cell by cell."""
    box, values = field.lattice.box, field.values.values() if isinstance(field, Expression) else ()
    units = [value.unit for value in values if isinstance(value, FunctionCopy)]
    if isinstance(field, RasterField):
        spans, counts = np.array([field.raster.x, field.raster.y]), field.raster.values.shape[::-1]
    elif units:
        # Evaluating a Function means finding cells, so fewer points are affordable.
        spans, counts = box, np.rint(np.ptp(box, axis=1) / np.min(units, axis=0)).clip(1, 400)
    else:
        return None
    centres = []
    for (start, stop), count, (low, high) in zip(spans, counts, box, strict=True):
        at = start + (stop - start) * (np.arange(count) + 0.5) / count
        centres.append(at[(at > low) & (at < high)])
    return centres if min(map(len, centres)) >= _FEWEST_PIXELS else None


def _blurred(scanner: Scanner, centres: list[Array]) -> Scanner:
    """Return the scanner of a smooth surface through the data at the centres of their pixels."""
    x, y = (at[:: 1 + len(at) // _CELLS] for at in centres)
    values = scanner.inside(x[:, None], y)
    grain = float(x[1] - x[0]), float(y[1] - y[0])
    x, y = (np.r_[at[0] - h, at, at[-1] + h] for at, h in zip((x, y), grain, strict=True))
    values = np.pad(gaussian_filter(values, _BLUR, mode="nearest"), 1, "edge")
    surface = RectBivariateSpline(x - x[0], y - y[0], values)

    def data(at: Array, heights: Array) -> Array:
        return surface.ev(*np.broadcast_arrays(at - x[0], heights - y[0]))

    return replace(scanner, data=data, grain=grain, cells=min(scanner.cells, 3 * len(y)))
