"""Both sides of each size at which the code takes another path."""

import sys
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pointwise_dolfinx as dolfinx_alone
import pytest
import scipy.linalg
import ufl

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import band_cholesky, block_banded, compression, envelope, pencil, two_way
from dolfinx_hmr.algebra.two_way import Dense, Factored
from dolfinx_hmr.bounds.riesz import ExactRiesz
from dolfinx_hmr.bounds.separable import SeparableRiesz
from dolfinx_hmr.data import jumps
from dolfinx_hmr.data.conversion import as_scalar
from dolfinx_hmr.export import canvas
from dolfinx_hmr.galerkin.discretisation import Discretisation
from dolfinx_hmr.interface import splines, trial
from dolfinx_hmr.methods import pod
from dolfinx_hmr.problem.problem import freeze
from dolfinx_hmr.results.solution import result_of
from dolfinx_hmr.spaces import grid
from dolfinx_hmr.spaces.tensor_space import lattice_of
from dolfinx_hmr.storage import archive
from dolfinx_hmr.transient import states

pytestmark = pytest.mark.usefixtures("in_modes")

ZERO = hmr.Dirichlet(0.0)
BOX = (0, 2), (0, 1)
BLOCKS = hmr.Raster([[1, 9], [7, 2]], *BOX)


def problem_on(cells, speed=None, **data):
    advection = None if speed is None else (speed, 0)
    return hmr.Problem(hmr.TensorSpace(*BOX, cells), boundary=ZERO, advection=advection, **data)


def solved(cells, request=None, **data):
    """Return a solution after holding its bound to the distance from plain DOLFINx's."""
    solution = hmr.solve(problem_on(cells, **data), **request or {"tol": 1e-6})
    assert dolfinx_alone.energy_error(solution, cells, **data) <= solution.error_bound
    return solution


def rough(p):
    return 1 + np.abs(p[0] - 1.7 * p[1])


def front(p):
    return np.tanh((p[1] - 0.8 + 0.3 * p[0]) / 0.05)


def source_of_front(p):
    return 2 * 1.09 / 0.05**2 * front(p) * (1 - front(p) ** 2)


def waves(count):
    """Return a function of points that has exactly this rank."""
    return lambda p: sum(
        np.sin(np.pi * n * p[0] / 2) * np.sin(np.pi * n * p[1]) for n in range(1, count + 1)
    )


@pytest.fixture
def spy(monkeypatch):
    """Return a function that wraps another, and returns the list that gets its results."""

    def install(owner, name):
        results, original = [], getattr(owner, name)

        def wrapper(*arguments, **options):
            results.append(original(*arguments, **options))
            return results[-1]

        monkeypatch.setattr(owner, name, wrapper)
        return results

    return install


# Slabs


@pytest.fixture(params=[None, 40], ids=["true slabs", "small slabs"])
def require_cuts(request, monkeypatch):
    """Make all slabs small, or leave them; return a check that some modules made several."""
    original, cutting = two_way.slabs, set()

    def slabs(rows, width, size=two_way.SLAB_SIZE):
        parts = list(original(rows, width, request.param or size))
        if len(parts) > 1:
            cutting.add(sys._getframe(1).f_globals["__name__"].removeprefix("dolfinx_hmr."))
        return iter(parts)

    for name, module in list(sys.modules.items()):
        if name.startswith("dolfinx_hmr.") and getattr(module, "slabs", None) is original:
            monkeypatch.setattr(module, "slabs", slabs)

    def check(*modules, always=False):
        assert (cutting >= set(modules)) == (always or bool(request.param))

    return check


@pytest.mark.parametrize("speed", [0.0, 2.0])
def test_slabs_of_dense_data(require_cuts, speed):
    solved((19, 13), diffusion=rough, source=rough, reaction=rough, speed=speed)
    require_cuts("spaces.grid", "algebra.operator", "algebra.block_banded", "bounds.separable")


def test_slabs_of_data_in_factors(require_cuts):
    solved((37, 61), {"modes": 3}, source=waves(5))
    require_cuts("algebra.compression", "bounds.separable", "results.discrete_function")


def test_slabs_of_a_lifting_and_its_file(require_cuts, tmp_path):
    def bubble(p):  # bilinear in each cell, so that it changes nothing
        return (1 - np.abs(p[0] - 1)) * (0.5 - np.abs(p[1] - 0.5))

    solution = hmr.solve(problem_on((6, 4), source=1, lifting=bubble), modes=3)
    nodes, expected = dolfinx_alone.solve((6, 4), source=1)
    solution.save(tmp_path / "u.hmr")
    assert solution(nodes) == pytest.approx(expected, abs=1e-11)
    assert hmr.load(tmp_path / "u.hmr")(nodes) == pytest.approx(expected, abs=1e-6)
    require_cuts("data.quotients", "data.jumps", "storage.fitting", "storage.patches")


