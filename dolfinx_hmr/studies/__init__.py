"""Convergence studies."""

from ..methods.fixed import FixedBasis
from ..methods.pgd import PGD
from .study import ConvergenceStudy, convergence

__all__ = ["PGD", "ConvergenceStudy", "FixedBasis", "convergence"]
