"""How a file separates its cells and writes its numbers."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...support.types import Array
from .text import Lines, require_few

EMPTY = -1.0203040506070809e308
"""Stands for a cell with nothing in it, as NaN does for one that says "no data"."""

_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eEdD][+-]?\d+)?")
_FORTRAN = re.compile(r"([+-]?\d?\.\d{3,})([+-]\d{3})")  # an exponent of three digits has no E
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,'\u2019\u00a0\u202f ]*([eEdD][+-]?\d+|[+-]\d{3})?")
_NO_DATA = re.compile(
    r"[+-]?(nan(\(\w*\))?|1\.#(qnan|ind)0*)|<?n[./]?[ad]\.?>?|null|none|missing|no[ _-]?data"
    r"|#[^\s#]{2,}|#{2,}|--?|[?*.\u2013\u2014]|\*+",
    re.IGNORECASE,
)
_BLANK_BETWEEN = re.compile(r"\d +[-+]?[.,]?\d")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}'\u2019\u00a0\u202f ])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
"""For each decimal mark, a number with marks between its thousands."""

_SAMPLE, _SAMPLE_WIDTH = 41, 2000  # the lines, and their characters, that tell the separator
_BLOCK = 1 << 19  # characters that are converted at a time


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with any decimal mark, or says that there is none."""
    return bool(_NUMERIC.fullmatch(cell) or _NO_DATA.fullmatch(cell))


def split(line: str, separator: str | None) -> list[str]:
    """Return the cells of a line, without quotes and blanks. None separates by blanks."""
    if '"' in line:
        line = line if separator else " ".join(line.split())
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
            return [cell.strip() for cell in cells]
    return [cell.strip() for cell in line.split(separator)]


def sample(lines: Lines) -> list[str]:
    """Return some lines from all over, those with the most numbers: titles are not among them."""
    places = np.unique(np.linspace(0, len(lines) - 1, min(len(lines), _SAMPLE)).astype(int))
    texts = [lines.texts[i] for i in places]
    words = [re.findall(r'[^\s;,|"]+', text.lstrip(" \t;,")[:_SAMPLE_WIDTH]) for text in texts]
    counts = np.array([sum(map(is_number, some)) for some in words])
    surplus = np.array([len(some) for some in words]) - counts
    if not counts.any():
        raise ValueError("it holds no numbers")
    full = 2 * counts > np.median(counts[counts > 0])
    return [
        texts[i] for i in np.flatnonzero(full & (surplus == np.bincount(surplus[full]).argmax()))
    ]


def find_separator(texts: list[str], decimal: str | None) -> str | None:
    """Return the separator of some rows of numbers."""
    text = re.sub(r'"[^"\n]*"', "0", "\n".join(line.strip(" ")[:_SAMPLE_WIDTH] for line in texts))
    for separator in ";|":
        if separator in text:
            return separator
    if re.search(r"\d,\s|\s,\s", text) and not re.search(r"\d\s+[-+]?\d", text.replace("\n", ",")):
        return ","
    if re.search(r"\S *\t+ *\S", text):
        # Blanks beside the tabs separate too, unless they may be those of 1 234.
        spaced = [cell.strip() for cell in re.split("[\t\n]", text) if _BLANK_BETWEEN.search(cell)]
        grouped = all(any(form.fullmatch(cell) for form in _GROUPED.values()) for cell in spaced)
        return "\t" if grouped else None
    if "," not in text or _BLANK_BETWEEN.search(re.sub(r" +,|[^\W\d]+ +\d", ",", text)):
        return None
    return None if decimal == "," and '"' not in "".join(texts) else ","


