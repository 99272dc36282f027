"""From the dual norm of a residual to a bound: the choice of that norm, and rounding."""

from __future__ import annotations

import numpy as np

from ..support.reporting import warn
from .certificate import NODAL_PROMISE, Certificate, Sizes
from .dual_norms import SHARP, DualNorms
from .riesz import Errors, Riesz

_EPS = float(np.finfo(float).eps)
_LARGE = 10**6  # nodes, from which sharpness alone is not worth a factorisation

_LIFTED = 8 * _EPS
"""Taking the lifting out of the load leaves this part of the solution's norm as rounding."""

_LUCK = 0.03
"""The allowance has all rounding errors point one way. They are seldom below this part of it."""

_STEP_CONTRAST = 400.0
"""The exact norm costs as much as a full step, and one of this contrast only some more modes."""


class Certifier:
    """Bounds the errors of solutions in the norm of a form.

    Attributes:
        round_off: The relative error that rounding can put into the matrix; bounds allow for it.
        nodal_round_off: The same for the nodal error, relative to the solution's height.
    """

    def __init__(self, norms: DualNorms) -> None:
        self.norms = norms
        self.round_off = self.nodal_round_off = norms.round_off

    def at_hand(self) -> Riesz:
        """Return the exact dual norm if it has been paid for already, else the cheap one."""
        return self.norms.within(SHARP if self.norms.has_exact else np.inf)

    def sharp(self) -> Riesz:
        """Return a dual norm near the exact one, unless that takes a large factorisation."""
        nx, ny = self.norms.operator.shape
        return self.norms.within(SHARP) if nx * ny <= _LARGE else self.at_hand()

    def certificate(
        self, riesz: Riesz, residual: Errors, sizes: Sizes, norm: float, load_error: float
    ) -> Certificate:
        """Return the bound. It allows for rounding, also that which the reference suffers.

        Args:
            riesz: A dual norm.
            residual: What it gave for the residual.
            sizes: Those of the solution.
            norm: The V-norm of the solution without its lifting.
            load_error: The dual norm of what the load is off by, apart from rounding.
        """
        energy, nodal = (sizes.height * noise for noise in riesz.noise)
        reduction = Errors(residual.energy * (1 + self.round_off), residual.nodal)
        rounding = Errors(
            max(self.round_off * norm, energy) + _LIFTED * sizes.energy + load_error,
            max(self.nodal_round_off * sizes.height, nodal),
        )
        # A loose dual norm exaggerates the noise too.
        noise = Errors(_LUCK * energy / np.sqrt(riesz.contrast), _LUCK * nodal / riesz.contrast)
        return Certificate(reduction.energy + rounding.energy, reduction, rounding, noise, sizes)

    def warn_of_rounding(self, certificate: Certificate, tol: float, widest: float = 0.0) -> bool:
        """Warn if rounding may spoil the nodal values, and tell whether it may.

        ``widest`` is the largest range of earlier time levels.
        """
        _, reduction, rounding, _, sizes = certificate
        span = max(sizes.range, widest)
        if span <= self.round_off * sizes.magnitude:  # constant, as far as can be told
            return False
        allowed = NODAL_PROMISE * tol * span - reduction.nodal
        if rounding.nodal <= allowed:
            return False
        for riesz in self.at_hand, self.sharp:  # a loose dual norm exaggerates the noise
            if (noise := riesz().noise.nodal * sizes.height) <= allowed:
                return False
        warn(
            f"rounding may leave nodal errors of {reduction.nodal + noise:.1e}, more than "
            f"tol = {tol:g} allows for a solution whose range is {span:.1e}. The matrix is too "
            f"ill-conditioned, through its contrast or flat cells, and a full solve suffers from "
            f"that too",
            RuntimeWarning,
        )
        return True


class StepCertifier(Certifier):
    """Bounds the errors of a time step ``A + rate M`` in the dual norms of ``A + shift M``.

    That form is smaller, so these bound the error of the step too. They add up over the steps, and
    serve all step sizes. ``ratio`` is the rate over the shift.
    """

    def __init__(self, norms: DualNorms, ratio: float) -> None:
        super().__init__(norms)
        # The large storage terms cancel in the residual, and their rounding is left.
        self.round_off += float(100 * _EPS * np.sqrt(ratio))
        self.nodal_round_off = self.round_off + 4 * _EPS * ratio

    def at_hand(self) -> Riesz:
        return self.norms.within(SHARP if self.norms.has_exact else _STEP_CONTRAST)

    def sharp(self) -> Riesz:
        return self.at_hand()
