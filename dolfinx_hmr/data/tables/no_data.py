"""Cells without data: they are counted and refused, or filled."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...support.types import Array, ArrayLike
from .cells import EMPTY

_CUSTOMARY = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999)
_LEAST_INTEGERS = (-32767, -32768, -2147483647, -2147483648)
_HUGE = 0.99e30  # MODFLOW, NetCDF, Surfer and GIS programs mark gaps by numbers beyond this
_DOUBTFUL = (-99, -99.9, -99.99, 9999, 32767, 65535, 99999, 999999, 1e20, -1e20)
_SIX_DIGITS = 1e-5
_APART = 10  # times the size of all other values, from which one of those is in doubt


class FileValues(NamedTuple):
    """The values of a file, in its order.

    Attributes:
        line_of: Gives the number of the line that holds an entry of the flattened values.
        marks: The values that the file itself declares as no data.
    """

    values: Array
    line_of: Callable[[int], int]
    marks: tuple[float, ...] = ()

    def error(self, where: Array, message: str) -> ValueError:
        """Return an error about the first of some cells, whose value takes the place of {}."""
        first = int(where.argmax())
        value = self.values.flat[first]
        shown = "an empty cell" if value == EMPTY else f"{value:.10g}"
        return ValueError(f"line {self.line_of(first)}: {message.format(shown)}")


def gaps(values: Array) -> Array:
    """Tell which values look like no data."""
    found = ~(np.abs(values) < _HUGE)
    low = values <= max(_CUSTOMARY)
    found[low] |= np.isin(values[low], _CUSTOMARY + _LEAST_INTEGERS)
    return found


def filled(cells: FileValues, nodata: ArrayLike | None, fill: float | None) -> Array:
    """Return the values with ``fill`` in the gaps. ``nodata`` replaces the customary marks."""
    values = cells.values
    missing = np.isnan(values) | (values == EMPTY)
    for mark in (*cells.marks, *(() if nodata is None else np.ravel(nodata))):
        # A header may give a float32 in more digits than the cells do, or in fewer.
        slack = _SIX_DIGITS * abs(mark) if _HUGE < abs(mark) < np.inf else 0
        missing |= (values >= mark - slack) & (values <= mark + slack)
    if (infinite := np.isinf(values) & ~missing).any():
        raise cells.error(infinite, "{} is not a finite number")
    if nodata is None:
        customary = gaps(values) & ~missing
        missing |= customary
        _require_no_doubt(cells, customary, missing)
    if fill is None and (count := np.count_nonzero(missing)):
        plain = nodata is None and bool(customary.any())
        raise cells.error(
            missing,
            f"{count} of the {values.size} cells {'has' if count == 1 else 'have'} no data, and "
            f"the first is here ({{}}). Pass fill= with the value that they should take"
            + ", or nodata=() if such numbers are values"
            * plain,
        )
    return np.where(missing, fill, values) if fill is not None else values


def _require_no_doubt(cells: FileValues, customary: Array, missing: Array) -> None:
    """Refuse a customary mark in the midst of the values, and a rarer one far from them."""
    values, advice = cells.values, "pass nodata={0} if it marks no data, or else nodata=()"
    low, high = values.min(where=~missing, initial=0), values.max(where=~missing, initial=0)
    doubts = [customary & (values < 0) & (values > 2 * low)]
    for mark in set(_DOUBTFUL) & {low, high}:
        others = values[~missing & (values != mark)]
        if others.size and (others.min() >= 0 > mark or _APART * np.abs(others).max() < abs(mark)):
            doubts.append(values == mark)
    for doubt in doubts:
        if count := np.count_nonzero(doubt):
            raise cells.error(doubt, f"{{0}}, in {count} of the cells, may be no value: {advice}")