class Notation(NamedTuple):
    """How numbers are written.

    Attributes:
        grouped: Whether the other of "." and "," may stand between thousands.
    """

    separator: str | None
    decimal: str
    grouped: bool

    @classmethod
    def of(cls, lines: Lines, separator: str | None, decimal: str | None) -> Notation:
        """Return the notation of some rows, from the first cells that leave no doubt."""
        if decimal is not None:
            return cls(separator, decimal, True)
        doubt = None
        hidden = '"' if separator == "," else ","  # where a comma can be a part of a number
        if any(hidden in text and "," in text for text in lines.texts):
            for index, cell in _cells_with(lines, separator, ","):
                if not _GROUPED["."].fullmatch(cell):
                    return cls(separator, ",", _proves_groups(lines, separator))
                if not _NUMBER.fullmatch(cell.replace(",", ".")):
                    return cls(separator, ".", True)
                doubt = doubt or (index, cell)
            if doubt and _proves_groups(lines, separator):
                return cls(separator, ",", True)
        elif separator == ";":  # whole numbers, where the decimal mark is a comma
            doubt = _points_among_whole_numbers(lines)
        if doubt:
            raise lines.error(doubt[0], _two_readings(doubt[1]))
        return cls(separator, ".", False)

    def value(self, cell: str) -> float:
        """Return the number in a cell, NaN for a word for no data, or :data:`EMPTY`."""
        if not cell:
            return EMPTY
        if _NO_DATA.fullmatch(cell):
            return np.nan
        digits, other = cell, "," if self.decimal == "." else "."
        if _GROUPED[self.decimal].fullmatch(cell) and (self.separator != "\t" or " " not in cell):
            if other in cell and not self.grouped:
                raise ValueError(_two_readings(cell))
            digits = re.sub(rf"[^-\d{self.decimal}]", "", cell)
        if other in digits and _NUMBER.fullmatch(digits.replace(other, ".")):
            raise ValueError(f"{cell!r} is not a number with the decimal mark {self.decimal!r}")
        digits = digits.replace(self.decimal, ".")
        if found := _FORTRAN.fullmatch(digits):
            digits = "e".join(found.groups())
        if not _NUMBER.fullmatch(digits):
            raise NotANumberError(f"{cell[:40]!r} is not a number")
        return float(digits.lower().replace("d", "e"))

    def values(self, lines: Lines, advice: str = "") -> tuple[Array, Array]:
        """Return the values of all cells in one row, and how many each line has."""
        values: list[Array] = [np.empty(0)]
        counts: list[Array] = [np.empty(0, dtype=int)]
        lengths = np.cumsum(np.fromiter(map(len, lines.texts), int, len(lines))) // _BLOCK
        starts = [int(i) for i in np.flatnonzero(np.diff(lengths, prepend=-1))]
        for start, stop in zip(starts, [*starts[1:], None], strict=False):
            found = self._block(lines[start:stop], advice)
            values.append(found[0])
            counts.append(found[1])
            require_few(sum(map(len, values)), "values or more")
        return np.concatenate(values), np.concatenate(counts)

    def _block(self, lines: Lines, advice: str) -> tuple[Array, Array]:
        """Let NumPy read the lines, or else Python's ``float``. Odd cells get :meth:`value`."""
        text = "\n".join(lines.texts)
        plain = "_" not in text and not (self.decimal == "," and "." in text)
        if self.separator is None and not text.isascii():
            _require_one_kind_of_blank(lines)
        if self.decimal == "," and self.separator != ",":
            text = text.replace(",", ".")
        elif self.decimal == "," and not any(line.count('"') % 2 for line in lines.texts):
            parts = text.split('"')
            parts[1::2] = [quoted.replace(",", ".") for quoted in parts[1::2]]
            text = '"'.join(parts)
        texts = text.replace("D", "E").replace("d", "e").split("\n")
        if plain and text and not text.isspace():
            with suppress(ValueError):
                table = np.loadtxt(
                    texts, delimiter=self.separator, comments=None, quotechar='"', ndmin=2
                )
                if len(table) == len(texts):
                    return table.ravel(), np.full(len(table), table.shape[1])

        values: list[float] = []
        counts, known = [], {"": EMPTY}
        for index, (line, original) in enumerate(zip(texts, lines.texts, strict=True)):
            cells, row = line.split(self.separator), None
            if plain:
                with suppress(ValueError):
                    row = list(map(float, map(known.get, cells, cells)))
            if row is None:
                try:
                    row = list(map(self.value, split(original, self.separator)))
                except ValueError as error:
                    more = advice if isinstance(error, NotANumberError) else ""
                    raise lines.error(index, f"{error}{more}") from None
                if '"' not in line:
                    gaps = zip(cells, row, strict=True)
                    known |= {cell: value for cell, value in gaps if not value > EMPTY}
            values += row
            counts.append(len(row))
        return np.array(values), np.array(counts)


class NotANumberError(ValueError):
    """A cell holds a word."""


def _two_readings(cell: str) -> str:
    mark, other = ",." if "," in cell else ".,"
    return (
        f"{cell!r} may be {cell.replace(mark, '.')} or {cell.replace(mark, '')}: "
        f'pass decimal="{mark}" for the first, or decimal="{other}" for the second'
    )


def _cells_with(lines: Lines, separator: str | None, mark: str) -> Iterator[tuple[int, str]]:
    """Yield the numbers that hold a mark, with the indices of their lines."""
    for index, text in enumerate(lines.texts):
        for cell in split(text, separator) if mark in text else ():
            if mark in cell and _NUMERIC.fullmatch(cell):
                yield index, cell


def _proves_groups(lines: Lines, separator: str | None) -> bool:
    """Tell whether some number can only be read with points between its thousands."""
    cells = (cell for _, cell in _cells_with(lines, separator, "."))
    return any(_GROUPED[","].fullmatch(c) and not _NUMBER.fullmatch(c) for c in cells)


def _points_among_whole_numbers(lines: Lines) -> tuple[int, str] | None:
    """Return the first cell like 1.234, if all with a point are such and others have none."""
    if all(text.count(".") > text.rstrip(";").count(";") for text in lines.texts):
        return None
    first = None
    for index, cell in _cells_with(lines, ";", "."):
        if not _GROUPED[","].fullmatch(cell):
            return None
        first = first or (index, cell)
    cells = (cell for text in lines.texts for cell in split(text, ";"))
    return first if first and any(cell.isdigit() for cell in cells) else None


def _require_one_kind_of_blank(lines: Lines) -> None:
    for index, text in enumerate(lines.texts):
        found = re.search(r"\b\d{1,3}[\u00a0\u202f]\d{3}\b", text)
        if found and ("\u202f" in text or _BLANK_BETWEEN.search(text)):
            raise lines.error(index, f"{found[0]!r} may be one number or two: remove the blank")
