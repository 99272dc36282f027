"""Evaluation, interpolation, norms, integrals and errors."""

import tracemalloc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from solutions import CURVED, cubic, cubic_solution, front, front_solution, points_in

import dolfinx_hmr as hmr


@pytest.fixture(scope="module")
def exact():
    return cubic_solution()


def box(cell="triangle", corners=((0.2, 0.3), (1.9, 0.7)), dtype=np.float64):
    return mesh.create_rectangle(MPI.COMM_SELF, corners, (3, 2), mesh.CellType[cell], dtype=dtype)


def test_values_and_gradients_are_those_of_the_exact_solution(exact):
    x, y = points = points_in(exact)
    assert exact(points) == pytest.approx(cubic(points), abs=1e-10)
    gradient = np.array([2 * x * y + 0.5, x**2 - 2 * y])
    assert exact.gradient(points) == pytest.approx(gradient, abs=1e-9)
    assert exact(points.reshape(2, 20, -1)).shape == (20, len(x) // 20)
    assert exact([1, 0.5, 0]) == pytest.approx(cubic([1, 0.5]))
    assert exact(np.zeros((3, 0))).shape == (0,)


def test_points_outside_never_give_silent_zeros(exact):
    points = np.array([[1.0, 1.0, 2.5], [0.5, 0.95, 0.5]])
    with pytest.raises(ValueError, match=r"outside, at \(x, y\) = \(1, 0.95\)"):
        exact(points)
    assert np.isnan(exact(points, outside="nan")).tolist() == [False, True, True]
    assert np.isnan(exact.gradient(points[:, 1:], outside="nan")).all()
    moved = [[1, 1, 2], [0.5, 0.9, 0.5]]
    assert exact(points, outside="nearest") == pytest.approx(cubic(np.array(moved)))
    for bad in (np.zeros((5, 2)), [[np.nan], [0.5]], 1.0):
        with pytest.raises(ValueError, match="points"):
            exact(bad)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_points_on_a_curved_boundary_are_inside(dtype):
    solution = front_solution(y=CURVED, cells=(40, 8))
    x = np.linspace(0, 2, 301)
    for curve in CURVED:
        points = np.array([x, curve(x)], dtype=dtype)
        assert solution(points) == pytest.approx(front(points), abs=2e-3)


@pytest.mark.parametrize(
    ("cell", "element", "dtype"),
    [
        ("triangle", ("Lagrange", 3), np.float64),
        ("triangle", ("DG", 0), np.float64),
        ("quadrilateral", ("DG", 2), np.float64),
        ("triangle", ("Lagrange", 1), np.float32),
    ],
)
def test_to_function_on_other_meshes(exact, cell, element, dtype):
    V = fem.functionspace(box(cell, dtype=dtype), element)
    expected = cubic(V.tabulate_dof_coordinates().T)
    assert exact.to_function(V).x.array == pytest.approx(
        expected, abs=1e3 * float(np.finfo(dtype).eps)
    )


@pytest.mark.parametrize("degree", [1, (3, 1), (2, 4)])
def test_to_function_on_the_own_space_agrees_with_point_values(degree):
    solution = front_solution(y=CURVED, interfaces=[lambda x: 0.4 + 0.03 * x**2], degree=degree)
    u = solution.to_function()
    assert u.function_space is solution.space.function_space
    assert u.x.array == pytest.approx(solution(u.function_space.tabulate_dof_coordinates().T))


def test_to_function_refuses_what_it_cannot_fill(exact):
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    mixed = fem.functionspace(box(), basix.ufl.mixed_element([scalar, scalar]))
    beyond = fem.functionspace(box(corners=((0, 0.3), (3, 0.7))), scalar)
    for V, message in [
        (fem.functionspace(box(), ("Lagrange", 1, (2,))), "scalar"),
        (fem.functionspace(box(), ("N1curl", 1)), "scalar"),
        (mixed, "scalar"),
        (mixed.sub(0), "collapse"),
        (fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), ("DG", 0)), "plane"),
        (fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("DG", 0)), "plane"),
        (beyond, "points of V must lie in the domain"),
    ]:
        with pytest.raises(ValueError, match=message):
            exact.to_function(V)
    with pytest.raises(TypeError, match="V must be"):
        exact.to_function(box())
    assert np.isnan(exact.to_function(beyond, outside="nan").x.array).sum() == 3


