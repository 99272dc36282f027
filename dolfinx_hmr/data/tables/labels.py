"""Numbers that are no values: the indices or coordinates of rows and columns, and lists of points.

Data can look the same, so these tests only ever lead to a question.
"""

from __future__ import annotations

import re

import numpy as np

from ...support.types import Array
from .no_data import gaps

_EVEN, _SORTED = 4, 7  # so many numbers are seldom evenly spaced, or in order, by chance
_ROUNDING = 0.02  # of the spacing, by which printed coordinates may be off
_SCATTERED = 10  # rows, from which the columns of a list of points can be told apart
_WIDEST_LIST = 8  # columns

_COORDINATE = re.compile(
    r"([xyzijk]|lon\w*|lat\w*|east\w*|north\w*|row|col|column|depth|height|elev\w*|dist\w*|layer"
    r"|level|index|id|no|nr|time|hours?|days?|chainage|station|offset|from|to|top|bottom|base"
    r"|tiefe|profondeur|profundidad|m ?(bgl|bgs|a?od|a?sl))"
    r"( *[(\[/\\].*|[_ -]?(m|cm|km|ft|coord\w*))?",
    re.IGNORECASE,
)


def names_coordinate(heading: str) -> bool:
    """Tell whether a heading is that of a coordinate or an index, such as "depth (m)"."""
    return bool(_COORDINATE.fullmatch(heading))


def counts(line: Array, start: int) -> bool:
    """Tell whether numbers count from ``start``."""
    return np.array_equal(line, start + np.arange(len(line)))


def is_sorted(line: Array) -> bool:
    """Tell whether numbers rise or fall strictly, apart from NaN."""
    steps = np.diff(line[~np.isnan(line)])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_even(line: Array) -> bool:
    known = np.flatnonzero(~np.isnan(line))
    steps = np.diff(line[known]) / np.diff(known)
    return is_sorted(line) and bool((np.abs(steps - steps[:1]) <= _ROUNDING * np.abs(steps)).all())


def find_labels(table: Array, box: tuple[float, float] | None, likely: bool) -> int | None:
    """Return 0 if the first row looks like labels, -1 if the last one does, and else None.

    Args:
        box: The interval along the rows.
        likely: Whether :func:`has_two_scales` holds.
    """
    for end, rows in (0, table[:3]), (-1, table[:-4:-1]):
        rows = np.where(gaps(rows), np.nan, rows)
        # The corner between two kinds of labels may hold anything.
        whole = _starts_with_labels(rows, None if end else box, False)
        if whole or _starts_with_labels(rows[:, 1:], None, likely and not end):
            return end
    return None


def has_two_scales(table: Array) -> bool:
    """Tell whether ordered numbers run right and down from a corner without data."""
    scales = table[0, 1:], table[1:, 0]
    if min(table.shape) < 3 or not gaps(table[:1, 0])[0] or any(gaps(s).any() for s in scales):
        return False
    count = sum(map(len, scales))
    ordered = is_sorted if count > _SORTED or min(map(len, scales)) > 2 else _is_even
    return all(map(ordered, scales)) and count > _EVEN


def _starts_with_labels(table: Array, box: tuple[float, float] | None, likely: bool) -> bool:
    """Tell whether the first row is in an order that the next ones do not share.

    Args:
        table: The first three rows, with NaN for no data.
        box: The interval along the rows, or None if a few numbers are never to count as labels.
        likely: Whether something else points to labels, so that any order is enough.
    """
    if len(table) < 2 or table.shape[1] < 2 or np.isnan(table[0]).any():
        return False
    first, rest, size = table[0], table[1:], table.shape[1]
    if not is_sorted(first):
        return False
    if _is_even(rest[0]):  # values with a trend, which the first row may belong to
        misfit = np.abs(first - 2 * rest[0] + rest[-1]) > _ROUNDING * np.ptp(first)
        if not misfit.any() or (len(rest) == 1 and size > 2):
            return False
        if size > 2:
            own, *steps = table[:, -1] - table[:, 0]
            foreign = np.isclose(*steps) and (counts(first, 1) or not np.isclose(own, steps[0]))
            return likely or counts(first, 0) or bool(foreign and _is_even(first))
    alike = is_sorted(rest[0]) or np.nanstd(first - rest[0]) < first.std() / 2
    if likely or (size >= _SORTED and not alike):
        return True
    if not _is_even(first):
        return False
    if size >= _EVEN or box is None:
        return size >= _EVEN
    fractions = np.count_nonzero(rest % 1 > 0) > rest.size / 2
    centres = np.linspace(*box, 2 * size + 1)[1::2]
    if size > 2 and ((fractions and not (first % 1).any()) or np.allclose(np.sort(first), centres)):
        return True
    return counts(first, 0) and not (rest == 0).any() and bool(fractions or rest.size > 2)


def is_point_list(table: Array, headings: list[str]) -> bool:
    """Tell whether the rows of a table are points: two coordinates, and then values."""
    if table.shape[1] < 3:
        return False
    if len(headings) > 2 and all(map(names_coordinate, headings[:2])):
        return headings[0] != headings[1]
    x, y, z = np.where(gaps(table[:, :3]), np.nan, table[:, :3]).T
    tall = len(table) > table.shape[1] and table.shape[1] <= _WIDEST_LIST
    if tall and (_runs_through(x, y) or _runs_through(y, x)):
        return True
    if table.shape[1] > 3 or len(table) < _SCATTERED or gaps(table).any():
        return False
    # The neighbouring columns of a raster are alike, and coordinates and values are not.
    (lows, highs), distinct = np.quantile(table, [0.1, 0.9], axis=0), len(np.unique(x + 1j * y))
    spreads = highs - lows
    apart = (lows[2] > highs[:2]) | (highs[2] < lows[:2]) | (spreads[:2] > _SCATTERED * spreads[2])
    return bool(apart.all() and spreads[:2].all() and distinct == len(z))


def _runs_through(fast: Array, slow: Array) -> bool:
    """Tell whether one column runs through some coordinates for each value of another."""
    period = int((slow != slow[0]).argmax())
    if period < 2 or np.isnan(slow).any():
        return False
    steps = np.diff(slow)
    within, ordered = steps == 0, (steps >= 0).all() or (steps <= 0).all()
    # Cells without data may be left out, so the runs need not be equal.
    rises = np.diff(fast)[within]
    repeats = 3 * len(np.unique(fast)) <= 2 * len(fast)
    return bool(ordered and repeats and ((rises > 0).all() or (rises < 0).all()))
