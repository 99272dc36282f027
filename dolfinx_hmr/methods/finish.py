"""The finish on the whole lattice: the Galerkin solution in all modes, by a direct solver."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.direct import DirectSolver, is_affordable
from ..algebra.orthogonal import tall_qr
from ..algebra.two_way import Dense
from ..bounds.dual_norms import SHARP
from ..bounds.riesz import Riesz
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support.types import Array, Sparse
from .costs import Costs
from .iterate import Iterate
from .system import Goal

_FEW_MODES = 24  # to which a solution is truncated
_AT_ANY_SIZE, _WORTH_IT = 3000.0, 0.15  # what truncations may cost, and their share of the finish


class Finish:
    """Solves systems that have one operator, and keeps its factorisation.

    The bound is that of any other expansion: the dual norm of the residual.
    """

    def __init__(self, system: GalerkinSystem) -> None:
        if is_its_own_norm(system):
            self._solver = system.certifier.norms.exact.solver
        else:
            self._solver = DirectSolver(system.operator, definite=False)

    @staticmethod
    def fits(system: GalerkinSystem, kept: Finish | None) -> bool:
        """Tell, alike on all ranks, whether the factorisation exists or there is room for it."""
        if kept or (is_its_own_norm(system) and system.certifier.norms.has_exact):
            return True
        return is_affordable(system.operator, is_its_own_norm(system))

    def __call__(self, system: GalerkinSystem, goal: Goal) -> Iterate | None:
        """Return the measured solution, if it meets the goal or is as good as rounding allows."""
        assert goal.tol is not None
        norms, values = system.certifier.norms, self._solver(system.load)
        # The residual is so small that even a very loose dual norm mostly serves.
        exact = norms.is_small or (norms.has_exact and not norms.has_separable)
        riesz = norms.exact if exact else norms.within()
        now = _measured(system, goal, values, riesz)
        if now.certificate.meets(goal.tol):
            return now
        now = _measured(system, goal, values + self._solver(now.residual), norms.within(SHARP))
        _, reduction, rounding, *_ = now.certificate
        at_floor = now.is_rounding and reduction.energy <= rounding.energy
        return now if at_floor or now.certificate.meets(goal.tol) else None


def is_its_own_norm(system: GalerkinSystem) -> bool:
    """Tell whether the factorisation for the exact dual norm solves the system too."""
    return system.operator.symmetric and system.certifier.norms.operator is system.operator


def _measured(system: GalerkinSystem, goal: Goal, values: Dense, riesz: Riesz) -> Iterate:
    return Iterate(system, goal, _in_modes(system, values.rows()), riesz, riesz.no_probes)


def _in_modes(system: GalerkinSystem, values: Array) -> Expansion:
    """Return nodal values as an expansion, with a mode for each free node of the shorter factor."""
    space = system.transverse
    weighted = space.weighted(values.T)
    if system.axial.size >= space.size:
        return Expansion(np.ascontiguousarray(weighted.T), space.complete, route="lattice")
    q, r = tall_qr(weighted[:, system.axial.free])
    return Expansion(system.axial.extended(r.T), space.unweighted(q), route="lattice")


def in_few_modes(now: Iterate, costs: Costs) -> Expansion:
    """Return the Galerkin solution in the leading modes that meet the goal, if they are few.

    Otherwise finding it would cost much of what the finish did, and all modes stay, in order.
    """
    system, tol, whole = now.system, now.goal.tol, now.system.ordered(now.expansion)
    assert tol is not None
    room, tails = now.certificate.room(tol, system.operator.symmetric), _tails(system, whole)
    scale, modes = system.galerkin_norm(whole), -1
    allowed = _AT_ANY_SIZE + _WORTH_IT * (costs.factorisation + costs.substitution)
    while (modes := max(modes + 1, int(np.count_nonzero(scale * tails > room)))) < whole.modes:
        if modes > _FEW_MODES or (allowed := allowed - costs.cut(modes)) < 0:
            break
        short = now.within(whole.basis[:, :modes]).expansion
        certificate = system.certificate(short)
        if certificate.meets(tol):
            return system.ordered(replace(short, route="lattice"))
        scale = max(certificate.excess(tol)) * room / (tails[modes] or 1.0)
    return whole


def _tails(system: GalerkinSystem, ordered: Expansion) -> Array:
    """Return for each m the share of the H1 seminorm that the first m modes leave.

    Both their factors are orthogonal in L2, so the squares add up.
    """
    (x, y), along, across = system.lattice.factors, ordered.coefficients, ordered.basis

    def squares(matrix: Sparse, functions: Array) -> Array:
        return np.abs(np.einsum("nm,nm->m", functions, matrix @ functions))

    parts = squares(x.stiffness, along) + squares(x.mass, along) * squares(y.stiffness, across)
    return np.sqrt(np.cumsum(parts[::-1])[::-1] / (parts.sum() or 1.0))
