"""The ways to a viewer: a series or one function in a file for ParaView, and a PyVista grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..spaces.lattice import Lattice
from ..storage.paths import as_path
from ..support.types import PathLike
from .canvas import Canvas, Quantity
from .series import Series, check_name
from .vtx import VTXSeries
from .xdmf import XDMFFunction, XDMFSeries

if TYPE_CHECKING:
    import pyvista


def open_series(
    path: PathLike, lattice: Lattice, append: bool = False, refine: int | None = None
) -> Series:
    """Start a series in a VTX or an XDMF file, or with ``append`` go on with an earlier one."""
    path = as_path(path)
    return (VTXSeries if path.suffix == ".bp" else XDMFSeries)(path, lattice, refine, append)


def export(
    path: PathLike, lattice: Lattice, name: str, quantity: Quantity, refine: int | None
) -> None:
    """Write one function to a VTX or an XDMF file, as its only step."""
    path = as_path(path)
    check_name(name, path)  # before a folder is made
    with (VTXSeries if path.suffix == ".bp" else XDMFFunction)(path, lattice, refine) as file:
        file.write(0.0, **{name: quantity})


def pyvista_grid(
    lattice: Lattice, name: str, quantity: Quantity, refine: int | None
) -> pyvista.StructuredGrid:
    """Return a structured grid with one point array, whole on every rank."""
    try:
        import pyvista
    except ImportError as error:
        raise ImportError(
            "to_pyvista needs PyVista, which comes with the extra `plot`: "
            "pip install 'dolfinx_hmr[plot]'"
        ) from error
    canvas = Canvas.showing(lattice, [quantity], refine)
    x, y = canvas.points()[..., None]
    grid = pyvista.StructuredGrid(x, y, np.zeros_like(x))
    grid.point_data[name] = canvas.values(quantity).ravel(order="F")
    return grid
