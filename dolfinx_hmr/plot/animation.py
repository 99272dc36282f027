"""The frames of an animation. This module loads Matplotlib and Pillow."""

from __future__ import annotations

from collections.abc import Iterator

import matplotlib
import numpy as np
import PIL.Image
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..export.canvas import Quantity
from ..spaces.lattice import Lattice
from ..storage.paths import replacing, require_writable
from ..support import checks
from ..support.types import PathLike
from . import maps
from .figures import as_file


class Animation:
    """Keeps the pixels of each frame on rank 0, until the range of the colours is known."""

    def __init__(
        self, lattice: Lattice, path: PathLike, limits: object, fps: float, cmap: maps.Colours
    ) -> None:
        self.lattice, self.path = lattice, as_file(path, ["gif"])
        self.fps = checks.positive(fps, "fps")
        self.limits = None if limits is None else checks.interval(limits, "limits")
        self.cmap = matplotlib.colormaps.get_cmap(cmap)
        self.frames: list[tuple[str, maps.Image]] = []
        if lattice.comm.rank == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            require_writable(self.path)

    def add(self, title: str, quantity: Quantity) -> None:
        if self.lattice.comm.rank == 0:
            self.frames.append((title, maps.Image(quantity, self.lattice)))

    def write(self, label: str) -> None:
        """Write the GIF, with this label on its colour bar."""
        if not self.frames:
            return
        pictures = self._pictures(label)
        with replacing(self.path) as file:
            next(pictures).save(
                file, "GIF", save_all=True, append_images=pictures, duration=1000 / self.fps, loop=0
            )

    def _pictures(self, label: str) -> Iterator[PIL.Image.Image]:
        images = [image for _, image in self.frames]
        scale = maps.colour_scale(images, self.limits, log=False)
        figure = Figure(figsize=maps.figure_size(self.lattice), layout="constrained")
        canvas, ax, palette = FigureCanvasAgg(figure), figure.add_subplot(), None
        maps.annotate(ax, images[0].draw(ax, scale, self.cmap, np.empty(0)), label)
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