def test_integrals_and_norms_match_plain_quadrature(exact):
    s, w = np.polynomial.legendre.leggauss(12)
    x, s = s[:, None] + 1, (s + 1) / 2
    bottom, top = 0.1 * x, 1 - 0.1 * x
    y, weights = bottom + s * (top - bottom), np.outer(w, w) / 2 * (top - bottom)
    u = cubic([x, y])
    assert exact.integral() == pytest.approx((weights * u).sum())
    assert exact.integral(lambda p: p[0] * p[1]) == pytest.approx((weights * x * y * u).sum())
    assert exact.norm("l2") ** 2 == pytest.approx((weights * u**2).sum())
    energy = (weights * ((2 * x * y + 0.5) ** 2 + (x**2 - 2 * y) ** 2)).sum()
    assert exact.norm() ** 2 == pytest.approx(energy)
    along_top = np.hypot(1, 0.1) * w @ cubic([x, top])[:, 0]
    assert exact.integral(3, side="top") == pytest.approx(3 * along_top)
    with pytest.raises(ValueError, match="side"):
        exact.integral(side="north")


def test_a_small_error_against_separable_data_keeps_its_digits():
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 8))
    plane = [(lambda x: 1 + x, lambda y: 1 + y)]
    solution = hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(hmr.Separable(plane))), modes=2)
    shifted = hmr.Separable([*plane, (1e-11, 1)])
    assert hmr.error(solution, shifted, "l2") == pytest.approx(2**0.5 * 1e-11, rel=1e-3, abs=0)


def test_the_error_between_two_meshes_is_taken_on_the_finer_one():
    coarse, fine = (
        hmr.solve(hmr.Problem(space, boundary={"left": hmr.Dirichlet(0)}, source=1), modes=1)
        for space in (hmr.TensorSpace((0, 1), (0, 1), (n, 2)) for n in (2, 6))
    )
    # Both are exact at their nodes, and the energy error of a mesh is h / sqrt(12).
    expected = np.sqrt((1 / 4 - 1 / 36) / 12)
    assert hmr.error(coarse, fine) == pytest.approx(expected)
    assert hmr.error(fine, coarse) == pytest.approx(expected)


def test_meshes_of_one_curved_domain_can_be_compared():
    graded = np.linspace(0, 1, 9) ** 4
    coarse, fine = (front_solution(y=CURVED, cells=(n, graded)) for n in (4, 5))
    assert 0 < hmr.error(coarse, fine, "l2") < 0.2 * fine.norm("l2")


def test_other_dirichlet_data_are_measured_in_the_energy_norm():
    space = hmr.TensorSpace((0, 1), (0, 1), (8, 4))
    first, second = (
        hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(g), advection=(9, 0), source=f))
        for g, f in [(0, 0), (lambda p: 1 - p[0], -9)]
    )
    assert hmr.error(first, second) == pytest.approx(1)


def test_a_huge_separable_grid_is_never_formed(tmp_path, monkeypatch):
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", "1")
    space = hmr.TensorSpace((0, 1), (0, 1), (16000, 8000))
    wave = hmr.Separable([(lambda x: np.sin(np.pi * x), lambda y: np.sin(np.pi * y))])
    solution = hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(0), source=wave), modes=1)
    height = 1 / (2 * np.pi**2)
    tracemalloc.start()
    try:
        assert solution.norm("l2") == pytest.approx(height / 2)
        assert solution.integral(wave) == pytest.approx(height / 4)
        assert solution.flux("top") == pytest.approx(2 * height)
        assert hmr.error(solution, wave, "l2") == pytest.approx((1 - height) / 2)
        solution.save(tmp_path / "huge")
        assert hmr.error(hmr.load(tmp_path / "huge"), solution) < 1e-10
        assert tracemalloc.get_traced_memory()[1] < 60e6  # one byte per cell is 128e6
    finally:
        tracemalloc.stop()
    for too_large in (
        solution.to_function,
        lambda: solution.export(tmp_path / "u.xdmf"),
        lambda: hmr.error(solution, lambda p: np.hypot(p[0], p[1]), "l2"),
    ):
        with pytest.raises(hmr.TooLargeError):
            too_large()


def test_repr_and_basis():
    solution = front_solution()
    assert repr(solution).startswith("Solution(3 modes, error_bound=")
    assert repr(solution.space) in repr(solution)
    basis = solution.basis
    assert basis(basis.nodes) == pytest.approx(np.asarray(basis))
    assert [len(basis[:0]), len(basis[1]), len(basis[:2])] == [0, 1, 2]
