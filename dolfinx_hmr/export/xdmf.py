"""XDMF files: one function with its data in ``name.h5``, or a series with them in ``name_xdmf/``.

Each takes the place of the other whole. Only what the package has written is ever removed, and by
rank 0 alone. The XML names files as ``./name``, or VTK drops leading spaces and non-ASCII letters.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import dolfinx.io
import numpy as np

from ..spaces.lattice import Lattice
from ..storage.paths import remove_files, replacing, require_writable
from ..support import parallel
from ..support.types import Array
from .canvas import Canvas, Quantity
from .series import Series

_STEPS = "Domain/Grid[@Name='series']"
_DOCUMENT = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="series" GridType="Collection" CollectionType="Temporal">
{}
</Grid>
</Domain></Xdmf>
"""


class XDMFFunction(Series):
    """One step of one quantity, which DOLFINx writes and can read the mesh of."""

    def __init__(self, path: Path, lattice: Lattice, refine: int | None) -> None:
        super().__init__(path, lattice, refine)
        if self.comm.rank == 0:
            _require_own_hdf5(path)

    def write_step(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None:
        ((name, quantity),) = quantities.items()
        # DOLFINx puts the name into an XPath query, and names a group by it.
        function = canvas.function("u" if "'" in name or name == "." else name, quantity)
        if self.comm.rank == 0 and _find(self.path, _STEPS) is not None:
            remove_files(_array_folder(self.path), _array_files(self.path))
        parallel.checkpoint(self.comm)
        with dolfinx.io.XDMFFile(self.comm, self.path, "w") as file:
            file.write_mesh(function.function_space.mesh)
            file.write_function(function, time)
        if self.comm.rank == 0:
            self._simplify(name)

    def _simplify(self, name: str) -> None:
        """Make DOLFINx's XML one grid that declares its doubles.

        As it is, VTK's Xdmf2 reader crashes on its include, and the Xdmf3 reader rounds to single
        precision, which leaves nothing of map coordinates.
        """
        document = ElementTree.parse(self.path)
        domain = document.getroot()[0]
        mesh, steps = domain
        mesh.extend(item for item in steps[0] if item.tag in ("Time", "Attribute"))
        domain.remove(steps)
        for item in mesh.iter("DataItem"):
            item.attrib = {"NumberType": "Float", "Precision": "8"} | item.attrib
            item.text = f"./{item.text}"
        for attribute in mesh.iter("Attribute"):
            attribute.set("Name", name)
        ElementTree.indent(document)
        with replacing(self.path) as file:
            document.write(file, "UTF-8", xml_declaration=True)


class XDMFSeries(Series):
    """Rank 0 writes each array to a raw file of its own, and then replaces the XML atomically.

    DOLFINx's writer does not serve here: its one HDF5 file can be lost when a run is killed, takes
    no time twice, and numbers the points by a partition that a continued run need not have.
    ``append`` keeps the steps of an earlier run before the first new time.
    """

    def __init__(self, path: Path, lattice: Lattice, refine: int | None, append: bool) -> None:
        super().__init__(path, lattice, refine)
        self._folder = _array_folder(path)
        self._mesh: list[Element] = []
        if self.comm.rank == 0:
            require_writable(self._folder, folder=True)
            self._steps = self._read_steps() if append and path.exists() else []
            last = max((int(file.stem) for file in _array_files(path)), default=-1)
            self._numbers = itertools.count(last + 1)

    def _read_steps(self) -> list[tuple[float, str]]:
        """Return the time and the XML of each step in the file."""
        try:
            series = ElementTree.parse(self.path).find(_STEPS)
            if series is None:
                raise ValueError("it is not a time series of dolfinx_hmr")
            return [_entry(step) for step in series]
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise ValueError(f"cannot append to '{self.path}': {error}") from error

    def write_step(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None:
        values = {name: canvas.values(quantity) for name, quantity in quantities.items()}
        if self.comm.rank:
            return
        first = not self._mesh
        if first:
            self._folder.mkdir(exist_ok=True)
            self._mesh = self._write_mesh(canvas)
        step = Element("Grid", Name="step", GridType="Uniform")
        SubElement(step, "Time", Value=repr(time))
        step.extend(self._mesh)
        for name, array in values.items():
            field = SubElement(step, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            field.append(self._write_array(array.ravel(), "<f8"))
        steps = [*(old for old in self._steps if old[0] < time), _entry(step)]
        text = _DOCUMENT.format("\n".join(xml for _, xml in steps))
        replaced = _data_unused_by(text, self.path) if first else []
        with replacing(self.path) as file:
            file.write(text.encode())
        self._steps = steps
        for old in replaced:
            old.unlink(missing_ok=True)

    def _write_mesh(self, canvas: Canvas) -> list[Element]:
        nx, ny = canvas.shape
        corners = np.arange(nx * ny).reshape(nx, ny)[:-1, :-1].reshape(-1, 1)
        cells, count = corners + np.array([0, ny, ny + 1, 1]), str(len(corners))
        topology = Element("Topology", TopologyType="Quadrilateral", NumberOfElements=count)
        topology.append(self._write_array(cells, "<i4" if nx * ny < 1 << 31 else "<i8"))
        geometry = Element("Geometry", GeometryType="XY")
        geometry.append(self._write_array(canvas.points().reshape(2, -1).T, "<f8"))
        return [topology, geometry]

    def _write_array(self, array: Array, dtype: str) -> Element:
        name = f"{next(self._numbers):06d}.bin"
        (self._folder / name).write_bytes(np.ascontiguousarray(array, dtype=dtype).data)
        item = Element(
            "DataItem",
            Dimensions=" ".join(map(str, array.shape)),
            DataType="Float" if dtype[1] == "f" else "Int",
            Precision=dtype[2],
            Format="Binary",
            Endian="Little",
        )
        item.text = f"./{self._folder.name}/{name}"
        return item


def _entry(step: Element) -> tuple[float, str]:
    return float(step[0].attrib["Value"]), ElementTree.tostring(step, encoding="unicode").strip()


def _array_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_xdmf")


def _array_files(path: Path) -> list[Path]:
    return [f for f in _array_folder(path).glob("*.bin") if re.fullmatch(r"\d{6,}", f.stem)]


def _data_unused_by(series: str, path: Path) -> list[Path]:
    """Return the data of the file at ``path`` that are left over once this XML replaces it."""
    used, hdf5 = set(re.findall(r"/(\d+\.bin)<", series)), path.with_suffix(".h5")
    unused = [file for file in _array_files(path) if file.name not in used]
    item = _find(path, "Domain/Grid[@Name='mesh'][Time]/Attribute/DataItem")
    if item is not None and (item.text or "").removeprefix("./").startswith(f"{hdf5.name}:"):
        unused.append(hdf5)
    return unused


def _find(path: Path, where: str) -> Element | None:
    with suppress(OSError, ElementTree.ParseError):
        return ElementTree.parse(path).find(where)
    return None


def _require_own_hdf5(path: Path) -> None:
    """Refuse an export whose HDF5 file would take the place of unrelated data."""
    hdf5 = path.with_suffix(".h5")
    require_writable(hdf5)
    if not hdf5.exists() or (path.exists() and f"{hdf5.name}:".encode() in path.read_bytes()):
        return
    with hdf5.open("rb") as file:
        start = file.read(1 << 16)  # the names of the first groups are at the start
    if start and not (start.startswith(b"\x89HDF") and b"Mesh" in start and b"topology" in start):
        raise FileExistsError(
            f"cannot write '{path}': its data would replace '{hdf5}', which is no export. "
            f"Choose another name, or remove that file"
        )
