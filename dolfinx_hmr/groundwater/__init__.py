"""Soils, and Richards' equation of saturated-unsaturated flow."""

from .conditions import FreeDrainage, Inflow, PressureHead, SeepageFace, TotalHead
from .flow_state import FlowState, MassBalance, StepError
from .richards import Richards
from .soils import Gardner, Haverkamp, Soil, VanGenuchten

__all__ = [
    "FlowState",
    "FreeDrainage",
    "Gardner",
    "Haverkamp",
    "Inflow",
    "MassBalance",
    "PressureHead",
    "Richards",
    "SeepageFace",
    "Soil",
    "StepError",
    "TotalHead",
    "VanGenuchten",
]
