"""Checks of file names, and writing and removing that do other files no harm."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def as_path(path: object) -> Path:
    """Return a file name as a path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    if not os.fspath(path):
        raise ValueError("path must not be empty")
    return Path(os.fsdecode(path)).expanduser()


def require_writable(path: Path, folder: bool = False) -> None:
    """Refuse a path at which no file, or with ``folder`` no folder, can be written."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write '{path}': there is no folder '{target.parent}'")
    if target.is_dir() and not folder:
        raise IsADirectoryError(f"cannot write '{path}': it is a folder")
    if target.exists() and not (target.is_dir() if folder else target.is_file()):
        kind = "folder" if folder else "regular file"
        raise FileExistsError(f"cannot write '{path}': it exists, and is not a {kind}")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise PermissionError(f"cannot write '{path}': permission denied")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of ``path`` once it is complete and on the disk."""
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def remove_files(folder: Path, files: Iterable[Path]) -> None:
    """Remove some files of a folder, and the folder too if they were all."""
    for file in files:
        file.unlink()
    with suppress(OSError):  # it holds a user's own files too, or is a link
        folder.rmdir()
