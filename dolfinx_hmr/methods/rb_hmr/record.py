"""What a training leaves to be inspected."""

from __future__ import annotations

from dataclasses import dataclass

from ...results.basis import Basis
from ...support.types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Training:
    """The record of :class:`RBHMR`'s training, as ``solution.training`` gives it.

    Attributes:
        snapshots: Their values at :attr:`nodes`, shape (nodes, parameters * points). Those of one
            parameter stand side by side.
        parameters: The quadrature points mu as positions on the x axis, shape (parameters, points).
        cells: The lowest and the highest corner of each training cell, shape (cells, 2, points).
        eta: For each cell, the least error estimate of its snapshots in the last step.
        sigma: For each cell, its diameter relative to the domain's, times its age.
        eigenvalues: The POD's lambda_l: the mean square of the snapshots' coefficients of mode l.
        pod_errors: Entry m is the relative root mean square L2 error of the snapshots in m modes,
            from 1 for no mode on.
        basis: All modes of the POD above round-off. The solution's basis is its beginning.
    """

    snapshots: Array
    parameters: Array
    cells: Array
    eta: Array
    sigma: Array
    eigenvalues: Array
    pod_errors: Array
    basis: Basis

    @property
    def nodes(self) -> Array:
        """The transverse nodes, from 0 at the bottom of the fibre to 1 at its top."""
        return self.basis.nodes

    @property
    def positions(self) -> Array:
        """The x of each snapshot."""
        return self.parameters.ravel()

    def __repr__(self) -> str:
        return (
            f"Training({self.snapshots.shape[1]} snapshots from {len(self.cells)} cells, "
            f"{len(self.basis)} modes)"
        )
