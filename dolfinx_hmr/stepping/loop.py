"""The one loop over the times, for every kind of problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Generic, TypeVar

from mpi4py import MPI

from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.reporting import progress

T = TypeVar("T", covariant=True)


class Stepper(ABC, Generic[T]):
    """Holds the state of a run and what its steps share, and takes it from time to time.

    Attributes:
        label: What a progress bar counts; None for a run that needs none.
    """

    label: str | None = None

    @abstractmethod
    def state(self) -> T:
        """Return the present state, as the user gets it."""

    @abstractmethod
    def advance(self, time: float) -> None:
        """Go on to exactly the next of the times, in one step or in several."""

    def close(self) -> None:
        """Free what the steps have taken."""


def march(
    stepper: Stepper[T],
    times: Sequence[float],
    comm: MPI.Comm,
    shown: Iterable[float] | None = None,
) -> Iterator[T]:
    """Yield the present state, and that at each of the later ``times`` as it is computed.

    With ``shown``, the other times are passed without a word: data jump there. Each advance fails
    on all ranks or on none. In between, the user may change data.
    """
    yield stepper.state()
    wanted = set(times if shown is None else shown)
    bar = progress(comm, stepper.label or "", len(times), enabled=stepper.label is not None)
    with bar, closing(stepper):
        for time in times:
            with parallel.collective(comm):
                stepper.advance(time)
            bar.update()
            if time in wanted:
                yield stepper.state()


def require_same_space(start: Lattice, problem: Lattice) -> None:
    """Refuse to go on from a state that is on another lattice than the problem."""
    if not problem.matches(start):
        raise ValueError("start belongs to another space. It can be the problem's initial")
