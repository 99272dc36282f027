"""Test problems.

The three numbered cases are from Ohlberger and Smetana, *Approximation of skewed interfaces with
tensor-based model reduction procedures*. The others are for Richards' equation.
"""

from .experiments import tracy, tracy_solution, vauclin
from .paper_cases import box_source, exact_solution, paper

__all__ = ["box_source", "exact_solution", "paper", "tracy", "tracy_solution", "vauclin"]
