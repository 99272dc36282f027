"""What tol promises beyond the bound, judged by plain DOLFINx or an exact solution."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import plain_dolfinx
import pytest
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import reduced, two_way
from dolfinx_hmr.results.solution import result_of

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("either_way"),
]

SIDES = "left", "right", "bottom", "top"


class Section:
    """A box with a raster of conductivities, for hmr and for plain DOLFINx.

    Each side has a Dirichlet condition (alpha is infinite) or a Robin one, towards the same heads.
    """

    def __init__(self, k, alphas, *, size=(1000, 60), cells=(40, 24), datum=0.0, well=0.0, tilt=1):
        self.box, self.cells = [(0, size[0]), (0, size[1])], cells
        self.k, self.alphas, self.datum = hmr.Raster(k, *self.box), alphas, datum
        self.mesh = plain_dolfinx.rectangle(*self.box, cells)
        self.tags = plain_dolfinx.tag_sides(self.mesh)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.space = hmr.TensorSpace(*self.box, cells, comm=MPI.COMM_SELF)
        self.head = self.function(
            lambda p: datum + tilt * (np.cos(7 * p[0] / size[0]) + (p[1] / size[1]) ** 2)
        )
        self.source = self.function(
            lambda p: (
                well * np.exp(-60 * ((p[0] / size[0] - 0.4) ** 2 + (p[1] / size[1] - 0.7) ** 2))
            )
        )
        self.fixed = [side for side, alpha in alphas.items() if alpha == np.inf]

    def function(self, formula, element=None):
        u = fem.Function(fem.functionspace(self.mesh, element) if element else self.V)
        u.interpolate(formula)
        return u

    def data(self):
        boundary = {
            side: hmr.Dirichlet(self.head)
            if alpha == np.inf
            else hmr.Robin(alpha, alpha * self.head)
            for side, alpha in self.alphas.items()
        }
        return {"boundary": boundary, "diffusion": self.k, "source": self.source}

    def problem(self):
        return hmr.Problem(self.space, **self.data())

    def forms(self, rate=0.0, old=None):
        """One pair of forms serves all sections, so that it is compiled once."""
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        ds, rate = ufl.Measure("ds", subdomain_data=self.tags), fem.Constant(self.mesh, rate)
        k = self.function(self.k, ("DG", 0))
        a = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + rate * u * v) * ufl.dx
        L = (self.source + rate * (fem.Function(self.V) if old is None else old)) * v * ufl.dx
        for tag, side in enumerate(SIDES):
            alpha = 0 if side in self.fixed else self.alphas.get(side, 0)
            alpha = fem.Constant(self.mesh, float(alpha))
            a, L = a + alpha * u * v * ds(tag), L + alpha * self.head * v * ds(tag)
        facets = np.unique([f for s in self.fixed for f in self.tags.find(SIDES.index(s))])
        dofs = fem.locate_dofs_topological(self.V, 1, facets.astype(np.int32))
        return a, L, [fem.dirichletbc(self.head, dofs)]

    def right(self, *arguments):
        a, L, (bc,) = self.forms(*arguments)
        return plain_dolfinx.solve(a, L, bc)[1]

    def values(self, solution):
        return solution(self.V.tabulate_dof_coordinates().T)

    def solved(self, how, tol):
        if how == "LinearProblem":
            problem = hmr.LinearProblem(*self.forms(), tol=tol)
            problem.solve()
            return problem.solution
        if how == "Solver":
            solver = hmr.Solver(self.problem(), tol=tol)
            solver.solve(source=1e-3 * self.source)
            return solver.solve()
        return hmr.solve(self.problem(), tol=tol, method=None if how == "solve" else how)

    def seminorm(self, values):
        u, k = fem.Function(self.V), self.function(self.k, ("DG", 0))
        u.x.array[:] = values - np.median(values)
        return fem.assemble_scalar(fem.form(k * ufl.grad(u) ** 2 * ufl.dx)) ** 0.5


def nodal_error(found, right):
    return np.abs(found - right).max() / np.ptp(right)


def check(section, how, tol):
    solution, right = section.solved(how, tol), section.right()
    found = section.values(solution)
    assert solution.error_bound <= tol * solution.norm("energy")
    assert nodal_error(found, right) <= 5 * tol
    assert section.seminorm(found - right) <= 1.1 * tol * section.seminorm(right)
    return solution


def layers(*k):
    return np.array(k)[:, None]


SOLVERS = "solve", "Solver", "LinearProblem"
METHODS = hmr.PGD(), hmr.FixedBasis("sine"), hmr.RBHMR(initial_cells=4, training_modes=6)


@pytest.mark.parametrize("how", [*SOLVERS, *METHODS[:2]], ids=str)
@pytest.mark.parametrize("k", [(1e-3, 1e-5, 100), (1e-5, 1e-5, 100), (1e-5, 1e-7, 1e3)])
def test_heads_in_and_under_an_aquitard(k, how):
    check(Section(layers(*k), {"top": np.inf}), how, 1e-3)


@pytest.mark.parametrize("how", [*SOLVERS, *METHODS], ids=str)
@pytest.mark.parametrize("alpha", [10, 1e8])
def test_a_plate_in_kelvin_heats_as_one_in_celsius(alpha, how):
    plates = [
        Section([[1]], dict.fromkeys(SIDES, alpha), size=(2, 1), datum=datum, well=300, tilt=0)
        for datum in (20, 293.15)
    ]
    celsius, kelvin = (check(plate, how, 1e-3) for plate in plates)
    assert kelvin.num_modes == celsius.num_modes


@pytest.mark.parametrize("datum", [0, 100, 1800])
def test_a_rivers_gain_does_not_depend_on_the_datum(datum):
    section = Section(layers(10, 1e-3, 10), {"left": np.inf, "top": 1.0}, datum=datum)
    gain = fem.Function(section.V)
    gain.x.array[:] = section.right() - section.head.x.array
    gain = fem.assemble_scalar(fem.form(gain * ufl.ds(3, subdomain_data=section.tags)))
    assert check(section, "solve", 1e-3).flux("top") == pytest.approx(gain, rel=5e-3)


@pytest.mark.parametrize("alpha", [1e6, 1e10, 1e14])
@pytest.mark.parametrize("sides", [("left", "top"), SIDES])
def test_a_stiff_robin_side_is_a_dirichlet_side(sides, alpha):
    fixed, stiff = (
        Section([[1, 3], [2, 1]], dict.fromkeys(sides, a), size=(2, 1), datum=293.15, well=30)
        for a in (np.inf, alpha)
    )
    right, fluxes = fixed.right(), list(map(fixed.solved("solve", 1e-8).flux, SIDES))
    for how in SOLVERS:
        found = stiff.values(solution := stiff.solved(how, 1e-3))
        assert fixed.seminorm(found - right) <= 1.1e-3 * fixed.seminorm(right)
        if how != "LinearProblem":
            assert list(map(solution.flux, SIDES)) == pytest.approx(
                fluxes, abs=5e-3 * np.ptp(fluxes)
            )


def random_section(seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    contrast = pick(1e2, 1e6, 1e10)
    lens = np.ones((3, 4))
    lens[1, 1:3] = 1 / contrast
    k = pick(lens, contrast ** -random.random((4, 5)), layers(1 / contrast, contrast**-0.5, 1))
    size = pick((2, 1), (1000, 60))
    sides = pick(["top"], ["left", "top"], SIDES)
    alphas = {side: pick(np.inf, 1 / size[1], 1e9) for side in sides}
    well = pick(0, 1 / size[1] ** 2)
    section = Section(k, alphas, size=size, datum=pick(0, 293.15), well=well)
    return section, pick(*SOLVERS), pick(0.1, 1e-2, 1e-3, 1e-4)


@pytest.mark.parametrize("seed", range(24))
def test_random_sections_keep_the_promise(seed):
    check(*random_section(seed))


@pytest.mark.parametrize("cells", [(40, 24), (300, 120)])
def test_a_source_at_one_node_of_a_tight_layer_is_seen(cells):
    """Peaks are sought on all lines of a small mesh, and on a sample of those of a large one."""
    assert 40 < two_way.SAMPLED_LINES < 120
    section = Section(layers(1e-8, 1, 1), {"top": np.inf}, size=(2, 1), cells=cells)
    (hx, hy), rate = np.divide((2, 1), cells), 2e-8 * np.prod(cells)
    hats = hmr.Separable(
        [
            (
                lambda x: rate * np.maximum(1 - abs(x - 1.3) / hx, 0),
                lambda y: np.maximum(1 - abs(y - 0.125) / hy, 0),
            )
        ]
    )
    section.source.interpolate(hats)
    problem = section.problem().replace(source=hats)
    right, in_factors = section.right(), hmr.solve(problem, tol=1e-3)
    for solution in in_factors, section.solved("LinearProblem", 1e-3):
        assert nodal_error(section.values(solution), right) <= 5e-3


@pytest.mark.parametrize("contrast", [0.1 * reduced._STEEP, 10 * reduced._STEEP, 1e10])
def test_all_modes_give_the_full_solution_at_any_contrast(contrast):
    section = Section([[1, 1, 1, 1], [1, 1 / contrast, 1, 1], [1, 1, 1, 1]], {"top": np.inf})
    solution = hmr.solve(section.problem(), modes=24)
    assert (result_of(solution).system.operator.steepness > reduced._STEEP) == (
        contrast > reduced._STEEP
    )
    assert nodal_error(section.values(solution), section.right()) < 1e-8


@pytest.mark.parametrize("how", SOLVERS)
def test_rounding_that_forbids_the_promise_is_named(how):
    lens = np.ones((3, 4))
    lens[1, 1:3] = 1e10
    with pytest.raises((RuntimeWarning, hmr.ToleranceError), match="rounding"):
        Section(lens, {"left": np.inf, "right": np.inf}).solved(how, 1e-5)


def test_too_few_modes_for_a_tight_layer_raise():
    section = Section(layers(1e-5, 1e-7, 1e3), {"top": np.inf})
    with pytest.raises(hmr.ToleranceError, match="estimated nodal error") as caught:
        hmr.solve(section.problem(), tol=1e-2, modes=1)
    best = caught.value.solution
    assert best.error_bound <= 1e-2 * best.norm()
    assert nodal_error(section.values(best), section.right()) > 5e-2


def test_a_method_that_knows_only_the_bound_is_asked_for_more():
    class Doubling(hmr.Method):
        def approximate(self, system, goal):
            for count in 1, 2, 4, 8, 16, 32:
                found = system.galerkin(np.cos(np.pi * np.outer(system.nodes, np.arange(count))))
                found = hmr.Approximation(found.coefficients, found.basis, system.bound(found))
                if found.bound <= goal.tol * system.norm(found):
                    break
            return found

    section = Section([[1]], {"left": np.inf, "top": 5.0}, size=(2, 1), datum=1800, well=30)
    check(section, Doubling(), 1e-2)


@pytest.mark.parametrize(
    ("k", "alphas", "datum", "end"),
    [
        ([[10]], {"left": np.inf, "right": np.inf}, 1800, 1e3),
        ([[1]], dict.fromkeys(SIDES, 1e8), 293.15, 1e2),
        ([[1]], {}, 293.15, 1.0),
        (layers(1e-5, 1e-7, 1e3), {"top": np.inf}, 0, 1e9),
    ],
)
def test_runs_keep_the_promise_at_every_step(k, alphas, datum, end):
    section = Section(k, alphas, datum=datum, well=1e-9 if end > 1e6 else 1e-2)
    old = section.function(lambda p: datum + 0 * p[0])
    problem = hmr.TransientProblem(section.space, initial=datum, **section.data())
    run = hmr.evolve(problem, np.linspace(0, end, 7), scheme="euler")
    old.x.array[:] = section.values(next(run))
    for state in run:
        old.x.array[:] = section.right(6 / end, old)
        assert nodal_error(section.values(state), old.x.array) <= 5e-3
        assert state.accumulated_bound <= 1e-3 * state.accumulated_norm


@pytest.mark.parametrize("request_", [{"modes": 1}, {"modes": 3}, {"tol": 1e-2}])
@pytest.mark.parametrize("method", [None, *METHODS[:2]], ids=str)
@pytest.mark.parametrize(
    ("boundary", "reaction"),
    [
        (hmr.Robin(0.1, 30), 0),
        (hmr.Robin(1, 0), 0),
        ({"top": hmr.Robin(1e9, 3e11), "left": hmr.Robin(2, 600), "right": hmr.Neumann(1)}, 0),
        ({"left": hmr.Neumann(1)}, 2),
    ],
)
def test_fluxes_balance_without_a_dirichlet_side(boundary, reaction, method, request_):
    space = hmr.TensorSpace((0, 2), (0, 1), (20, 12))
    source = hmr.Raster([[0, 0, 0, 0], [0, 6, 0, 0], [0, 0, 0, 0]], (0, 2), (0, 1))
    problem = hmr.Problem(space, boundary=boundary, source=source, reaction=reaction)
    solution = hmr.solve(problem, method=method, **request_)
    supply = 1 - reaction * solution.integral()
    assert sum(map(solution.flux, SIDES)) == pytest.approx(supply, abs=1e-10)
    assert hmr.error(solution, hmr.solve_reference(problem)) <= solution.error_bound


def test_an_insulated_run_keeps_its_heat_with_one_mode():
    space = hmr.TensorSpace((0, 2), (0, 1), (20, 12))
    x = space.coordinate
    problem = hmr.TransientProblem(space, boundary={}, initial=293 + x[0] * x[1] ** 2, source=x[1])
    first, *_, last = hmr.evolve(problem, np.linspace(0, 0.1, 5), modes=1)
    assert last.integral() - first.integral() == pytest.approx(0.1, abs=1e-10)


def test_the_leakage_through_an_aquitard_is_not_lost_in_the_flow_above_it():
    section = Section(layers(1, 1e-7, 1e3), {"top": np.inf, "bottom": np.inf})
    # The mean heads of the two sides differ by 1, and the layers are resistances in series.
    leakage = 1000 / (20 / 1 + 20 / 1e-7 + 20 / 1e3)
    assert section.solved("solve", 1e-2).flux("bottom") == pytest.approx(leakage, rel=1e-3)


def test_the_raster_demo_has_the_heads_of_plain_dolfinx(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    values = 10 ** np.random.default_rng(0).uniform(-3, 3, (12, 30))
    np.savetxt(tmp_path / "k.txt", values)
    demos = Path(__file__).parents[2] / "demos"
    monkeypatch.syspath_prepend(demos)
    arguments = [tmp_path / "k.txt", "--cells", 60, 48, "--output", tmp_path]
    monkeypatch.setattr(sys, "argv", ["raster.py", *map(str, arguments)])
    solution = runpy.run_path(demos / "raster.py")["solution"]
    section = Section(values, {"left": np.inf, "right": np.inf}, size=(2500, 50), cells=(60, 48))
    section.head.interpolate(lambda p: 1 - p[0] / 2500)
    assert nodal_error(section.values(solution), section.right()) <= 5e-2


@pytest.mark.parametrize("square", [0.0, -0.2])
def test_a_negative_reaction_may_cancel_the_energy_of_the_dirichlet_values(square):
    # For the heads 1 and r, a(u, u) = k ((1 + r^2) cos k - 2 r) / sin k.
    k, space = 0.5, hmr.TensorSpace((0, 1), (0, 1), (16, 4), degree=2)
    r = np.roots([np.cos(k), -2, np.cos(k) - square * np.sin(k) / k]).min()
    heads = {"left": hmr.Dirichlet(1), "right": hmr.Dirichlet(r)}
    solution = hmr.solve(hmr.Problem(space, reaction=-(k**2), boundary=heads), tol=1e-8)
    x = np.linspace(0, 1, 2001)
    exact = (np.sin(k * (1 - x)) + r * np.sin(k * x)) / np.sin(k)
    assert solution(np.array([x, 0.3 + 0 * x])) == pytest.approx(exact, abs=1e-6)
    expected = max(abs(square), 0.01 * k**2 * np.trapezoid(exact**2, x))
    assert solution.norm("energy") ** 2 == pytest.approx(expected, rel=1e-5)
