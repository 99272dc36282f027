"""Hierarchical model reduction for DOLFINx, with a guaranteed error bound.

The public interface is what this module exports, with the modules ``cases`` and ``plot``. The
subpackages are private.
"""

import importlib
from types import ModuleType

from .support import runtime as _runtime  # noqa: F401  (loads MPI before DOLFINx)

# isort: split
from . import cases
from .galerkin.basis import Basis
from .galerkin.errors import error, estimate
from .galerkin.solution import Reference, Solution
from .galerkin.storage import load
from .galerkin.system import Approximation, System
from .methods.alternating import Alternating
from .methods.method import Goal, Method
from .problem.boundary import Dirichlet, Neumann, Robin
from .problem.data import Layered, Raster, Separable
from .problem.problem import Problem
from .solve import solve, solve_reference
from .solver import Solver
from .spaces.tensor_space import TensorSpace
from .support.errors import (
    ConvergenceError,
    NotCoerciveError,
    PecletWarning,
    ToleranceError,
    TooLargeError,
)
from .support.reporting import show_progress

# isort: split
from .drop_in import *  # noqa: F403
from .groundwater import *  # noqa: F403
from .interface import *  # noqa: F403
from .methods.rb_hmr import *  # noqa: F403
from .studies import *  # noqa: F403
from .transient import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "Alternating",
    "Approximation",
    "Basis",
    "ConvergenceError",
    "Dirichlet",
    "Goal",
    "Layered",
    "Method",
    "Neumann",
    "NotCoerciveError",
    "PecletWarning",
    "Problem",
    "Raster",
    "Reference",
    "Robin",
    "Separable",
    "Solution",
    "Solver",
    "System",
    "TensorSpace",
    "ToleranceError",
    "TooLargeError",
    "cases",
    "error",
    "estimate",
    "load",
    "show_progress",
    "solve",
    "solve_reference",
]


def __getattr__(name: str) -> ModuleType:
    """Load ``plot`` on first use: it needs the optional plotting libraries."""
    if name == "plot":
        return importlib.import_module(f"{__name__}.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