def test_slabs_of_functions_and_canvases(require_cuts):
    a, _, _ = dolfinx_alone.forms((12, 9), source=rough)
    nodes, expected = dolfinx_alone.solve((12, 9), source=rough)
    solution = hmr.solve(problem_on((12, 9), source=rough, lifting=0.5), modes=8)
    there = solution.to_function(a.arguments()[0].ufl_function_space())
    assert there.x.array == pytest.approx(expected, abs=1e-13)
    own, order = solution.to_function(), np.lexsort(nodes.round(9))
    own_order = np.lexsort(own.function_space.tabulate_dof_coordinates().T.round(9))
    assert own.x.array[own_order] == pytest.approx(expected[order], abs=1e-13)
    values = canvas.Canvas(lattice_of(solution.space), (1, 1)).values(
        result_of(solution).function.on
    )
    assert values.T.ravel() == pytest.approx(expected[order], abs=1e-13)
    require_cuts("results.interpolation", "spaces.mesh", "export.canvas")


def drop_in(cells, **data):
    a, _, bc = dolfinx_alone.forms(cells, **data)
    L = a.arguments()[0] * ufl.dx
    found = hmr.LinearProblem(a, L, bcs=[bc], tol=1e-8).solve()
    expected = dolfinx_alone.solve(cells, source=1, **data)[1]
    assert found.x.array == pytest.approx(expected, abs=5e-8 * np.ptp(expected))


@pytest.mark.parametrize("speed", [0.0, 2.0])
def test_slabs_of_an_assembled_matrix(require_cuts, speed):
    drop_in((17, 11), diffusion=rough, reaction=1, speed=speed)
    require_cuts("bounds.matrix_minorant", "algebra.operator")


@pytest.mark.parametrize("along", [8, 24], ids=["all cells", "coarse cells"])
def test_slabs_of_the_training(require_cuts, along):
    solved((along, 10), {"tol": 1e-2, "method": hmr.RBHMR()}, source=rough)
    require_cuts("methods.rb_hmr.indicator")


def test_slabs_of_the_search_for_a_lifting(require_cuts):
    problem = hmr.cases.paper(1, (60, 30), "auto")
    solution, x = hmr.solve(problem, tol=1e-2), problem.space.coordinate
    assert solution.num_modes <= 15  # the blend needs 24
    assert hmr.error(solution, hmr.cases.exact_solution(1, x), "l2") < 3e-2
    require_cuts("interface.solved_profile", always=True)  # its size is not that of the mesh


# Sampling and factors


@pytest.mark.parametrize("kept", [True, False])
def test_samples_are_kept_up_to_a_size(kept, monkeypatch, spy):
    monkeypatch.setattr(grid, "_KEPT_POINTS", 40 * 30 - (not kept))
    solved((20, 15), diffusion=rough, source=1)
    discretisation = Discretisation(freeze(problem_on((20, 15), diffusion=rough, source=1)))
    samples = spy(discretisation.equation.diffusion.xx, "on")
    assert discretisation.certifier.norms.separable is not None
    assert bool(samples) != kept


@pytest.mark.parametrize(("rank", "factored"), [(8, True), (9, False)])
@pytest.mark.parametrize("kind", ["function", "Separable", "Raster", "tall Raster"])
def test_data_of_higher_rank_are_sampled(kind, rank, factored):
    def sine(n):
        return lambda t: np.sin(np.pi * n * t)

    values = np.random.default_rng(rank).random((rank, 30))
    source = {
        "function": waves(rank),
        "Separable": hmr.Separable([(sine(n / 2), sine(n)) for n in range(1, rank + 1)]),
        "Raster": hmr.Raster(values, *BOX),
        "tall Raster": hmr.Raster(values.T, *BOX),
    }[kind]
    system = Discretisation(freeze(problem_on((30, 30), source=source))).system()
    assert isinstance(system.load, Factored) == factored
    solved((30, 30), source=source)


@pytest.mark.parametrize("rank", [grid.MOST_TERMS, grid.MOST_TERMS + 1])
def test_compression_gives_up_at_a_rank_however_fine_the_mesh(rank, monkeypatch, spy):
    monkeypatch.setattr(grid, "short_rank", lambda lattice: 100)
    results = spy(grid, "compress")
    solved((40, 30), source=waves(rank))
    assert [result and result.rank for result in results] == [rank if rank <= 24 else None]


