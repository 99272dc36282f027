"""The transverse modes of a solution."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from numpy.typing import DTypeLike

from ..spaces.axis import Axis
from ..spaces.factor import Factor
from ..support import checks
from ..support.types import Array, ArrayLike


class Basis:
    """The modes phi_l, orthonormal in L2 of the reference fibre.

    ``numpy.asarray(basis)`` gives :attr:`values`; ``len(basis)`` is the number of modes, and
    ``basis[:m]`` the first m of them.
    """

    def __init__(self, axis: Axis, values: Array) -> None:
        self._axis, self._values = axis, values.view()
        self._values.flags.writeable = False

    @property
    def values(self) -> Array:
        """The nodal values, shape (nodes, modes)."""
        return self._values

    @property
    def nodes(self) -> Array:
        """The nodes, from 0 at the bottom of the fibre to 1 at its top."""
        return self._axis.nodes / self._axis.length

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of :attr:`values`."""
        return self._values.shape

    def __call__(self, fractions: ArrayLike) -> Array:
        """Return the modes at fractions of the fibre's height, shape (points, modes)."""
        fractions = checks.finite_array(fractions, "fractions").ravel()
        if ((fractions < -1e-12) | (fractions > 1 + 1e-12)).any():
            raise ValueError("fractions must lie between 0 (the bottom) and 1 (the top)")
        return self._axis.at(fractions * self._axis.length).values() @ self._values

    def to_functions(self) -> list[fem.Function]:
        """Return the modes as DOLFINx functions on the transverse space."""
        functions = [fem.Function(self._axis.function_space) for _ in range(len(self))]
        for function, values in zip(functions, self._values.T, strict=True):
            function.x.array[self._axis.dofs] = values
        return functions

    def __len__(self) -> int:
        return self._values.shape[1]

    def __getitem__(self, modes: int | slice) -> Basis:
        return Basis(self._axis, self._values[:, modes].reshape(self._axis.size, -1))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._values, dtype=dtype)

    def __repr__(self) -> str:
        return f"Basis({len(self)} modes on {self._axis.size} nodes)"


def values_on(basis: Basis, factor: Factor) -> Array:
    """Return the modes at the nodes of any transverse factor of their kind."""
    return basis.values if factor is basis._axis else basis(factor.nodes / factor.length)
