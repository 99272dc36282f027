"""A separable form s with ``s(v, v) <= a(v, v)``, whose dual norm bounds the error cheaply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.pencil import Pencil
from ..algebra.pins import Nodes
from ..support.types import Array

_SINGULAR = 1e-14  # the ratio of eigenvalues below which a form is not safely definite
_AS_GOOD = 1.05  # a contrast within this factor of the best is as good


@dataclass(frozen=True, eq=False)
class Minorant:
    """The form ``Kx (x) My + Mx (x) Ky`` on the free nodes.

    Attributes:
        pencils: (Kx, Mx) and (Ky, My).
        contrast: About the largest ratio a(v, v) / s(v, v). The bound is loose by at most its root.
        pinned: If the matrix has nodes cut loose: the form need lie below it only for the functions
            that vanish at these.
    """

    pencils: tuple[Pencil, Pencil]
    contrast: float = np.inf
    pinned: Nodes | None = None

    @property
    def least(self) -> float:
        """A lower limit of its eigenvalues against ``Mx (x) My``."""
        return sum(pencil.spectrum[0] for pencil in self.pencils)

    @property
    def is_definite(self) -> bool:
        return self.least > _SINGULAR * sum(pencil.spectrum[1] for pencil in self.pencils)


def product_below(values: Array) -> tuple[Array, Array]:
    """Return a and b with ``a[i] b[j] <= values[i, j]``; constants, if they do about as well."""
    b = np.exp(np.log(values).mean(axis=0))
    a = (values / b).min(axis=1)
    b = (values / a[:, None]).min(axis=0)
    rows = values.min(axis=1)
    if (values / rows[:, None]).max() <= _AS_GOOD * (values / np.outer(a, b)).max():
        return rows, np.ones_like(b)  # constants in y keep the sine transform applicable
    return a, b
