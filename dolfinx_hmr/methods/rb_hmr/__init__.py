"""The paper's RB-HMR: transverse modes by reduced-basis training."""

from .method import RBHMR
from .record import Training

__all__ = ["RBHMR", "Training"]
