"""Warnings that the mesh is too coarse for the data. Each rank finds the same, by itself."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..algebra.two_way import Values, expand
from ..data.features import Probe, Suspect
from ..data.fields import Field
from ..spaces.grid import Grid
from ..support.errors import PecletWarning
from ..support.reporting import warn
from ..support.snapshot import same_state
from .equation import Equation
from .supg import StreamlineTime
from .unresolved import wrong_conduction, wrong_integral

_PECLET_LIMIT = 1 + 1e-9  # a mesh that is made for a Peclet number of 1 passes despite rounding
_WRONG_MASS, _ROUNDING, _MOST_POINTS = 0.2, 1e-6, 1 << 20
_FEW = 8  # points per direction that show the speed

_REFINE = "Refine the mesh there, or put mesh lines on the feature's edges"
_FOR_SOURCES = f"{_REFINE}; a well is better given as a PointSource"
_FOR_DIFFUSION = f"{_REFINE}, with cells= or interfaces="
_FOR_SIDES = f"{_REFINE}, or give it a condition of its own with between="


def warn_of_coarse_mesh(equation: Equation) -> None:
    """Warn of what the mesh does not resolve, as far as that can be seen cheaply."""
    _warn_of_features(equation)
    if not equation.symmetric and equation.tau is None:
        peclet = StreamlineTime(equation.diffusion, equation.advection).peclet_above(_PECLET_LIMIT)
        if peclet is not None:
            warn(
                f"the cell Peclet number reaches {peclet:.3g}, so the solution may oscillate: "
                f"refine the mesh, or pass stabilization='supg'",
                PecletWarning,
            )


def warn_of_density(field: Field) -> None:
    """Warn of a feature in a reaction or a storage whose integral the quadrature misses."""
    _warn_of(Probe(field, spotty=True), None, wrong_integral, _REFINE)


def warn_of_source(field: Field) -> None:
    """Do the same for a source."""
    _warn_of(Probe(field, spotty=True), None, wrong_integral, _FOR_SOURCES)


def warn_of_interpolation(initial: Field, interpolant: Callable[[Grid], Values]) -> None:
    """Warn if the nodes misstate what an initial value has above or below its background.

    Every rank looks at all Gauss points, so a very large grid gets the search for features alone.
    """
    lattice = initial.lattice
    grid = Grid(lattice, *lattice.gauss)
    if initial.constant is None and math.prod(grid.shape) <= _MOST_POINTS:
        with suppress(ValueError):  # it need only have values at the nodes
            given = grid.array(initial)
            background = min(given.min(), given.max(), key=lambda end: abs(end - given.mean()))
            true = grid.integral(given - background)
            taken = grid.integral(expand(interpolant(grid), grid.shape) - background)
            noise = _ROUNDING * np.abs(given).max() * grid.integral(1.0)
            if abs(taken - true) > _WRONG_MASS * abs(true) + noise:
                warn(
                    f"initial is not resolved: its integral beyond {background:.6g} is about "
                    f"{true:.3g}, but its values at the nodes give {taken:.3g}. Refine the mesh "
                    f"where it is narrow or jumps"
                )
                return
    warn_of_density(initial)


def _warn_of_features(equation: Equation) -> None:
    k, lattice = equation.diffusion, equation.lattice
    diagonal = [(k.xx, (0, 1))] if k.xx is k.yy else [(k.xx, (0,)), (k.yy, (1,))]
    for field, directions in diagonal:
        judge = partial(wrong_conduction, directions=directions)
        if _warn_of(Probe(field, positive=True), directions, judge, _FOR_DIFFUSION):
            break
    if any(field.constant is None for field in equation.advection):
        # Across a computed flow, a component is nothing but noise.
        grid = Grid(lattice, lattice.gauss[0].thinned(_FEW), lattice.gauss[1].thinned(_FEW))
        speed = float(np.hypot(*map(grid.array, equation.advection)).mean())
        for direction, field in enumerate(equation.advection):
            if _warn_of(Probe(field, typical=speed), direction, wrong_integral, _REFINE):
                break
    warn_of_density(equation.reaction)
    warn_of_source(equation.source)
    for grid in equation.sides():
        if len(grid.along) == len(lattice.gauss[1 - grid.axis]):  # else it is fitted
            for field in equation.flux[grid.side]:
                _warn_of(Probe(field, grid.side), grid.side, wrong_integral, _FOR_SIDES)


def _warn_of(
    probe: Probe, role: object, judge: Callable[[Probe, Suspect], str | None], cure: str
) -> bool:
    """Warn of the first feature that is judged to be wrong, and tell whether there is one.

    The space remembers the last datum of each name and ``role`` that has passed.
    """
    field = probe.field
    if field.constant is not None:
        return False
    passed, key = probe.lattice.cache.setdefault("resolved", {}), (field.name, role)
    if field.origin and same_state(field.origin, passed.get(key, ())):
        return False
    found = None
    # A datum need only have values at the Gauss points, and assembly checks it there.
    with suppress(ValueError), np.errstate(all="ignore"):
        found = next(((s, effect) for s in probe.suspects() if (effect := judge(probe, s))), None)
    if found is None:
        passed[key] = field.origin
        return False
    suspect, effect = found
    warn(
        f"{field.name} has a feature near {probe.position(suspect)} that the mesh does not "
        f"resolve: {effect}. {cure}"
    )
    return True
