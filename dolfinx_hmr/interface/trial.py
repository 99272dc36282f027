"""Try liftings on a small copy of the problem, to see how many modes each leaves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..algebra.two_way import Factored
from ..data.fields import Field
from ..galerkin.discretisation import Discretisation
from ..galerkin.gauge import EquationGauge
from ..galerkin.system import GalerkinSystem
from ..problem.equation import Equation
from ..spaces.lattice import Lattice
from ..support.types import Array

_NODES = 101, 83  # prime, so that no front keeps step with the mesh
_LONGEST = 300  # the most nodes on an axis of a mesh that is kept: its eigenproblem is dense
_FRONT_POINTS = 20  # the Gauss points across a front, as far as 4 to 8 in a cell allow


class Trial:
    """The full solution of a problem on a small mesh, for one lifting after another.

    The equation is one rank's own. A mesh that is small already is kept as it is.

    Attributes:
        blend: The :meth:`errors` without a profile.
    """

    def __init__(self, equation: Equation, thinnest: float) -> None:
        self.equation = equation = equation.on(_small(equation.lattice, thinnest))
        self.discretisation = Discretisation(equation)
        operator = self.discretisation.certifier.norms.operator
        self.factors = scipy.sparse.linalg.splu(
            operator.owned_rows().tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}
        )
        self.eigen = []  # in the eigenvectors of the two axes, the H1 norm is a weighted sum
        for axis, free in zip(equation.lattice.axes, operator.free, strict=True):
            mass = axis.mass[free][:, free].toarray() / axis.length
            stiffness = axis.stiffness[free][:, free].toarray() * axis.length
            values, vectors = scipy.linalg.eigh(stiffness, mass)
            self.eigen.append(((values + 1) / axis.length**2, mass @ vectors))
        system, solution = self._solve(None)
        # One norm serves all: a wild lifting would inflate its own, and so seem to do well.
        assert isinstance(system.gauge, EquationGauge)
        self.norm = system.gauge.diffusion(self._nodal(solution)) or 1.0
        self.blend = self._tails(solution)

    def errors(self, profile: Field) -> Array:
        """Estimate the error with 0, 1, 2, ... modes, relative to the norm of the solution."""
        return self._tails(self._solve(profile)[1])

    def _solve(self, profile: Field | None) -> tuple[GalerkinSystem, Array]:
        """Return the system, and the solution without its lifting on the free nodes."""
        system = self.discretisation.system(self.equation.with_profile(profile))
        load = system.operator.free_rows(system.load)
        return system, self.factors.solve(load.ravel()).reshape(load.shape)

    def _nodal(self, free: Array) -> Factored:
        nodal = np.zeros(self.equation.lattice.shape)
        nodal[self.equation.free] = free
        return Factored(nodal, np.eye(nodal.shape[1]))

    def _tails(self, free: Array) -> Array:
        """Return what is left of a function after each term of an SVD in a norm close to H1."""
        (along, left), (across, right) = self.eigen
        core, weights = left.T @ free @ right, np.add.outer(along, across)
        balance = np.outer(along, across) ** 0.25
        u, sizes, v = np.linalg.svd(core * balance, full_matrices=False)
        squares = [(weights * core**2).sum()]
        for term in range(len(sizes)):
            core = core - sizes[term] * np.outer(u[:, term], v[term]) / balance
            squares.append((weights * core**2).sum())
        size = np.sqrt(abs(self.discretisation.diffusion.square(self._nodal(free)))) / self.norm
        return size * np.sqrt(np.minimum.accumulate(squares) / (squares[0] or 1.0))


def modes_for(errors: Array, tol: float) -> int:
    """Return the number of modes whose error is at most ``tol``."""
    return int(np.count_nonzero(errors > tol))


def _small(lattice: Lattice, thinnest: float) -> Lattice:
    """Return the trial mesh, with a rule that sees a front of the thinnest width."""
    if lattice.x.size * lattice.y.size <= np.prod(_NODES) and max(lattice.shape) <= _LONGEST:
        return lattice
    cells = [min(axis.size - 1, most) for axis, most in zip(lattice.axes, _NODES, strict=True)]
    points = int(np.clip(_FRONT_POINTS * lattice.y.length / cells[1] / thinnest, 4, 8))
    return replace(lattice.remeshed((cells[0], cells[1]), 1), points=points)
