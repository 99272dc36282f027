"""The files that belong to an export beside the one that is named, and their removal.

Only what the package has written is ever removed. Rank 0 alone calls these functions.
"""

from __future__ import annotations

import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

from ..storage.paths import require_writable

_VTX_FILES = re.compile(r"(data|md|mmd)\.\d+|md\.idx|profiling\.json")
_CONTINUES = "continues.txt"
"""In ``name_1.bp``, it tells a continued series from an export that a user has numbered."""


def heavy_data(path: Path) -> Path:
    """Return the HDF5 file of a single XDMF export."""
    return path.with_suffix(".h5")


def array_folder(path: Path) -> Path:
    """Return the folder with the arrays of an XDMF series."""
    return path.with_name(f"{path.stem}_xdmf")


def array_files(path: Path) -> list[Path]:
    """Return the arrays that an XDMF series has on the disk."""
    return [f for f in array_folder(path).glob("*.bin") if re.fullmatch(r"\d{6,}", f.stem)]


def is_single_export(path: Path) -> bool:
    """Tell whether an XDMF file is one of ``Solution.export``, with its own HDF5 file."""
    item = _find(path, "Domain/Grid[@Name='mesh'][Time]/Attribute/DataItem")
    reference = "" if item is None else item.text or ""
    return reference.removeprefix("./").startswith(f"{heavy_data(path).name}:")


def is_series(path: Path) -> bool:
    """Tell whether an XDMF file is one of ``export_series``."""
    return _find(path, "Domain/Grid[@Name='series']") is not None


def _find(path: Path, where: str) -> ElementTree.Element | None:
    with suppress(OSError, ElementTree.ParseError):
        return ElementTree.parse(path).find(where)
    return None


def require_own_heavy_data(path: Path) -> None:
    """Refuse an XDMF export whose HDF5 file would take the place of unrelated data."""
    heavy = heavy_data(path)
    require_writable(heavy)
    if not heavy.exists() or (path.exists() and f"{heavy.name}:".encode() in path.read_bytes()):
        return
    with heavy.open("rb") as file:
        start = file.read(1 << 16)  # the names of the first groups are at the start
    if start and not (start.startswith(b"\x89HDF") and b"Mesh" in start and b"topology" in start):
        raise FileExistsError(
            f"cannot write '{path}': its data would replace '{heavy}', which is no export. "
            f"Choose another name, or remove that file"
        )


def remove_series(path: Path) -> None:
    """Remove the arrays of an XDMF series."""
    _remove(array_folder(path), array_files(path))


def next_continuation(path: Path) -> Path:
    """Return the first of ``name_1.bp``, ``name_2.bp``, ... that is free."""
    names = (path.with_stem(f"{path.stem}_{i}") for i in itertools.count(1))
    return next(name for name in names if not name.exists())


def mark_continuation(continuation: Path, path: Path) -> None:
    """Note that a VTX folder continues the series at ``path``, and is replaced with it."""
    (continuation / _CONTINUES).write_text(path.name, encoding="utf-8")


@contextmanager
def replacing_vtx(path: Path) -> Iterator[None]:
    """Clear the way for a VTX writer to be opened, and keep a user's own files in its folder.

    Some versions of ADIOS2 empty the folder, and others leave the data of further ranks.
    """
    _remove_vtx(path)
    if not (path.is_dir() and any(path.iterdir())):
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


def _remove_vtx(path: Path) -> None:
    """Remove a VTX export with its continuations."""
    for other in list(path.parent.glob(f"*_[0-9]*.bp/{_CONTINUES}")):
        numbered = re.fullmatch(rf"{re.escape(path.stem)}_\d+", other.parent.stem)
        if numbered and other.read_bytes() == path.name.encode():
            _remove_vtx(other.parent)
    files = path.iterdir() if path.is_dir() else ()
    _remove(path, [f for f in files if _VTX_FILES.fullmatch(f.name) or f.name == _CONTINUES])


def _remove(folder: Path, files: Iterable[Path]) -> None:
    for file in files:
        file.unlink()
    with suppress(OSError):  # it holds a user's own files too, or is a link
        folder.rmdir()
