"""VTX folders. Only what the package has written is ever removed, and by rank 0 alone."""

from __future__ import annotations

import itertools
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path

import dolfinx.io
from dolfinx import fem

from ..spaces.lattice import Lattice
from ..storage.paths import remove_files
from ..support import parallel
from ..support.reporting import log
from .canvas import Canvas, Quantity
from .series import Series

_CONTINUES = "continues.txt"
"""In ``name_1.bp``, it tells a continued series from an export that a user has numbered."""

_OWN_FILES = re.compile(rf"(data|md|mmd)\.\d+|md\.idx|profiling\.json|{re.escape(_CONTINUES)}")


class VTXSeries(Series):
    """ADIOS2 writes the data and then the index at the end of each step.

    DOLFINx cannot reopen a folder, so ``append`` goes on in ``name_1.bp``, ``name_2.bp``, ...
    """

    def __init__(
        self, path: Path, lattice: Lattice, refine: int | None, append: bool = False
    ) -> None:
        super().__init__(path, lattice, refine)
        self._first = path = self.path
        if append and self.comm.rank == 0 and path.exists():
            names = (self._first.with_stem(f"{self._first.stem}_{i}") for i in itertools.count(1))
            path = next(name for name in names if not name.exists())
            log(self.comm, "the series goes on in %s", path)
        self.path = parallel.gather(self.comm, path)[0]
        self._writer: dolfinx.io.VTXWriter | None = None
        self._functions: dict[str, fem.Function] = {}

    def write_step(self, time: float, canvas: Canvas, quantities: Mapping[str, Quantity]) -> None:
        for name, quantity in quantities.items():
            function = canvas.function(name, quantity)
            self._functions.setdefault(name, function).x.array[:] = function.x.array
        parallel.checkpoint(self.comm)
        if self._writer is None:
            with _replacing(self.path) if self.comm.rank == 0 else nullcontext():
                parallel.checkpoint(self.comm)
                # All versions of ParaView with ADIOS2 read this engine.
                functions = list(self._functions.values())
                self._writer = dolfinx.io.VTXWriter(self.comm, self.path, functions, engine="BP4")
                parallel.checkpoint(self.comm)
            if self.comm.rank == 0 and self.path != self._first:
                (self.path / _CONTINUES).write_text(self._first.name, encoding="utf-8")
            parallel.checkpoint(self.comm)
        self._writer.write(time)

    def __exit__(self, *exception: object) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer, self._functions = None, {}
        super().__exit__(*exception)


@contextmanager
def _replacing(path: Path) -> Iterator[None]:
    """Clear the way for a writer to be opened, and keep a user's own files in its folder.

    Some versions of ADIOS2 empty the folder, and others leave the data of further ranks.
    """
    _remove(path)
    if not any(path.glob("*")):
        yield
        return
    shelter = Path(tempfile.mkdtemp(prefix=f"{path.name[:40]}.kept.", dir=path.resolve().parent))
    try:
        _move_contents(path, shelter)
        yield
    finally:
        path.mkdir(exist_ok=True)
        _move_contents(shelter, path)
        shelter.rmdir()


def _move_contents(source: Path, target: Path) -> None:
    for item in list(source.iterdir()):
        item.rename(target / item.name)


def _remove(path: Path) -> None:
    """Remove an export with its continuations."""
    for other in list(path.parent.glob(f"*_[0-9]*.bp/{_CONTINUES}")):
        numbered = re.fullmatch(rf"{re.escape(path.stem)}_\d+", other.parent.stem)
        if numbered and other.read_bytes() == path.name.encode():
            _remove(other.parent)
    remove_files(path, [file for file in path.glob("*") if _OWN_FILES.fullmatch(file.name)])
