"""The specialists, which need no mesh: multigrid on a structured matrix, and sine transforms."""

import itertools
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.fft
import scipy.sparse
from petsc4py import PETSc

import dolfinx_hmr as hmr

from . import solvers
from .problems import SeparableBoxes
from .tables import Peer

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
CORNERS = list(itertools.product((0, 1), repeat=2))
COARSEST = 20_000  # cells: so many are factorised quickly, and still see most of a rough medium
STRETCH = 1.9  # semi-coarsening spares an axis whose cells are so much longer than the other's

_CYCLE = {
    "ksp_type": "cg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
} | {f"mg_coarse_{key}": value for key, value in solvers.OPTIONS["MUMPS"].items()}


def gauss_points(length, count):
    """Return the two points of each cell, shape (2, cells)."""
    return (np.arange(count) + GAUSS[:, None]) * (length / count)


def loads(source, size, cells):
    """Return for each axis the loads of a Separable's terms, at the inner nodes."""
    result = []
    for axis, (length, n) in enumerate(zip(size, cells, strict=True)):
        values = np.array([term[axis](gauss_points(length, n).T) for term in source.terms])
        result.append(length / n / 2 * (values[:, :-1] @ GAUSS + values[:, 1:] @ (1 - GAUSS)))
    return result


def stencil(case, cells):
    """Return the Q1 matrix: entry [a, b, i, j] joins node (i, j) to (i + a - 1, j + b - 1)."""
    (hx, hy), (nx, ny) = np.divide(case.size, cells), cells
    mass = np.einsum("aq,cq->acq", *[np.array([1 - GAUSS, GAUSS])] * 2) / 2
    stiffness = np.multiply.outer([[1, -1], [-1, 1]], [0.5, 0.5])
    element = hy / hx * np.einsum("acp,bdq->abcdpq", stiffness, mass)
    element += case.anisotropy * hx / hy * np.einsum("acp,bdq->abcdpq", mass, stiffness)
    if raster := case.raster(cells):
        k = raster.values.T
        k = k.repeat(nx // k.shape[0], 0).repeat(ny // k.shape[1], 1)
    else:
        x, y = map(gauss_points, case.size, cells)
        k = case.diffusion((x[:, None, :, None], y[None, :, None, :]), np)
    result = np.zeros((3, 3, nx + 1, ny + 1))
    for (a, b), (c, d) in itertools.product(CORNERS, repeat=2):
        weights = element[a, b, c, d]
        values = np.tensordot(weights, k) if np.ndim(k) == 4 else weights.sum() * k
        result[1 + c - a, 1 + d - b, a : a + nx, b : b + ny] += values
    return result


def sparse(entries):
    """Return the matrix of a stencil, without what joins its nodes to others."""
    nx, ny = entries.shape[2:]
    inside = np.ones((nx, ny, 3, 3), bool)
    inside[0, :, 0] = inside[-1, :, 2] = inside[:, 0, :, 0] = inside[:, -1, :, 2] = False
    offsets = np.add.outer([-ny, 0, ny], [-1, 0, 1]).astype(np.int32)
    columns = np.add.outer(np.arange(nx * ny, dtype=np.int32).reshape(nx, ny), offsets)
    counts = np.outer(inside[:, 0, :, 1].sum(1), inside[0, :, 1].sum(1))
    starts = np.append(0, counts.cumsum()).astype(np.int32)
    return scipy.sparse.csr_array((entries.transpose(2, 3, 0, 1)[inside], columns[inside], starts))


def to_petsc(matrix):
    indices = (each.astype(PETSc.IntType, copy=False) for each in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJWithArrays(
        matrix.shape, (*indices, matrix.data), comm=MPI.COMM_SELF
    )


def interpolation(cells, step):
    """Return the linear interpolation along an axis from every step-th node, and its last."""
    nodes = np.arange(cells + 1, dtype=np.int32)
    coarse = np.union1d(nodes[::step], nodes[-1:])
    place = np.interp(nodes, coarse, np.arange(len(coarse)))
    columns = np.append(np.floor(place), np.ceil(place)).astype(np.int32)
    return scipy.sparse.csr_array((np.full(len(columns), 0.5), (np.tile(nodes, 2), columns)))


class Multigrid:
    """CG with PETSc's V-cycle, for a case with heads at its ends or for one with the boxes.

    Args:
        smoother: On flat cells "icc" acts as a solver along lines, and "sor" needs semi-coarsening.
    """

    def __init__(self, case, cells, smoother, iterations):
        entries, (nx, ny) = stencil(case, cells), cells
        self.case, self.cells, self.lifting = case, cells, np.zeros((nx + 1, ny + 1))
        if case.head is None:
            self.free = slice(1, -1), slice(1, -1)
            along, across = loads(hmr.cases.box_source(), case.size, cells)
            load = along.T @ across
        else:
            self.free = slice(1, -1), slice(None)
            self.lifting += np.linspace(1, 0, nx + 1)[:, None]
            load = (entries[2, :, 1:-1].sum(0) - entries[0, :, 1:-1].sum(0)) / nx
        matrix = to_petsc(sparse(entries[:, :, *self.free]))
        del entries
        x, self.b = matrix.createVecs()
        self.b.array[:] = load.ravel()
        levels = list(self._interpolations(STRETCH if smoother == "sor" else np.inf))
        self.ksp = solvers.solver_for(matrix, _CYCLE | {"mg_levels_pc_type": smoother}, levels)
        solvers.solve(self.ksp, self.b, x, iterations)
        self.values = self.lifting.copy()
        self.values[self.free] += x.array.reshape(load.shape)

    def _interpolations(self, stretch):
        cells = np.array(self.cells)
        widths = self.case.size / cells / [1, np.sqrt(self.case.anisotropy)]
        while cells.prod() > min(COARSEST, np.prod(self.cells) / 4):
            steps = np.where(widths < stretch * widths.min(), 2, 1)
            factors = map(interpolation, cells, steps)
            along, across = (
                each[free, free] for each, free in zip(factors, self.free, strict=True)
            )
            yield to_petsc(scipy.sparse.kron(along, across, format="csr"))
            cells, widths = -(-cells // steps), widths * steps

    def needed(self):
        """Return the iterations that come within `tol` of the plain script's solution."""
        script = self.case.script(self.cells)
        script.solve(solvers.surest(True, self.b.size))
        points = script.V.tabulate_dof_coordinates()[:, :2]
        nodal, exact = np.empty_like(self.values), self.b.duplicate()
        nodal[*np.rint(points / self.case.size * self.cells).astype(int).T] = script.u.x.array
        exact.array[:] = (nodal - self.lifting)[self.free].ravel()
        allowed = self.case.tol * script.norm(script.u)
        return solvers.iterations_for(self.ksp, self.b, exact, allowed)


def multigrid(smoother, watch, case, cells):
    case.raster(cells)  # reading or generating it is not timed
    work = partial(Multigrid, case, cells, smoother)
    return solvers.time_iterations(watch, work, Multigrid.needed)


def sine_transform_solve(source, size, cells):
    """Return the nodal Q1 solution for k = 1, zero boundary values and a Separable source.

    Nothing that returns every nodal value can be much faster.
    """
    stiffness, mass = [], []
    for length, n in zip(size, cells, strict=True):
        h, cosines = length / n, np.cos(np.pi * np.arange(1, n) / n)
        stiffness.append(2 * (1 - cosines) / h)
        mass.append((2 + cosines) * h / 3)
    along, across = (scipy.fft.dst(f, type=1, norm="ortho") for f in loads(source, size, cells))
    symbol = np.outer(stiffness[0], mass[1]) + np.outer(mass[0], stiffness[1])
    return np.pad(scipy.fft.dstn(along.T @ across / symbol, type=1, norm="ortho"), 1)


def sines(watch, case, cells):
    values = watch.repeat(lambda: sine_transform_solve(hmr.cases.box_source(), case.size, cells))
    problem = SeparableBoxes().problem(cells)
    expected = hmr.solve(problem, tol=1e-6)(np.multiply.outer(case.size, [0.25, 0.5]))
    found = [values[cells[0] // part, cells[1] // part] for part in (4, 2)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    return {}


MG_ICC = Peer("MG/ICC", partial(multigrid, "icc"))
MG_SOR = Peer("MG/SOR", partial(multigrid, "sor"))
SINES = Peer("sine transforms", sines)
