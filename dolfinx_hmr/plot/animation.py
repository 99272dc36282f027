"""The frames of an animation. This module loads Matplotlib and Pillow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.two_way import expand
from ..data.fields import Field
from ..results.solution import state_of
from ..spaces.grid import Grid
from ..spaces.tensor_space import lattice_of
from ..storage.paths import replacing, require_writable
from ..support import checks
from ..support.types import Array
from . import maps  # comes first: it names the extra that is missing
from .figures import as_file

# isort: split
import matplotlib
import PIL.Image
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


class Film:
    """Keeps the pixels of each state on rank 0, until the range of the colours is known."""

    def __init__(
        self, first: Any, path: Any, quantity: str | None, limits: Any, fps: float, cmap: Any
    ) -> None:
        self.lattice, names = lattice_of(first.space), list(state_of(first).quantities())
        self.path, self.fps = as_file(path, ["gif"]), checks.positive(fps, "fps")
        self.name = checks.choice(quantity, "quantity", [None, *names]) or names[0]
        self.limits = None if limits is None else checks.interval(limits, "limits")
        self.cmap = matplotlib.colormaps.get_cmap(cmap)
        self.frames: list[tuple[str, maps.Image]] = []
        if self.lattice.comm.rank == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            require_writable(self.path)

    def add(self, state: Any) -> None:
        if self.lattice.comm.rank > 0:
            return
        shown = _Shown(state_of(state).quantities()[self.name], self.name, self.lattice)
        image = maps.Image.of(shown, self.name, self.lattice)
        if self.frames:  # all frames share one grid
            image = replace(self.frames[0][1], values=image.values)
        modes = getattr(state, "num_modes", None)
        count = "" if modes is None else f",  {modes} mode{'s' * (modes != 1)}"
        self.frames.append((f"t = {state.time:.6g}{count}", image))

    def write(self) -> None:
        if not self.frames:
            return
        pictures = self._pictures()
        with replacing(self.path) as file:
            next(pictures).save(
                file, "GIF", save_all=True, append_images=pictures, duration=1000 / self.fps, loop=0
            )

    def _pictures(self) -> Iterator[Any]:
        images = [image for _, image in self.frames]
        scale = maps.colour_scale(images, self.limits, log=False)
        figure = Figure(figsize=maps.figure_size(self.lattice), layout="constrained")
        canvas, ax, palette = FigureCanvasAgg(figure), figure.add_subplot(), None
        colours = images[0].draw(ax, scale, self.cmap, np.empty(0))
        figure.colorbar(colours, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=self.name)
        ax.set(xlabel="x", ylabel="y")
        for title, image in self.frames:
            for artist in (*ax.images, *ax.collections, *ax.lines):
                artist.remove()
            image.draw(ax, scale, self.cmap, np.empty(0))
            ax.set_title(title, loc="left", fontsize="medium")
            canvas.draw()
            picture = PIL.Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            if palette is None:  # one layout and one palette, so that nothing flickers
                figure.set_layout_engine("none")
                palette = picture.quantize(method=PIL.Image.Quantize.MAXCOVERAGE)
            yield picture.quantize(palette=palette, dither=PIL.Image.Dither.NONE)


class _Shown(Field):
    """A quantity of a state, which has values on grids only."""

    def __init__(self, quantity: Any, name: str, lattice: Any) -> None:
        super().__init__(name, lattice)
        self.quantity = quantity

    def evaluate(self, x: Array, y: Array) -> Array:
        raise TypeError(f"{self.name} has values on grids only")

    def on(self, grid: Grid) -> Array:
        return expand(self.quantity(grid), grid.shape)