@pytest.mark.parametrize("spikes", [0, 1, compression._ATTEMPTS - 1, compression._ATTEMPTS])
def test_rows_that_the_probes_miss_join_them(spikes):
    values, attempts = np.outer(np.linspace(1, 2, 1000), np.linspace(1, 3, 50)), []
    for spike in range(spikes):  # in one slab, of which each attempt learns one row
        values[3 + spike, 7 * spike] += 1

    def rows(which):
        attempts.append(isinstance(which, np.ndarray))
        return values[which]

    factored = compression.compress(rows, values.shape, 8, MPI.COMM_SELF)
    assert sum(attempts) == min(spikes + 1, compression._ATTEMPTS)
    if spikes < compression._ATTEMPTS:
        assert factored.rows() == pytest.approx(values, rel=1e-13)
    else:
        assert factored is None


@pytest.mark.parametrize("size", [1, envelope._BLOCKS, envelope._BLOCKS + 1, 5 * envelope._BLOCKS])
def test_blocks_of_one_or_many_entries_enclose_them(size):
    rng = np.random.default_rng(size)
    smooth = np.sin(np.linspace(0, 1, size)[:, None] + [0, 1])
    values = Factored(smooth, rng.normal(size=(3 * envelope._BLOCKS, 2)))
    blocks = envelope.Blocks.fitting(values.shape, [values])
    assert (blocks.shape[0] < size) == (size > envelope._BLOCKS)
    for form in (values, values.rows()):
        low, high = (
            limit[np.ix_(*(blocks.spread(np.arange(blocks.shape[a]), a) for a in (0, 1)))]
            for limit in blocks.limits(form)
        )
        assert (low - 1e-14 <= values.rows()).all() and (values.rows() <= high + 1e-14).all()


@pytest.mark.parametrize("affordable", [True, False])
def test_a_search_for_jumps_keeps_to_the_nodes_of_a_large_mesh(affordable, monkeypatch):
    lattice = hmr.TensorSpace(*BOX, (100, 100))._lattice
    monkeypatch.setattr(jumps, "_AFFORDABLE", 9 * 101**2 - (not affordable))
    for centre, seen in (((1.0, 0.5), True), ((1.00423, 0.50211), affordable)):
        spot = as_scalar(lambda p, c=centre: np.hypot(*(p[:2].T - c).T) < 1e-3, "h", lattice)
        points = jumps.find_jumps(spot, 1e-8).points
        assert bool(points.size) == seen
        assert np.hypot(*(points.T - centre).T) == pytest.approx(1e-3)


@pytest.mark.parametrize("rank", [grid.MOST_TERMS, grid.MOST_TERMS + 1])
def test_initial_values_of_any_rank_are_interpolated(rank, spy):
    results = spy(states, "compress")

    def initial(p):
        return 50 + waves(rank - 1)(p)

    problem = hmr.TransientProblem(hmr.TensorSpace(*BOX, (32, 32)), boundary=ZERO, initial=initial)
    nodes = np.reshape(np.meshgrid(np.linspace(0, 2, 33), np.linspace(0, 1, 33)), (2, -1))
    first = next(hmr.evolve(problem, [0, 1]))
    assert first(nodes) == pytest.approx(initial(nodes), abs=1e-10)
    assert (results[0] is None) == (rank > 24)


# Linear algebra


@pytest.mark.parametrize(("rank", "form"), [(4, Factored), (5, Dense)])
def test_a_long_product_with_the_matrix_is_dense(rank, form):
    operator = Discretisation(freeze(problem_on((20, 20)))).operator
    rng = np.random.default_rng(0)
    nodal = Factored(rng.normal(size=(21, rank)), rng.normal(size=(21, rank)))
    stiffness, mass = (scipy.linalg.toeplitz([*r, *[0] * 19]) for r in ([2, -1], [4 / 6, 1 / 6]))
    expected = stiffness @ nodal.rows() @ mass / 2 + 2 * mass @ nodal.rows() @ stiffness
    result = operator.apply(nodal)
    assert isinstance(result, form)
    assert result.rows()[1:-1, 1:-1] == pytest.approx(expected[1:-1, 1:-1], abs=1e-12)


