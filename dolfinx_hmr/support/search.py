"""Find where a test changes, with a few calls for many points each."""

from collections.abc import Callable

import numpy as np

from .types import Array


def first_change(
    changed: Callable[[Array], Array], before: Array, after: Array, parts: int, rounds: int
) -> tuple[Array, Array]:
    """Narrow the ways from ``before``, where a test is false, to ``after``, where it is true.

    Each round cuts them into parts. The test gets the cuts, with a column for each way.
    """
    each = np.arange(len(before))
    for _ in range(rounds if each.size else 0):
        cuts = np.linspace(before, after, parts + 1)
        found = changed(cuts)
        found[0], found[-1] = False, True
        first = found.argmax(axis=0)
        before, after = cuts[first - 1, each], cuts[first, each]
    return before, after
