"""Transverse modes that are chosen beforehand, as in classical hierarchical model reduction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..galerkin.system import GalerkinSystem
from ..results.basis import Basis
from ..spaces.subspace import Subspace
from ..support import checks
from ..support.memory import require_memory
from ..support.types import Array
from .method import DEFAULT_TOL, Method, default_goal
from .system import Goal, System, engine_of


@dataclass(frozen=True, eq=False)
class FixedBasis(Method):
    """Use the leading functions of a given family, interpolated on the reference fibre.

    Args:
        functions: One of

            - "sine": the eigenfunctions of ``-d^2/dt^2`` that vanish on a Dirichlet bottom or top
              and have no slope on a flux side.
            - "legendre": the polynomials that vanish on the Dirichlet sides, by rising degree.
            - The ``basis`` of a solution, from any mesh and degree. If its boundary conditions
              differ, a linear function is subtracted from modes that do not vanish on a Dirichlet
              side, and one is put first for a flux side on which they all do. A solve that names
              neither ``tol`` nor ``modes`` uses all of it.
    """

    functions: str | Basis = "sine"

    def __post_init__(self) -> None:
        if isinstance(self.functions, str):
            checks.choice(self.functions, "functions", ("sine", "legendre"))
        elif not isinstance(self.functions, Basis):
            raise TypeError(
                f"functions must be 'sine', 'legendre' or the attribute `basis` of a solution, "
                f"not {type(self.functions).__name__}"
            )

    def basis(self, system: System, modes: int) -> Array:
        space = engine_of(system).transverse
        if isinstance(self.functions, Basis):
            return space.orthonormalised(_fitted(self.functions, system))[:, :modes]
        t, (bottom, top) = system.nodes, system.dirichlet
        # Either family is its first member times the polynomials in one variable: for example,
        # sin(k pi t) is sin(pi t) times a Chebyshev polynomial in cos(pi t).
        rise, fall = (
            np.sin(np.pi / 2 * np.array([t, 1 - t])) if self.functions == "sine" else (t, 1 - t)
        )
        variable = np.cos(np.pi * t) if self.functions == "sine" else 2 * t - 1
        return _arnoldi(space, rise**bottom * fall**top, variable, min(modes, system.max_modes))

    def __repr__(self) -> str:
        return f"FixedBasis({self.functions!r})"


@default_goal.register(FixedBasis)
def _whole_basis(method: FixedBasis, system: GalerkinSystem) -> Goal:
    return Goal(None if isinstance(method.functions, Basis) else DEFAULT_TOL, system.max_modes)


def _arnoldi(space: Subspace, first: Array, variable: Array, count: int) -> Array:
    """Return L2-orthonormal columns; the leading m span ``first * variable**k`` for k < m.

    Values of high polynomials at the nodes are dependent to round-off, as are those of sines on a
    graded mesh. Orthogonalising before each multiplication keeps every direction.
    """
    require_memory(16.0 * len(first) * count, f"a basis of {count} modes on {len(first)} nodes")
    free, mass = space.free, space.factor.mass[space.free, space.free]
    basis = np.zeros((len(first), count), order="F")
    vector, random = first[free], np.random.default_rng(0)
    for k in range(count):
        known = basis[free, :k]
        # Should `variable` not tell two very close nodes apart, noise supplies the direction.
        for candidate in (vector, random.standard_normal(len(vector))):
            vector = candidate
            for _ in range(2):
                vector = vector - known @ (known.T @ (mass @ vector))
            square = vector @ (mass @ vector)
            if square > 1e-24 * candidate @ (mass @ candidate):
                break
        basis[free, k] = vector / np.sqrt(square)
        vector = variable[free] * basis[free, k]
    return basis


def _fitted(stored: Basis, system: System) -> Array:
    """Return a stored basis at the system's nodes, adapted to its bottom and top."""
    t = system.nodes
    values = stored(t)
    negligible = 1e-12 * np.abs(stored.values).max(initial=0)
    missing = []
    for end, ramp, dirichlet in zip((0, -1), (1 - t, t), system.dirichlet, strict=True):
        if dirichlet:
            # Zeroing the last node alone would put a layer of one cell into every mode.
            values = values - np.outer(ramp, values[end])
        elif (np.abs(values[end]) <= negligible).all():
            missing.append(ramp)
    return np.column_stack([*missing, values[:, np.abs(values).max(axis=0) > negligible]])
