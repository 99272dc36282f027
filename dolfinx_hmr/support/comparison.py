"""Compare the values that two ranks were given.

Values are numbers, strings, None, arrays, and lists, dicts and dataclasses of these; of other
objects only the class counts.
"""

import dataclasses
import hashlib
import itertools
import numbers
from collections.abc import Mapping

import numpy as np

from .types import Array

Parts = list[str | Array]

_LAST_BITS = 64 * np.finfo(float).eps
"""The part of its largest entry by which arrays may differ: machines round ``exp`` differently."""


def flatten(value: object) -> Parts:
    """Return what counts of a value, as strings and arrays of doubles."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value = type(value).__name__, fields
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return [part for item in value for part in flatten(item)]
    if isinstance(value, numbers.Integral):  # exact, however large: it may be a seed
        return [str(int(value))]
    if isinstance(value, str | None):
        return [repr(value)]
    if isinstance(value, numbers.Real) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return [array.astype(np.float64, copy=False)]
    return [f"a {type(value).__name__}"]


def digest(parts: Parts) -> bytes:
    """Return a hash of every bit."""
    sha = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        sha.update(f"{_describe(part)};".encode())
        if not isinstance(part, str):
            sha.update(part.tobytes())
    return sha.digest()


def _describe(part: str | Array) -> str:
    if isinstance(part, str):
        return part
    return f"values of shape {part.shape}" if part.ndim else repr(float(part))


def difference(first: Parts, own: Parts, rank: int) -> str | None:
    """Describe the first difference from rank 0 that is more than rounding."""
    for a, b in itertools.zip_longest(first, own, fillvalue="nothing"):
        if not (isinstance(a, str) or isinstance(b, str)) and a.shape == b.shape:
            slack = _LAST_BITS * np.abs(a[np.isfinite(a)]).max(initial=0)
            apart = ~np.isclose(a, b, rtol=0, atol=slack, equal_nan=True)
            if not apart.any():
                continue
            a, b = a[apart][0], b[apart][0]
        if _describe(a) != _describe(b):
            return f"where rank 0 has {_describe(a)}, rank {rank} has {_describe(b)}"
    return None
