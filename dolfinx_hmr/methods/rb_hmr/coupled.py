"""The parametrised system of transverse equations, whose solutions are the snapshots."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...algebra import petsc
from ...algebra.two_way import Factored, expand, product
from ...problem.equation import Bilinear, Equation, Linear, collect, pull_back, pull_back_linear
from ...spaces.grid import Grid, SideGrid
from ...spaces.lattice import SIDES
from ...support.errors import ConvergenceError
from ...support.types import VALUE, Array
from .quadrature import Quadrature
from .transverse import transverse_forms

# With the unknowns of a node side by side the matrix is banded, and needs no reordering.
_OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "natural"}

_PENALTY = 1e3  # of the conductance of a cell; it shapes the snapshots only, and no solution


class _Lines(NamedTuple):
    """Some transverse lines, or their ends on the bottom or the top.

    Attributes:
        weights: The axial weights alpha_l.
        hats: The values and slopes of the axial functions, shape (2, lines, functions).
        columns: Where the terms belong in an array over the Gauss points and the two ends.
    """

    grid: Grid
    weights: Array
    hats: Array
    columns: slice


class CoupledSystem:
    """Find P_i in the transverse space with ``a^q(sum of xi_i P_i, xi_k v) = load^q(xi_k v)``.

    The superscript q replaces the integral over x by a :class:`Quadrature`, and xi_i are its hat
    functions. They are linear whatever the axial degree: with one point in a cell, a polynomial of
    higher degree could take any value there, and the lines would not be coupled. Solving involves
    no communication.

    Attributes:
        reconstructed: Whether the load is left to a reconstruction, and not sampled on the lines.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.forms = equation, transverse_forms(equation.lattice)
        self.reconstructed = (
            equation.reconstruction in ("riesz", "local") and equation.lifting.profile is not None
        )
        self._points = equation.point_loads()
        pattern, self.free = equation.lattice.y.pattern, equation.free[1]
        self._entries, self._rows, self._columns = pattern.among(self.free)

    def snapshots(self, quadrature: Quadrature, loads: Array | None = None) -> Array:
        """Return the solution on each line of the quadrature, shape (lines, transverse nodes).

        ``loads``, of the same shape, holds a reconstructed load on each line, tested with the
        transverse basis. It is added to what is sampled.
        """
        held = self.equation.lifting.prescribed.held
        left, right = (
            int(reached and side in held)
            for reached, side in zip(quadrature.ends, ("left", "right"), strict=True)
        )
        unknown = slice(left, quadrature.rule.factor.size - right)
        values = quadrature.hats()[0, :, unknown]
        blocks, rhs = self._assemble(list(self._lines(quadrature, unknown)))
        if loads is not None:
            rhs += (loads.T * quadrature.rule.weights) @ values
        elif points := self._points:
            tests = quadrature.point_weights(points.x.offsets)[:, unknown]
            rhs += points.y.values().T @ (points.rates[:, None] * tests)
        solution = np.zeros_like(rhs)
        if rhs[self.free].any():
            solution[self.free] = self._solve(blocks[self._entries], rhs[self.free])
        return values @ solution.T

    def _lines(self, quadrature: Quadrature, unknown: slice) -> Iterator[_Lines]:
        """Yield the lines of the quadrature, and the flux sides as far as it touches them."""
        lattice, weights, hats = self.equation.lattice, quadrature.rule.weights, quadrature.hats()
        along, inside = lattice.x.at(quadrature.offsets), slice(1, -1)
        yield _Lines(Grid(lattice, along, lattice.gauss[1]), weights, hats[..., unknown], inside)
        for side in self.equation.flux:
            axis, end = SIDES[side]
            if axis == 1:
                column = slice(end, end + 1 or None)
                yield _Lines(SideGrid(lattice, side, along), weights, hats[..., unknown], column)
            elif quadrature.ends[end]:
                trace = np.zeros((2, 1, hats.shape[2]))
                trace[0, 0, end] = 1
                weight = np.array([quadrature.end_weight(end)])
                yield _Lines(SideGrid(lattice, side), weight, trace[..., unknown], inside)

    def _assemble(self, parts: list[_Lines]) -> tuple[Array, Array]:
        """Return the matrix, shape (entries, hats, hats), and the load, shape (nodes, hats).

        The sums over the lines go into the coefficients, so each block is assembled once.
        """
        equation, fibre = self.equation, self.equation.lattice.y
        size, points = parts[0].hats.shape[2], parts[0].grid.shape[1] + 2
        # A hat function meets only itself and its two neighbours.
        k, i = np.nonzero(np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= 1)
        c, f = np.zeros((len(k), 2, 3, points)), np.zeros((size, 2, points))
        for grid, weights, hats, columns in parts:
            terms, tests = pull_back(grid, equation.bilinear(grid)), weights[:, None] * hats
            loads = self._load(grid, terms)
            if isinstance(grid, SideGrid) and equation.lifting.pins:
                penalty, aims = self._penalty(grid)
                terms = collect([*terms.items(), ((VALUE, VALUE), penalty)])
                loads = collect([*loads.items(), (VALUE, penalty * aims)])
            for (test, trial), values in terms.items():
                if trial[0] < 2:
                    pairs = tests[test[0]][:, k] * hats[trial[0]][:, i]
                    c[:, test[1], trial[1], columns] += pairs.T @ expand(values, grid.shape)
            for test, values in loads.items():
                f[:, test[1], columns] += tests[test[0]].T @ expand(values, grid.shape)

        blocks, rhs = np.zeros((len(fibre.pattern), size, size)), np.zeros((fibre.size, size))
        for row, column, block in zip(k, i, c, strict=True):
            blocks[:, row, column] = self.forms.matrix(block[..., 1:-1], block[0, 0, [0, -1]])
        for hat in np.flatnonzero(f.any(axis=(1, 2))):
            rhs[:, hat] = self.forms.vector(f[hat, :, 1:-1], f[hat, 0, [0, -1]])
        return blocks, rhs

    def _penalty(self, side: SideGrid) -> tuple[Array, Array]:
        """Return a stiff Robin coefficient that stands for the pins of a side, and their values."""
        lattice, pins = self.equation.lattice, self.equation.lifting.pins
        nodal = (
            Factored.sparse(*pins.nodes, v, lattice.shape)
            for v in (np.ones(len(pins)), pins.values)
        )
        marks, aims = (expand(side.derivative(each), side.shape) for each in nodal)
        order, pinned = lattice.gradient[side.axis][0], marks > 0.5
        k = side.array(self.equation.diffusion.components[order, order])
        penalty = _PENALTY * pinned * k / lattice.axes[side.axis].widths[side.end]
        return penalty, aims / np.where(pinned, marks, 1)

    def _load(self, grid: Grid, bilinear: Bilinear) -> Linear:
        """Return ``f(v) - a(lifting, v)`` in reference derivatives, the blend included."""
        if self.reconstructed:
            return {}
        terms = list(pull_back_linear(grid, self.equation.load(grid)).items())
        blend = self.equation.lifting.blend
        for (test, trial), values in bilinear.items() if blend.rank else ():
            terms.append((test, product(-1.0, values, grid.reference_derivative(blend, trial))))
        return collect(terms)

    def _solve(self, blocks: Array, rhs: Array) -> Array:
        """Solve by PETSc. A parameter whose system is singular gives zero, and so adds nothing."""
        # PETSc's test for a zero pivot is absolute, so the diagonal is scaled to one.
        diagonal = np.abs(np.einsum("nii->ni", blocks[self._rows == self._columns]))
        scale = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0) ** -0.5
        blocks = blocks * scale[self._rows, :, None] * scale[self._columns, None, :]
        starts = np.searchsorted(self._rows, np.arange(len(rhs) + 1))
        rows = scipy.sparse.bsr_array((blocks, self._columns, starts), (rhs.size, rhs.size))
        matrix = petsc.matrix(rows, rhs.size, MPI.COMM_SELF)
        ksp = petsc.solver(matrix, _OPTIONS)
        try:
            return scale * petsc.solve(ksp, (scale * rhs).ravel()).reshape(rhs.shape)
        except ConvergenceError:
            return np.zeros_like(rhs)
        finally:
            ksp.destroy()
            matrix.destroy()
