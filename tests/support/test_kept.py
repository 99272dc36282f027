"""What is made from a function keeps its values, whatever happens behind the function."""

import argparse
import collections
import dataclasses
import enum
import functools
import sys
import threading
import types
from typing import NamedTuple

import numpy as np
import pytest
import scipy.interpolate
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr
from dolfinx_hmr.support import snapshot

ZERO = hmr.Dirichlet(0.0)
SPACE = hmr.TensorSpace((0, 3), (0, 1), (12, 8))
RATE = 2.0

# Each way gives the function 2 y, and what turns it into 7 y.
WAYS = []


def way(make):
    WAYS.append(make)
    return make


@way
def closure():
    rate = 2.0

    def change():
        nonlocal rate
        rate = 7.0

    return lambda p: rate * p[1], change


@way
def keyed_by_objects():
    keys = [dataclasses.make_dataclass("Well", ["name"], frozen=True)("a")]
    rates = {keys[0]: 2.0}
    return lambda p: rates[keys[0]] * p[1], lambda: rates.update({keys[0]: 7.0})


@way
def expression_of_a_constant():
    half = fem.Constant(SPACE.coordinate, 1.0)
    rate = 2 * half
    return lambda p: float(rate) * p[1], lambda: setattr(half, "value", 3.5)


def by_global(y):
    return np.array([RATE * value for value in y])


@way
def global_of_a_helper():
    return lambda p: by_global(p[1]), lambda: globals().update(RATE=7.0)


@way
def default_arguments():
    first, second = np.ones(1), [1.0]

    def change():
        first[0], second[0] = 3.0, 4.0

    return lambda p, a=first, *, b=second: (a[0] + b[0]) * p[1], change


@way
def method_with_base_class_and_property():
    class Base:
        scale = 1.0

        def value(self, p):
            return self.scale * p[1]

    class Model(Base):
        def __init__(self):
            self.lock, self._rate = threading.Lock(), 2.0

        @property
        def rate(self):
            return self._rate

        def value(self, p):
            with self.lock:
                return self.rate * super().value(p)

    def change():
        model._rate, Base.scale = 14.0, 0.5

    model = Model()
    return model.value, change


@way
def dataclass_with_slots():
    @dataclasses.dataclass(slots=True)
    class Inflow:
        rate: float

        def __call__(self, p):
            return dataclasses.asdict(self)["rate"] * p[1]

    inflow = Inflow(2.0)
    return inflow, lambda: setattr(inflow, "rate", 7.0)


@way
def partial_of_a_decorated_function():
    @np.errstate(over="ignore")
    def inflow(p, options):
        return options["rate"] * p[1]

    options = collections.OrderedDict(rate=2.0)
    return functools.partial(inflow, options=options), lambda: options.update(rate=7.0)


@way
def namespaces():
    class Case(NamedTuple):
        arguments: argparse.Namespace

    settings = types.ModuleType("settings")
    inner = types.SimpleNamespace(rate=2.0)
    settings.case = Case(argparse.Namespace(inner=inner))
    return lambda p: settings.case.arguments.inner.rate * p[1], lambda: setattr(inner, "rate", 7.0)


@way
def interpolator_on_a_changed_array():
    table = np.array([[0.0, 2.0], [0.0, 2.0]])
    field = scipy.interpolate.RegularGridInterpolator(([0, 3], [0, 1]), table)
    return lambda p: field(p[:2].T), lambda: np.multiply(table, 3.5, out=table)


@way
def spline():
    curve = scipy.interpolate.CubicSpline([0, 0.5, 1], [0, 1, 2])
    return lambda p: curve(p[1]), lambda: np.multiply(curve.c, 3.5, out=curve.c)


@way
def polynomial():
    line = np.poly1d([2.0, 0.0])
    return lambda p: line(p[1]), lambda: line.__setitem__(1, 7.0)


@way
def large_array():
    y = np.linspace(0, 1, 20_000)
    table = 2 * y
    return lambda p: np.interp(p[1], y, table), lambda: np.multiply(table, 3.5, out=table)


@way
def vectorized():
    rates = [2.0]
    scalar = np.vectorize(lambda y: rates[-1] * y, otypes=[float])
    scalar(0.0)
    return lambda p: scalar(p[1]), lambda: rates.append(7.0)


