"""What all files for ParaView share: their names, and steps of quantities on one canvas."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import dolfinx
import numpy as np

from ..spaces.lattice import Lattice
from ..storage.paths import require_writable
from ..support import checks, parallel
from .canvas import Canvas, Quantity

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_NAME = 255
_TAKEN_NAMES = {
    ".xdmf": {"vtkGhostType"},
    ".bp": {"geometry", "connectivity", "types", "step", "TIME", "vtk.xml", "vtkGhostType"}
    | {"vtkOriginalPointIds", "NumberOfNodes", "NumberOfCells", "NumberOfEntities"},
}
"""The arrays that each format has beside the fields."""


class Series(AbstractContextManager["Series"]):
    """An open file, complete on the disk after every step. An older one stays until the first.

    All ranks call the methods together. ``refine`` gives the parts per cell and degree; None
    stands for as many as the first step needs.
    """

    def __init__(self, path: Path, lattice: Lattice, refine: int | None) -> None:
        self.lattice, self.comm = lattice, lattice.comm
        self.refine = None if refine is None else checks.integer(refine, "refine")
        _check_path(path)
        # ADIOS2 and HDF5 would fail on some ranks only, and leave the others waiting.
        if self.comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            require_writable(path, folder=path.suffix == ".bp")
        self.path: Path = parallel.gather(self.comm, path)[0]
        self._canvas: Canvas | None = None
        self._names: list[str] = []
        self._time = -np.inf

    def write(self, time: float | None, /, **quantities: Quantity) -> None:
        """Add a step. Times ascend, and all steps have the same names."""
        with parallel.collective(self.comm):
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
            self.write_step(time, self._canvas, quantities)
            self._time, self._names = time, sorted(quantities)

    @abstractmethod
    def write_step(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None:
        """Put a step that has been checked on the disk."""

    def __exit__(self, *exception: object) -> None:
        self._canvas, self._time = None, np.inf


def check_name(name: object, path: Path) -> None:
    """Refuse the name of a field unless the file can hold it, and viewers find it there."""
    if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_NAME:
        raise ValueError(f"name must be a string of 1 to {_LONGEST_NAME} characters, not {name!r}")
    if set(name) & set("/:") or _NOT_IN_XML.search(name):
        raise ValueError(f"name must be without /, : and control characters, not {name!r}")
    if name in _TAKEN_NAMES.get(path.suffix, ()):
        raise ValueError(f"name must not be {name!r}: a {path.suffix} file uses that for its mesh")


def _check_path(path: Path) -> None:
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
