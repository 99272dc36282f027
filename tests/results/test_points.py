"""Points in rows and in columns."""

import warnings

import numpy as np
import pytest
from dolfinx import geometry

import dolfinx_hmr as hmr

ROWS = np.array([[0.7, 0.2, 0], [0.4, 0.9, 0], [0.1, 0.6, 0], [1.8, 0.5, 0]])


def saddle(p):
    return 2 + p[0] ** 2 - p[1] ** 2


@pytest.fixture(scope="module")
def solution():
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 3), degree=2)
    return hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(saddle)), tol=1e-9)


@pytest.mark.parametrize("rows", [ROWS[0], *(ROWS[:n] for n in range(5))], ids=np.shape)
def test_eval_is_that_of_a_dolfinx_function(solution, rows):
    u, points = solution.to_function(), np.atleast_2d(rows)
    mesh = u.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), points)
    found = geometry.compute_colliding_cells(mesh, near, points)
    expected = u.eval(rows, np.array([found.links(i)[0] for i in range(len(points))], np.int32))
    for given in rows, rows[..., :2], rows.tolist():
        assert solution.eval(given).shape == expected.shape
        assert solution.eval(given) == pytest.approx(expected)
    assert expected.ravel() == pytest.approx(saddle(points.T))


def test_bad_points_say_what_to_write(solution):
    assert np.isnan(solution.eval([[1, 0.5], [3, 0.5]], outside="nan")).tolist() == [[0], [1]]
    with pytest.raises(ValueError, match="outside"):
        solution.eval([3, 0.5])
    with pytest.raises(ValueError, match=r"use solution\(points\)"):
        solution.eval(ROWS.T)
    with pytest.raises(ValueError, match=r"use solution\.eval\(points\)"):
        solution(ROWS)
    for x, y in (0.7, 0.2), ROWS.T[:2]:
        with pytest.raises(ValueError, match=r"write solution\(\[x, y\]\)"):
            solution(x, y)


@pytest.mark.parametrize(
    "rows", [ROWS[:2], ROWS[:3], ROWS[:3, :2], ROWS[:3] * [[1], [1], [0]]], ids=np.shape
)
def test_rows_in_a_call_get_one_warning_at_the_callers_line(solution, rows):
    for method in solution, solution.gradient:
        with pytest.warns(UserWarning, match="look transposed") as caught:
            method(rows)
        assert [warning.filename for warning in caught] == [__file__]


def test_two_rows_that_leave_the_domain_as_columns_are_explained(solution):
    with pytest.warns(UserWarning, match="transposed"), pytest.raises(ValueError, match="outside"):
        solution([[0.5, 0.3], [1.8, 0.7]])


def test_ordinary_columns_get_no_warning(solution):
    along_sides = [[1, 0.5, 0], [0, 0, 0]], [[0, 0, 0], [1, 0.5, 0]]
    columns = [ROWS[:n, :d].T for n in range(5) for d in (2, 3)]
    with warnings.catch_warnings(action="error"):
        for points in *columns, *along_sides, [[0, 1, 2], [0, 0.5, 1]], [[1, 1], [0, 1], [7, 7]]:
            assert solution(points) == pytest.approx(saddle(np.array(points)))
