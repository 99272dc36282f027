"""The median of a few values."""

import numpy as np

from .types import Array


def median(values: Array) -> float:
    """Return what ``np.median`` does for finite values, without its fixed cost of many calls."""
    ordered, middle = np.sort(values, axis=None), values.size // 2
    return float(ordered[middle] + ordered[~middle]) / 2
