"""ESRI's ASCII grids: a header of keys, and then the values from the north-west, row by row."""

from __future__ import annotations

import re

import numpy as np

from ...support.reporting import warn
from ...support.types import Array
from .cells import EMPTY, Notation, find_separator, is_number, sample, split
from .no_data import FileValues
from .text import Lines, require_few

_ENTRY = re.compile(
    r'\s*"?(n(?:cols|rows)|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?)\b'
    r'[\s"=:;,]*(.*?)[\s";,]*',
    re.IGNORECASE,
)
_LONGEST_HEADER, _LONGEST_ENTRY = 30, 200  # lines, with any titles; characters


def _entries(lines: Lines) -> list[tuple[int, str, str]]:
    """Return the index of each line of the header, its key and its value."""
    starts = (text[:_LONGEST_ENTRY] for text in lines.texts[:_LONGEST_HEADER])
    return [
        (index, found[1].lower().replace("centre", "center").removesuffix("_value"), found[2])
        for index, found in enumerate(map(_ENTRY.fullmatch, starts))
        if found
    ]


def is_grid(lines: Lines) -> bool:
    """Tell whether a file has ESRI's header, or a part of one."""
    return any(key[1:] in ("cols", "rows", "llcorner", "llcenter") for _, key, _ in _entries(lines))


def read_grid(lines: Lines, decimal: str | None) -> tuple[FileValues, list[tuple[float, float]]]:
    """Return the cells, and the extent ``[(x0, x1), (y0, y1)]``."""
    entries = _entries(lines)
    indices = [index for index, _, _ in entries]
    for index in range(indices[-1]):
        text = lines.texts[index]
        stray = any(map(str.isalnum, text)) if index > indices[0] else is_number(text.strip())
        if stray and index not in indices:
            raise lines.error(index, f"{text[:40]!r} is no entry of an ESRI header")
    head, body = Lines([e[2] for e in entries], lines.numbers[indices]), lines[indices[-1] + 1 :]
    separator = find_separator(sample(body), decimal)
    if separator == "," and all(text.count(",") <= 1 for text in body.texts):
        separator = None  # the format has blanks, so this is one column
    notation = Notation.of(body, separator, decimal)
    # Programs write the header and the values with different decimal marks.
    mark = decimal or ("," if notation.decimal == "," and "," in "".join(head.texts) else None)
    header = _header(head, [key for _, key, _ in entries], Notation.of(head, None, mark))

    rows, columns = (_count(header, key) for key in ("nrows", "ncols"))
    require_few(rows * columns)
    extent = [_interval(header, "x", columns), _interval(header, "y", rows)]
    if separator:
        body = Lines([_trimmed(text, separator, columns) for text in body.texts], body.numbers)
    values, counts = notation.values(body)
    _require_shape(body, counts, rows, columns)
    ends = counts.cumsum()

    def line_of(place: int) -> int:
        return int(body.numbers[np.searchsorted(ends, place, "right")])

    marks = (header["nodata"],) if "nodata" in header else ()
    return FileValues(values.reshape(rows, columns), line_of, marks), extent


def _trimmed(text: str, separator: str, columns: int) -> str:
    """Return a row without the separators that follow its last cell."""
    if not text.rstrip(" ").endswith(separator):
        return text
    whole = len(split(text, separator)) >= columns
    short = text.rstrip(separator + " ")
    return short + separator * (columns - len(split(short, separator))) if whole else short


def _header(head: Lines, keys: list[str], notation: Notation) -> dict[str, float]:
    header: dict[str, float] = {}
    for index, (key, text) in enumerate(zip(keys, head.texts, strict=True)):
        try:
            value = notation.value(text)
        except ValueError as error:
            raise head.error(index, f"{key}: {error}") from None
        if key != "nodata" and not EMPTY < value < np.inf:
            raise head.error(index, f"{key} must be a finite number, not {text!r}")
        if key in header and header[key] != value:
            raise head.error(index, f"{key} is given twice")
        header[key] = value
    return header


def _one_of(header: dict[str, float], *keys: str) -> str:
    found = [key for key in keys if key in header]
    if not found:
        raise ValueError(f"its ESRI header lacks {' or '.join(keys)}")
    if len(found) > 1:
        raise ValueError(f"its ESRI header has both {' and '.join(keys)}")
    return found[0]


def _count(header: dict[str, float], key: str) -> int:
    count = header[_one_of(header, key)]
    if count < 1 or count != int(count):
        raise ValueError(f"{key} must be a positive whole number, not {count:g}")
    return int(count)


def _interval(header: dict[str, float], axis: str, count: int) -> tuple[float, float]:
    same = header.get("cellsize", np.nan) == header.get(f"d{axis}")
    size = "cellsize" if same else _one_of(header, "cellsize", f"d{axis}")
    if not header[size] > 0:
        raise ValueError(f"{size} must be positive, not {header[size]:g}")
    origin = _one_of(header, f"{axis}llcorner", f"{axis}llcenter")
    start = header[origin] - header[size] / 2 * origin.endswith("center")
    return start, start + count * header[size]


def _require_shape(body: Lines, counts: Array, rows: int, columns: int) -> None:
    """Rows may be wrapped in any way, but lines that look like columns point to a wrong header."""
    expected, full = f"its header has nrows = {rows} and ncols = {columns}", counts[counts > 0]
    if counts.sum() != rows * columns:
        if len(full) == rows:
            index = int(((counts > 0) & (counts != columns)).argmax())
            raise body.error(index, f"{counts[index]} values, but {expected}")
        raise ValueError(f"it has {counts.sum()} values, but {expected}: {rows * columns} values")
    if columns > 1 and columns % rows and (full == rows).all():
        warn(
            f"an ESRI grid has {columns} lines of {rows} values, but {expected}. Its rows are "
            f"taken to be wrapped; if they are not, swap those two",
            RuntimeWarning,
        )
