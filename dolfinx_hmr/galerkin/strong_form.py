"""The check that a profile may be integrated by parts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.planes import product, total
from ..problem.equation import Equation, Linear
from ..spaces.grid import GaussGrid, Grid
from ..support.types import VALUE, Array
from .assembly import assemble_load

_CELLS = 163, 149  # prime, so that no front keeps step with the mesh
_WAVES = np.arange(1, 13)


def require_smooth_flux(equation: Equation) -> None:
    """Refuse the strong form where the normal component of ``k grad h`` jumps.

    The strong and the weak load then differ by an integral along the jump; otherwise they differ
    by the quadrature error alone. To tell the two apart whatever the user's mesh, the loads are
    tested with smooth waves on a mesh of their own, and two rules show the quadrature error.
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
        return scale * (
            waves[0].T @ assemble_load(GaussGrid(lattice, points), defect).contract(waves[1], 0)
        )

    coarse, fine = moments(2), moments(3)
    size = np.sqrt(
        GaussGrid(lattice).integrate(lambda g: total(product(q, q) for q in flux(g).values()))
    )
    if np.linalg.norm(fine) > 3 * np.linalg.norm(fine - coarse) + 1e-3 * size:
        raise ValueError(
            f"reconstruction='strong' cannot take this lifting: k grad h jumps, at a kink in h or "
            f"a jump in the diffusion, and the strong load misses "
            f"{np.linalg.norm(fine) / size:.1%} of the flux. Use reconstruction='weak'"
        )
