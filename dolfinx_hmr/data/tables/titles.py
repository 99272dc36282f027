"""The words around a table: titles, headings, notes below it, and the names of its rows.

A line or a column is passed over only if it cannot be one of values that has come to harm.
"""

from __future__ import annotations

import re

from .cells import is_number, split
from .text import Lines

_SPOILT = re.compile(r"\W{0,3}\d")  # such as <0.1, 5 m, or the date that a spreadsheet made of 1.5
_RUN_TOGETHER = re.compile(r"(?!\d{4}-\d\d-\d\d)[-+.\d][-+.,;*\d\seEdD]*")  # as in 1.0E+00-2.0E+00
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max)\W*", re.IGNORECASE)
_REMARKS = re.compile(r"(note|comment|remark)s?|description", re.IGNORECASE)
_NAME = re.compile(r"[\w-]+( [\w-]+){0,2}")  # of a layer; a note is longer, or has punctuation
_LONGEST_TITLE = 1 << 20  # characters that are looked at


def without_titles(
    lines: Lines, separator: str | None, typical: list[str], from_top: bool
) -> tuple[Lines, list[str]]:
    """Return the lines between the titles and the notes, and the cells of the last title.

    Args:
        typical: The cells of a row of values.
        from_top: Whether there may be titles.
    """
    count = sum(map(is_number, typical))

    def titles(indices: range) -> tuple[int, list[str]]:
        """Return how many lines to leave out at one end, and the innermost."""
        passed, last = 0, list[str]()
        for number, index in enumerate(indices, 1):
            text = lines.texts[index][:_LONGEST_TITLE]
            if any(cells := split(text, separator)):
                if _may_be_values(text, cells, count, len(typical), len(last) == len(cells)):
                    break
                passed, last = number, cells
        return passed, last

    start, headings = titles(range(len(lines))) if from_top else (0, [])
    if headings and len(headings) == len(typical) and _SUMMARY.fullmatch(headings[-1]):
        raise lines.error(start - 1, f"the column {headings[-1]!r} holds no values: remove it")
    if headings and start < len(lines) and set(split(lines.texts[start], separator)) == {"-"}:
        raise lines.error(
            start,
            f"the dashes may be units or cells without data: pass "
            f"skip_rows={lines.numbers[start]} or skip_rows={lines.numbers[start] - 1}",
        )
    return lines[start : len(lines) - titles(range(len(lines) - 1, start, -1))[0]], headings


def _may_be_values(text: str, cells: list[str], count: int, width: int, headed: bool) -> bool:
    """Tell whether a line may be a row like those with ``width`` cells and ``count`` numbers."""
    used = [cell for cell in cells if cell]
    numbers = sum(map(is_number, used))
    if numbers >= count or 2 * numbers > len(used):
        return True
    if _RUN_TOGETHER.fullmatch(text.strip()) and any(map(str.isdigit, text)):
        return True
    words = re.findall(r'[^\s;,|"]+', text)  # a row with another separator
    if words and is_number(words[0]) and 2 * sum(map(is_number, words)) > len(words):
        return True
    if len(cells) != width and len(used) != count:
        return False
    spoilt = [is_number(cell) or bool(_SPOILT.match(cell)) for cell in used]
    if 2 * sum(spoilt) >= count or (len(used) > 1 and is_number(cells[0])):
        return True
    # One word in all cells is a unit below the headings, and else an unknown mark of no data.
    same = len(used) == count > 1 and len(set(used)) == 1
    return same and not headed and not re.fullmatch(r"[-=_:]{3,}", used[0])


def named_columns(body: Lines, separator: str | None, typical: list[str]) -> int:
    """Return how many of the first columns hold the names of the rows, or nothing before them."""
    count = next((i for i, cell in enumerate(typical) if is_number(cell)), 0)
    while count and not typical[count - 1]:
        count -= 1
    if not count:
        return 0
    names = []
    for index, text in enumerate(body.texts):
        cells = split(text, separator)[:count]
        if any(is_number(cell) or _SPOILT.match(cell) for cell in cells):
            return 0
        if name := " ".join(cells).strip():
            if _SUMMARY.fullmatch(name):
                raise body.error(index, f"the row {name!r} holds no values: put '# ' before it")
            names.append(name)
    return count if len(set(names)) > 1 or len(names) == 1 else 0


def require_no_empty_row(lines: Lines, body: Lines, separator: str | None, width: int) -> None:
    """Refuse a bare name below named rows, or between them and their headings: it may be a row."""

    def cells(number: int) -> list[str]:
        index = int(lines.numbers.searchsorted(number))
        found = index < len(lines) and lines.numbers[index] == number
        return split(lines.texts[index][:_LONGEST_TITLE], separator) if found else []

    above, below = body.numbers[0] - 1, body.numbers[-1] + 1
    headed = len(headings := cells(above - 1)) == width and all(headings[1:])
    for number in [above] * headed + [below]:
        row = cells(number)
        if len(row) == width and _NAME.fullmatch(row[0]) and not any(row[1:]):
            raise ValueError(
                f"line {number}: the row {row[0]!r} has no values: put '# ' before it if it is a "
                f"note, or else write NaN into its cells"
            )


def _first_cells(separator: str | None, count: int) -> re.Pattern[str]:
    mark = re.escape(separator or "")
    cell = rf' *(?:"[^"]*")*+[^{mark}]*+(?:{mark}|$)' if mark else r'\s*(?:"[^"]*"|\S*)'
    return re.compile(f"((?:{cell}){{{count}}}+)(.*)")


def without_columns(body: Lines, separator: str | None, count: int) -> Lines:
    """Return the lines from a later cell on."""
    start = _first_cells(separator, count)
    return Lines([start.sub(r"\2", t, 1) for t in body.texts], body.numbers) if count else body


def without_remarks(
    body: Lines, separator: str | None, headings: list[str]
) -> tuple[Lines, list[str]]:
    """Leave out a last column whose heading says that it holds remarks."""
    if len(headings) < 2 or not _REMARKS.fullmatch(headings[-1]):
        return body, headings
    start = _first_cells(separator, len(headings) - 1)
    return Lines([start.sub(r"\1", text, 1) for text in body.texts], body.numbers), headings[:-1]
