"""The public description of a boundary value problem."""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Self

from ..data.conversion import as_scalar, as_tensor, as_vector
from ..data.sources import as_source
from ..data.structured import frozen
from ..spaces.lattice import Lattice
from ..spaces.tensor_space import TensorSpace, lattice_of
from ..support import checks, parallel
from ..support.types import Data
from .boundary import conditions_of, linear_boundary
from .diffusion import Diffusion
from .equation import Equation
from .lifting import Lifting, require_continuous
from .resolution import warn_of_coarse_mesh
from .sides import Places, dirichlet_parts, places_of, read_sides
from .supg import StreamlineTime, first_look

SINGULAR = (
    "the problem is singular: boundary has only flux (Neumann) conditions and there is no "
    "reaction, so u is fixed only up to a constant. Give a Dirichlet or Robin side, or a reaction"
)

DATA = ("diffusion", "advection", "reaction", "source", "lifting")

_LONGEST_REPR = 40  # characters; a longer datum is shown by its class


@dataclass(frozen=True, eq=False, repr=False)
class ProblemData:
    """What steady and transient problems share, unchecked: each time step has its own."""

    space: TensorSpace
    _: KW_ONLY
    boundary: Data
    diffusion: Data = 1.0
    advection: Data = None
    reaction: Data = None
    source: Data = 0.0
    lifting: Data = None
    reconstruction: str = "weak"
    stabilization: str | None = None

    def replace(self, **changes: Data) -> Self:
        """Return a problem with some arguments changed."""
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, eq=False, repr=False)
class Problem(ProblemData):
    """The equation ``-div(k grad u) + b . grad u + c u = f`` with its boundary conditions.

    Each datum is given in physical coordinates as a number, a ``fem.Constant``, a UFL expression
    of ``space.coordinate``, a function of points ``x[0], x[1]``, a ``fem.Function`` on any mesh
    that covers the domain, a :class:`Raster`, a :class:`Separable` or :class:`Layered`. Vectors and
    tensors may also be nested lists of these. A problem cannot be changed, but Constants and
    Functions are read anew by each solve.

    Args:
        space: The domain and its discretisation.
        boundary: One condition for all sides, or a dict over "left", "right", "bottom" and "top".
            A side takes one condition, or a list of conditions on its parts. What they leave, and
            a side that is left out, has no flux.
        diffusion: k, a scalar or a symmetric 2 x 2 tensor.
        advection: b, a pair.
        reaction: c.
        source: f. It may also be a :class:`PointSource`, or a list of sources, which is their sum.
        lifting: The interface profile h, a continuous function; what it leaves of the Dirichlet
            data is blended. None is the blend alone (the paper's g_D), and "auto" locates h from
            the data.
        reconstruction: How h enters the load: "weak" as ``a(h, v)``; "strong" through
            ``div(k grad h)``; "riesz" and "local" weakly, and through an L2 representative in the
            snapshots of :class:`RBHMR`.
        stabilization: "supg" adds streamline upwinding to the reference and the reduced system.
    """

    def __post_init__(self) -> None:
        checks.instance(self.space, "space", TensorSpace)
        with parallel.collective(self.space.comm):
            object.__setattr__(self, "boundary", linear_boundary(self.boundary))
            for name in DATA:
                object.__setattr__(self, name, frozen(getattr(self, name)))
            require_valid(self)

    def __repr__(self) -> str:
        given = {name: getattr(self, name) for name in (*DATA, "stabilization")}
        data = [f"{name}={_brief(value)}" for name, value in given.items() if value is not None]
        sides = ", ".join(f"{side}: {_kinds(c)}" for side, c in self.boundary.items())
        return f"Problem({self.space!r}, boundary={{{sides}}}, {', '.join(data)})"


def _kinds(given: object) -> str:
    return " + ".join(type(condition).__name__ for condition in conditions_of(given)) or "Neumann"


def _brief(data: object) -> str:
    text = repr(data)
    return text if len(text) <= _LONGEST_REPR else f"<{type(data).__name__}>"


def problem_lattice(problem: object) -> Lattice:
    """Return the lattice of a problem, after checking that it is one."""
    return lattice_of(checks.instance(problem, "problem", Problem).space)


def freeze(problem: ProblemData, places: Places | None = None) -> Equation:
    """Return the equation with the data as they are now; "auto" has no profile yet.

    ``places`` has the parts of the conditions, if they have been found already.
    """
    lattice = lattice_of(problem.space)
    choices = {
        "lifting": problem.lifting if isinstance(problem.lifting, str) else None,
        "reconstruction": problem.reconstruction,
        "stabilization": problem.stabilization,
    }
    lattice.require_same()
    parallel.require_same(lattice.comm, choices)
    places = places or places_of(problem.boundary, lattice)
    dirichlet, flux, shared = read_sides(problem.boundary, places, lattice)
    diffusion = Diffusion(as_tensor(problem.diffusion, "diffusion", lattice))
    advection = as_vector(
        (0, 0) if problem.advection is None else problem.advection, "advection", lattice
    )
    given = problem.lifting is not None and not isinstance(problem.lifting, str)
    profile = as_scalar(problem.lifting, "lifting", lattice) if given else None
    stabilised = problem.stabilization and any(b.constant != 0 for b in advection)
    reaction = as_scalar(0 if problem.reaction is None else problem.reaction, "reaction", lattice)
    source, points = as_source(problem.source, "source", lattice)
    return Equation(
        lattice,
        diffusion,
        advection,
        reaction,
        source,
        dirichlet,
        flux,
        Lifting.of(lattice, dirichlet_parts(lattice, dirichlet, shared), profile),
        problem.reconstruction,
        StreamlineTime(diffusion, advection) if stabilised else None,
        shared,
        points,
    )


def require_valid(problem: ProblemData) -> None:
    """Check the choices, and the data on some of the Gauss points; assembly checks the rest."""
    checks.choice(problem.reconstruction, "reconstruction", ("weak", "strong", "riesz", "local"))
    checks.choice(problem.stabilization, "stabilization", (None, "supg"))
    if isinstance(problem.lifting, str) and problem.lifting != "auto":
        raise ValueError(f"lifting must be None, data or 'auto', not {problem.lifting!r}")
    equation = freeze(problem)
    for grid in (first_look(equation.lattice), *equation.sides()):
        equation.bilinear(grid)
        equation.forcing(grid)
    if not equation.prescribes and not equation.anchored:
        raise ValueError(SINGULAR)
    if equation.lifting.profile is not None:
        require_continuous(equation.lifting.profile)
    warn_of_coarse_mesh(equation)
