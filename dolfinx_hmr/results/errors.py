"""The error of a solution, and the paper's estimator of it."""

from __future__ import annotations

from ..algebra.pins import with_entries
from ..support import checks, parallel
from ..support.types import Data
from .solution import BaseSolution, Solution, result_of


def error(solution: BaseSolution, reference: Data, norm: str = "energy") -> float:
    """Return the absolute norm of ``solution - reference``.

    Args:
        solution: A reduced or a reference solution.
        reference: Another solution, or data of any kind, such as an exact solution. Unless it is
            a solution on the same space, the integral takes three more Gauss points per direction,
            on the finer of two meshes of the domain.
        norm: "energy" or "l2". Between solutions with the same space and lifting, "energy" is the
            V-norm, that of the symmetric part of a, in which ``error_bound`` is given. Otherwise it
            is the norm of the diffusion, reaction and Robin terms. Without advection they agree.
    """
    if not isinstance(solution, BaseSolution):
        raise TypeError(f"solution must be the result of a solve, not {type(solution).__name__}")
    result = result_of(solution)
    with parallel.collective(result.lattice.comm):
        parallel.require_same(result.lattice.comm, {"norm": norm})
        other = result_of(reference) if isinstance(reference, BaseSolution) else reference
        return result.distance(other, checks.choice(norm, "norm", ("energy", "l2")))


def estimate(solution: Solution) -> float:
    """Return the paper's Delta_m: the V-norm of the residual's Riesz representative.

    It is at least the error against the reference, and equals it without advection. The
    representative comes from a sparse direct solve by PETSc, which costs as much as the reference.
    """
    result = result_of(solution) if isinstance(solution, Solution) else None
    if result is None or (system := result.system) is None or (p := result.expansion) is None:
        raise TypeError("solution must be a reduced solution as solve returns it, with its problem")
    with parallel.collective(system.comm):
        if system.is_trivial:
            return 0.0
        rounding = system.certifier.round_off * system.galerkin_norm(p)
        residual = system.residual(p.nodal)
        if system.equation is not None:  # the solution has no error at its pinned nodes
            residual = with_entries(residual, system.equation.lifting.pins.nodes, 0.0)
        return system.certifier.norms.by_petsc.norm(residual) + rounding
