"""Functions for viewers: files that ParaView opens, and PyVista grids."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import dolfinx.io
import numpy as np

from ..spaces.lattice import Lattice
from ..support import parallel
from .canvas import Canvas, Quantity
from .paths import as_path, replacing, require_writable


def prepare_export(path: Any, comm: MPI.Comm) -> Path:
    """Check the name of an export, and make its folder as DOLFINx does."""
    path = as_path(path)
    if path.suffix not in (".bp", ".xdmf"):
        raise ValueError(f"path must end in .bp (VTX) or .xdmf, not '{path}'")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("path ends in .bp, but this DOLFINx is built without ADIOS2: use .xdmf")
    if path.suffix == ".xdmf" and ":" in path.name:
        raise ValueError(f"path must have no colon in its name, which XDMF cannot hold: '{path}'")
    # ADIOS2 and HDF5 would fail on some ranks only, and leave the others waiting.
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        require_writable(path, folder=path.suffix == ".bp")
    return parallel.gather(comm, path)[0]


def export(path: Any, lattice: Lattice, name: str, quantity: Quantity, refine: Any) -> None:
    """Write one function to a VTX or an XDMF file."""
    comm = lattice.comm
    if not isinstance(name, str) or not name or set(name) & set("/:"):
        raise ValueError(f"name must be a string, not empty and without / or :, not {name!r}")
    path = prepare_export(path, comm)
    if comm.rank == 0 and path.suffix == ".xdmf":
        require_writable(path.with_suffix(".h5"))
    function = Canvas.showing(lattice, [quantity], refine).function(name, quantity)
    parallel.checkpoint(comm)
    if path.suffix == ".bp":
        with vtx_writer(path, [function], comm) as writer:
            writer.write(0.0)
    else:
        with dolfinx.io.XDMFFile(comm, path, "w") as file:
            file.write_mesh(function.function_space.mesh)
            file.write_function(function)
        if comm.rank == 0:
            _simplify_xdmf(path)


def _simplify_xdmf(path: Path) -> None:
    """Make DOLFINx's XML one grid that declares its doubles.

    As it is, VTK's Xdmf2 reader crashes on its include, and the Xdmf3 reader rounds to single
    precision, which leaves nothing of map coordinates.
    """
    document = ElementTree.parse(path)
    domain = document.getroot()[0]
    mesh, steps = domain
    mesh.extend(item for item in steps[0] if item.tag in ("Time", "Attribute"))
    domain.remove(steps)
    for item in mesh.iter("DataItem"):
        item.attrib = {"NumberType": "Float", "Precision": "8"} | item.attrib
    ElementTree.indent(document)
    with replacing(path) as file:
        document.write(file, "UTF-8", xml_declaration=True)


def vtx_writer(path: Path, functions: list[Any], comm: MPI.Comm) -> Any:
    """Open a VTX file with the engine that all versions of ParaView with ADIOS2 read."""
    return dolfinx.io.VTXWriter(comm, path, functions, engine="BP4")


def pyvista_grid(lattice: Lattice, name: str, quantity: Quantity, refine: Any) -> Any:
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
