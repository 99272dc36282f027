"""Warnings that the mesh is too coarse for the data."""

from ..support.errors import PecletWarning
from ..support.reporting import warn
from .equation import Equation
from .supg import StreamlineTime

_PECLET_LIMIT = 1 + 1e-9  # a mesh that is made for a Peclet number of 1 passes despite rounding


def warn_of_coarse_mesh(equation: Equation) -> None:
    """Warn of what the mesh does not resolve, as far as that can be seen cheaply."""
    if not equation.symmetric and equation.tau is None:
        peclet = StreamlineTime(equation.diffusion, equation.advection).peclet_above(_PECLET_LIMIT)
        if peclet is not None:
            warn(
                f"the cell Peclet number reaches {peclet:.3g}, so the solution may oscillate: "
                f"refine the mesh, or pass stabilization='supg'",
                PecletWarning,
            )