@pytest.mark.parametrize(
    ("along", "share", "segmented"), [(152, 5.01, True), (152, 4.99, False), (151, 5.01, False)]
)
@pytest.mark.parametrize("diffusion", [BLOCKS, rough], ids=["factored", "dense"])
def test_a_long_band_is_factorised_in_segments(
    along, share, segmented, diffusion, monkeypatch, spy
):
    monkeypatch.setattr(block_banded, "_SEGMENT", 16 * (along + 1) * 3**2 / share)
    monkeypatch.setattr(grid, "short_rank", lambda lattice: 4)
    calls = spy(band_cholesky, "in_segments")
    request = {"modes": 3, "method": hmr.FixedBasis("sine")}
    assert solved((along, 4), request, diffusion=diffusion, source=1).error_bound < 1e-9
    assert bool(calls) == segmented


def test_two_ranks_meet_in_the_middle_of_a_band_that_is_long_enough(run_python):
    dolfinx_alone.solve((2, 2))  # compiles the forms, once
    script = Path(__file__).parent / "helpers" / "ranks_at_thresholds.py"
    assert run_python("-m", "mpi4py", script, ranks=2).count("passed") == 2


@pytest.mark.parametrize(("data", "decoupled"), [({}, True), ({"diffusion": BLOCKS}, False)])
def test_two_kronecker_products_decouple(data, decoupled, spy):
    results = spy(block_banded, "decouple")
    solved((14, 12), source=1, **data)
    assert any(results) == decoupled


@pytest.mark.parametrize("least", [2e-6, 5e-7])
def test_decoupling_needs_a_well_conditioned_block(least):
    axis = hmr.TensorSpace(*BOX, (5, 5))._lattice.x
    entries, blocks = (
        np.transpose([axis.stiffness.data, axis.mass.data]),
        np.array([np.diag([1, least]), np.diag([least, 1])]),
    )
    free, rhs = slice(1, 5), np.arange(8.0).reshape(4, 2)
    matrix = sum(
        np.kron(axis.pattern.matrix(a.copy()).toarray()[free, free], b)
        for a, b in zip(entries.T, blocks, strict=True)
    )
    solve = block_banded.decouple(axis.pattern, free, entries, blocks)
    assert (solve is None) == (least < 1e-6)
    solve = solve or block_banded.factorise(
        axis.pattern, free, entries, blocks, True, MPI.COMM_SELF
    )
    assert solve(rhs).ravel() == pytest.approx(np.linalg.solve(matrix, rhs.ravel()), rel=1e-9)


@pytest.mark.parametrize(
    ("size", "uneven", "sines"), [(1, 0, False), (2, 0, False), (3, 0, True), (9, 1e-12, False)]
)
def test_even_cells_have_sines_as_eigenvectors(size, uneven, sines, spy):
    symbols = spy(pencil, "_toeplitz_symbol")
    bands = [np.outer(entries, np.ones(size)) for entries in ([2.0, -1], [4.0, 1])]
    bands[0][0, 0] += uneven
    stiffness, mass = (np.diag(a) + np.diag(b[:-1], 1) + np.diag(b[:-1], -1) for a, b in bands)
    values, forward, backward = pencil.BandedPencil(*bands).eigenbasis
    inverse = np.linalg.inv(stiffness + mass)
    assert all(symbol is not None for symbol in symbols) == sines
    assert backward(forward(np.eye(size)) / (values + 1)) == pytest.approx(inverse, abs=1e-14)
    assert pencil.BandedPencil(*bands).solver(1.0)(np.eye(size)) == pytest.approx(
        inverse, abs=1e-14
    )


@pytest.mark.parametrize("columns", [5, 6, 7])
def test_the_svd_of_tall_and_wide_snapshots(columns):
    matrix = np.random.default_rng(0).normal(size=(6, columns))
    vectors, values = pod._svd(matrix)
    assert vectors * values**2 @ vectors.T == pytest.approx(matrix @ matrix.T, abs=1e-12)


# Bounds


@pytest.mark.parametrize(("cells", "kind"), [((20, 20), ExactRiesz), ((1000, 999), SeparableRiesz)])
def test_a_sharp_bound_spares_a_large_factorisation(cells, kind):
    k = hmr.Raster([[1, 9], [9, 1]], *BOX)
    discretisation = Discretisation(freeze(problem_on(cells, diffusion=k, source=1)))
    system = hmr.System(discretisation.system())
    poor, better = (
        system.galerkin(np.sin(np.pi * np.outer(system.nodes, np.arange(1, 1 + m))))
        for m in (1, 30)
    )
    # By Pythagoras, what more modes gain is part of the error.
    gain = np.sqrt(system.norm(better) ** 2 - system.norm(poor) ** 2)
    assert isinstance(discretisation.certifier.sharp(), kind)
    assert gain <= system.bound(poor) <= (1.01 if kind is ExactRiesz else 3.1) * gain


