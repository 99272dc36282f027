"""What is known of the error of a reduced solution, and what a tolerance asks of it.

The bound is within ``tol`` of the solution's energy norm. That alone would not do: the norm holds
``c u^2`` and ``alpha u^2``, which grow with the datum and with a penalty while the solution's shape
does not, and it is blind where k is small. So, but for rounding, the bound is also within ``tol``
of a norm of that shape, and an estimate of the nodal error is within a multiple of ``tol`` times
the solution's range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .riesz import Errors

NODAL_PROMISE = 5.0
"""The largest nodal error is within this multiple of ``tol`` times the solution's range."""

_NODAL_MARGIN = 2.0  # by which its estimate stays below that
_DIGITS = 16 * float(np.finfo(float).eps)  # the relative accuracy of a sum of a few stored terms
_CANCELLATION = 1e-12  # of its terms, what a sum of squares and a cross term may have lost


class Sizes(NamedTuple):
    """The sizes of a solution, lifting included.

    Attributes:
        energy: The energy norm.
        shape: The part of it that no constant and no penalty changes: the diffusion term, and the
            least reaction times the variance.
        range: The largest nodal value less the least, or somewhat less than that.
        magnitude: The largest absolute value, likewise.
        height: The same for the part that the matrix acts on.
        change: In a loop of solves, a part of the last change, which replaces a larger range.
    """

    energy: float
    shape: float
    range: float
    magnitude: float
    height: float
    change: float = np.inf


class Certificate(NamedTuple):
    """The bound of a solution's error in the V-norm, split by its causes.

    Attributes:
        reduction: What more modes would remove.
        rounding: What rounding may add to that, in the reference too.
        noise: The level of ``reduction`` below which the residual is surely rounding alone.
    """

    bound: float
    reduction: Errors
    rounding: Errors
    noise: Errors
    sizes: Sizes

    def limits(self, tol: float) -> Errors:
        """Return what a tolerance allows for ``reduction``."""
        sizes, noise, share = self.sizes, self.noise, NODAL_PROMISE / _NODAL_MARGIN * tol
        # The error itself may have widened the range, at both ends.
        nodal = share / (1 + 2 * share) * min(sizes.range, sizes.change)
        # Of a shape that is small beside the datum, only some digits are stored.
        stored = _DIGITS * sizes.magnitude
        shape = max(tol, stored / sizes.range) * sizes.shape if sizes.range else np.inf
        energy = max(shape, noise.energy, _DIGITS * sizes.energy)
        return Errors(energy, max(nodal, noise.nodal, stored))

    def excess(self, tol: float) -> Errors:
        """Return the errors as multiples of what a tolerance allows."""
        energy, nodal = map(_ratio, self.reduction, self.limits(tol))
        return Errors(max(energy, _ratio(self.bound, tol * self.sizes.energy)), nodal)

    def meets(self, tol: float) -> bool:
        return self.bound <= tol * self.sizes.energy and max(self.excess(tol)) <= 1

    def shortfall(self, tol: float) -> str | None:
        """Describe how the limits are missed by more than rounding explains, if they are."""
        (energy, nodal), limits = self.reduction, self.limits(tol)
        if energy > max(limits.energy, self.rounding.energy):
            return f"an error bound of {energy:.2e} for a shape of norm {self.sizes.shape:.2e}"
        if nodal > max(limits.nodal, self.rounding.nodal):
            return f"an estimated nodal error of {nodal:.2e} in place of {limits.nodal:.2e}"
        return None

    def room(self, tol: float, symmetric: bool) -> float:
        """Return the distance in the V-norm that a tolerance leaves for :meth:`moved`."""
        if not self.meets(tol):
            return 0.0
        pairs = (
            (tol * self.sizes.energy, self.bound),
            (self.limits(tol).energy, self.reduction.energy),
        )
        power = 2 if symmetric else 1
        return min(max(limit**power - used**power, 0.0) for limit, used in pairs) ** (1 / power)

    def moved(self, distance: Errors, cross: float | None, sizes: Sizes) -> Certificate:
        """Return the certificate of another function, such as a truncation, at a known distance d.

        If a is symmetric, ``cross`` is the residual of the difference, and the new error has the
        square ``d^2 + 2 cross + error^2``. Otherwise the triangle inequality serves, as it does for
        the nodal error.
        """
        d = distance.energy

        def combined(error: float, slack: float) -> float:
            if cross is None:
                return d + error
            square = max(d**2 + 2 * cross + error**2, 0) + _CANCELLATION * (d + error) ** 2
            return float(min(d + error, np.sqrt(square) + slack))

        energy, nodal = self.reduction
        reduction = Errors(combined(energy, 0.0), distance.nodal + nodal)
        bound = combined(self.bound, self.rounding.energy)
        return self._replace(bound=bound, reduction=reduction, sizes=sizes)


def _ratio(value: float, limit: float) -> float:
    return value / limit if limit else np.inf if value else 0.0
