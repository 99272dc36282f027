"""Time series for ParaView that are complete on the disk after every step."""

from __future__ import annotations

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..spaces.lattice import Lattice
from ..storage.paths import replacing, require_writable
from ..support import checks, parallel
from ..support.reporting import log
from ..support.types import Array
from . import companions
from .canvas import Canvas, Quantity
from .viewers import check_name, prepare_export, reference_to, vtx_writer


def open_series(path: Any, lattice: Lattice, append: bool = False, refine: Any = None) -> Series:
    """Start a series in an XDMF or a VTX (.bp) file. An older one stays until the first step.

    Args:
        path: The file.
        lattice: The lattice of the quantities.
        append: Keep what an earlier run wrote. XDMF keeps its steps before the first new time.
            DOLFINx cannot reopen VTX, so that goes on in ``name_1.bp``, ``name_2.bp``, ...
        refine: The parts per cell and degree; by default as many as the first step needs.
    """
    with parallel.collective(lattice.comm):
        refine = None if refine is None else checks.integer(refine, "refine")
        path = prepare_export(path, lattice.comm)
        return (_VTXSeries if path.suffix == ".bp" else _XDMFSeries)(path, lattice, append, refine)


class Series(ABC):
    """An open series. All ranks call its methods together."""

    def __init__(self, path: Path, lattice: Lattice, refine: int | None) -> None:
        self.path, self.lattice, self.refine = path, lattice, refine
        self._canvas: Canvas | None = None
        self._names: list[str] = []
        self._time = -np.inf

    def write(self, time: float, /, **quantities: Quantity) -> None:
        """Add a step. Times ascend, and all steps have the same names."""
        with parallel.collective(self.lattice.comm):
            time = float(checks.finite_array(time, "time"))
            if self._time == np.inf:
                raise ValueError(f"the series '{self.path}' is closed")
            if time <= self._time:
                raise ValueError(f"time must ascend, but {time:g} follows {self._time:g}")
            if not quantities or (self._names and sorted(quantities) != self._names):
                wanted = self._names or "some quantity"
                raise ValueError(f"each step must have {wanted}, not {sorted(quantities)}")
            for name in quantities:
                check_name(name, self.path)
            if self._canvas is None:
                self._canvas = Canvas.showing(self.lattice, quantities.values(), self.refine)
            self._write(time, self._canvas, quantities)
            self._time, self._names = time, sorted(quantities)

    @abstractmethod
    def _write(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None: ...

    def close(self) -> None:
        """Release the file and the mesh."""
        self._canvas, self._time = None, np.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class _VTXSeries(Series):
    """ADIOS2 writes the data and then the index at the end of each step."""

    def __init__(self, path: Path, lattice: Lattice, append: bool, refine: int | None) -> None:
        self._first = path
        if append and lattice.comm.rank == 0 and path.exists():
            path = companions.next_continuation(path)
            log(lattice.comm, "the series goes on in %s", path)
        super().__init__(parallel.gather(lattice.comm, path)[0], lattice, refine)
        self._writer: Any = None
        self._functions: dict[str, Any] = {}

    def _write(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None:
        for name, quantity in quantities.items():
            function = canvas.function(name, quantity)
            self._functions.setdefault(name, function).x.array[:] = function.x.array
        parallel.checkpoint(self.lattice.comm)
        if self._writer is None:
            self._writer = vtx_writer(self.path, list(self._functions.values()), self.lattice.comm)
            if self.lattice.comm.rank == 0 and self.path != self._first:
                companions.mark_continuation(self.path, self._first)
            parallel.checkpoint(self.lattice.comm)
        self._writer.write(time)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer, self._functions = None, {}
        super().close()


class _XDMFSeries(Series):
    """Rank 0 writes each array to a raw file of its own, and then replaces the XML atomically.

    DOLFINx's writer does not serve here: its one HDF5 file can be lost when a run is killed, takes
    no time twice, and numbers the points by a partition that a continued run need not have.
    """

    def __init__(self, path: Path, lattice: Lattice, append: bool, refine: int | None) -> None:
        super().__init__(path, lattice, refine)
        self._folder = companions.array_folder(path)
        self._steps: list[tuple[float, str]] = []
        self._mesh: list[Element] = []
        if lattice.comm.rank == 0:
            require_writable(self._folder, folder=True)
            if append and path.exists():
                self._steps = self._read_steps()
            last = max((int(file.stem) for file in companions.array_files(path)), default=-1)
            self._numbers = itertools.count(last + 1)

    def _read_steps(self) -> list[tuple[float, str]]:
        try:
            series = ElementTree.parse(self.path).find("Domain/Grid[@Name='series']")
            if series is None:
                raise ValueError("it is not a time series of dolfinx_hmr")
            return [(float(step[0].attrib["Value"]), _text(step)) for step in series]
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise ValueError(f"cannot append to '{self.path}': {error}") from error

    def _write(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None:
        values = {name: canvas.values(quantity) for name, quantity in quantities.items()}
        if self.lattice.comm.rank:
            return
        first = not self._mesh
        if first:
            self._folder.mkdir(exist_ok=True)
            self._mesh = self._write_mesh(canvas)
        step = Element("Grid", Name="step", GridType="Uniform")
        SubElement(step, "Time", Value=repr(time))
        step.extend(self._mesh)
        for name, array in values.items():
            attribute = SubElement(step, "Attribute", Name=name, AttributeType="Scalar")
            attribute.set("Center", "Node")
            attribute.append(self._write_array(array.ravel(), "<f8"))
        steps = [*(old for old in self._steps if old[0] < time), (time, _text(step))]
        text = _DOCUMENT.format("\n".join(xml for _, xml in steps))
        replaces_export = first and companions.is_single_export(self.path)
        with replacing(self.path) as file:
            file.write(text.encode())
        if replaces_export:
            companions.heavy_data(self.path).unlink(missing_ok=True)
        self._steps = steps
        if first:  # the arrays of the steps that this run replaces
            used = set(re.findall(r"/(\d+\.bin)<", text))
            for old in companions.array_files(self.path):
                if old.name not in used:
                    old.unlink()

    def _write_mesh(self, canvas: Canvas) -> list[Element]:
        nx, ny = canvas.shape
        corners = np.arange(nx * ny).reshape(nx, ny)[:-1, :-1].reshape(-1, 1)
        cells = corners + np.array([0, ny, ny + 1, 1])
        topology = Element("Topology", TopologyType="Quadrilateral")
        topology.set("NumberOfElements", str(len(cells)))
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
        item.text = reference_to(f"{self._folder.name}/{name}")
        return item


_DOCUMENT = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="series" GridType="Collection" CollectionType="Temporal">
{}
</Grid>
</Domain></Xdmf>
"""


def _text(step: Element) -> str:
    return ElementTree.tostring(step, encoding="unicode").strip()