@way
def constant():
    rate = fem.Constant(SPACE.axial.mesh, 2.0)
    return lambda p: rate.value * p[1], lambda: setattr(rate, "value", 7.0)


@way
def finite_element_function():
    rate = fem.Function(SPACE.axial)
    rate.x.array[:] = 2.0
    return lambda p: rate.x.array[0] * p[1], lambda: rate.x.array.fill(7.0)


@way
def abstract_class_with_a_mode():
    class Mode(enum.Enum):
        ON, OFF = 1, 0

    class Inflow(collections.abc.Callable):
        mode, rate = Mode.ON, 2.0

        def __call__(self, p):
            return (self.mode is Mode.ON) * self.rate * p[1]

    return Inflow(), lambda: setattr(Inflow, "rate", 7.0)


@way
def recursion():
    rates = {"inflow": 2.0}

    def inflow(p, depth=2):
        return inflow(p, depth - 1) if depth else rates["inflow"] * p[1]

    return inflow, lambda: rates.update(inflow=7.0)


@way
def separable_and_its_call():
    rates = np.ones(2)
    called = hmr.Separable([(lambda x: rates[0] + 0 * x, lambda y: y)])
    factor = hmr.Separable([(1, lambda y: rates[1] * y + called([0 * y, y]))])
    return factor, lambda: rates.fill(3.5)


def inflow_problem(inflow):
    return hmr.Problem(SPACE, boundary={"left": hmr.Neumann(inflow), "right": ZERO})


@pytest.mark.parametrize("make", WAYS)
def test_a_solution_keeps_its_data_and_a_problem_reads_them_anew(make, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "RATE", 2.0)
    inflow, change = make()
    problem = inflow_problem(inflow)
    first = hmr.solve(problem)
    change()
    second = hmr.solve(problem)
    assert [first.flux("left"), second.flux("left")] == pytest.approx([-1, -3.5])


def test_liftings_of_a_loop(tmp_path):
    space, points = hmr.TensorSpace((0, 1), (0, 1), (30, 30)), [[0.5, 0.25], [0.5, 0.5]]
    x = space.coordinate
    exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    problem = hmr.Problem(space, boundary=ZERO, source=2 * np.pi**2 * exact)
    solutions = [
        hmr.solve(problem.replace(lifting=lambda p: np.sin(wave * p[0] * p[1])))  # noqa: B023
        for wave in (1, 2, 3)
    ]
    solutions[0].save(tmp_path / "u.hmr")
    for solution in *solutions, hmr.load(tmp_path / "u.hmr"):
        assert solution(points) == pytest.approx([1, np.sqrt(0.5)], abs=3e-3)
        assert hmr.error(solution, exact, "l2") < 2e-3


def test_curves_of_a_loop():
    spaces = [
        hmr.TensorSpace((0, 1), (0, 1), (4, 10), interfaces=[lambda x: depth + 0 * x])  # noqa: B023
        for depth in (0.25, 0.75)
    ]
    for space, depth in zip(spaces, (0.25, 0.75), strict=True):
        problem = hmr.Problem(space, boundary=hmr.Dirichlet(1))
        weight = hmr.Layered([lambda p: p[1], 0])
        assert hmr.solve(problem).integral(weight) == pytest.approx(depth**2 / 2)


def test_a_solver_and_its_solutions_keep_the_coefficients():
    k = np.array([2.0])
    boundary = {"left": hmr.Dirichlet(1), "right": hmr.Robin(lambda p: k[0] + 0 * p[0], 0)}
    problem = hmr.Problem(SPACE, boundary=boundary, diffusion=lambda p: k[0] + 0 * p[0])
    solver, reference = hmr.Solver(problem, tol=1e-9), hmr.solve_reference(problem)
    k[0] = 6.0
    with pytest.raises(ValueError, match=r"boundary\['right'\].*Robin coefficient"):
        solver.solve()
    for solution in solver.solve(boundary={"right": hmr.Robin(2, 0)}), reference:
        assert solution([3, 0.5]) == pytest.approx(0.25)  # u = 1 - x / 4
        assert [solution.flux(side) for side in boundary] == pytest.approx([-0.5, 0.5])
        assert solution.norm() ** 2 == pytest.approx(0.5)


