"""Find the fronts of a problem and the lifting that removes them, if there is one that pays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..data.fields import Field, field_of
from ..galerkin.strong_form import require_smooth_flux
from ..problem.equation import Equation
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.reporting import log
from ..support.types import Array
from . import splines
from .boundary import boundary_band
from .coarse_solve import solved_bands
from .fronts import Front, front_of_tracks, recentred
from .inflow import inflow_fronts
from .lifting import InterfaceLifting
from .sources import LINES, scanner_of
from .tracks import Track, find_tracks, group
from .trial import Trial, modes_for

_MOST_FRONTS = 4
_TOLERANCES = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3


def choose_lifting(equation: Equation) -> InterfaceLifting | None:
    """Return the best lifting for an equation that has none yet, or None for the blend.

    Rank 0 decides for all, so that the ranks agree to the last bit.
    """
    comm = equation.lattice.comm
    alone = replace(equation, lattice=replace(equation.lattice, comm=MPI.COMM_SELF))
    lifting, reason = parallel.gather(comm, _attempt(alone) if comm.rank == 0 else None)[0]
    log(comm, "lifting='auto': %s", reason)
    return lifting


def _attempt(equation: Equation) -> tuple[InterfaceLifting | None, str]:
    # The search looks at points that no solve needs, such as a singularity on the boundary. Data
    # that are bad where it matters are refused by the solve itself.
    try:
        with np.errstate(all="ignore"):
            return _choose(equation)
    except (ValueError, RuntimeError) as error:
        return None, f"the search for a front failed ({error}), so the blend is used"


def _choose(equation: Equation) -> tuple[InterfaceLifting | None, str]:
    fronts = _fronts(equation)
    if not fronts:
        return None, "no front was found in the data, so the blend is used"
    x = splines.even(equation.lattice.box[0], 9)
    trial = Trial(equation, min(np.median(front.frame.width(x)) for front in fronts))
    best, least = None, trial.blend
    for lifting in _candidates(equation, fronts):
        profile = field_of(lifting, "lifting", equation.lattice)
        errors = trial.errors(profile)
        better = best is None or _cost(errors) < _cost(least)
        if better and _pays(errors, trial.blend) and _admissible(equation, profile):
            best, least = lifting, errors
        # A jump in the data leaves quadrature noise on the trial mesh, which hides finer errors.
        noisy = any(front.exact for front in fronts)
        if best is not None and modes_for(least, 1e-2 if noisy else 2e-3) <= 3:
            break
    if best is None:
        return None, "removing the fronts in the data saves no modes, so the blend is used"
    counts = modes_for(least, 1e-2), modes_for(trial.blend, 1e-2)
    return best, f"{best}; on a trial mesh, {counts[0]} modes for 1e-2 against {counts[1]}"


def _fronts(equation: Equation) -> list[Front]:
    """Return the strongest fronts that run skew to the mesh."""
    k = equation.diffusion
    fronts: list[Front] = []
    for fields, logarithm in ([equation.source], False), ([k.xx, k.yy], True):
        if all(field.constant is not None for field in fields):
            continue
        groups = group(find_tracks(scanner_of(fields, logarithm), LINES))
        groups = [g for g in groups if any(_is_skew(track, equation.lattice) for track in g)]
        groups.sort(key=lambda tracks: -max(abs(track.rise) * len(track.x) for track in tracks))
        fronts += [front_of_tracks(tracks) for tracks in groups[: _MOST_FRONTS - len(fronts)]]
    return fronts or inflow_fronts(equation)


def _is_skew(track: Track, lattice: Lattice) -> bool:
    """Tell whether a track crosses the lines of the mesh, which on a fitted space are curves."""
    return bool(np.ptp(lattice.locate(track.x, track.y)[1].offsets) > 2 * track.scanner.cell)


def _candidates(equation: Equation, fronts: list[Front]) -> Iterator[InterfaceLifting]:
    """Yield liftings, the cheapest first."""
    carried = [band for f in fronts if f.support and (band := boundary_band(equation, f))]
    if carried:
        yield InterfaceLifting(carried, "profile from the Dirichlet data")
    try:
        yield from _solved(equation, fronts)
    except ValueError:
        if not carried:  # a lifting that is at hand is not given up
            raise


def _solved(equation: Equation, fronts: list[Front]) -> Iterator[InterfaceLifting]:
    bands = solved_bands(equation, fronts)
    yield InterfaceLifting(bands, "profile from a coarse solve")
    moved = [recentred(f, band, equation.lattice) for f, band in zip(fronts, bands, strict=True)]
    if moved != fronts and len(fronts) <= 2:  # with more, a second solve is too dear
        yield InterfaceLifting(solved_bands(equation, moved), "profile from two coarse solves")


def _cost(errors: Array) -> float:
    """Return a measure of the errors of the first modes, for choosing among liftings."""
    return float(np.log(errors[:16] + 1e-4).sum())


def _pays(errors: Array, blend: Array) -> bool:
    """Tell whether a lifting saves modes at some tolerance, and costs none to speak of at any."""
    mine, theirs = (np.array([modes_for(e, tol) for tol in _TOLERANCES]) for e in (errors, blend))
    saves = (mine <= 0.7 * theirs) & (mine <= theirs - 2)
    return bool(saves.any() and (mine <= 1.15 * theirs + 2).all())


def _admissible(equation: Equation, profile: Field) -> bool:
    """Tell whether the problem's reconstruction can take a profile."""
    if equation.reconstruction != "strong":
        return True
    try:
        require_smooth_flux(equation.with_profile(profile))
    except ValueError:
        return False
    return True
