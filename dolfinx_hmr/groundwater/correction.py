"""What the full space would add to a reduced solution: Newton's correction, at low cost.

A sweep of the alternating method on the linearised problem finds its dominant modes. Solves on
single fibres add the rest, which is local: the force of a penalty, or the head in a dry soil.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ..algebra.operator import Operator
from ..algebra.planes import Dense, Factored
from ..galerkin.certifier import Certifier
from ..galerkin.system import System
from ..methods.alternating import sweep
from ..support import parallel
from ..support.types import Array
from .linearisation import Linearisation
from .medium import Medium

_MODES, _ACTIVE_SETS = 6, 10


def correction(solved: Linearisation, near: Linearisation) -> Array:
    """Return Newton's correction of a head, with the Jacobian at one near it, on all ranks.

    The nodes that seep are found anew, as the modes leave them little freedom to change.
    """
    medium, forcing, head = solved.assembler.medium, solved.step.forcing, solved.head
    deficit, corrected = solved.deficit, head
    sweeps = 1 if solved.step.rate else 3  # without storage, an error reaches much further
    for _ in range(_ACTIVE_SETS):
        result = _solve(medium, near.jacobian(corrected), deficit, sweeps)
        before, corrected = corrected, head + result
        if np.array_equal(forcing.seeping(before), forcing.seeping(corrected)):
            break
        tangent = forcing.inflow(corrected) + forcing.resistance(corrected) * result
        change = (tangent - forcing.inflow(head))[medium.owned]
        deficit = replace(deficit, block=solved.deficit.block + change)
    return result


def _solve(medium: Medium, jacobian: Operator, deficit: Dense, sweeps: int) -> Array:
    """Return an approximate solution d of ``jacobian d = deficit``, whole on every rank."""
    relax, identity = _fibre_solver(jacobian), np.eye(jacobian.shape[1])

    def rest(nodal: Array) -> Dense:
        return deficit - jacobian.apply(Factored(nodal, identity))

    result = change = relax(deficit)
    random, axes = np.random.default_rng(0), medium.lattice.axes
    for _ in range(sweeps):
        system = System(axes, Certifier(jacobian), rest(result), None)  # type: ignore[arg-type]
        if system._is_trivial:
            break
        directions = change.T @ random.standard_normal((len(change), _MODES))
        result = result + sweep(system, system._empty(), directions, keep=False)._nodal.rows()
        change = relax(rest(result))
        result = result + change
    return result


def _fibre_solver(operator: Operator) -> Callable[[Dense], Array]:
    """Factorise the blocks that couple the nodes of one fibre with each other."""
    (x, y), stencil, nodes = operator.patterns, operator.stencil, np.r_[operator.owned]
    assert isinstance(stencil, Dense)
    width = y.bandwidth
    band = np.zeros((3 * width + 1, len(nodes), y.size))
    entries = stencil.block[x.index(nodes, nodes) - stencil.owned.start]
    band[2 * width + y.rows - y.columns, :, y.columns] = entries.T
    lu, pivots, _ = lapack.dgbtrf(band.reshape(len(band), -1), width, width)

    def solve(load: Dense) -> Array:
        rows = load.block
        if rows.size:
            rows = lapack.dgbtrs(lu, width, width, rows.ravel(), pivots)[0].reshape(rows.shape)
        result = parallel.stack(operator.comm, rows)
        if not np.isfinite(result).all():
            raise np.linalg.LinAlgError("the matrix of a fibre is singular")
        return result

    return solve
