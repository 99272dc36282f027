"""The container of saved solutions: a ZIP file with a JSON header and NumPy arrays.

Rank 0 alone touches the disk. ``docs/file_format.md`` describes the contents.
"""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Dense, Factored, TwoWay, slabs
from ..support import parallel
from ..support.errors import TooLargeError
from ..support.memory import require_memory
from ..support.types import Array
from .paths import replacing

FORMAT = "dolfinx_hmr"
VERSION = 1
_HEADER = "header.json"


@dataclass
class Archive:
    """What a file holds."""

    header: dict[str, Any]
    arrays: dict[str, Array]

    def array(self, name: str, *shape: int | None) -> Array:
        """Return a finite array of doubles with this shape, in which None allows any length."""
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        require(fits, f"{name} has the wrong shape {array.shape}")
        require(np.isfinite(array).all(), f"{name} is not finite")
        return np.ascontiguousarray(array, dtype=np.float64)

    def factors(self, left: str, right: str, shape: tuple[int, int]) -> Factored:
        along = self.array(left, shape[0], None)
        return Factored(along, self.array(right, shape[1], along.shape[1]))

    def two_way(self, name: str, shape: tuple[int, int]) -> TwoWay:
        """Undo :func:`as_arrays`."""
        if "left" in self.arrays or "right" in self.arrays:
            return self.factors("left", "right", shape)
        return Dense.whole(self.array(name, *shape))


def as_arrays(values: TwoWay, name: str) -> dict[str, Array]:
    """Return nodal values as a file holds them: in two factors, or whole under that name."""
    if isinstance(values, Dense):
        return {name: values.block}
    return {"left": values.left, "right": values.right}


def require(condition: object, complaint: str) -> None:
    """Complain of the contents of a file, which :func:`interpreting` then names."""
    if not condition:
        raise ValueError(complaint)


def number(value: object, name: str = "an entry", least: float = -math.inf) -> float:
    """Return a finite number of a header."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}, which is not a number")
    require(value >= least, f"{name} is {value!r}, which is below {least:g}")
    return float(value)


@contextmanager
def interpreting(path: Path) -> Iterator[None]:
    """Report whatever goes wrong with the contents of a file as damage to that file."""
    try:
        yield
    except TooLargeError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,  # a seek to a damaged position
        RuntimeError,  # damaged flags, which ask for a password or an unknown compression
        TypeError,
        ValueError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"'{path}' is truncated or damaged: {cause}") from error


def write_archive(path: Path, archive: Archive, comm: MPI.Comm) -> None:
    """Write the archive of rank 0, atomically."""
    parallel.checkpoint(comm)
    if comm.rank == 0:
        header = {"format": FORMAT, "version": VERSION, **archive.header}
        text = json.dumps(header | {"arrays": list(archive.arrays)}, indent=1, allow_nan=False)
        with replacing(path) as file, zipfile.ZipFile(file, "w") as members:
            members.writestr(_member(_HEADER, False), text)
            for name, array in archive.arrays.items():
                info = _member(f"{name}.npy", _compresses(array))
                with members.open(info, "w", force_zip64=array.nbytes > 1 << 30) as member:
                    np.lib.format.write_array(
                        member, np.asarray(array, order="C"), allow_pickle=False
                    )
    parallel.checkpoint(comm)


def _member(name: str, compress: bool) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)  # without a date, so that equal solutions give equal files
    info.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    info.external_attr = 0o644 << 16
    return info


def _compresses(array: Array) -> bool:
    """Tell from a sample whether compression pays: on full-precision doubles it only costs time."""
    sample = array.flat[array.size // 2 : array.size // 2 + 4096].tobytes()
    return len(zlib.compress(sample, 1)) < 0.8 * len(sample)


def read_archive(path: Path, comm: MPI.Comm) -> Archive:
    """Return the contents of a file on all ranks."""
    archive = _read(path) if comm.rank == 0 else Archive({}, {})
    if comm.size == 1:
        return archive
    layout = {name: (array.shape, array.dtype) for name, array in archive.arrays.items()}
    header, layout = parallel.gather(comm, (archive.header, layout))[0]
    arrays = archive.arrays or {name: np.empty(*form) for name, form in layout.items()}
    parallel.checkpoint(comm)
    for array in arrays.values():
        data = array.reshape(-1).view(np.uint8)
        for part in slabs(slice(0, len(data)), 1, 1 << 30):  # MPI counts in 32 bits
            comm.Bcast(data[part])
    return Archive(header, arrays)


def _read(path: Path) -> Archive:
    foreign = f"'{path}' is not a solution saved by dolfinx_hmr"
    if path.suffix in (".bp", ".xdmf", ".h5") and path.exists() and not zipfile.is_zipfile(path):
        raise ValueError(f"{foreign}: load reads what save writes, and not what export writes")
    with path.open("rb") as file:
        # The table of contents is at the end of a ZIP file, and the header's name at its start.
        signature, first_name = file.read(30)[:4], file.read(len(_HEADER)).decode("latin-1")
        if not zipfile.is_zipfile(file):
            begun = b"PK\x03\x04".startswith(signature) and _HEADER.startswith(first_name)
            raise ValueError(f"'{path}' is truncated or damaged" if begun else foreign)
        with interpreting(path):
            members = zipfile.ZipFile(file)
            ours = _HEADER in members.namelist() or first_name == _HEADER
            header = json.loads(members.read(_HEADER)) if ours else None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(foreign)
        version = header.get("version")
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"'{path}' has format version {version}, which is newer than the version "
                f"{VERSION} that this dolfinx_hmr reads: upgrade the package"
            )
        with interpreting(path):
            require(version == VERSION, f"it has the unknown format version {version!r}")
            require_memory(2.0 * sum(info.file_size for info in members.infolist()), f"'{path}'")
            return Archive(header, {name: _read_array(members, name) for name in header["arrays"]})


def _read_array(members: zipfile.ZipFile, name: str) -> Array:
    with members.open(f"{name}.npy") as member:
        while member.read(1 << 24):  # verifies the checksum before a shape is believed
            pass
    with members.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    require(array.dtype.kind in "biuf", f"{name} is not made of real numbers")
    return np.asarray(array, array.dtype.newbyteorder("="), order="C")


def checked_extras(
    arrays: Mapping[str, Any], metadata: Mapping[str, Any]
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return named arrays and metadata as a file can hold them."""
    checked = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in checked.items():
        if array.dtype.kind not in "biuf":
            raise TypeError(f"the array {name!r} must be made of real numbers, not {array.dtype}")

    def plain(value: object) -> object:
        if not isinstance(value, np.generic):
            raise TypeError(f"metadata cannot hold a {type(value).__name__}")
        return value.item()

    return checked, json.loads(json.dumps(dict(metadata), allow_nan=False, default=plain))
