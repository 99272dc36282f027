"""Every kind of data, and every kind of bad input."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.compression import compress
from dolfinx_hmr.data.conversion import as_scalar
from dolfinx_hmr.spaces.grid import Grid
from dolfinx_hmr.spaces.tensor_space import lattice_of

ZERO = hmr.Dirichlet(0.0)
SPACE = hmr.TensorSpace((0, 2), (0, 1), (16, 12))
X = SPACE.coordinate


def function(formula, element=("Lagrange", 2), cell=mesh.CellType.triangle):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-0.1, 0], [2, 1.2]], (7, 5), cell)
    u = fem.Function(fem.functionspace(domain, element))
    u.interpolate(formula)
    return u


def quadratic(p):
    return 2 + p[0] * p[1]


KINDS = {
    "function of points": lambda: quadratic,
    "Separable": lambda: hmr.Separable([(2, np.ones_like), (lambda x: x, lambda y: y)]),
    "Constant in UFL": lambda: fem.Constant(SPACE.mesh, 2.0) + X[0] * X[1],
    "Constants of a 1D mesh": lambda: (
        fem.Constant(SPACE.axial.mesh, 2.0)
        + X[0] * X[1] * fem.Constant(SPACE.axial.mesh, (0.0, 1.0))[1]
    ),
    "Function on triangles": lambda: function(quadratic),
    "Function on quadrilaterals": lambda: function(
        quadratic, ("DG", 1), mesh.CellType.quadrilateral
    ),
    "Function in UFL": lambda: 2 + X[0] * function(lambda p: p[1] ** 2 / 2).dx(1),
    "Layered": lambda: hmr.Layered([quadratic]),
    "solution": lambda: hmr.solve(hmr.Problem(SPACE, boundary=hmr.Dirichlet(quadratic))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_all_kinds_of_data_give_the_same_solution(kind):
    def solve(data):
        boundary = {
            "left": hmr.Dirichlet(data),
            "top": hmr.Robin(data, data),
            "right": hmr.Neumann(data),
        }
        given = dict.fromkeys(["diffusion", "reaction", "source", "lifting"], data)
        return hmr.solve(
            hmr.Problem(SPACE, boundary=boundary, advection=(data, 0), **given), modes=13
        )

    assert hmr.error(solve(KINDS[kind]()), solve(quadratic(X))) < 1e-7


@pytest.mark.parametrize(
    "data",
    [
        lambda: {
            "diffusion": np.array([[2, 1], [1, 3]], np.int32),
            "advection": np.float32([1, 2]),
        },
        lambda: {"diffusion": ufl.as_matrix([[2, 1], [1, 3]]), "advection": ufl.as_vector([1, 2])},
        lambda: {
            "diffusion": fem.Constant(SPACE.mesh, np.array([[2.0, 1], [1, 3]])),
            "advection": fem.Constant(SPACE.mesh, (1.0, 2.0)),
        },
        lambda: {
            "diffusion": lambda p: np.outer([2, 1, 1, 3], 1 + 0 * p[0]),
            "advection": lambda p: (1 + 0 * p[0], 2),
        },
        lambda: {"diffusion": lambda p: [[2 + 0 * p[0], 1], [1, 3]], "advection": lambda p: (1, 2)},
        lambda: {
            "diffusion": function(
                lambda p: np.outer([2, 1, 1, 3], 1 + 0 * p[0]), ("DG", 0, (2, 2))
            ),
            "advection": function(lambda p: np.outer([1, 2], 1 + 0 * p[0]), ("RT", 1)),
        },
    ],
)
def test_all_kinds_of_vectors_and_tensors_give_the_same_solution(data):
    def solve(**data):
        return hmr.solve(hmr.Problem(SPACE, boundary=ZERO, source=X[0], **data), modes=11)

    assert hmr.error(solve(**data()), solve(diffusion=[[2, 1], [1, 3]], advection=(1, 2))) < 1e-10


@pytest.mark.parametrize("shape", [(2, 4), (4, 2), (12, 16)])
def test_a_raster_has_its_first_row_at_the_bottom(shape):
    values = np.random.default_rng(0).integers(1, 9, shape)

    def lookup(p):
        return values[(p[1] * shape[0]).astype(int), (p[0] / 2 * shape[1]).astype(int)]

    first, second = (
        hmr.solve(hmr.Problem(SPACE, boundary=ZERO, diffusion=k, source=k), modes=11)
        for k in (hmr.Raster(values, (0, 2), (0, 1)), lookup)
    )
    assert hmr.error(first, second) < 1e-12


def test_numpy_evaluates_ufl_as_dolfinx_does():
    space = hmr.TensorSpace((0, 2), (0, 1), (70, 60))

    def expressions(x):
        a, b = x[0] / 3 + 0.1, x[1] / 2 + 0.2
        t = ufl.variable(a * b)
        smooth = (
            ufl.tan(a) + ufl.asin(t) * ufl.acos(b) + ufl.atan(a) / ufl.cosh(b) + ufl.erf(t) ** 1.5
        )
        smooth += ufl.ln(a) * ufl.sinh(b) + ufl.atan2(a, b) + ufl.diff(ufl.sqrt(t) * ufl.tanh(t), t)
        band = ufl.And(ufl.gt(a + b, 0.7), ufl.Not(ufl.Or(ufl.ge(a + b, 0.9), ufl.eq(a, b))))
        rough = ufl.conditional(
            band, ufl.sqrt(a + b - 0.7), ufl.max_value(a, b) * ufl.sign(a - 0.45)
        )
        tensor = ufl.det(ufl.outer(x, x) + ufl.Identity(2)) + ufl.div(
            ufl.grad(abs(a - b) * ufl.exp(t))
        )
        product = (ufl.sin(a) + ufl.cos(b)) * ufl.min_value(a, 0.5) / b
        return [smooth, rough, tensor, product]

    domain = space.mesh
    cells = np.arange(70 * 60, dtype=np.int32)
    x = ufl.SpatialCoordinate(domain)
    compiled = fem.Expression(ufl.as_vector([*expressions(x), x[0], x[1]]), np.array([[0.3, 0.6]]))
    values = compiled.eval(domain, cells).reshape(-1, 6)
    values = values[np.lexsort(np.round(values[:, :3:-1].T, 9))]
    lattice = lattice_of(space)
    rules = (
        axis.at(axis.vertices[:-1] + t * axis.widths)
        for axis, t in zip(lattice.axes, (0.3, 0.6), strict=True)
    )
    grid = Grid(lattice, *rules)
    for expression, expected in zip(expressions(space.coordinate), values.T, strict=False):
        assert grid.array(as_scalar(expression, "f", lattice)).ravel() == pytest.approx(
            expected, abs=1e-11
        )


def test_compression_finds_the_rank_and_misses_no_single_entry():
    x, y = np.linspace(0, 2, 900)[:, None], np.linspace(0, 1, 300)
    values = 2 + np.sin(3 * x + 4 * y)
    assert compress(values.__getitem__, values.shape, 8, MPI.COMM_SELF).rank == 3
    values[451, 77] += 1e-9
    factored = compress(values.__getitem__, values.shape, 8, MPI.COMM_SELF)
    assert np.abs(factored.rows() - values).max() < 1e-12
    assert compress(np.abs(x - y).__getitem__, values.shape, 8, MPI.COMM_SELF) is None


@pytest.mark.parametrize("width", [2e-5, 1e-3])
def test_a_narrow_pulse_is_compressed(width):
    x, y = np.linspace(0, 2, 400)[:, None], np.linspace(0, 1, 200)
    values = np.exp(-((x - 0.731) ** 2 + (y - 0.377) ** 2) / width)
    factored = compress(values.__getitem__, values.shape, 8, MPI.COMM_SELF)
    assert np.abs(factored.rows() - values).max() < 1e-12


def test_a_solve_reads_constants_anew_and_old_solutions_stay():
    constant = fem.Constant(SPACE.mesh, 1.0)
    problem = hmr.Problem(SPACE, boundary=ZERO, source=constant, lifting=constant * X[0] ** 2)
    first = hmr.solve(problem, tol=1e-8)
    before = first([1.0, 0.5])
    constant.value = 3.0
    assert hmr.solve(problem, tol=1e-8)([1.0, 0.5]) == pytest.approx(3 * before)
    assert first([1.0, 0.5]) == before


def test_points_may_all_be_outside():
    solution = hmr.solve(hmr.Problem(SPACE, boundary=ZERO, source=1))
    assert np.isnan(solution([[3.0, 4.0], [0.5, 0.5]], outside="nan")).all()


def test_a_problem_cannot_be_changed():
    diffusion, boundary = np.eye(2), {"left": ZERO}
    problem = hmr.Problem(SPACE, boundary=boundary, diffusion=diffusion, source=1)
    diffusion *= 7
    boundary["right"] = ZERO
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.source = 2
    assert hmr.solve(problem)([2.0, 0.5]) == pytest.approx(2)


def test_the_default_solve_builds_no_mesh(monkeypatch):
    monkeypatch.setattr(mesh, "create_mesh", None)
    assert hmr.solve(hmr.cases.paper(1, (40, 20)), tol=1e-1)([0.0, 0.0]) == pytest.approx(1)


def one_bad_point(value):
    """Return a function that is wrong at one Gauss point of FINE only."""
    return lambda p: np.where(np.hypot(p[0] - 1.0158, p[1] - 0.5158) < 2e-3, value, 1.0)


FINE = hmr.TensorSpace((0, 2), (0, 1), (100, 50))
KINK = abs(X[1] + 0.3 * X[0] - 0.7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": np.nan}, "source must be finite"),
        ({"source": ufl.ln(X[0] - 1)}, "source must be finite"),
        ({"reaction": lambda p: 1 / (0 * p[0])}, "reaction must be finite"),
        (
            {"source": hmr.Separable([(np.sin, lambda y: np.sqrt(y - 0.5))])},
            "source must be finite",
        ),
        ({"space": FINE, "source": one_bad_point(np.nan)}, r"source must be finite.*\(1\.01"),
        ({"boundary": hmr.Dirichlet(lambda p: 1 / p[0])}, "boundary.*must be finite"),
        ({"diffusion": 0}, "diffusion must be positive definite"),
        ({"diffusion": X[0] - 1}, "diffusion must be positive definite"),
        ({"space": FINE, "diffusion": one_bad_point(-1)}, r"positive definite.*\(1\.01"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion must be positive definite"),
        ({"diffusion": [[1, 0.2], [0.1, 1]]}, "diffusion must be symmetric"),
        ({"diffusion": (1, 2)}, "diffusion must be a scalar or a 2 x 2 tensor"),
        ({"diffusion": np.ones((12, 16))}, "diffusion.*Raster"),
        ({"advection": 1.0}, "advection must be a pair"),
        ({"advection": (1, 2, 3)}, "advection must be a pair"),
        ({"source": X}, "source must be a scalar"),
        ({"source": lambda p: p[0][1:]}, "source returned the wrong shape"),
        ({"source": lambda x, y: x}, "source raised TypeError"),
        ({"source": "one"}, "source must be made of real numbers"),
        ({"source": 1j}, "source.*complex"),
        ({"source": ufl.CellDiameter(SPACE.mesh)}, "source cannot be evaluated"),
        ({"source": hmr.Raster([[1]], (0, 1.9), (0, 1))}, "source does not cover"),
        ({"source": hmr.Layered([1, 2])}, "source has data for 2 layers"),
        ({"boundary": {"front": ZERO}}, "unknown side 'front'"),
        ({"boundary": 0.0}, "boundary must be"),
        ({"boundary": {"left": 0.0}}, r"boundary\['left'\] must be"),
        ({"boundary": hmr.Neumann(0)}, "singular"),
        (
            {"boundary": hmr.Robin(lambda p: 0 * p[0], 1), "reaction": lambda p: 0 * p[0]},
            "singular",
        ),
        ({"lifting": "automatic"}, "lifting must be"),
        ({"lifting": ufl.sign(X[1] + 0.3 * X[0] - 0.7)}, "lifting must be continuous"),
        ({"lifting": hmr.Raster([[1], [2]], (0, 2), (0, 1))}, "lifting must be continuous"),
        ({"lifting": KINK, "reconstruction": "strong"}, "strong.*kink"),
        ({"lifting": X[0] + 0.02 * KINK, "reconstruction": "strong"}, "strong.*kink"),
        ({"lifting": lambda p: abs(p[1] - 0.5), "reconstruction": "strong"}, "strong.*kink"),
        (
            {
                "lifting": X[1] ** 2,
                "diffusion": hmr.Raster([[1], [2]], (0, 2), (0, 1)),
                "reconstruction": "strong",
            },
            "strong.*jump in the diffusion",
        ),
        ({"reconstruction": "exact"}, "reconstruction must be one of"),
        ({"stabilization": True}, "stabilization must be one of"),
    ],
)
@pytest.mark.parametrize("solve", [hmr.solve, hmr.solve_reference])
def test_bad_problems_are_refused_by_name(solve, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(hmr.Problem(**{"space": SPACE, "boundary": ZERO, "source": 1} | arguments))


def test_a_function_must_cover_the_domain():
    wide = hmr.TensorSpace((0, 2.5), (0, 1), (10, 5))
    with pytest.raises(ValueError, match="mesh of source does not cover"):
        hmr.Problem(wide, boundary=ZERO, source=function(quadratic))


@pytest.mark.parametrize("width", [0.3, 0.03, 0.004, 0.001])
def test_the_strong_form_takes_steep_smooth_functions(width):
    def solve(lifting):
        problem = hmr.Problem(SPACE, boundary=ZERO, lifting=lifting, reconstruction="strong")
        return hmr.solve(problem, modes=11)

    exact = solve(ufl.tanh((X[1] + 0.3 * X[0] - 0.7) / width))
    by_differences = solve(lambda p: np.tanh((p[1] + 0.3 * p[0] - 0.7) / width))
    assert hmr.error(by_differences, exact) < 2e-3 * exact.norm()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": (1, 1)}, "x = .* is empty or reversed"),
        ({"y": (1, 0)}, "y = .* is empty or reversed"),
        ({"x": (0, np.inf)}, "x must be finite"),
        ({"x": 2}, "x must be an interval"),
        ({"cells": 10}, "cells must be a pair"),
        ({"cells": (0, 4)}, r"cells\[0\] must be at least 1"),
        ({"cells": (4, 2.5)}, r"cells\[1\] must be an integer"),
        ({"cells": ([0, 1.5, 1, 2], 4)}, "ascending"),
        ({"cells": ([0, 1], 4)}, "must run from 0 to 2"),
        ({"degree": 5}, "degree must be between 1 and 4"),
        ({"quadrature_degree": 1}, "quadrature_degree"),
        ({"interfaces": np.sin}, "interfaces must be a list"),
        ({"comm": None}, "comm must be"),
    ],
)
def test_bad_spaces_are_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hmr.TensorSpace(**{"x": (0, 2), "y": (0, 1), "cells": (4, 4)} | arguments)


@pytest.mark.parametrize(
    "request_",
    [{"tol": 0}, {"tol": np.nan}, {"tol": "1e-3"}, {"modes": 0}, {"modes": 2.5}, {"method": "pgd"}],
)
def test_bad_requests_are_refused_by_name(request_):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(request_))} must be"):
        hmr.solve(hmr.Problem(SPACE, boundary=ZERO), **request_)


def huge(cells, source=1.0):
    return hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), cells), boundary=ZERO, source=source)


@pytest.mark.parametrize(
    "request_",
    [
        lambda: huge((10**12, 10)),
        lambda: hmr.solve(huge((10**5, 10**5), quadratic)),
        lambda: hmr.solve(huge((30000, 20000)), modes=5000),
        lambda: hmr.solve_reference(huge((30000, 20000))),
        lambda: hmr.estimate(hmr.solve(huge((30000, 20000)), modes=1)),
        lambda: huge((10**5, 10**5)).space.mesh,
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(request_, monkeypatch):
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", "16")
    with pytest.raises(hmr.TooLargeError, match=r"would need about [\d,.e+]+ GB"):
        request_()


@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        ("sys.modules['dolfinx'] = None", "needs DOLFINx"),
        (
            "from mpi4py import MPI; import dolfinx; from petsc4py import PETSc; "
            "PETSc.ScalarType = complex",
            "complex128",
        ),
    ],
)
def test_an_unfit_installation_is_named_on_import(run_python, sabotage, message):
    script = f"import sys\n{sabotage}\ntry: import dolfinx_hmr\nexcept ImportError as e: print(e)"
    assert message in run_python("-c", script)
