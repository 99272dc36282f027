"""The check that a profile may be integrated by parts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.two_way import product, total
from ..data.fields import Formula, place
from ..data.jumps import find_jumps
from ..problem.equation import Equation, Linear
from ..spaces.grid import GaussGrid, Grid
from ..spaces.lattice import Lattice
from ..support.types import DX, DY, VALUE, Array
from .assembly import assemble_load

_CELLS = 163, 149  # prime, so that no front keeps step with the mesh
_WAVES = np.arange(1, 13)
_LEAST_JUMP = 1e-3  # of the flux
_RADIUS = 1e-6  # of the domain: a circle around a jump, in which nothing else changes
_ANGLES = 2 * np.pi * (np.arange(256) + 0.5) / 256
_MOST_CIRCLES = 512


def require_smooth_flux(equation: Equation) -> None:
    """Refuse the strong form where the normal component of ``k grad h`` jumps.

    The strong and the weak load then differ by an integral along the jump. Many small jumps show
    in that difference, and a single short one in a search of every cell.
    """
    fault = _compare_loads(equation) or _find_leak(equation)
    if fault:
        raise ValueError(
            f"reconstruction='strong' cannot take this lifting: k grad h jumps, at a kink in h or "
            f"a jump in the diffusion, {fault}. Use reconstruction='weak'"
        )


def _find_leak(equation: Equation) -> str | None:
    """Describe a jump of the flux around which it does not balance, as it does along a layer."""
    lattice, profile = equation.lattice, equation.lifting.profile
    assert profile is not None
    k, gradient = equation.diffusion.components, {j: profile.derivative(j) for j in (DX, DY)}
    if all(field.continuous for field in (*k.values(), *gradient.values())):
        return None

    def flux(x: Array, y: Array) -> list[Array]:
        slopes = {j: field(x, y) for j, field in gradient.items()}
        return [k[i, DX](x, y) * slopes[DX] + k[i, DY](x, y) * slopes[DY] for i in (DX, DY)]

    def mixture(x: Array, y: Array) -> Array:
        qx, qy = flux(*_inside(lattice, x, y, _RADIUS))
        return qx + np.euler_gamma * qy  # in which no jump cancels but by chance

    (x, y), _, peak = find_jumps(Formula(mixture, "k grad h", lattice), _LEAST_JUMP, _RADIUS / 1e3)
    if not x.size:
        return None
    clear = np.equal(_inside(lattice, x, y, 100 * _RADIUS), (x, y)).all(axis=0)
    x, y = (at[clear][:: 1 + clear.sum() // _MOST_CIRCLES] for at in (x, y))
    a, b = (_RADIUS * axis.length for axis in lattice.axes)
    cos, sin = np.cos(_ANGLES), np.sin(_ANGLES)
    qx, qy = flux(x[:, None] + a * cos, y[:, None] + b * sin)
    # The mean outflow is 1 / pi of a jump of the normal component; quadrature adds some of any.
    leak = np.pi * np.abs((b * qx * cos + a * qy * sin).mean(axis=1))
    quadrature = 16 / len(_ANGLES) * np.hypot(b * np.ptp(qx, axis=1), a * np.ptp(qy, axis=1))
    size = np.hypot(b * qx, a * qy).max(axis=1) + _LEAST_JUMP * max(a, b) * peak
    bad = leak > quadrature + _LEAST_JUMP * size
    return place(bad, x, y) if bad.any() else None


def _inside(lattice: Lattice, x: Array, y: Array, margin: float) -> tuple[Array, Array]:
    """Move points off the boundary, on which the flux need not exist, by a part of the domain."""
    inwards = margin * np.array([1, -1])
    x = np.clip(x, *(lattice.box[0] + inwards * lattice.x.length))
    bottom, top = (lattice.map.curves[i](x) for i in (0, -1)) if lattice.map else lattice.box[1]
    return x, np.clip(y, bottom + margin * lattice.y.length, top - margin * lattice.y.length)


def _compare_loads(equation: Equation) -> str | None:
    """Describe what the strong load misses, if that is more than the error of quadrature.

    To tell the two apart whatever the user's mesh, the loads are tested with smooth waves on a
    mesh of their own, and two rules show the quadrature error.
    """
    lattice = equation.lattice.remeshed(_CELLS, degree=1)
    equation = replace(equation, lattice=lattice)
    waves = [np.sin(np.pi * np.outer(axis.nodes / axis.length, _WAVES)) for axis in lattice.axes]
    # Dividing by the wave number gives a dual norm, which is what the solution feels.
    numbers = np.pi * np.hypot.outer(*(_WAVES / axis.length for axis in lattice.axes))
    scale = 2 / np.sqrt(lattice.x.length * lattice.y.length) / numbers

    def flux(grid: Grid) -> Linear:
        return equation.lifted(grid, equation.diffusion.sample(grid))

    def defect(grid: Grid) -> Linear:
        return {**flux(grid), VALUE: product(-1.0, equation.minus_div_flux(grid))}

    def moments(points: int) -> Array:
        load = assemble_load(GaussGrid(lattice, points), defect)
        return scale * (waves[0].T @ load.contract(waves[1], 0))

    coarse, fine = moments(2), moments(3)
    size = np.sqrt(
        GaussGrid(lattice).integrate(lambda g: total(product(q, q) for q in flux(g).values()))
    )
    if np.linalg.norm(fine) <= 3 * np.linalg.norm(fine - coarse) + _LEAST_JUMP * size:
        return None
    return f"and the strong load misses {np.linalg.norm(fine) / size:.1%} of the flux"
