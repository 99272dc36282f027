"""Time-dependent problems."""

from ..interface.timeline import TimeDependent
from ..interface.water_table import Boussinesq, WaterTable

__all__ = ["Boussinesq", "TimeDependent", "WaterTable"]
