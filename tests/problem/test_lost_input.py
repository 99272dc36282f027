"""Ordinary input that a mesh or a scheme would lose is kept, or gets a warning."""

import numpy as np
import pytest

import dolfinx_hmr as hmr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOX = hmr.TensorSpace((0, 20), (0, 10), (10, 10))


@pytest.mark.parametrize("evolve", [hmr.evolve, hmr.evolve_reference])
@pytest.mark.parametrize("rate", [0.0, hmr.TimeSeries([2, 4], [0.0])])
def test_a_pump_stops_with_its_stress_period(evolve, rate):
    def problem(rate):
        return hmr.TransientProblem(BOX, boundary={}, source=hmr.PointSource((3, 4), rate))

    *_, pumped = evolve(problem(-1), [0, 1, 2])
    *_, rested = evolve(problem(rate), [2, 3, 4], start=pumped)
    assert rested.integral() == pytest.approx(-2)
    *_, further = evolve(problem(-1), [2, 3, 4], start=pumped)
    *_, unbroken = evolve(problem(-1), np.arange(5))
    assert hmr.error(further, unbroken, "l2") < 1e-3 * unbroken.norm("l2")


@pytest.mark.parametrize("evolve", [hmr.evolve, hmr.evolve_reference])
@pytest.mark.parametrize("rate", [-3.0, hmr.TimeSeries([2, 4], [-3.0])])
def test_a_file_knows_that_its_stress_period_is_over(evolve, rate, tmp_path):
    before = hmr.TransientProblem(BOX, boundary={}, source=hmr.PointSource((3, 4), -1))
    list(evolve(before, [0, 1, 2]))[-1].save(path := tmp_path / "last.hmr")
    first, _, last = evolve(
        before.replace(source=hmr.PointSource((3, 4), rate)), [2, 3, 4], start=path
    )
    assert last.integral() == pytest.approx(-8)
    with pytest.raises(ValueError, match="loaded from a file"):
        first.flux("top")


def test_a_ditch_that_widens_within_a_cell():
    def problem(end):
        return hmr.TransientProblem(BOX, boundary={"top": hmr.Neumann(1, between=(0, end))})

    *_, narrow = hmr.evolve(problem(2.5), [0, 1, 2])
    *_, wide = hmr.evolve(problem(3.5), [2, 3, 4], start=narrow)
    assert wide.integral() == pytest.approx(12)


def spill(x):
    return lambda p: 10 + np.exp(-((p[0] - x) ** 2 + (p[1] - 5) ** 2) / 0.09)


@pytest.mark.parametrize("initial", [spill(10), spill(10.4), hmr.Layered([0, 1, 0])])
def test_an_initial_value_whose_mass_the_nodes_misstate(initial):
    space = hmr.TensorSpace((0, 20), (0, 10), (10, 10), interfaces=[5, 5.2], layer_cells=[4, 1, 5])
    with pytest.warns(UserWarning, match="initial (is not resolved|has a feature)"):
        hmr.evolve(hmr.TransientProblem(space, boundary={}, initial=initial), [0, 1])


def test_a_smooth_or_a_wide_initial_value_passes():
    for initial, mass in (lambda p: np.sin(p[1] * np.pi / 10), 127.3), (lambda p: p[0] < 9, 90):
        run = hmr.evolve(hmr.TransientProblem(BOX, boundary={}, initial=initial), [0, 1])
        assert next(run).integral() == pytest.approx(mass, rel=0.01)


def test_a_channel_between_two_nodes():
    channel = [0, 502, 506, 514, 518, 1000], [25, 25, 20.05, 20.05, 25, 25]
    with pytest.warns(UserWarning, match=r"misses a feature .* 0\.05 apart"):
        hmr.TensorSpace((0, 1000), (0, 50), (50, 9), interfaces=[20, channel])
    for cells, curve in (500, channel), (50, hmr.Polyline(*channel)):
        hmr.TensorSpace((0, 1000), (0, 50), (cells, 9), interfaces=[20, curve])


def test_a_value_on_the_toe_of_an_embankment():
    space = hmr.TensorSpace((0, 2), (0, hmr.Polyline([0, 1, 2], [0, 1, 0])), (8, 4))
    with pytest.warns(UserWarning, match=r"\['left'\] has no effect"):
        hmr.Problem(space, boundary={"left": hmr.Dirichlet(8), "bottom": hmr.Dirichlet(0)})


def test_a_narrow_river_carries_all_the_solute_of_its_water():
    space, river = hmr.TensorSpace((0, 1000), (0, 50), (100, 20)), (900, 920)
    heads = {"left": hmr.Dirichlet(101), "top": hmr.Dirichlet(100, between=river)}
    flow = hmr.solve(hmr.Problem(space, boundary=heads), tol=1e-5)
    inlet = {"left": hmr.Dirichlet(2)}
    c = hmr.solve(hmr.Problem(space, advection=flow.flux_density, diffusion=0.02, boundary=inlet))
    assert c.flux("top", True, between=river) == pytest.approx(-2 * flow.flux("left"), rel=1e-6)
    assert c.flux("bottom", advective=True) == 0


