"""From a file to its lines that are neither blank nor comments, and the files that are refused."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.errors import TooLargeError
from ...support.memory import require_memory
from ...support.types import Array

MOST_BYTES, MOST_VALUES = 250_000_000, 25_000_000

_HEAD = 1 << 14  # the bytes in which a format is looked for
_BYTES_PER_CHARACTER, _BYTES_PER_LINE, _BYTES_PER_VALUE = 3.0, 150.0, 32.0  # while it is read

_BINARY = {
    rb"II[*+]\0|MM\0[*+]": "a TIFF or GeoTIFF image",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x89HDF|\x0e\x03\x13\x01": "an HDF5, HDF4 or NetCDF-4 file",
    rb"\x93NUMPY": "a NumPy file (npy)",
    rb"PK\x03\x04.*(xl/|\[Content_Types\])": "an Excel workbook (xlsx) or another Office file",
    rb"PK\x03\x04.*opendocument": "an OpenDocument spreadsheet (ods)",
    rb"PK\x03\x04.*\.npy": "a zip archive of NumPy arrays (npz)",
    rb"PK(\x03\x04|\x05\x06)": "a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook (xls) or another Office file",
    rb"\x1f\x8b": "compressed by gzip",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed by bzip2, xz, 7-Zip or zstd",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"GIF8[79]a": "a GIF image",
    rb"BM.{4}\0{4}": "a BMP image",
    rb"RIFF.{4}WEBP": "a WebP image",
    rb"P[1-6]\s+(#[^\n]*\s+)*\d+ \d+\s*\n": "a Netpbm image (PGM or PPM)",
    rb"%PDF": "a PDF document",
    rb"DSAA\s|DSBB|DSRB": "a Surfer grid",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"PAR1.*\0": "a Parquet file",
    rb"SQLite format": "a GeoPackage or another SQLite database",
}
_TEXT = {
    r"\A\s*DSAA\s": "a Surfer grid",
    r"\A\s*<[?!a-zA-Z]": "an XML or HTML file",
    r'\A\s*(\{\s*"|\[\s*[\[{])': "a JSON file",
    r"\A# vtk DataFile": "a VTK file",
    r"\A%%MatrixMarket": "a Matrix Market file",
    r"\Anetcdf .*\{": "a NetCDF file as text (CDL)",
    r"^(?i:north:[ \t]*\S+\s+south:)": "a GRASS ASCII grid",
    r"^@.*, *GRID *,": "a ZMAP grid",
    r"^[ \t]*(INTERNAL|OPEN/CLOSE)[ \t]+\S": "a MODFLOW array with its control line",
}
_KEYWORD = re.compile(r"^[A-Z][A-Z0-9]{1,7}[ \t]*(--.*)?$", re.MULTILINE)
_RECORD = re.compile(r"(^|[ \t\d])/[ \t]*(--.*)?$|\d\*[-\d.]", re.MULTILINE)

_COMMENT_LINE = re.compile(r'\s*(%|!|//|"#\s)')
# A spreadsheet's #N/A, #DIV/0! or ####, and the 1.#INF of old compilers, are cells.
_COMMENT = re.compile(
    r"""\#(?<![.\#]\#)(?!
        \w/\w\b | (NA|NV)\b | [A-Z¡¿][^\sa-z;,]*[!?] | [A-Z]+[;,\t][-+.\d]
        | \#+[;,\t] | \#\#+\ +[-+.\d]
    )""",
    re.VERBOSE,
)
_PLAIN = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\x1a": "", "\r\n": "\n", "\r": "\n"}


@dataclass(frozen=True)
class Lines:
    """Some lines of a file, and their numbers from 1."""

    texts: list[str]
    numbers: Array

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, part: slice) -> Lines:
        return Lines(self.texts[part], self.numbers[part])

    def error(self, index: int, message: str) -> ValueError:
        return ValueError(f"line {self.numbers[index]}: {message}")


def other_format(name: str, advice: str = "") -> ValueError:
    """Return the error for a file that is something else."""
    return ValueError(
        f"it is {name}, not a table of values or an ESRI ASCII grid. Convert it to one of these, "
        f"or load the array yourself and call Raster(values, x, y){advice}"
    )


def require_few(count: int, what: str = "values") -> None:
    """Refuse more values than the limit or the memory allows."""
    if count > MOST_VALUES:
        raise TooLargeError(f"it has {count:,} {what}, and the limit is {MOST_VALUES:,}")
    require_memory(_BYTES_PER_VALUE * count, f"{count:,} {what}")


def read_lines(path: Path) -> Lines:
    """Return what a text file holds."""
    with path.open("rb") as file:
        data = file.read(_HEAD)
        for pattern, name in _BINARY.items():
            if re.match(pattern, data, re.DOTALL):
                raise other_format(name)
        encoding = _encoding(data)
        if re.search("[\0-\x06]", data.decode(encoding, "ignore").rstrip("\0")) or data[
            :4
        ] == bytes(4):
            raise other_format("a binary file")
        size = path.stat().st_size
        if size <= MOST_BYTES:  # a pipe does not know its size
            require_memory(_BYTES_PER_CHARACTER * size, "its text")
            while len(data) <= MOST_BYTES and (more := file.read(max(size, len(data)))):
                data += more
    if max(size, len(data)) > MOST_BYTES:
        raise TooLargeError(f"it is larger than the limit of {MOST_BYTES / 1e6:g} MB")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # digits are the same in all code pages, and words are not used
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    del data
    for old, new in _PLAIN.items():
        text = text.replace(old, new) if old[0] in text else text
    _require_no_other_text(text[:_HEAD], text[-_HEAD:])
    return _lines(text)


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high.count(0) > len(high) / 2:  # without a mark
            return encoding
    return "utf-8"


def _require_no_other_text(head: str, tail: str) -> None:
    for pattern, name in _TEXT.items():
        if re.search(pattern, head, re.MULTILINE):
            raise other_format(name)
    if _KEYWORD.search(head) and (_RECORD.search(head) or _RECORD.search(tail)):
        raise other_format("an Eclipse keyword file (GRDECL)")


def _lines(text: str) -> Lines:
    count = text.count("\n")
    require_few(count, "lines")
    require_memory(_BYTES_PER_LINE * count, f"{count:,} lines")
    texts = text.split("\n")
    if marks := [mark for mark in "#%!/" if mark in text]:
        for i in {i for mark in marks for i, line in enumerate(texts) if mark in line}:
            if found := _COMMENT_LINE.match(texts[i]) or _COMMENT.search(texts[i]):
                kept = texts[i][: found.start()]
                texts[i] = kept if kept.strip() else ""
    # Tabs alone may be a row of empty cells.
    used = [i for i, line in enumerate(texts) if line and (not line.isspace() or "\t" in line)]
    return Lines([texts[i] for i in used], np.array(used, dtype=int) + 1)
