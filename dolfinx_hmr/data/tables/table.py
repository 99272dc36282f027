"""A table of values among its titles, headings and labels.

Words around the values are passed over. Numbers are not, unless the user says so or they are the
bare indices that pandas and R write.
"""

from __future__ import annotations

import re

import numpy as np

from ...support.errors import TooLargeError
from ...support.types import Array
from . import labels, titles
from .cells import EMPTY, Notation, find_separator, sample, split
from .no_data import FileValues
from .options import ReadOptions
from .text import Lines, other_format, require_few

_DECLARED = re.compile(r'\s*"?sep=([^\w".+-])\W*', re.IGNORECASE)
_LONGEST_ROW = 5_000_000  # characters
_FEW, _SHOWN = 20, 4  # the lines that show a habit, and the numbers that a message quotes
_ADVICE = (
    ". If it is a label, pass skip_rows= with the number of lines above the values, or "
    "skip_columns= with that of the columns before them. Put '# ' before a note at a line's end"
)


def read_table(lines: Lines, options: ReadOptions) -> FileValues:
    """Return the values of a table."""
    declared = _DECLARED.fullmatch(lines.texts[0]) if len(lines) else None
    skipped = int(np.searchsorted(lines.numbers, options.skip_rows or 0, "right"))
    lines = lines[max(skipped, bool(declared)) :]
    if max(map(len, lines.texts), default=0) > _LONGEST_ROW:
        raise TooLargeError(f"it has a row of more than the limit of {_LONGEST_ROW / 1e6:g} MB")
    some = sample(lines)
    separator = (
        declared[1].strip(" ") or None if declared else find_separator(some, options.decimal)
    )
    typical = split(some[len(some) // 2], separator)
    body, headings = titles.without_titles(lines, separator, typical, options.skip_rows is None)
    if separator == "," and not (declared or options.decimal or len(headings) == len(typical)):
        _require_separating_commas(body)

    first = options.skip_columns
    if first is None:
        first = titles.named_columns(body, separator, typical)
        top = split(body.texts[0], separator)
        if first and options.skip_rows is None and not headings and not any(top[:first]):
            body, headings = body[1:], top  # a row without a name, above those with one
        elif first and options.skip_rows is None:
            _require_no_scale(body, separator, first)
        if first == 1:
            titles.require_no_empty_row(lines, body, separator, len(typical))
    aligned = headings[first:] if len(headings) == len(typical) else []
    require_few(len(body) * sum(map(bool, typical[first:])))
    body = titles.without_columns(body, separator, first)
    body, aligned = titles.without_remarks(body, separator, aligned)
    table, numbers = _rectangle(body, separator, aligned, options.decimal)
    table, numbers = _without_empty_rows(table, numbers, options.empty_rows)
    margin = _margin(table, numbers, aligned, first) if options.skip_columns is None else 0
    table, aligned = table[:, margin:], aligned[margin:]
    table, numbers = _without_labels(table, numbers, aligned, first + margin, options)
    return FileValues(table, lambda place: int(numbers[place // table.shape[1]]))


def _require_no_scale(body: Lines, separator: str | None, first: int) -> None:
    """Refuse a first row that is named as a coordinate, unless the next one is too."""
    names = [" ".join(split(text, separator)[:first]).strip() for text in body.texts[:2]]
    if labels.names_coordinate(names[0]) and not labels.names_coordinate(names[-1]):
        line = body.numbers[0]
        if names[0].lower() not in ("top", "bottom", "base"):  # those name layers too
            raise body.error(
                0,
                f"the row {names[0]!r} looks like coordinates: pass skip_rows={line} if so, or "
                f"else skip_rows={line - 1}",
            )


def _require_separating_commas(body: Lines) -> None:
    """Refuse commas that may as well be a part of the numbers."""
    if all(re.fullmatch(r"[+-]?\d*(,\d+([eE][+-]?\d+)?)?", text.strip()) for text in body.texts):
        index = next((i for i, text in enumerate(body.texts) if "," in text), 0)
        raise body.error(
            index,
            f"{body.texts[index].strip()!r} may be one number or two: pass "
            f'decimal="," for one column, or decimal="." for two',
        )
    for index, text in enumerate(body.texts[:_FEW]):
        if found := re.search(r"(?<![^,])\d+,0\d[\d.]*", "" if '"' in text else text):
            raise body.error(
                index,
                f"{found[0]!r} may be one number, but commas also separate the cells. Save the "
                f'table with semicolons, or pass decimal="." if these are two',
            )


def _rectangle(
    body: Lines, separator: str | None, headings: list[str], decimal: str | None
) -> tuple[Array, Array]:
    """Return the cells up to the last column that is in use, and the line of each row."""
    named = len(headings) if headings and headings[-1] else 0
    if separator and not named and all(text.endswith(separator) for text in body.texts):
        body = Lines([text[:-1] for text in body.texts], body.numbers)
    values, counts = Notation.of(body, separator, decimal).values(body, _ADVICE)
    if (values == EMPTY).all():
        raise ValueError("it holds no values")
    if counts.min() == counts.max() and (values[counts[0] - 1 :: counts[0]] != EMPTY).any():
        return values.reshape(len(body), -1), body.numbers

    starts, used = counts.cumsum() - counts, np.flatnonzero(values != EMPTY)
    rows, extents = np.repeat(np.arange(len(body)), counts)[used], np.zeros(len(body), dtype=int)
    np.maximum.at(extents, rows, used - starts[rows] + 1)
    width = max(int(extents.max()), named if named <= counts[extents > 0].min() else 0)
    if (short := (counts < width) & (extents > 0)).any():
        usual = int(np.bincount(extents[extents > 0]).argmax())
        index = int((short if usual == width else extents > usual).argmax())
        title = f". If it is a title, pass skip_rows={body.numbers[0]}" * (index == 0)
        raise body.error(index, f"{extents[index]} values, but other rows have {usual}{title}")
    whole = counts >= width
    table, beyond = values[starts[whole, None] + np.arange(width)], counts > width + 1
    if beyond[whole].all() and (table[:, -1] == EMPTY).any() and not named:
        raise body.error(
            0,
            "the empty cells that end all rows may be a margin or lack data: remove them, or "
            "write NaN into them",
        )
    return table, body.numbers[whole]


def _without_empty_rows(table: Array, numbers: Array, choice: str | None) -> tuple[Array, Array]:
    """Spreadsheets write the same for a blank row, and for one whose cells all lack data.

    It is a margin at either end, unless it touches other empty cells. Between rows of values it
    lacks data, if other cells are empty too.
    """
    blank = table == EMPTY
    empty = blank.all(axis=1)
    if not empty.any() or choice == "fill":
        return table, numbers
    keep = ~empty
    if choice is None:
        ragged = blank[:, ~blank.all(axis=0)].any(axis=1) & ~empty
        first, last = np.flatnonzero(keep)[[0, -1]]
        keep[first:last] = True
        unclear = empty & (not ragged.any())
        unclear[:first], unclear[last + 1 :] = ragged[first], ragged[last]
        if unclear.any():
            raise ValueError(
                f"line {numbers[unclear.argmax()]}: its {table.shape[1]} cells are empty. Pass "
                f'empty_rows="skip" if such rows are only space, or empty_rows="fill" and fill= '
                f"if they are cells with no data"
            )
    return table[keep], numbers[keep]


def _margin(table: Array, numbers: Array, headings: list[str], first: int) -> int:
    """Return the number of empty columns without a heading before the values."""
    blank = table == EMPTY
    count = int(blank.all(axis=0).argmin())
    count = min([count, *(i for i, heading in enumerate(headings) if heading)])
    if count and blank[:, count].any() and not any(headings):
        raise ValueError(
            f"line {numbers[0]}: the empty cells that start all rows may be a margin or lack "
            f"data: pass skip_columns={first + count} or skip_columns={first}"
        )
    return count


def _without_labels(
    table: Array, numbers: Array, headings: list[str], first: int, options: ReadOptions
) -> tuple[Array, Array]:
    """Leave out bare indices under an empty corner, and refuse other numbers that look like labels.

    ``first`` columns of the file come before the table.
    """
    rows, columns = options.skip_rows is None, options.skip_columns is None
    headings = headings[: table.shape[1]]
    unnamed = len(headings) > 1 and not headings[0] and all(headings[1:])
    if columns and min(table.shape) > 1:
        if unnamed and (labels.counts(table[:, 0], 0) or labels.counts(table[:, 0], 1)):
            return table[:, 1:], numbers
        indices = labels.counts(table[0, 1:], 0) and labels.counts(table[1:, 0], 0)
        if rows and table[0, 0] == EMPTY and indices:
            return table[1:, 1:], numbers[1:]
    if columns and labels.is_point_list(table, headings):
        raise other_format(
            "a list of points (x, y, z)", f". If its columns are values, pass skip_columns={first}"
        )

    likely, doubts = labels.has_two_scales(table), []
    if rows and (end := labels.find_labels(table, options.x, likely)) is not None:
        cure = "put '# ' before it" if end else f"pass skip_rows={numbers[0]}"
        doubts.append(
            f"line {numbers[end]} ({_shown(table[end])}) looks like indices or coordinates: "
            f"{cure} if so, or else pass skip_rows={numbers[0] - 1}"
        )
    if columns and table.shape[1] > 1:
        named = unnamed or (bool(headings) and labels.names_coordinate(headings[0]))
        end = labels.find_labels(table.T, options.y, likely)
        if (end := 0 if named and labels.is_sorted(table[:, 0]) else end) is not None:
            cure = "remove it" if end else f"pass skip_columns={first + 1}"
            doubts.append(
                f"the {'last' if end else 'first'} column ({_shown(table[:, end])}) looks like "
                f"indices or coordinates: {cure} if so, or else pass skip_columns={first}"
            )
    if doubts:
        raise ValueError("; and ".join(doubts))
    return table, numbers


def _shown(line: Array) -> str:
    numbers = [f"{value:g}" for value in line[:_SHOWN] if value != EMPTY]
    return ", ".join(numbers + ["..."] * (len(line) > _SHOWN))
