"""Two standard tests of a Richards solver: a laboratory experiment, and an exact solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from ..groundwater.boussinesq.problem import Boussinesq
from ..groundwater.conditions import Inflow, PressureHead, TotalHead
from ..groundwater.richards.problem import Richards
from ..groundwater.soils import Gardner, Haverkamp
from ..problem.boundary import Dirichlet
from ..spaces.tensor_space import TensorSpace
from ..support import checks
from ..support.types import Array, ArrayLike

_LEVEL, _RECHARGE, _WIDTH = 0.65, 0.148, 0.5
_SIZE = 15.24
_TRACY_SOIL = Gardner(
    saturated_conductivity=1.1, porosity=0.45, residual_water_content=0.15, alpha=0.164
)


def vauclin(
    cells: Sequence[ArrayLike] = (120, 80),
    lifting: str | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Richards:
    """Return Vauclin's recharge experiment, in metres and hours.

    It is from Vauclin, Khanji and Vachaud, Water Resources Research 15(5), 1979. A slab of sand,
    3 m long and 2 m high, is at rest with its water table at 0.65 m. The right side keeps that
    level, and 14.8 cm/h enters through the first 0.5 m of the top for 8 hours.

    Args:
        cells: The cells in x and y. With a multiple of 40 in y, a node lies at 0.65 m.
        lifting: None, or "boussinesq" for the water table that the recharge would raise if it
            arrived at once.
        comm: The ranks that share the work.
    """
    checks.choice(lifting, "lifting", (None, "boussinesq"))
    space = TensorSpace((0, 3), (0, 2), cells, comm=comm)
    sand = Haverkamp(
        saturated_conductivity=0.35,
        porosity=0.3,
        alpha=40000 * 0.01**2.9,
        beta=2.9,
        a=2.99e6 * 0.01**5,
        gamma=5.0,
    )
    aquifer = Boussinesq(
        space,
        boundary={"right": Dirichlet(_LEVEL)},
        conductivity=sand.saturated_conductivity,
        recharge=lambda x: _RECHARGE * (x <= _WIDTH),
        storage=sand.porosity,
    )
    boundary = {
        "top": Inflow(_RECHARGE, between=(0, _WIDTH)),
        "right": TotalHead(_LEVEL, between=(0, _LEVEL)),
    }
    return Richards(
        space,
        soil=sand,
        boundary=boundary,
        initial=lambda x: _LEVEL - x[1],
        lifting=aquifer if lifting else None,
    )


def tracy(
    cells: Sequence[ArrayLike] = (32, 32),
    degree: int | tuple[int, int] = 1,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Richards:
    """Return Tracy's infiltration into a square of Gardner soil, in metres and days.

    The square is 15.24 m wide. Its head is -15.24 m at first, and stays so on three sides; along
    the top it rises to 0 in the middle. :func:`tracy_solution` is the exact solution.
    """
    space = TensorSpace((0, _SIZE), (0, _SIZE), cells, degree, comm=comm)
    boundary = PressureHead(tracy_solution())
    return Richards(space, soil=_TRACY_SOIL, boundary=boundary, initial=-_SIZE)


def tracy_solution(time: float | None = None) -> Callable[[Array], Array]:
    """Return the head of :func:`tracy` at a positive time, or the steady one, as data.

    The equation is linear in ``exp(alpha h)``, and separation of variables solves it.
    """
    soil, alpha = _TRACY_SOIL, _TRACY_SOIL.alpha
    dry, beta = np.exp(-alpha * _SIZE), np.hypot(alpha / 2, np.pi / _SIZE)
    c = alpha * (soil.porosity - soil.residual_water_content) / soil.saturated_conductivity
    # Later terms have decayed below round-off.
    terms = 0 if time is None else _SIZE / np.pi * np.sqrt(40 * c / checks.positive(time, "time"))

    def head(x: Array) -> Array:
        profile = np.sinh(beta * x[1]) / np.sinh(beta * _SIZE)
        for k in range(1, int(terms) + 1):
            wave = k * np.pi / _SIZE
            decay = beta**2 + wave**2
            size = (-1) ** k * 2 * wave / (_SIZE * decay) * np.exp(-decay * time / c)
            profile = profile + size * np.sin(wave * x[1])
        wetting = np.sin(np.pi * x[0] / _SIZE) * np.exp(alpha * (_SIZE - x[1]) / 2) * profile
        return np.log(dry + (1 - dry) * wetting) / alpha

    return head
