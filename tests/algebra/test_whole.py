"""The direct solvers of a lattice, against NumPy's dense ones."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from dolfinx_hmr.algebra import dissection, fronts, lattice_band, whole
from dolfinx_hmr.algebra.pattern import IntervalPattern
from dolfinx_hmr.spaces.axis import Axis

ENDS = [slice(None), slice(1, None), slice(0, -1), slice(1, -1)]


def pattern(cells, degree=1):
    return Axis(0.0, np.arange(cells + 1.0), degree).pattern


def system(x, y, definite, seed=0):
    """Return a random stencil whose symmetric part is positive definite, and its matrix."""
    stencil = np.random.default_rng(seed).uniform(-1, 0.3, (len(x), len(y)))
    if definite:
        stencil += stencil[np.ix_(x.index(x.columns, x.rows), y.index(y.columns, y.rows))]
    stencil[np.ix_(x.diagonal, y.diagonal)] = 2 * np.outer(np.diff(x.starts), np.diff(y.starts))
    pairs = (x.rows, y.rows), (x.columns, y.columns)
    index = tuple(np.add.outer(a * y.size, b).ravel() for a, b in pairs)
    return stencil, scipy.sparse.coo_array((stencil.ravel(), index)).tocsr()


def check(x, y, free, definite):
    stencil, matrix = system(x, y, definite)
    nodes = np.arange(x.size * y.size).reshape(x.size, y.size)[free]
    right, solver = np.cos(nodes), whole.WholeSolver(x, y, free)
    load = (matrix[nodes.ravel()][:, nodes.ravel()] @ right.ravel()).reshape(right.shape)
    assert solver.factorise(stencil, definite)(load) == pytest.approx(right, abs=1e-12)
    return solver


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("way", ["band", "condensed", "dissection", "tiles"])
def test_any_cells_degrees_and_sides(way, definite, monkeypatch):
    monkeypatch.setattr(whole, "_WIDEST_BAND", 1000 * (banded := way in ("band", "condensed")))
    monkeypatch.setattr(lattice_band, "_SET_UP", -1e9 if way == "condensed" else 1e9)
    if way == "tiles":
        monkeypatch.setattr(dissection, "_TILE", 40)
        monkeypatch.setattr(fronts, "_RANK_K", 4)
    monkeypatch.setattr(fronts, "_MANY", 1 if way == "dissection" else 1000)
    random = np.random.default_rng(1)
    for free in itertools.product(ENDS, ENDS):
        x, y = (
            pattern(int(random.integers(1, 20 // p)) + (p == 1), p)
            for p in random.integers(1, 5, 2).tolist()
        )
        assert check(x, y, free, definite).is_banded == banded


@pytest.mark.parametrize(
    ("cells", "degree", "banded"),
    [((200, 106), 1, True), ((200, 108), 1, False), ((60, 29), 3, True), ((60, 31), 3, False)],
)
def test_the_true_switch_and_the_estimate_of_the_memory(cells, degree, banded):
    x, y = (pattern(count, degree) for count in cells)
    solver, stencil = check(x, y, (slice(None),) * 2, True), system(x, y, True)[0]
    assert solver.is_banded == banded
    tracemalloc.start()
    try:
        whole.WholeSolver(x, y).factorise(stencil, True)
        peak = tracemalloc.get_traced_memory()[1] + stencil.nbytes
    finally:
        tracemalloc.stop()
    assert 0.6 < peak / solver.size(True) < 1.6


@pytest.mark.parametrize("set_up", [-1e9, 1e9])
@pytest.mark.parametrize(("widest", "many"), [(0, 1), (0, 1000), (1000, 1)])
def test_a_singular_or_indefinite_matrix_is_refused(widest, many, set_up, monkeypatch):
    monkeypatch.setattr(lattice_band, "_SET_UP", set_up)
    monkeypatch.setattr(fronts, "_MANY", many)
    monkeypatch.setattr(whole, "_WIDEST_BAND", widest)
    x, y = pattern(4, 3), pattern(5, 2)
    (stencil, matrix), solver = system(x, y, True), whole.WholeSolver(x, y)
    with pytest.raises(np.linalg.LinAlgError):
        solver.factorise(0 * stencil)
    diagonal, least = np.ix_(x.diagonal, y.diagonal), np.linalg.eigvalsh(matrix.toarray())[0]
    stencil[diagonal] -= least * (1 - 1e-9)
    solver.factorise(stencil, definite=True)
    stencil[diagonal] -= least * 2e-9
    with pytest.raises(np.linalg.LinAlgError):
        solver.factorise(stencil, definite=True)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", [2, 3, 4, 8])
def test_terms_on_interior_facets_are_never_dissected(cells, degree, monkeypatch):
    monkeypatch.setattr(whole, "_WIDEST_BAND", 0)
    own = pattern(cells, degree)
    wide = IntervalPattern(own.first[own.first], own.last[own.last])
    solver = check(wide, pattern(9), (slice(1, None),) * 2, False)
    assert solver.is_suitable == (cells == 2)  # which are coupled as one cell is
