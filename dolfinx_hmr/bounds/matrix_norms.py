"""The dual norms of an assembled matrix with its Dirichlet conditions, or why it has none."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..algebra.assembled import AssembledMatrix
from ..spaces.boundary import Prescribed
from ..support import parallel
from ..support.errors import ConvergenceError, NotCoerciveError
from ..support.types import Array
from .dual_norms import LOOSE, DualNorms
from .matrix_minorant import matrix_minorant
from .riesz import Riesz

_SUSPECT = 100  # times the usual round-off: a noise for which a loose minorant may be to blame

_NO_BOUND = (
    "a is singular or not coercive: its symmetric part is not positive definite to working "
    "precision, so there is no error bound. The usual causes are a negative reaction or Robin "
    "term, advection that enters where bcs give no value, div b > 0, too small a penalty, a part "
    "of the domain that no Dirichlet value reaches, or an extreme contrast or shape of the cells"
)


class MatrixNorms(DualNorms):
    """The dual norms of a user's matrix. There are none unless its symmetric part is definite.

    Args:
        factorised: The matrix will be factorised anyway, so that a cheap dual norm saves nothing.

    Raises:
        NotCoerciveError: The matrix is singular.
    """

    def __init__(
        self, matrix: AssembledMatrix, prescribed: Prescribed, factorised: bool = False
    ) -> None:
        operator = matrix.constrained(prescribed.free, prescribed.pinned)
        super().__init__(operator, partial(matrix_minorant, matrix, prescribed))
        if factorised and self.is_small:
            self.separable = None
        self._lattice = prescribed.lattice
        anchored = parallel.reduce(operator.comm, matrix.symmetric_sums.any())
        if not anchored and not len(prescribed.nodes):
            raise NotCoerciveError(
                "the problem is singular: bcs prescribe no value and a(1, 1) = 0, so u is fixed "
                "only up to a constant. Give a Dirichlet condition, a Robin term or a reaction"
            )
        self._obstacle: str | None = None
        if found := self._find_on_diagonal(matrix.sizes == 0):
            raise NotCoerciveError(found)
        self._obstacle = self._find_on_diagonal(matrix.sizes > 0) or self._try_bound()

    def within(self, contrast: float = np.inf) -> Riesz:
        self.require_coercive()
        return super().within(contrast)

    def require_coercive(self) -> None:
        """Raise a NotCoerciveError that says why there is no bound, if there is none."""
        if self._obstacle is not None:
            raise NotCoerciveError(self._obstacle)

    def _find_on_diagonal(self, among: Array) -> str | None:
        """Describe the first of some nodes that is free and has no positive a(v, v)."""
        operator, found = self.operator, None
        free, diagonal = np.zeros(operator.shape, dtype=bool), operator.owned_diagonal
        free[operator.free] = True
        nodes = np.flatnonzero(free[operator.owned] & among & (diagonal <= 0))
        if nodes.size:
            where = self._lattice.position(operator.owned.start * operator.shape[1] + nodes[0])
            found = (
                f"a is singular or not coercive (positive definite): a(v, v) = "
                f"{diagonal.flat[nodes[0]]:.3g} for the basis function at {where}"
            )
        return next(filter(None, parallel.gather(operator.comm, found)), None)

    def _try_bound(self) -> str | None:
        """Return why an indefinite form has no bound, and refuse one that is singular."""
        if 0 in self.operator.free_shape:
            return None
        try:
            relative = self._relative_noise(self.within())
            if relative > _SUSPECT * self.round_off:
                relative = self._relative_noise(self.within(LOOSE))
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
