"""The error bounds of an assembled matrix with its Dirichlet conditions."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..algebra.operator import Operator
from ..algebra.two_way import Dense
from ..bounds.assembled import Stencil
from ..bounds.certifier import Certifier
from ..bounds.matrix_minorant import stencil_minorant
from ..bounds.riesz import Riesz
from ..support import parallel
from ..support.errors import ConvergenceError, NotCoerciveError
from ..support.types import Array
from .constraints import Constraints
from .numbering import Numbering

_NO_BOUND = (
    "a is singular or not coercive: its symmetric part is not positive definite to working "
    "precision, so there is no error bound. The usual causes are a negative reaction or Robin "
    "term, advection that enters where bcs give no value, div b > 0, too small a penalty, a part "
    "of the domain that no Dirichlet value reaches, or an extreme contrast or shape of the cells"
)


class FormCertifier(Certifier):
    """The bounds of a matrix. There are none unless its symmetric part is positive definite.

    Attributes:
        diagonal: That of the constrained matrix, on this rank's nodes.
    """

    def __init__(self, stencil: Stencil, constraints: Constraints, numbering: Numbering) -> None:
        operator, pinned = _constrain(stencil, constraints), bool(len(constraints.pinned[0]))
        super().__init__(operator, partial(stencil_minorant, stencil, constraints.free, pinned))
        assert isinstance(operator.stencil, Dense)
        self.diagonal = operator.stencil.block[stencil.diagonal]
        anchored = parallel.reduce(operator.comm, stencil.symmetric_sums.any())
        if not anchored and not len(constraints.nodes):
            raise NotCoerciveError(
                "the problem is singular: bcs prescribe no value and a(1, 1) = 0, so u is fixed "
                "only up to a constant. Give a Dirichlet condition, a Robin term or a reaction"
            )
        self._obstacle: str | None = None
        if found := self._find_on_diagonal(stencil.sizes == 0, numbering):
            raise NotCoerciveError(found)
        self._obstacle = self._find_on_diagonal(stencil.sizes > 0, numbering) or self._try_bound()

    def riesz(self, contrast: float = np.inf) -> Riesz:
        self.require_coercive()
        return super().riesz(contrast)

    def require_coercive(self) -> None:
        """Raise a NotCoerciveError that says why there is no bound, if there is none."""
        if self._obstacle is not None:
            raise NotCoerciveError(self._obstacle)

    def _find_on_diagonal(self, among: Array, numbering: Numbering) -> str | None:
        """Describe the first of some nodes that is free and has no positive a(v, v)."""
        operator, found = self.operator, None
        free = np.zeros(operator.shape, dtype=bool)
        free[operator.free] = True
        nodes = np.flatnonzero(free[operator.owned] & among & (self.diagonal <= 0))
        if nodes.size:
            where = numbering.position(operator.owned.start * operator.shape[1] + nodes[0])
            found = (
                f"a is singular or not coercive (positive definite): a(v, v) = "
                f"{self.diagonal.flat[nodes[0]]:.3g} for the basis function at {where}"
            )
        return next(filter(None, parallel.gather(operator.comm, found)), None)

    def _try_bound(self) -> str | None:
        """Return why an indefinite form has no bound, and refuse one that is singular."""
        if 0 in self.operator.free_shape:
            return None
        try:
            relative = self._relative_noise(self.riesz())
            if relative > 100 * self.round_off:  # a loose minorant may be to blame
                relative = self._relative_noise(self.riesz(9.0))
        except NotCoerciveError:
            return _NO_BOUND
        except ConvergenceError:
            relative = np.inf
        if not relative < 1:
            raise NotCoerciveError(_NO_BOUND)
        return None

    def _relative_noise(self, riesz: Riesz) -> float:
        """Return a few eps times the condition number, as a step of inverse iteration gives it.

        It exposes a singular matrix whose last pivot came out positive.
        """
        operator = self.operator
        trace = parallel.reduce(operator.comm, operator.free_rows(operator.diagonal()).sum())
        return float(riesz.noise.energy**2 / np.finfo(float).eps / trace)


def _constrain(stencil: Stencil, constraints: Constraints) -> Operator:
    """Cut the pinned nodes loose: of their rows and columns only a diagonal entry remains.

    A product of 1D functions cannot vanish at chosen nodes. In this matrix it need not: the error
    splits into that of the other nodes and a sum of squares at the pinned ones. So setting the
    pinned values afterwards makes the error smaller, and any bound stays one.
    """
    operator = replace(stencil.operator, free=constraints.free)
    if not len(constraints.pinned[0]):
        return operator
    (x, y), entries = stencil.patterns, stencil.entries
    pinned = np.zeros(operator.shape, dtype=bool)
    pinned[constraints.pinned] = True
    cut = pinned[x.rows[entries.owned]][:, y.rows] | pinned[x.columns[entries.owned]][:, y.columns]
    block = np.where(cut, 0.0, entries.block)
    sizes = stencil.sizes
    # Where a has no terms at all, any positive entry serves.
    total, count = parallel.reduce(operator.comm, [sizes.sum(), np.count_nonzero(sizes)])
    weights = np.where(sizes > 0, sizes, total / count if count else 1.0)
    block[stencil.diagonal] += pinned[stencil.owned] * weights
    return replace(operator, stencil=Dense(block, entries.offsets, entries.comm))
