"""The public description of an unconfined aquifer, and its solves."""

from __future__ import annotations

from collections.abc import Iterator

from ...spaces.tensor_space import TensorSpace, lattice_of
from ...stepping.loop import march
from ...stepping.steps import checked_times
from ...support import checks, parallel
from ...support.types import ArrayLike, Data
from .aquifer import Aquifer, TableStepper
from .water_table import WaterTable


class Boussinesq:
    """``S dw/dt - (K (w - bottom) w')' = N`` for the height w(x, t) of a water table.

    It is solved in ``space.axial``, on every rank alike, above the bottom of the space. Where the
    table reaches the bottom it stays there, and evaporation takes only what arrives. A table that
    touches the bottom is not smooth, and from then on is computed linear between the same nodes.

    Data are numbers, functions of an array of x, surveyed points, or UFL expressions of
    ``space.coordinate[0]``. All but the storage may be :class:`TimeDependent`, and are read in each
    step. The storage is read when a run starts.

    Args:
        space: Gives the interval, its mesh and degree, and the bottom.
        boundary: One condition for both ends, or a dict over ``"left"`` and ``"right"``; an end
            that is left out is closed. ``Dirichlet(w)`` is a head, ``Neumann(q)`` an inflow per
            unit width, and ``Robin(alpha, g)`` the inflow ``g - alpha w``.
        conductivity: K, positive.
        recharge: N, which raises the table where it is positive.
        storage: S, the specific yield, positive.
    """

    def __init__(
        self,
        space: TensorSpace,
        *,
        boundary: object,
        conductivity: Data = 1.0,
        recharge: Data = 0.0,
        storage: Data = 1.0,
    ) -> None:
        lattice = lattice_of(checks.instance(space, "space", TensorSpace))
        with parallel.collective(lattice.comm):
            self._aquifer = Aquifer(lattice, boundary, conductivity, recharge, storage)

    def steady(self) -> WaterTable:
        """Return the steady table.

        It is not unique where a hollow in the bottom is neither fed nor drained.
        """
        with parallel.collective(self._aquifer.lattice.comm):
            return self._aquifer.steady()

    def evolve(self, initial: Data, times: ArrayLike, scheme: str = "bdf2") -> Iterator[WaterTable]:
        """Yield the table at each of the ``times``, as it is computed.

        Args:
            initial: The height at ``times[0]``: data, or an earlier table.
            times: Ascending times; each interval is one step, unless a :class:`TimeSeries` jumps.
            scheme: ``"bdf2"`` (second order) or ``"euler"`` (backward Euler).
        """
        comm = self._aquifer.lattice.comm
        with parallel.collective(comm):
            times = checked_times(times)
            stepper = TableStepper(self._aquifer, initial, times, scheme)
        return march(stepper, list(stepper.steps), comm, times)


def aquifer_of(problem: Boussinesq) -> Aquifer:
    """Return the engine of a problem."""
    return problem._aquifer
