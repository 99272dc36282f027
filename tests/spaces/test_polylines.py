"""Curves of straight segments, whose corners are mesh lines."""

import numpy as np
import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.spaces.tensor_space import lattice_of, space_on

TRAPEZOID = hmr.Polyline([0, 20, 30, 50], [1, 11, 11, 1])


def one(space):
    return hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(1)))


def vertices(space):
    axis = lattice_of(space).x
    return axis.origin + axis.vertices


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("cells", [3, 7, 100, [0, 50], np.linspace(0, 1, 12) ** 2 * 50])
def test_a_trapezoid_has_its_area(cells, degree):
    space = hmr.TensorSpace((0, 50), (0, TRAPEZOID), (cells, 2), degree)
    assert one(space).integral() == pytest.approx(350, rel=1e-14)


def test_in_map_coordinates_and_beyond_the_domain():
    top = hmr.Polyline(5e6 + np.array([70, 30.1, 20.1, -20]), 900 + np.array([11, 11, 21, 21]))
    space = hmr.TensorSpace((5e6, 5e6 + 50), (900, top), (9, 2))
    assert one(space).integral() == pytest.approx(50 * 11 + 10 * 25.1, rel=1e-10)


def test_a_count_of_cells_is_kept_and_spread_evenly():
    space = hmr.TensorSpace((0, 50), (0, TRAPEZOID), (100, 2))
    assert vertices(space) == pytest.approx(np.linspace(0, 50, 101), abs=1e-13)
    crowded = hmr.Polyline([0, 0.1, 0.2, 0.3, 10, 50], [1, 1.2, 1, 1.2, 1, 2])
    widths = np.diff(vertices(hmr.TensorSpace((0, 50), (0, crowded), (13, 2))))
    assert widths == pytest.approx([0.1] * 3 + [4.85] * 2 + [5] * 8)


def test_given_boundaries_gain_the_corners_and_yield_to_near_ones():
    space = hmr.TensorSpace((0, 50), (0, TRAPEZOID), ([0, 10, 20 + 1e-9, 25, 40, 50], 2))
    assert vertices(space) == pytest.approx([0, 10, 20, 25, 30, 40, 50], abs=1e-13)


@pytest.mark.parametrize("cells", [10, np.linspace(0, 50, 11)])
def test_corners_that_nearly_agree_make_no_needle(cells):
    bed = hmr.Polyline([0, 1e-7, 20 + 1e-6, 30 - 1e-12, 50], [0, 0, -1, -1, 0])
    space = hmr.TensorSpace((0, 50), (bed, TRAPEZOID), (cells, 2))
    assert np.diff(vertices(space)) == pytest.approx(5)
    assert one(space).integral() == pytest.approx(380)


def test_a_steep_step_keeps_both_its_corners_with_a_warning():
    step = hmr.Polyline([0, 20, 20.001, 50], [1, 1, 3, 3])
    with pytest.warns(UserWarning, match=r"slope of 2e\+03 at x = 20\."):
        space = hmr.TensorSpace((0, 50), (0, step), (10, 2))
    assert one(space).integral() == pytest.approx(110 - 0.001, rel=1e-14)


def test_corners_outlast_saving_and_remeshing(tmp_path):
    one(hmr.TensorSpace((0, 50), (0, TRAPEZOID), (10, 2))).save(tmp_path / "u.hmr")
    lattice = lattice_of(hmr.load(tmp_path / "u.hmr").space)
    for cells in 1, 7:
        space = space_on(lattice.remeshed((cells, 3), degree=2))
        assert space.cells[0] == max(cells, 3)
        assert one(space).integral() == pytest.approx(350, rel=1e-10)


def test_the_points_are_copied():
    ys = np.array([1.0, 3.0])
    line = hmr.Polyline([0, 1], ys)
    ys[:] = 0
    assert line([0.25, 2]) == pytest.approx([1.5, 3])


@pytest.mark.parametrize(
    ("xs", "ys", "message"),
    [
        ([0, 30, 20, 50], [1, 2, 2, 1], "turns back from x = 30 to x = 20"),
        ([0, 20, 20, 50], [1, 2, 2, 1], r"\(20, 2\) twice"),
        ([0, 20, 20, 50], [1, 1, 2, 2], "x = 20, but cannot be vertical"),
        ([0, 20, 20.0001, 50], [1, 1, 2, 2], r"all but vertical at x = 20: .* at least 0\.0005"),
        ([0, 50], [1, 2, 3], "one length"),
        ([0], [1], "at least 2"),
        ([0, 50], [1, np.nan], "ys of a Polyline"),
        ([0, 40], [1, 2], r"top\) run from x = 0 to x = 40 and do not cover"),
        (np.linspace(0, 50, 12), 1 + np.arange(12) % 2, r"cells\[0\] must be at least 11, not 10"),
    ],
)
def test_bad_points_are_refused(xs, ys, message):
    with pytest.raises(ValueError, match=message):
        hmr.TensorSpace((0, 50), (0, hmr.Polyline(xs, ys)), (10, 2))