@pytest.mark.parametrize(("modes", "exact"), [(3, False), (40, True)])
def test_many_modes_pay_for_the_exact_dual_norm(modes, exact, spy):
    made = spy(ExactRiesz, "__init__")
    solved((70, 100), {"modes": modes}, diffusion=lambda p: 1 + 99 * (p[1] > p[0] / 2), source=1)
    assert bool(made) == exact


@pytest.mark.parametrize(("across", "tall"), [(129, False), (130, True)])
def test_a_dense_residual_is_diagonalised_along_x_on_a_tall_lattice(across, tall):
    k = hmr.Separable([(lambda x: 1 + x, np.exp)])
    system = Discretisation(freeze(problem_on((7, across), diffusion=k))).system()
    norms, random = system.certifier.norms, np.random.default_rng(0)
    residual, probes = Dense.whole(random.random((8, across + 1))), random.random((6, 3))
    cheap, exact = (riesz.measure(residual, probes) for riesz in (norms.separable, norms.exact))
    for ours, theirs in zip(cheap, exact, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-2)
    assert ("eigenbasis" in vars(norms.separable.pencils[0])) == tall


# Liftings and files


@pytest.mark.parametrize(
    ("cells", "kept"),
    [((100, 82), True), ((101, 82), False), ((299, 20), True), ((300, 20), False)],
)
def test_liftings_are_tried_on_a_small_mesh(cells, kept, spy):
    lattices = spy(trial, "_small")
    problem = hmr.Problem(hmr.TensorSpace(*BOX, cells), boundary=hmr.Dirichlet(front))
    lifting = hmr.find_lifting(problem.replace(source=source_of_front))
    points = np.array([np.linspace(0.1, 1.9, 9), np.linspace(0.75, 0.25, 9)])
    assert lifting(points) == pytest.approx(front(points), abs=0.05)
    assert (lattices[0].x is lattice_of(problem.space).x) == kept


@pytest.mark.parametrize("pixels", [(15, 400), (16, 400), (1023, 200), (1024, 200)])
def test_fronts_are_found_in_rasters_of_few_and_many_pixels(pixels):
    x, y = ((np.arange(n) + 0.5) / n * length for n, length in zip(pixels, (2, 1), strict=True))
    slope = 0.01 * (pixels[0] >= 16)  # fewer pixels are blocks, and their steps are no curve
    raster = hmr.Raster(1.0 + (y[:, None] > 0.4 + slope * x), *BOX)
    (curve,) = hmr.locate_interfaces(problem_on((40, 20)), raster)
    at = np.linspace(0.1, 1.9, 7)
    assert curve(at) == pytest.approx(0.4 + slope * at, abs=6e-3)


@pytest.mark.parametrize(("accuracy", "full"), [(1e-6, False), (1e-17, True)])
def test_a_spline_is_refined_up_to_a_number_of_points(accuracy, full):
    start = np.linspace(0, 9, 10)
    x, y = splines.refined(lambda x, _: np.sin(x), start, np.sin(start), accuracy, 30)
    assert y == pytest.approx(np.sin(x))
    assert (2 * len(x) > splines._MOST_POINTS >= len(x)) == full


@pytest.mark.parametrize("most", [canvas._MOST_POINTS, 500])
def test_a_canvas_is_refined_up_to_a_number_of_points(most, monkeypatch):
    monkeypatch.setattr(canvas, "_MOST_POINTS", most)
    lattice = hmr.TensorSpace(*BOX, (8, 4))._lattice
    field = as_scalar(front, "h", lattice)
    shown = canvas.Canvas.showing(lattice, [field.on], None)
    assert shown.values(field.on) == pytest.approx(front(shown.points()))
    assert (250 < np.prod(shown.shape) <= 500) == (most == 500)


@pytest.mark.parametrize("random", [True, False])
def test_only_arrays_that_shrink_are_deflated(random, tmp_path):
    array = np.random.default_rng(0).random(9000) if random else np.ones(9000)
    archive.write_archive(tmp_path / "a", archive.Archive({}, {"a": array}), MPI.COMM_SELF)
    assert np.array_equal(np.load(tmp_path / "a")["a"], array)
    with zipfile.ZipFile(tmp_path / "a") as file:
        assert (file.getinfo("a.npy").compress_type == zipfile.ZIP_STORED) == random
