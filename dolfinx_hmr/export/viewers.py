"""Functions for viewers: files that ParaView opens, and PyVista grids."""

from __future__ import annotations

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import dolfinx.io
import numpy as np

from ..spaces.lattice import Lattice
from ..storage.paths import as_path, replacing, require_writable
from ..support import checks, parallel
from . import companions
from .canvas import Canvas, Quantity

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_NAME = 255
_TAKEN_NAMES = {
    ".xdmf": {"vtkGhostType"},
    ".bp": {"geometry", "connectivity", "types", "step", "TIME", "vtk.xml", "vtkGhostType"}
    | {"vtkOriginalPointIds", "NumberOfNodes", "NumberOfCells", "NumberOfEntities"},
}
"""The arrays that each format has beside the fields."""


def check_name(name: Any, path: Path) -> None:
    """Refuse the name of a field unless the file can hold it, and viewers find it there."""
    if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_NAME:
        raise ValueError(f"name must be a string of 1 to {_LONGEST_NAME} characters, not {name!r}")
    if set(name) & set("/:") or _NOT_IN_XML.search(name):
        raise ValueError(f"name must be without /, : and control characters, not {name!r}")
    if name in _TAKEN_NAMES.get(path.suffix, ()):
        raise ValueError(f"name must not be {name!r}: a {path.suffix} file uses that for its mesh")


def reference_to(file: str) -> str:
    """Return how XDMF names a file beside it. VTK drops leading spaces and non-ASCII letters."""
    return f"./{file}"


def prepare_export(path: Any, comm: MPI.Comm) -> Path:
    """Check the name of an export, and make its folder as DOLFINx does."""
    path = as_path(path)
    if path.suffix not in (".bp", ".xdmf"):
        raise ValueError(f"path must end in .bp (VTX) or .xdmf, not '{path}'")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("path ends in .bp, but this DOLFINx is built without ADIOS2: use .xdmf")
    if path.suffix == ".xdmf" and ":" in path.name:
        raise ValueError(f"path must have no colon in its name, which XDMF cannot hold: '{path}'")
    if "\\" in (whole := str(path.absolute())) or _NOT_IN_XML.search(whole):
        raise ValueError(
            f"path must be without backslashes, control characters and bytes that are not UTF-8, "
            f"which VTK and ADIOS2 cannot open: {whole!r}"
        )
    # ADIOS2 and HDF5 would fail on some ranks only, and leave the others waiting.
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        require_writable(path, folder=path.suffix == ".bp")
    return parallel.gather(comm, path)[0]


def export(path: Any, lattice: Lattice, name: str, quantity: Quantity, refine: Any) -> None:
    """Write one function to a VTX or an XDMF file."""
    comm = lattice.comm
    check_name(name, as_path(path))
    refine = None if refine is None else checks.integer(refine, "refine")
    path = prepare_export(path, comm)
    if comm.rank == 0 and path.suffix == ".xdmf":
        companions.require_own_heavy_data(path)
    function = Canvas.showing(lattice, [quantity], refine).function(name, quantity)
    if path.suffix == ".bp":
        with vtx_writer(path, [function], comm) as writer:
            writer.write(0.0)
    else:
        _write_xdmf(path, function, comm)


def _write_xdmf(path: Path, function: Any, comm: MPI.Comm) -> None:
    name = function.name
    if "'" in name or name == ".":  # DOLFINx puts it into an XPath query, and names a group by it
        function.name = "u"
    if comm.rank == 0 and companions.is_series(path):
        companions.remove_series(path)
    parallel.checkpoint(comm)
    with dolfinx.io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(function.function_space.mesh)
        file.write_function(function)
    if comm.rank == 0:
        _simplify_xdmf(path, name)


def _simplify_xdmf(path: Path, name: str) -> None:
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
        item.text = reference_to(item.text or "")
    for attribute in mesh.iter("Attribute"):
        attribute.set("Name", name)
    ElementTree.indent(document)
    with replacing(path) as file:
        document.write(file, "UTF-8", xml_declaration=True)


def vtx_writer(path: Path, functions: list[Any], comm: MPI.Comm) -> Any:
    """Open a VTX file with the engine that all versions of ParaView with ADIOS2 read."""
    parallel.checkpoint(comm)
    with companions.replacing_vtx(path) if comm.rank == 0 else nullcontext():
        parallel.checkpoint(comm)
        writer = dolfinx.io.VTXWriter(comm, path, functions, engine="BP4")
        parallel.checkpoint(comm)
    parallel.checkpoint(comm)
    return writer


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
