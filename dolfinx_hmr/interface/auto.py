"""Find the fronts of a problem and the lifting that removes them, if there is one that pays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..galerkin.strong_form import require_smooth_flux
from ..problem.equation import Equation
from ..support import parallel
from ..support.errors import NotCoerciveError
from ..support.reporting import log
from ..support.types import Array
from .boundary import boundary_band
from .coarse_solve import solved_bands
from .fronts import Front, front_of_tracks
from .inflow import inflow_fronts
from .lifting import InterfaceLifting
from .sources import LINES, scanner_of
from .tracks import find_tracks, group
from .trial import Trial, modes_for

_MOST_FRONTS = 4


def choose_lifting(equation: Equation) -> InterfaceLifting | None:
    """Return the best lifting for an equation that has none yet, or None for the blend.

    Rank 0 decides for all, so that the ranks agree to the last bit.
    """
    comm = equation.lattice.comm
    alone = replace(equation, lattice=replace(equation.lattice, comm=MPI.COMM_SELF))
    lifting, reason = parallel.gather(comm, _choose(alone) if comm.rank == 0 else None)[0]
    log(comm, "lifting='auto': %s", reason)
    return lifting


def _choose(equation: Equation) -> tuple[InterfaceLifting | None, str]:
    fronts = _fronts(equation)
    if not fronts:
        return None, "no front was found in the data, so the blend is used"
    trial = Trial(equation)
    best, blend = None, trial.errors(None)
    least = blend
    for lifting in _candidates(equation, fronts):
        profile = lifting._as_field("lifting", equation.lattice)
        errors = trial.errors(profile)
        better = best is None or _cost(errors) < _cost(least)
        if better and _pays(errors, blend) and _admissible(equation, lifting):
            best, least = lifting, errors
        if best is not None and modes_for(least, 1e-2) <= 2:
            break
    if best is None:
        return None, "removing the fronts in the data saves no modes, so the blend is used"
    counts = modes_for(least, 1e-2), modes_for(blend, 1e-2)
    return best, f"{best}; on a trial mesh, {counts[0]} modes for 1e-2 against {counts[1]}"


def _fronts(equation: Equation) -> list[Front]:
    k, fronts = equation.diffusion, []
    for fields, in_diffusion in ([equation.source], False), ([k.xx, k.yy], True):
        if all(field.constant is not None for field in fields):
            continue
        groups = group(find_tracks(scanner_of(fields, in_diffusion), LINES))
        groups = [tracks for tracks in groups if not all(track.level for track in tracks)]
        groups.sort(key=lambda tracks: -max(abs(track.rise) for track in tracks))
        fronts += [front_of_tracks(tracks) for tracks in groups[:_MOST_FRONTS]]
    return fronts or inflow_fronts(equation)


def _candidates(equation: Equation, fronts: list[Front]) -> Iterator[InterfaceLifting]:
    bands = [boundary_band(equation, front) for front in fronts if front.support]
    if any(bands):
        yield InterfaceLifting([band for band in bands if band], "profile from the Dirichlet data")
    try:
        yield InterfaceLifting(solved_bands(equation, fronts), "profile from a coarse solve")
    except NotCoerciveError:
        return


def _cost(errors: Array) -> float:
    return float(np.log(errors[:16] + 1e-4).sum())


def _pays(errors: Array, blend: Array) -> bool:
    return modes_for(errors, 1e-2) < modes_for(blend, 1e-2)


def _admissible(equation: Equation, lifting: InterfaceLifting) -> bool:
    if equation.reconstruction != "strong":
        return True
    try:
        require_smooth_flux(equation.with_profile(lifting._as_field("lifting", equation.lattice)))
    except ValueError:
        return False
    return True
