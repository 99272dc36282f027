"""Linear time-dependent problems."""

from ..interface.timeline import TimeDependent
from ..interface.water_table import Boussinesq, WaterTable
from .evolve import evolve, evolve_reference
from .output import animate, export_series
from .problem import TransientProblem
from .states import TransientReference, TransientSolution

__all__ = [
    "Boussinesq",
    "TimeDependent",
    "TransientProblem",
    "TransientReference",
    "TransientSolution",
    "WaterTable",
    "animate",
    "evolve",
    "evolve_reference",
    "export_series",
]
