"""The three test cases of the paper.

Each is a Poisson problem whose solution falls from 1 to 0.1 across a front of height 0.1 that runs
skew to the axes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mpi4py import MPI

import ufl
from ufl.core.expr import Expr

from ..data.structured import Separable
from ..problem.boundary import Dirichlet
from ..problem.problem import Problem
from ..spaces.tensor_space import TensorSpace
from ..support import checks
from ..support.types import Array, ArrayLike

# Case 2's sources: the value, the interval in x, the interval in y.
_BOXES = [
    (2.25, (0.15, 0.35), (0.05, 0.25)),
    (2.25, (0.55, 0.75), (0.6, 0.8)),
    (4.0, (0.95, 1.05), (0.15, 0.35)),
    (4.0, (0.95, 1.05), (0.75, 0.95)),
    (4.0, (1.25, 1.45), (0.35, 0.55)),
    (2.0, (1.25, 1.45), (0.55, 0.75)),
    (2.25, (1.65, 1.85), (0.85, 1.05)),
]


def paper(
    number: int,
    cells: Sequence[ArrayLike] | None = None,
    lifting: str = "interface",
    reconstruction: str = "weak",
    *,
    advection: tuple[float, float] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Problem:
    """Return one of the paper's test cases.

    Args:
        number: 1 has a straight front and a smooth rest; 2 has the same front and box sources; 3
            is case 1 with a bend in the front.
        cells: By default the paper's: (800, 400), and (800, 440) in case 2.
        lifting: "interface" is the straight front, which in case 3 misses the bend; "blend" is the
            paper's g_D; "auto" locates the front from the data.
        reconstruction: As in :class:`Problem`.
        advection: A constant b. The source is changed so that the front, and in cases 1 and 3 the
            whole solution, stay the same.
        comm: The ranks that share the work.
    """
    checks.integer(number, "number", 1, 3)
    checks.choice(lifting, "lifting", ("interface", "blend", "auto"))
    height, default = (1.1, (800, 440)) if number == 2 else (1.0, (800, 400))
    space = TensorSpace((0, 2), (0, height), default if cells is None else cells, comm=comm)
    x = space.coordinate
    known = _front(x) if number == 2 else exact_solution(number, x)
    source = -ufl.div(ufl.grad(known))
    if advection is not None:
        source += ufl.dot(ufl.as_vector(advection), ufl.grad(known))
    return Problem(
        space,
        boundary=Dirichlet(_front(x)),
        advection=advection,
        source=source + box_source(x) if number == 2 else source,
        lifting={"interface": _front(x), "blend": None, "auto": "auto"}[lifting],
        reconstruction=reconstruction,
    )


def exact_solution(number: int, x: Expr) -> Expr:
    """Return the solution of case 1 or 3 as a UFL expression of the coordinate ``x``."""
    if checks.integer(number, "number", 1, 3) == 2:
        raise ValueError("number must be 1 or 3: case 2 has no solution in closed form")
    along = x[0] * (2 - x[0]) * ufl.exp(ufl.sin(2 * ufl.pi * x[0]))
    across = 5 * x[1] ** 2 * (1 - x[1]) ** 2 * (0.75 - x[1])
    bend = ufl.conditional(
        _within(x[0], (1, 1.6)), 0.1 * ufl.sin(5 * ufl.pi / 3 * (x[0] - 1)) ** 2, 0
    )
    return along * across + _front(x, bend if number == 3 else 0)


def box_source(x: Expr | None = None) -> Expr | Separable:
    """Return case 2's boxes alone: in UFL for a coordinate ``x``, else as a :class:`Separable`."""
    if x is not None:
        return sum(
            ufl.conditional(ufl.And(_within(x[0], xs), _within(x[1], ys)), value, 0)
            for value, xs, ys in _BOXES
        )

    def step(value: float, interval: tuple[float, float]) -> Callable[[Array], Array]:
        return lambda t: value * ((interval[0] <= t) & (t < interval[1]))

    return Separable([(step(value, xs), step(1.0, ys)) for value, xs, ys in _BOXES])


def _within(t: Expr, interval: tuple[float, float]) -> Expr:
    return ufl.And(ufl.ge(t, interval[0]), ufl.lt(t, interval[1]))


def _front(x: Expr, bend: Expr | float = 0) -> Expr:
    depth = x[1] + (0.4 * x[0] - bend - 0.8)
    wave = 0.55 + 0.45 * ufl.cos(10 * ufl.pi * depth)
    return ufl.conditional(ufl.lt(depth, 0), 1, ufl.conditional(ufl.gt(depth, 0.1), 0.1, wave))