@pytest.mark.parametrize("run", [hmr.evolve, hmr.evolve_reference])
def test_states_keep_an_object_that_is_set_to_each_time(run):
    class Plane:
        t = 0.0

        def __call__(self, p):
            return self.t * (1 + p[0])

    def at(t):
        plane.t = t
        return plane

    plane, x = Plane(), SPACE.coordinate
    moving = hmr.TimeDependent(at)
    problem = hmr.TransientProblem(
        SPACE, boundary=hmr.Dirichlet(moving), source=1 + x[0], lifting=moving
    )
    for state in list(run(problem, [0, 0.5, 1, 1.5])):
        assert state([1.4, 0.3]) == pytest.approx(2.4 * state.time)


def test_what_cannot_be_copied_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot, "_MOST_BYTES", 100)
    file, table = tmp_path / "rate.txt", np.full(50, 2.0)
    file.write_text("2")
    by_file = hmr.solve(inflow_problem(lambda p: float(file.read_text()) * p[1]))
    by_table = hmr.solve(inflow_problem(lambda p: np.where(p[1] > 7 / 8, 4 * table[0], 0)))
    assert [by_file.flux("left"), by_table.flux("left")] == pytest.approx([-1, -1])
    file.write_text("7")
    table[0] = 7
    for solution in by_file, by_table:
        with pytest.raises(ValueError, match=r"g of boundary\['left'\].* has changed"):
            solution.flux("left")


def test_a_function_whose_copy_fails_is_used_while_it_is_unchanged():
    scope = {"rate": 2.0}
    solution = hmr.solve(inflow_problem(eval("lambda p: eval('rate * p[1]')", scope)))
    assert solution.flux("left") == pytest.approx(-1)
    scope["rate"] = 7.0
    with pytest.raises(ValueError, match="has changed"):
        solution.flux("left")


def test_a_function_may_count_its_calls_and_cache():
    sizes, cache = [], {}

    def source(p):
        sizes.append(p.shape[1])
        return cache.setdefault(p.tobytes(), 2 * p[1])

    problem = hmr.Problem(SPACE, boundary={"left": ZERO}, source=source)
    sizes.clear()
    solution = hmr.solve(problem)
    assert max(sizes) == 4 * 12 * 8
    assert solution.flux("left") == pytest.approx(3)


def test_a_snapshot_holds_no_more_than_the_function_needs():
    class Model:
        def __init__(self):
            self.table, self.results = np.zeros(20_000), [np.ones(3)]

        def source(self, p):
            return self.table[0] * p[0]

    model = Model()
    first, second = (snapshot.Snapshot(model.source).function.__self__ for _ in range(2))
    assert first.table is second.table is not model.table
    assert not hasattr(first, "results")


def test_no_attribute_lets_a_result_be_changed():
    x = SPACE.coordinate
    front = ufl.tanh(20 * (x[1] - 0.3 - 0.1 * x[0]))
    raster = hmr.Raster([[1.0, 2.0]], (0, 3), (0, 1))
    problem = hmr.Problem(SPACE, boundary=hmr.Dirichlet(front), source=front, diffusion=np.eye(2))
    (curve,) = hmr.locate_interfaces(problem)
    lifting = hmr.interface_lifting(problem, curve)
    problem = problem.replace(lifting=lifting, reaction=raster)
    solver = hmr.Solver(problem)
    solution, points = solver.solve(), [[0.4, 2.0], [0.35, 0.6]]
    before = solution(points)
    holders = SPACE, problem, raster, curve, solution, solution.basis, solver.basis, *lifting.curves
    for holder in holders:
        for name in (name for name in dir(holder) if name[0] != "_" and name != "mesh"):
            array = getattr(holder, name)
            if isinstance(array, np.ndarray) and array.flags.writeable:
                array[...] = 0
    for later in solution, solver.solve(), hmr.solve(problem):
        assert later(points) == pytest.approx(before, abs=2e-3)


def test_a_function_of_the_whole_array_is_refused_inside_and_serves_on_a_side():
    with pytest.raises(ValueError, match="source must give each point a value of its own"):
        hmr.Problem(SPACE, boundary=ZERO, source=lambda p: p[0] / p[0].max())
    space = hmr.TensorSpace((0, 3), (0, 2), (4, 40))
    inlet = hmr.Dirichlet(lambda p: p[1] / p[1].max())
    assert hmr.solve(hmr.Problem(space, boundary={"left": inlet}))([0, 1]) == pytest.approx(0.5)
