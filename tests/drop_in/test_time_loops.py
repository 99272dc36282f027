"""Time loops through LinearProblem end where DOLFINx's do, however short the steps."""

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from linear_problem_cases import General, dirichlet, ends, full_solve, function, left, rectangle

import dolfinx_hmr as hmr

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("either_way"),
]


class Plate:
    """``u - w0 old - w1 older = factor (laplace u + heater)``, which holds many schemes."""

    def __init__(self, base, hump, factor, weights=(1.0, 0.0), where=ends, family="Lagrange"):
        self.V = V = rectangle("quadrilateral", cells=(24, 16))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)

        def initial(p):
            return base + hump * np.sin(np.pi * p[0] / 2) * np.sin(np.pi * p[1])

        space = fem.functionspace(V.mesh, (family, 1))
        self.old, self.older = function(space, initial), function(space, initial)
        self.power, factor, w0, w1 = (fem.Constant(V.mesh, c) for c in (20.0, factor, *weights))
        heater = self.power * ufl.exp(-100 * ((x[0] - 0.4) ** 2 + (x[1] - 0.25) ** 2))
        self.a = (u * v + factor * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        self.L = (w0 * self.old + w1 * self.older + factor * heater) * v * ufl.dx
        self.value = fem.Constant(V.mesh, float(base))
        self.bcs = [fem.dirichletbc(self.value, fem.locate_dofs_geometrical(V, where), V)]

    def full(self):
        a, L, u = fem.form(self.a), fem.form(self.L), fem.Function(self.V)
        factors = scipy.sparse.linalg.splu(fem.assemble_matrix(a, bcs=self.bcs).to_scipy().tocsc())

        def solve():
            load = fem.assemble_vector(L).array
            fem.apply_lifting(load, [a], bcs=[self.bcs])
            self.bcs[0].set(load)
            u.x.array[:] = factors.solve(load)
            return u

        return solve

    def kept(self):
        self.problem = hmr.LinearProblem(self.a, self.L, self.bcs)
        return self.problem.solve

    def fresh(self):
        return lambda: self.kept()()

    def run(self, how, steps, rise=0.0):
        solve = getattr(self, how)()
        for _ in range(steps):
            self.value.value += rise / steps
            u = solve()
            self.older.x.array[:] = self.old.x.array
            self.old.interpolate(u)
        return u.x.array.copy()


def nowhere(x):
    return x[0] < -1


def inlet(x):
    return left(x) & (x[1] < 0.5)


@pytest.mark.parametrize(
    ("plate", "how", "steps", "rise"),
    [
        ({"base": 293.15, "hump": 0, "factor": 1e-3}, "kept", 40, 0),
        ({"base": 293.15, "hump": 0, "factor": 1e-3, "where": nowhere}, "kept", 40, 0),
        ({"base": 0, "hump": 1, "factor": 2e-3}, "kept", 10, 0),
        ({"base": 0, "hump": 1, "factor": 5e-5}, "kept", 200, 0),
        ({"base": 0, "hump": 1, "factor": 5e-5}, "fresh", 60, 0),
        ({"base": 293.15, "hump": 1, "factor": 5e-5, "family": "DQ"}, "kept", 60, 0),
        ({"base": 293.15, "hump": 1, "factor": 1e-4, "where": inlet}, "kept", 40, 0.5),
        ({"base": 293.15, "hump": 1, "factor": 1.0}, "kept", 30, 0),  # far into the steady state
        ({"base": 0, "hump": 1, "factor": 1e-6, "weights": (2.0, -1.0)}, "kept", 80, 0),  # a wave
        (
            {"base": 0, "hump": 1, "factor": 1e-6, "weights": (2.0, -1.0), "family": "DQ"},
            "kept",
            60,
            0,
        ),
    ],
)
def test_a_loop_ends_within_the_tolerance(plate, how, steps, rise):
    right, ours = Plate(**plate).run("full", steps, rise), Plate(**plate)
    assert np.abs(ours.run(how, steps, rise) - right).max() <= 1e-3 * np.ptp(right)
    solution = ours.problem.solution
    assert solution.error_bound <= 1e-3 * solution.norm("energy")


def test_the_solution_of_a_step_is_whole_and_bounded(tmp_path):
    plate = Plate(293.15, 1, 1e-4, where=inlet)
    plate.run("kept", 3)
    right, u = plate.full()(), plate.problem.solve()
    solution, nodes = plate.problem.solution, plate.V.tabulate_dof_coordinates().T
    assert 0 < hmr.error(solution, right) <= solution.error_bound
    solution.save(tmp_path / "step.hmr")
    for whole in solution, hmr.load(tmp_path / "step.hmr"):
        assert np.allclose(whole(nodes), u.x.array, rtol=1e-14, atol=0)
    before = u.x.array.copy()
    assert np.array_equal(plate.problem.solve().x.array, before)


def test_a_loop_without_a_storage_term():
    """Creep: each step of ``-laplace(du/dt + u) = f`` leaves 1 / (1 + dt) of the way to go."""
    plate, dt = Plate(0, 1, 1.0), 1e-3
    u, v = ufl.TrialFunction(plate.V), ufl.TestFunction(plate.V)
    x, start = ufl.SpatialCoordinate(plate.V.mesh), plate.old.x.array.copy()
    plate.a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    plate.L = force = 30 * ufl.exp(-100 * (x[0] - x[1] - 0.5) ** 2) * v * ufl.dx
    steady = plate.full()().x.array
    plate.a, plate.L = (1 + dt) * plate.a, ufl.action(plate.a, plate.old) + dt * force
    right = steady + (start - steady) / (1 + dt) ** 100
    assert np.abs(plate.run("kept", 100) - right).max() <= 1e-3 * np.ptp(right)


def test_levels_in_the_components_of_one_function():
    plate = Plate(0, 1, 1e-6, weights=(2.0, -1.0))
    pair = fem.Function(fem.functionspace(plate.V.mesh, ("Lagrange", 1, (2,))))
    levels = pair.x.array.reshape(-1, 2)
    levels[:] = plate.old.x.array[:, None]
    L = ufl.replace(plate.L, {plate.old: pair[0], plate.older: pair[1]})
    for _ in range(40):
        u = hmr.LinearProblem(plate.a, L, plate.bcs).solve()
        levels[:] = np.column_stack([u.x.array, levels[:, 0]])
    right = plate.run("full", 40)
    assert np.abs(u.x.array - right).max() <= 1e-5 * np.ptp(right)


def test_a_decay_runs_on_into_underflow():
    plate = Plate(0, 1, 1e12)
    plate.power.value = 0
    assert not plate.run("kept", 30).any()
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 6))
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0), initial=1)
    *_, last = hmr.evolve(problem, 1e6 * np.arange(60), scheme="euler")
    assert last([1, 0.5]) == 0


def test_a_change_at_the_level_of_rounding_is_accepted():
    """Heads of 350 m under a dipping aquitard, long after they have come to rest."""
    V = rectangle(cells=(50, 30))
    V.mesh.geometry.x[:, :2] *= [1000, 30]
    forms, bcs = General(V), [dirichlet(V, left, lambda p: 350 + 0 * p[0])]
    forms.k.interpolate(lambda p: np.where(abs(p[1] - 10 - p[0] / 200) < 3, 100, 1e8))
    forms.c.value, gain = 1, function(V, lambda p: 1e3 * np.exp(-(((p[0] - 900) / 100) ** 2)))
    ends_of_runs = []
    for solve in (
        lambda: full_solve(forms.a, forms.L, bcs),
        hmr.LinearProblem(forms.a, forms.L, bcs).solve,
    ):
        heads = 350
        for _ in range(12):
            forms.f.x.array[:] = heads + gain.x.array
            heads = solve().x.array
        ends_of_runs.append(heads)
    right, found = ends_of_runs
    assert np.abs(found - right).max() <= 1e-3 * np.ptp(right)
