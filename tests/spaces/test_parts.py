"""Parts of sides, and the nodal loads of point sources."""

import numpy as np
import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.data.sources import as_source
from dolfinx_hmr.problem.boundary import part_of
from dolfinx_hmr.spaces.boundary import require_agreement
from dolfinx_hmr.spaces.grid import Grid
from dolfinx_hmr.spaces.tensor_space import lattice_of


def top(x):
    return 2 + 0.3 * np.sin(x)


FLAT = lattice_of(hmr.TensorSpace((1, 5), (0, 2), (8, 4)))
CURVED = lattice_of(hmr.TensorSpace((1, 5), (0, top), (8, 6), 3, interfaces=[lambda x: x / 5]))


def part(where=None, between=None, lattice=FLAT, side="top"):
    return part_of(lattice, side, between, where, "the part")


def test_where_is_integrated_up_to_its_ends():
    grid = part(lambda p: (p[0] < 1.7) | (abs(p[0] - 3.2) < 0.01)).grid()
    exact = (1.7**3 - 1 + 3.21**3 - 3.19**3) / 3
    assert grid.integral(grid.points[0] ** 2) == pytest.approx(exact, rel=1e-12)
    grid = part(lambda p: p[1] > 0.13, lattice=CURVED, side="right").grid()
    assert grid.integral(1.0) == pytest.approx(top(5) - 0.13, rel=1e-12)


def test_where_takes_the_nodes_at_which_it_is_true_and_sees_the_curve_itself():
    assert part(lambda p: p[0] < 2).points[0].tolist() == [1, 1.5]
    assert part(lambda p: p[0] <= 2).points[0].tolist() == [1, 1.5, 2]
    assert part(lambda p: p[0] < 2).spans.tolist() == [[0, 1]]
    on_top = part(lambda p: np.abs(p[1] - top(p[0])) < 1e-12, lattice=CURVED)
    assert on_top.spans.tolist() == [[0, 4]]


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: part(lambda p: p[0] > 9).nodes, "where of the part misses the side"),
        (lambda: part(lambda p: p[0] == 2).grid(), "single points"),
        (lambda: part(lambda p: abs(p[0] - 2.2) < 0.1).nodes, "where of the part holds no node"),
        (lambda: part(lambda p: p[0] - 2), "True or False"),
        (lambda: part(lambda p: p[0] > 2, (1, 2)), "not by both"),
        (lambda: part((1, 2)), "where must be a Python function"),
        (lambda: as_source(hmr.PointSource((2, 2.4), 1), "f", CURVED), r"\(2, 2.4\) is outside"),
        (lambda: hmr.PointSource((1, 2, 3), 1), "position of a PointSource"),
        (lambda: hmr.PointSource((1, 2), np.sin), "TimeDependent"),
        (lambda: hmr.PointSource((1, 2), np.nan), "rate of a PointSource must be finite"),
    ],
)
def test_bad_parts_and_points_are_refused(use, words):
    with pytest.raises((ValueError, TypeError), match=words):
        use()


def test_parts_may_share_a_node_only_if_they_agree_there():
    first, second = part(between=(1, 2)), part(between=(2, 3))
    require_agreement([(first, np.full(3, 100.01)), (second, np.array([100.01, 7, 7]))])
    with pytest.raises(ValueError, match=r"overlap and disagree.*\(2, 2\)"):
        require_agreement([(first, np.full(3, 100.01)), (second, np.full(3, 100.0))])


@pytest.mark.parametrize("count", [1, 60])  # a term for each point, or for each line
@pytest.mark.parametrize("lattice", [FLAT, CURVED])
def test_the_load_of_points_has_their_rates_and_moments(lattice, count):
    rng = np.random.default_rng(0)
    points = np.r_[rng.uniform((1, 0), (5, 1.6), (count, 2)), [(1, 0), (2.5, 0.5), (5, 1)]]
    rates = rng.normal(size=len(points))
    field, loads = as_source([1, list(map(hmr.PointSource, points, rates)), 2], "f", lattice)
    x, y = Grid(lattice, *(axis.at(axis.nodes) for axis in lattice.axes)).mesh_points
    moments = [(loads.load.rows() * weight).sum() for weight in (1, x, y)]
    assert moments == pytest.approx([rates.sum(), *(rates @ points)], abs=1e-12)
    assert field.constant == 3
