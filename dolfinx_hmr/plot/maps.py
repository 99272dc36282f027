"""Colour maps over the domain."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from ..algebra.two_way import expand
from ..data.conversion import as_scalar
from ..export.canvas import Quantity
from ..results.solution import BaseSolution
from ..spaces.axis import Axis
from ..spaces.curves import as_curve
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..spaces.tensor_space import TensorSpace, lattice_of
from ..support import checks, parallel
from ..support.types import Array, Data
from .figures import Destination, figure, labelled, panel

Colours: TypeAlias = str | Colormap

_PIXELS = 400, 200
"""The least number of samples along and across; a finer mesh gives up to twice as many."""


def field(
    data: Data,
    space: TensorSpace | None = None,
    *,
    contours: int | Sequence[float] = 0,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    cmap: Colours = "viridis",
    label: str | None = None,
    ax: Axes | None = None,
    path: Destination = None,
) -> Figure:
    """Draw a solution, or scalar data of any kind, in colour with a colour bar.

    Args:
        data: A solution or a datum, as :class:`Problem` takes them.
        space: The domain; a solution brings its own.
        contours: How many contour lines to draw, or their values.
        limits: The values at the ends of the colour scale; by default the least and the largest.
        log: Use a logarithmic colour scale.
        cmap: A Matplotlib colour map or its name.
        label: The label of the colour bar.
    """
    lattice = _lattice_for([data], space)
    with panel(lattice.comm, ax, path, figure_size(lattice)) as ax:
        image = Image.of(data, "data", lattice)
        scale = colour_scale([image], limits, log)
        annotate(ax, image.draw(ax, scale, cmap, _levels(contours, scale)), label)
    return ax.figure.figure


def interfaces(
    curves: Data,
    data: Data,
    space: TensorSpace | None = None,
    *,
    ax: Axes | None = None,
    path: Destination = None,
    **options: Any,
) -> Figure:
    """Draw curves, such as located interfaces or a water table, over data or a solution.

    Args:
        curves: A curve as :class:`TensorSpace` takes them, or a list of functions of x.
        data: What :func:`field` draws underneath, on ``space`` and with the ``options``.
    """
    lattice = _lattice_for([data], space)
    with panel(lattice.comm, ax, path, figure_size(lattice)) as ax:
        several = isinstance(curves, list | tuple) and all(map(callable, curves))
        span = lattice.box[0, 0], lattice.box[0, 1]
        x = np.linspace(*span, 1001)
        (bottom, top), lines = lattice.outline(x), []
        for curve in curves if several else [curves]:
            y = as_curve(curve, "curves", span)(x)
            lines.append(np.where((y >= bottom) & (y <= top), y, np.nan))
        field(data, space, ax=ax, **options)
        halo = [withStroke(linewidth=2.6, foreground="w")]  # visible on any colour
        for y in lines:
            ax.plot(x, y, color="k", linewidth=1.2, path_effects=halo)
    return ax.figure.figure


def solutions(
    panels: Data,
    space: TensorSpace | None = None,
    *,
    columns: int | None = None,
    contours: int | Sequence[float] = 12,
    limits: tuple[float, float] | None = None,
    cmap: Colours = "viridis",
    path: Destination = None,
) -> Figure:
    """Draw solutions side by side, with the same colours and contour lines.

    Args:
        panels: A solution, or a dict by title that fills the rows from left to right. It may also
            hold scalar data, such as an exact solution.
        space: The domain of such data; by default that of the first solution.
        columns: The panels in a row; by default two, or one if the domain is long.
        contours: How many contour lines to draw, or their values.
        limits: The values at the ends of the colour scale; by default the least and the largest.
        cmap: A Matplotlib colour map or its name.
    """
    named = labelled(panels, "panels", object)
    lattice = _lattice_for(named.values(), space)
    with parallel.collective(lattice.comm):
        ratio = proportion(lattice)
        if columns is None:
            columns = 1 if ratio < 0.3 else 2
        columns = min(checks.integer(columns, "columns"), len(named))
        images = []
        for title, item in named.items():
            own = lattice_of(item.space) if isinstance(item, BaseSolution) else lattice
            images.append(Image.of(item, f"panels[{title!r}]", own))
        scale = colour_scale(images, limits, log=False)
        levels = _levels(contours, scale)
    rows, width = -(-len(named) // columns), 6.5 if columns == 1 else 4.0
    size = columns * width + 1.2, rows * (width * ratio + 0.35) + 0.45
    with figure(lattice.comm, path, size) as result:
        result.set_layout_engine("compressed")
        axes = [result.add_subplot(rows, columns, i + 1) for i in range(len(named))]
        for i, (ax, title, image) in enumerate(zip(axes, named, images, strict=True)):
            colours = image.draw(ax, scale, cmap, levels)
            ax.set_title(title, fontsize="medium")
            ax.tick_params(labelleft=i % columns == 0, labelbottom=i + columns >= len(axes))
        height = size[1] if rows < 3 else size[1] / 2
        result.colorbar(colours, ax=axes, pad=0.02, shrink=height / size[1], aspect=6 * height)
    return result


def mesh(
    space: TensorSpace, lines: int = 40, *, ax: Axes | None = None, path: Destination = None
) -> Figure:
    """Draw a space's mesh and interfaces, with at most about ``lines`` lines a direction."""
    lattice = _lattice_for([], space)
    with panel(lattice.comm, ax, path, figure_size(lattice)) as ax:
        checks.integer(lines, "lines")
        x, t = (axis.vertices[:: -(-axis.cells // lines)] for axis in lattice.axes)
        along = np.stack(_points(lattice, _axial_edges(lattice), t), axis=-1)
        across = np.stack(_points(lattice, x, np.array([0, lattice.y.length])), axis=-1)
        segments = [*along.swapaxes(0, 1), *across]
        ax.add_collection(LineCollection(segments, colors="0.35", linewidths=0.35))
        _frame(ax, lattice, interfaces="C3")
        ax.set(xlabel="x", ylabel="y")
    return ax.figure.figure


class Image:
    """Values at the centres of small cells that follow the mesh lines, so that jumps stay sharp."""

    def __init__(self, quantity: Quantity, lattice: Lattice) -> None:
        x, t = _axial_edges(lattice), _edges(lattice.y, _PIXELS[1])
        if lattice.map is not None:
            t = np.union1d(t, lattice.map.breaks)
        self.lattice, self.edges = lattice, (x, t)
        self.middles = (x[1:] + x[:-1]) / 2, (t[1:] + t[:-1]) / 2
        grid = Grid(lattice, lattice.x.at(self.middles[0]), lattice.y.at(self.middles[1]))
        self.values = expand(quantity(grid), grid.shape)

    @classmethod
    def of(cls, data: Data, name: str, lattice: Lattice) -> Image:
        return cls(lambda grid: grid.sample(as_scalar(data, name, lattice)), lattice)

    def draw(self, ax: Axes, scale: Normalize, cmap: Colours, levels: Array) -> ScalarMappable:
        """Draw the colours, the contour lines and the outline; return the first."""
        x, y = _points(self.lattice, *self.edges)
        if self.lattice.map is None:  # an image is many times faster than its quadrilaterals
            colours = ax.pcolorfast(x[:, 0], y[0], self.values.T, norm=scale, cmap=cmap)
        else:
            colours = ax.pcolormesh(x, y, self.values, norm=scale, cmap=cmap, rasterized=True)
        levels = levels[(levels > self.values.min()) & (levels < self.values.max())]
        if levels.size:
            style = {"colors": "k", "linewidths": 0.45, "linestyles": "solid", "alpha": 0.75}
            ax.contour(*_points(self.lattice, *self.middles), self.values, levels, **style)
        _frame(ax, self.lattice, interfaces="w")
        return colours


def _lattice_for(items: Iterable[object], space: object) -> Lattice:
    """Return the lattice of the space or, without one, of the first solution among the items."""
    if space is None:
        space = next((item.space for item in items if isinstance(item, BaseSolution)), None)
    if not isinstance(space, TensorSpace):
        raise TypeError(
            f"space must be a TensorSpace unless a solution is drawn, not {type(space).__name__}"
        )
    return lattice_of(space)


def proportion(lattice: Lattice) -> float:
    """Return the drawn height over the width: true to scale, unless that would be a sliver."""
    width, height = np.diff(lattice.box)[:, 0]
    return float(np.clip(height / width, 0.2, 1.5))


def figure_size(lattice: Lattice) -> tuple[float, float]:
    return 7.5, 6.2 * proportion(lattice) + 0.8


def annotate(ax: Axes, colours: ScalarMappable, label: str | None) -> None:
    """Name the axes of a single map, and give it a colour bar of its own height."""
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label)
    ax.set(xlabel="x", ylabel="y")


def _frame(ax: Axes, lattice: Lattice, interfaces: str) -> None:
    """Fit the axes to the domain, and draw its curved sides and, in that colour, interfaces."""
    ax.set(xlim=lattice.box[0], ylim=lattice.box[1])
    ax.set_box_aspect(proportion(lattice))
    if lattice.map is not None:
        edges = _axial_edges(lattice)
        x, y = _points(lattice, edges, lattice.map.breaks)
        ax.plot(x[:, [0, -1]], y[:, [0, -1]], color="k", linewidth=0.8)
        # The mesh line between an absent layer and its host is no interface.
        along = lattice.x.at((edges[1:] + edges[:-1]) / 2)
        real = np.pad(np.diff(lattice.map.materials(along)) != 0, ((1, 1), (0, 0)))
        y = np.where(real[1:] | real[:-1], y[:, 1:-1], np.nan)
        ax.plot(x[:, 1:-1], y, color=interfaces, linewidth=1.0)


def _axial_edges(lattice: Lattice) -> Array:
    """Return the edges of the pixels along x, among which are all corners and tips."""
    edges = _edges(lattice.x, _PIXELS[0])
    return edges if lattice.map is None else np.union1d(edges, lattice.map.layout.lines)


def _edges(axis: Axis, count: int) -> Array:
    """Return the vertices, with cells split or merged so that about ``count`` remain."""
    vertices = np.append(axis.vertices[:-1][:: -(-axis.cells // (2 * count))], axis.length)
    parts = np.ceil(np.diff(vertices) / axis.length * count - 1e-6).astype(int).clip(1)
    return np.interp(np.arange(parts.sum() + 1), np.cumsum([0, *parts]), vertices)


def _points(lattice: Lattice, x: Array, t: Array) -> tuple[Array, Array]:
    """Return the physical coordinates of a grid of offsets on the reference rectangle."""
    xs, ys = np.broadcast_arrays(*Grid(lattice, lattice.x.at(x), lattice.y.at(t)).mesh_points)
    return xs, ys


def colour_scale(images: Sequence[Image], limits: object, log: bool) -> Normalize:
    low = min(image.values.min() for image in images)
    high = max(image.values.max() for image in images)
    if limits is not None:
        low, high = checks.interval(limits, "limits")
    if log and low <= 0:
        raise ValueError(f"log=True needs positive data or limits, but they fall to {low:g}")
    if high - low <= 1e-12 * abs(high):  # a constant: its round-off is not worth showing
        low, high = np.array([-1, 1]) * (0.1 * abs(high) or 1) + high
    return (LogNorm if log else Normalize)(low, high)


def _levels(contours: object, scale: Normalize) -> Array:
    if np.iterable(contours):
        return np.unique(checks.finite_array(contours, "contours"))
    count = checks.integer(contours, "contours", 0)
    # Round values are often those of a plateau, on which a contour line would trace the noise.
    return np.asarray(scale.inverse((np.arange(count) + 0.6) / (count + 0.1)))
