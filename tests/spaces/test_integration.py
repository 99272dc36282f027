"""Each way of summing a form gives the matrix of a plain quadrature."""

import numpy as np
import pytest
import scipy.sparse
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import BarycentricInterpolator

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.two_way import Dense, Factored, slabs
from dolfinx_hmr.galerkin import assembly
from dolfinx_hmr.galerkin.discretisation import Discretisation
from dolfinx_hmr.problem.problem import freeze
from dolfinx_hmr.spaces import factor, grid
from dolfinx_hmr.spaces.tensor_space import lattice_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(feature|Peclet)")


def tables(axis, count):
    """Return the Gauss points, their weights, and the values and slopes of all basis functions."""
    local, weights = leggauss(count)
    points = axis.vertices[:-1, None] + np.outer(axis.widths, local + 1) / 2
    basis = np.zeros((2, axis.cells, count, axis.size))
    for cell, at in enumerate(points):
        own = slice(cell * axis.degree, (cell + 1) * axis.degree + 1)
        lagrange = BarycentricInterpolator(axis.nodes[own], np.eye(axis.degree + 1))
        basis[:, cell, :, own] = lagrange(at), lagrange.derivative(at)
    weights = np.outer(axis.widths, weights / 2).ravel()
    return points.ravel(), weights, basis.reshape(2, -1, axis.size)


def check_matrices(space, k, b, c):
    """Hold the three matrices to dense quadrature, and return the stencil of the last."""
    lattice = lattice_of(space)
    (x, wx, along), (y, wy, across) = (tables(axis, lattice.points) for axis in lattice.axes)
    value, dx, dy = (np.kron(along[i], across[j]) for i, j in [(0, 0), (1, 0), (0, 1)])
    points, weights = np.reshape(np.meshgrid(x, y, indexing="ij"), (2, -1)), np.kron(wx, wy)
    kw, bw, cw = ((weights * datum(points))[:, None] for datum in (k, b, c))
    terms = dx.T @ (kw * dx) + dy.T @ (kw * dy), value.T @ (cw * value), value.T @ (bw * dy)
    problem = hmr.Problem(space, boundary={}, diffusion=k, advection=(0, b), reaction=c)
    found = Discretisation(freeze(problem))
    operators = found.diffusion, found.energy, found.operator
    for operator, right in zip(operators, np.cumsum(terms, axis=0), strict=True):
        assert np.abs(operator.owned_rows().toarray() - right).max() < 1e-12 * np.abs(right).max()
    return found.operator.stencil


def rough(p):
    return 2 + np.sin(90 * p[0] * p[1])


def smooth(p):
    return 1 + p[0] + p[1]


@pytest.mark.parametrize("degree", [1, (2, 3), 4])
@pytest.mark.parametrize("small", [False, True])
def test_slabs_are_added_to_the_matrices_before_them(degree, small, monkeypatch):
    if small:  # several slabs, each in several pieces
        monkeypatch.setattr(grid, "SLAB_SIZE", 60 * np.max(degree) ** 2)
        monkeypatch.setattr(assembly, "slabs", lambda rows, width: slabs(rows, width, 1))
    cells = np.linspace(0, 1, 7) ** 2, 6 if degree == 1 else 3
    space = hmr.TensorSpace((0, 1), (0, 1), cells, degree)
    for data in (rough, smooth, smooth), (smooth, rough, smooth), (rough, rough, rough):
        assert isinstance(check_matrices(space, *data), Dense)


@pytest.mark.parametrize(("few", "kind"), [(24, Factored), (4, Dense)])
def test_factors_that_outgrow_their_stencil_are_multiplied_out(few, kind, monkeypatch):
    monkeypatch.setattr(assembly, "_FEW_TERMS", few)
    space = hmr.TensorSpace((0, 1), (0, 1), (3, 2))
    assert isinstance(check_matrices(space, smooth, smooth, smooth), kind)


@pytest.mark.parametrize("at_once", [True, False])
def test_a_grid_is_compressed_whole_or_in_pieces(at_once, monkeypatch):
    monkeypatch.setattr(grid, "_AT_ONCE", 12 * 10 - (not at_once))
    space = hmr.TensorSpace((0, 1), (0, 1), (6, 5))
    assert isinstance(check_matrices(space, smooth, smooth, smooth), Factored)


@pytest.mark.parametrize("derivatives", [(0,), (1,), (1, 0)])
def test_few_terms_are_added_as_the_sparse_matrix_adds_them(derivatives):
    axis = lattice_of(hmr.TensorSpace((0, 1), (0, 1), (9, 1), 2)).x
    most = factor._WORTH_A_MATRIX // (27 * 3 ** len(derivatives))
    for count in 0, most, most + 1:
        columns = np.random.default_rng(count).normal(size=(27, count))
        matrix = scipy.sparse.csr_array(axis.gauss(3).integrals(derivatives)).toarray()
        assert np.allclose(
            axis.gauss(3).integrate(derivatives, columns), matrix @ columns, 0, 1e-13
        )
