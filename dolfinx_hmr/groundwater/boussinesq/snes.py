"""PETSc's SNES, for unknowns with bounds and with callbacks that may raise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from ...algebra.petsc import options_held, own
from ...support.types import Options

_PREFIX = "dolfinx_hmr_snes_"
Reason = PETSc.SNES.ConvergedReason


class Newton:
    """A SNES for the Jacobian ``matrix``, with its vectors. They live as long as the stack."""

    def __init__(self, stack: ExitStack, matrix: PETSc.Mat, options: Options, most: int) -> None:
        self.matrix, self._options = matrix, options
        self.unknowns, self.defect, self.work = (
            own(stack, matrix.createVecRight()) for _ in range(3)
        )
        self.snes = own(stack, PETSc.SNES().create(matrix.comm))
        self.snes.setTolerances(stol=0, max_it=most)

    @contextmanager
    def configured(self) -> Iterator[None]:
        """Hold the options during a solve: a factorisation reads its own only when it begins."""
        with options_held(_PREFIX, self._options):
            if self.snes.getOptionsPrefix() != _PREFIX:
                self.snes.setOptionsPrefix(_PREFIX)
                self.snes.setFromOptions()
            yield

    def solve(
        self,
        residual: Callable[[PETSc.Vec, PETSc.Vec], None],
        jacobian: Callable[[PETSc.Vec], None],
        test: Callable[[int, float, float], int],
        bounds: tuple[PETSc.Vec, PETSc.Vec],
    ) -> int:
        """Iterate on the unknowns, and return the :data:`Reason` for the end.

        ``test`` gives one, or 0, for an iteration and the norms of its step and its residual.
        """
        errors: list[Exception] = []

        def guarded(callback: Callable[..., None], *vectors: PETSc.Vec) -> None:
            """Keep an error from unwinding PETSc."""
            try:
                if not errors:
                    callback(*vectors)
            except Exception as error:
                errors.append(error)

        def reason(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            if errors or not np.isfinite(norms[2]):
                return Reason.DIVERGED_FUNCTION_DOMAIN
            return test(iteration, *norms[1:])

        self.snes.setFunction(lambda _, x, out: guarded(residual, x, out), self.defect)
        self.snes.setJacobian(lambda _, x, *matrices: guarded(jacobian, x), self.matrix)
        self.snes.setConvergenceTest(reason)
        self.snes.setVariableBounds(*bounds)
        self.snes.solve(None, self.unknowns)
        if errors:
            raise errors[0]
        return self.snes.getConvergedReason()
