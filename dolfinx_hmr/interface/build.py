"""The public ways to a lifting."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..problem.equation import Equation
from ..problem.problem import Problem, freeze, problem_lattice
from ..spaces.curves import as_curve
from ..spaces.lattice import Lattice
from ..support import checks, parallel
from ..support.types import Array, Data
from .auto import choose_lifting
from .fronts import Front, front_of_curves, front_of_tracks
from .given_profile import boundary_band, given_band
from .inflow import constant_advection, inflow_fronts
from .lifting import InterfaceLifting
from .locate import tracks_of
from .solved_profile import solved_bands


def find_lifting(problem: Problem) -> InterfaceLifting | None:
    """Return the lifting that ``lifting="auto"`` uses for a problem, or None for the blend.

    Fronts are located in the source, the diffusion and the inflow data. Their profiles come from
    the Dirichlet data or from a coarse solve. A lifting is accepted only if it leaves fewer modes
    than the blend on a small trial mesh. The problem's own lifting plays no part.
    """
    with parallel.collective(problem_lattice(problem).comm):
        return choose_lifting(_equation(problem))


def interface_lifting(
    problem: Problem, curves: Data, profile: str | Callable[[Array], Array] | None = None
) -> InterfaceLifting:
    """Return the lifting that carries a profile along a curve.

    Args:
        problem: The problem. Its own lifting plays no part.
        curves: A result of :func:`locate_interfaces` or a part of it; or any curve that a
            :class:`TensorSpace` takes, such as a water table; or a list of two functions, the
            edges of one front, between which the profile is stretched.
        profile: "boundary" takes it from the Dirichlet data, where the curve meets the boundary.
            "solve" takes it from a solve that is coarse in x and fine in y, and lets it change
            along the curve. None is "boundary" if the data show a profile, else "solve". Or a
            continuous function of an array of ``y - curve(x)``, for a single curve.
    """
    lattice = problem_lattice(problem)
    with parallel.collective(lattice.comm):
        several = isinstance(curves, list | tuple) and all(map(callable, curves))
        curves = list(curves) if several else [curves]
        if not curves:
            raise ValueError("curves is empty: there is no front to carry a profile along")
        if callable(profile):
            return _given(curves, profile, lattice)
        checks.choice(profile, "profile", (None, "boundary", "solve"))
        parallel.require_same(lattice.comm, {"profile": profile})
        equation, located = _equation(problem), dict.fromkeys(map(tracks_of, curves))
        fronts = [*map(front_of_tracks, located)] if all(located) else [_front(curves, lattice)]
        if profile != "solve":
            bands = [band for front in fronts if (band := boundary_band(equation, front))]
            if len(bands) == len(fronts):
                return InterfaceLifting(bands, "profile from the Dirichlet data")
        if profile == "boundary":
            raise ValueError(
                "profile='boundary' needs Dirichlet data that change continuously across each "
                "curve, and there are none. Use profile='solve', or give a function"
            )
        return InterfaceLifting(solved_bands(equation, fronts), "profile from a coarse solve")


def advected_lifting(problem: Problem) -> InterfaceLifting:
    """Return the fronts that steep Dirichlet data on the inflow make along a constant advection.

    Each follows a streamline and widens by diffusion, with the square root of the distance.
    """
    with parallel.collective(problem_lattice(problem).comm):
        equation = _equation(problem)
        if constant_advection(equation) is None:
            raise ValueError("the advection of problem must be constant and not zero")
        fronts = inflow_fronts(equation)
        if not fronts:
            raise ValueError(
                "problem has no front to advect: the Dirichlet data on its inflow have no steep "
                "place, or the flow runs across x"
            )
        return InterfaceLifting(solved_bands(equation, fronts), "advected from the inflow")


def _equation(problem: Problem) -> Equation:
    return freeze(problem).with_profile(None)


def _front(curves: list[Data], lattice: Lattice) -> Front:
    checked = [as_curve(curve, "curves", tuple(lattice.box[0])) for curve in curves]
    x = lattice.x.origin + lattice.x.nodes
    parallel.require_same(lattice.comm, {"curves": [curve(x) for curve in checked]})
    return front_of_curves(checked, lattice)


def _given(curves: list[Data], profile: Callable[..., Array], lattice: Lattice) -> InterfaceLifting:
    if len(curves) > 1:
        raise ValueError(f"a function as profile needs one curve, but curves has {len(curves)}")
    checked = partial(checks.call_1d, profile, name="profile", variable="y - curve(x)")
    band = given_band(_front(curves, lattice), checked, lattice)
    return InterfaceLifting([band], "given profile")
