"""Hierarchical model reduction for DOLFINx, with a guaranteed error bound.

The public interface is what this module exports, with the modules ``cases`` and ``plot``. The
subpackages are private.
"""

import importlib as _importlib
from typing import Any as _Any

from .support import runtime as _runtime  # noqa: F401  (loads MPI before DOLFINx)

# isort: split
from . import cases
from .data.raster import Raster
from .data.sources import PointSource
from .data.structured import Layered, Separable
from .data.time_dependent import TimeDependent, TimeSeries
from .drop_in.linear_problem import LinearProblem
from .groundwater.boussinesq.problem import Boussinesq
from .groundwater.boussinesq.water_table import WaterTable
from .groundwater.conditions import (
    Atmosphere,
    FreeDrainage,
    Inflow,
    PressureHead,
    SeepageFace,
    TotalHead,
)
from .groundwater.richards.checkpoint import MassBalance
from .groundwater.richards.flow_state import FlowState, StepError
from .groundwater.richards.problem import Richards
from .groundwater.soils import Gardner, Haverkamp, Soil, VanGenuchten
from .interface.build import advected_lifting, find_lifting, interface_lifting
from .interface.lifting import InterfaceLifting
from .interface.locate import Interface, locate_interfaces
from .methods.alternating import Alternating
from .methods.fixed import FixedBasis
from .methods.method import Method
from .methods.pgd import PGD
from .methods.rb_hmr.method import RBHMR
from .methods.rb_hmr.record import Training
from .methods.system import Approximation, Goal, System
from .problem.boundary import Dirichlet, Neumann, Robin
from .problem.problem import Problem
from .results.basis import Basis
from .results.errors import error, estimate
from .results.solution import Reference, Solution, load
from .runs import animate, export_series
from .solve import solve, solve_reference
from .solver import Solver
from .spaces.curves import Polyline
from .spaces.tensor_space import TensorSpace
from .studies.study import ConvergenceStudy, convergence
from .support.errors import (
    ConvergenceError,
    NotCoerciveError,
    PecletWarning,
    ToleranceError,
    TooLargeError,
)
from .support.reporting import show_progress
from .transient.evolve import evolve, evolve_reference
from .transient.problem import TransientProblem
from .transient.states import TransientReference, TransientSolution

__version__ = "0.1.0"

__all__ = [
    "PGD",
    "RBHMR",
    "Alternating",
    "Approximation",
    "Atmosphere",
    "Basis",
    "Boussinesq",
    "ConvergenceError",
    "ConvergenceStudy",
    "Dirichlet",
    "FixedBasis",
    "FlowState",
    "FreeDrainage",
    "Gardner",
    "Goal",
    "Haverkamp",
    "Inflow",
    "Interface",
    "InterfaceLifting",
    "Layered",
    "LinearProblem",
    "MassBalance",
    "Method",
    "Neumann",
    "NotCoerciveError",
    "PecletWarning",
    "PointSource",
    "Polyline",
    "PressureHead",
    "Problem",
    "Raster",
    "Reference",
    "Richards",
    "Robin",
    "SeepageFace",
    "Separable",
    "Soil",
    "Solution",
    "Solver",
    "StepError",
    "System",
    "TensorSpace",
    "TimeDependent",
    "TimeSeries",
    "ToleranceError",
    "TooLargeError",
    "TotalHead",
    "Training",
    "TransientProblem",
    "TransientReference",
    "TransientSolution",
    "VanGenuchten",
    "WaterTable",
    "advected_lifting",
    "animate",
    "cases",
    "convergence",
    "error",
    "estimate",
    "evolve",
    "evolve_reference",
    "export_series",
    "find_lifting",
    "interface_lifting",
    "load",
    "locate_interfaces",
    "show_progress",
    "solve",
    "solve_reference",
]


def __getattr__(name: str) -> _Any:
    """Load ``plot`` on first use: it needs the optional plotting libraries."""
    if name == "plot":
        return _importlib.import_module(f"{__name__}.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
