"""Find the fronts of a problem and the lifting that removes them, if there is one that pays.

A front ``H(s)`` with ``s = (y - curve(x)) / width(x)`` takes many products of a function of x and
one of y. The data show the curve and the width; with H in the lifting, the modes see only the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..data.fields import Field, field_of
from ..galerkin.strong_form import require_smooth_flux
from ..problem.equation import Equation
from ..support import parallel
from ..support.reporting import log
from ..support.types import Array
from . import splines
from .fronts import MOST_FRONTS, Front, front_of_tracks, recentred
from .given_profile import boundary_band
from .inflow import inflow_fronts
from .lifting import InterfaceLifting
from .scan import LINES, scanner_of
from .solved_profile import solved_bands
from .tracks import find_tracks, group
from .trial import Trial, modes_for

_TOLERANCES = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3  # those that a trial mesh can judge
_SAVING, _LOSS = 0.7, 1.15  # a lifting's share of the blend's modes: at best, and at worst
_CHANCE = 2  # a difference of so many modes can be an accident of the trial mesh
_FEW = 3  # so few modes leave a dearer lifting nothing to save
_FINE, _NOISY = 2e-3, 1e-2  # their error; a jump in the data hides the finer in quadrature noise
_LEADING, _FLOOR = 16, 1e-4  # liftings compete by the errors of so many modes, down to this size


def choose_lifting(equation: Equation) -> InterfaceLifting | None:
    """Return the best lifting for an equation that has none yet, or None for the blend.

    Rank 0 decides for all, so that the ranks agree to the last bit.
    """
    comm = equation.lattice.comm
    alone = replace(equation, lattice=replace(equation.lattice, comm=MPI.COMM_SELF))
    lifting, reason = None, ""
    if comm.rank == 0:
        # The search looks at points that no solve needs, such as a singularity on the boundary.
        # Data that are bad where it matters are refused by the solve itself.
        try:
            with np.errstate(all="ignore"):
                lifting, reason = _choose(alone)
        except (ValueError, RuntimeError) as error:
            reason = f"the search for a front failed ({error}), so the blend is used"
    lifting, reason = parallel.gather(comm, (lifting, reason))[0]
    log(comm, "lifting='auto': %s", reason)
    return lifting


def _choose(equation: Equation) -> tuple[InterfaceLifting | None, str]:
    """Find the fronts, give them profiles, and keep the lifting that does best in a trial."""
    fronts = _fronts(equation) or inflow_fronts(equation)
    if not fronts:
        return None, "no front was found in the data, so the blend is used"
    x = splines.even(equation.lattice.box[0], 9)
    trial = Trial(equation, min(np.median(front.coordinate.width(x)) for front in fronts))
    target = _NOISY if any(front.exact for front in fronts) else _FINE
    best, least = None, trial.blend
    for lifting in _candidates(equation, fronts):
        profile = field_of(lifting, "lifting", equation.lattice)
        errors = trial.errors(profile)
        better = best is None or _cost(errors) < _cost(least)
        if better and _pays(errors, trial.blend) and _admissible(equation, profile):
            best, least = lifting, errors
            if modes_for(least, target) <= _FEW:
                break
    if best is None:
        return None, "removing the fronts in the data saves no modes, so the blend is used"
    counts = modes_for(least, 1e-2), modes_for(trial.blend, 1e-2)
    return best, f"{best}; on a trial mesh, {counts[0]} modes for 1e-2 against {counts[1]}"


def _fronts(equation: Equation) -> list[Front]:
    """Scan the source and the diffusion for the strongest fronts that run skew to the mesh."""
    k, groups = equation.diffusion, []
    for fields, logarithm in ([equation.source], False), ([k.xx, k.yy], True):
        if any(field.constant is None for field in fields):
            found = group(find_tracks(scanner_of(fields, logarithm), LINES))
            skew = [tracks for tracks in found if any(t.is_skew(equation.lattice) for t in tracks)]
            groups += sorted(skew, key=lambda tracks: -max(abs(t.rise) * len(t.x) for t in tracks))
    return [front_of_tracks(tracks) for tracks in groups[:MOST_FRONTS]]


def _candidates(equation: Equation, fronts: list[Front]) -> Iterator[InterfaceLifting]:
    """Yield liftings with ever dearer profiles."""
    carried = [band for f in fronts if f.support and (band := boundary_band(equation, f))]
    if carried:
        yield InterfaceLifting(carried, "profile from the Dirichlet data")
    try:
        bands = solved_bands(equation, fronts)
        yield InterfaceLifting(bands, "profile from a coarse solve")
        moved = [recentred(f, b, equation.lattice) for f, b in zip(fronts, bands, strict=True)]
        if moved != fronts and len(fronts) <= 2:  # with more, a second solve is too dear
            yield InterfaceLifting(solved_bands(equation, moved), "profile from two coarse solves")
    except ValueError:
        if not carried:  # a lifting that is at hand is not given up
            raise


def _cost(errors: Array) -> float:
    """Return a measure of the errors of the first modes, for choosing among liftings."""
    return float(np.log(errors[:_LEADING] + _FLOOR).sum())


def _pays(errors: Array, blend: Array) -> bool:
    """Tell whether a lifting saves modes at some tolerance, and costs none to speak of at any."""
    mine, theirs = (np.array([modes_for(e, tol) for tol in _TOLERANCES]) for e in (errors, blend))
    saves = (mine <= _SAVING * theirs) & (mine <= theirs - _CHANCE)
    return bool(saves.any() and (mine <= _LOSS * theirs + _CHANCE).all())


def _admissible(equation: Equation, profile: Field) -> bool:
    """Tell whether the problem's reconstruction can take a profile."""
    try:
        if equation.reconstruction == "strong":
            require_smooth_flux(equation.with_profile(profile))
    except ValueError:
        return False
    return True
