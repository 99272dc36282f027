"""A solution as a surface in space, rendered off screen by PyVista."""

from __future__ import annotations

import ctypes.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ..results.solution import BaseSolution, result_of
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import PathLike
from .figures import as_file
from .maps import proportion

if TYPE_CHECKING:
    from pyvista import Plotter, StructuredGrid


def picture(
    solution: BaseSolution, path: PathLike, *, title: str | None = None, cmap: str = "viridis"
) -> None:
    """Write an image of the solution as a coloured surface with contour lines.

    For an interactive window or another view, start from ``solution.to_pyvista()``.

    Raises:
        RuntimeError: VTK has no way to render on this machine.
    """
    if not isinstance(solution, BaseSolution):
        raise TypeError(f"solution must be the result of a solve, not {type(solution).__name__}")
    lattice = result_of(solution).lattice
    with parallel.collective(lattice.comm):
        file = as_file(path, ("png", "jpg", "jpeg", "tif", "tiff", "bmp"))
        grid = solution.to_pyvista()
        if lattice.comm.rank == 0:
            with _renderer() as plotter:
                _stage(plotter, grid, lattice, cmap)
                if title:
                    plotter.add_text(title, position="upper_left", font_size=12)
                file.parent.mkdir(parents=True, exist_ok=True)
                plotter.screenshot(file)


def _stage(plotter: Plotter, grid: StructuredGrid, lattice: Lattice, cmap: str) -> None:
    """Add the surface, and look at it from its lower side, so that little of it is hidden."""
    values = np.asarray(grid["u"])
    varies = np.ptp(values) > 1e-12 * np.abs(values).max()
    heights = (values - values.min()) / np.ptp(values) if varies else np.zeros_like(values)
    # OpenGL works in single precision, so it gets a box of unit size, whatever the units.
    ratio = proportion(lattice)
    plane = (grid.points[:, :2] - lattice.box[:, 0]) / np.diff(lattice.box)[:, 0] * [1, ratio]
    grid.points = np.column_stack([plane, 0.35 * min(ratio, 1) * heights])
    grid["height"] = heights

    bar = {"title": "", "position_x": 0.25, "width": 0.5, "height": 0.07, "fmt": "%.4g"}
    plotter.add_mesh(
        grid, scalars="u", cmap=cmap, smooth_shading=True, ambient=0.25, scalar_bar_args=bar
    )
    if varies:
        lines = grid.contour(np.arange(0.6, 14) / 14.1, scalars="height")
        plotter.add_mesh(lines.translate((0, 0, 5e-4)), color="black", line_width=1)
    plotter.add_axes(xlabel="x", ylabel="y", zlabel="u")

    trend = heights @ (plane - plane.mean(axis=0)) / len(plane) / plane.std(axis=0)
    side = np.where(trend > 0.1, -1, np.where(trend < -0.1, 1, [1, -1]))
    centre = np.array([0.5, ratio / 2, 0.03 * min(ratio, 1)])
    eye = centre + (0.85 + 1.15 * ratio) * np.array([0.2 * side[0], 0.8 * side[1], 0.95])
    plotter.camera_position = [eye, centre, (0, 0, 1)]


@contextmanager
def _renderer() -> Iterator[Plotter]:
    """Yield an off-screen plotter, without VTK's warning that it has no display."""
    import pyvista
    from vtkmodules.vtkCommonCore import vtkObject

    warnings = vtkObject.GetGlobalWarningDisplay()
    vtkObject.GlobalWarningDisplayOff()
    try:
        _require_renderer()
        plotter = pyvista.Plotter(off_screen=True, window_size=[1100, 700])
    finally:
        vtkObject.SetGlobalWarningDisplay(warnings)
    try:
        yield plotter
    finally:
        plotter.close()


def _require_renderer() -> None:
    """Raise where VTK would abort the whole process."""
    import vtkmodules.vtkRenderingOpenGL2  # noqa: F401  (registers the kinds of window)
    from vtkmodules.vtkCommonCore import vtkVersion
    from vtkmodules.vtkRenderingCore import vtkRenderWindow

    window = vtkRenderWindow().GetClassName()
    if window == "vtkXOpenGLRenderWindow" and not os.environ.get("DISPLAY"):
        raise RuntimeError("this VTK renders only on an X display: run under `xvfb-run -a`")
    # From 9.4 on, this kind is the last resort, and is chosen even if its library is missing.
    version = vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()
    last_resort = window == "vtkOSOpenGLRenderWindow" and version >= (9, 4)
    if last_resort and not ctypes.util.find_library("OSMesa"):
        raise RuntimeError(
            "VTK finds no display, EGL or OSMesa to render with. On Debian or Ubuntu: "
            "apt-get install libegl1 libegl-mesa0"
        )