@pytest.mark.parametrize(
    ("velocity", "factor"),
    [
        (lambda q: q, 1),
        (lambda q: [q[0], q[1]], 1),
        (lambda q: q / 0.25, 4),
        (lambda q: hmr.Layered([q / 0.5, q / 0.2]), 5),
    ],
)
def test_a_ditch_inside_a_cell_carries_the_solute_of_its_water(velocity, factor):
    space, ditch = hmr.TensorSpace((0, 100), (0, 10), (20, 10), interfaces=[4]), (70, 72)
    heads = {"left": hmr.Dirichlet(11), "top": hmr.Robin(0.5, 5, between=ditch)}
    flow = hmr.solve(hmr.Problem(space, boundary=heads), tol=1e-5)
    inlet = {"left": hmr.Dirichlet(1)}
    b = velocity(flow.flux_density)
    c = hmr.solve(hmr.Problem(space, advection=b, diffusion=10, boundary=inlet))
    assert c.flux("top", True, between=ditch) == pytest.approx(-factor * flow.flux("left"))
    assert c.flux("top", True, between=(0, 70)) == pytest.approx(0, abs=1e-12)


def test_a_turned_flow_is_no_multiple_of_it():
    heads = {"left": hmr.Dirichlet(2), "right": hmr.Dirichlet(0)}
    q = hmr.solve(hmr.Problem(BOX, boundary=heads)).flux_density
    c = hmr.solve(hmr.Problem(BOX, advection=[q[1], q[0]], boundary={"bottom": hmr.Dirichlet(1)}))
    assert c.flux("top", advective=True) == pytest.approx(2)


GRAVEL_AND_CLAY = [
    hmr.VanGenuchten(saturated_conductivity=k, porosity=0.4, alpha=3, n=2) for k in (10, 1e-3)
]
LAYERS = (0, 1), (1, 2)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "right",
    [
        hmr.TotalHead(5),
        [hmr.TotalHead(5, between=layer) for layer in LAYERS],
        hmr.TotalHead(5, leakance=1e7),
    ],
)
def test_richards_clay_gets_none_of_the_gravels_water(degree, right):
    space = hmr.TensorSpace((0, 10), (0, 2), (10, 8), degree=degree, interfaces=[1])
    boundary = {"left": hmr.TotalHead(6), "right": right}
    state = hmr.Richards(space, soil=hmr.Layered(GRAVEL_AND_CLAY), boundary=boundary).steady()
    fluxes = [state.flux("right", between=layer) for layer in LAYERS]
    assert fluxes == pytest.approx([1, 1e-4], rel=1e-4)


def test_each_soil_takes_its_own_share_of_ponding_rain():
    state = hmr.Richards(
        hmr.TensorSpace((0, 2), (0, 1), (10, 8)),
        soil=GRAVEL_AND_CLAY,
        zones=hmr.Raster([[0, 1]], (0, 2), (0, 1)),
        boundary={"top": hmr.Atmosphere(20), "bottom": hmr.FreeDrainage()},
    ).steady()
    for side, sign in ("top", -1), ("bottom", 1):
        fluxes = [sign * state.flux(side, between=zone) for zone in LAYERS]
        assert fluxes == pytest.approx([10, 1e-3], rel=1e-2)


def test_richards_flow_carries_a_solute_out_with_its_water():
    boundary = {"top": hmr.Inflow(0.1), "right": hmr.TotalHead(3, between=(0, 3))}
    soil = hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=0.5)
    q = hmr.Richards(BOX, soil=soil, boundary=boundary).steady().flux_density
    c = hmr.solve(hmr.Problem(BOX, advection=q, boundary={"top": hmr.Dirichlet(1)}))
    assert c.flux("right", advective=True) == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("Chainage (m),0,10,25,50,100\nSand,1,2,1,3,2\nClay,0.1,0.2,0.1,0.3,0.1\n", "skip_rows=1"),
        ("m bgl,A,B\n0.5,1.1,0.8\n1.2,0.5,0.3\n3,0.58,0.7\n", "skip_columns=1"),
        (",0,10,25\n0,1.5,2.5,0.3\n2,4,1,6\n7,3,3,1\n", "skip_rows=1.*skip_columns=1"),
        ("Unit,A,B\nsand,2,3\nclay,.1,.2\nrock,,\n", "line 4: the row 'rock' has no values"),
        ("Unit,A,B\nfill,,\nsand,2,3\nclay,.1,.2\n", "line 2: the row 'fill' has no values"),
        ("from,to,A\n0,0.5,1e-4\n0.5,1.2,3e-6\n1.2,3,5e-5\n", "list of points"),
    ],
)
def test_a_raster_neither_gains_nor_loses_a_row(text, cure, tmp_path):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(ValueError, match=cure):
        hmr.Raster.read(tmp_path / "k.csv", x=(0, 1), y=(0, 1))
