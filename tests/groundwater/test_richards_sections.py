"""Weather, zones, anisotropy, leaky beds, wells and perched water, against exact solutions."""

import numpy as np
import pytest

import dolfinx_hmr as hmr
from benchmarks.soils import TEXTURES, soil

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

both_steady = pytest.mark.parametrize("method", ["steady", "steady_reference"])
SQUARE = hmr.TensorSpace((0, 1), (0, 1), (4, 4))


def gardner(k=1.0, alpha=1.0, **others):
    return hmr.Gardner(saturated_conductivity=k, porosity=0.4, alpha=alpha, **others)


def box(**arguments):
    return hmr.Richards(SQUARE, **{"soil": gardner(), "boundary": {}, "initial": -1.0} | arguments)


@pytest.mark.parametrize("method", ["evolve", "evolve_reference"])
def test_no_rain_is_lost_between_results_or_on_a_slope(method):
    rain = np.random.default_rng(0).exponential(4e-3, 12) * [1, 0, 0, 1, 1, 0, 1, 0, 0, 0, 1, 0]
    problem = hmr.Richards(
        hmr.TensorSpace((0, 2), (0, lambda x: 1 + x), (3, 4)),
        soil=gardner(),
        boundary={"top": hmr.Atmosphere(hmr.TimeSeries(np.arange(12), rain), between=(0.1, 1.6))},
        source=hmr.PointSource(
            (1, 0.7), hmr.TimeSeries([-np.inf, 2.5, 2.75, np.inf], [0, -0.02, 0])
        ),
        initial=-1.0,
    )
    states = list(getattr(problem, method)([0, 6, 12], step_tol=1e-2))
    assert [state.time for state in states] == [0, 6, 12]
    for state in states[1:]:
        fallen = 1.5 * rain[: int(state.time)].sum()
        assert state.mass_balance.inflow["top"] == pytest.approx(fallen, rel=1e-12)
        assert state.mass_balance.stored == pytest.approx(fallen - 0.005, rel=1e-6)


@both_steady
@pytest.mark.parametrize("demand", [0.02, 5.0])
def test_evaporation_is_cut_to_what_the_soil_lifts(method, demand):
    boundary = {"top": hmr.Atmosphere(0.01, demand, min_head=-3), "bottom": hmr.PressureHead(0)}
    space = hmr.TensorSpace((0, 1), (0, 1), (1, np.sqrt(np.linspace(0, 1, 81))))
    state = getattr(hmr.Richards(space, soil=gardner(), boundary=boundary), method)()
    lifted = min(demand - 0.01, (1 - np.exp(-2)) / (np.e - 1))
    assert state.flux("top") == pytest.approx(lifted, rel=2e-3)
    assert state.mass_balance.evaporation == pytest.approx(lifted + 0.01, rel=2e-3)
    assert state([0, 1]) == pytest.approx(np.log((1 + lifted) / np.e - lifted), rel=1.1e-3)


def test_a_soil_below_the_least_head_neither_gives_nor_draws_water(tmp_path):
    top = hmr.Atmosphere(evaporation=hmr.TimeSeries([0, 1, 3], [0.01, 0.02]), min_head=-0.5)
    *_, state = box(boundary={"top": top}).evolve([0, 2], step_tol=1e-2)
    assert state.mass_balance.inflow["top"] == state.mass_balance.evaporation == 0

    wet = box(boundary={"top": top}, initial=-0.01)
    _, middle, end = wet.evolve([0, 0.5, 2], step_tol=1e-2)
    middle.save(tmp_path / "step")
    first, again = wet.evolve([0, 0.5, 2], step_tol=1e-2, start=tmp_path / "step")
    assert again.mass_balance.evaporation == pytest.approx(end.mass_balance.evaporation)
    assert first.mass_balance.evaporation == pytest.approx(0.005)
    with pytest.raises(ValueError, match="whole sides only"):
        first.flux("top", between=(0, 0.5))


SOILS = {1: gardner(1.0), 7: gardner(0.1), 2.5: gardner(0.5)}
PATTERN = [[1, 7, 7, 2.5]]


@pytest.mark.parametrize(
    "arguments",
    [
        {"soil": SOILS, "zones": hmr.Raster(PATTERN, (0, 1), (0, 1))},
        {"soil": list(SOILS.values()), "zones": lambda p: np.digitize(p[0], [0.25, 0.75])},
        {"soil": lambda p: np.select([p[0] < 0.25, p[0] < 0.75], [SOILS[1], SOILS[7]], SOILS[2.5])},
        {"soil": lambda p: [gardner(1.0 if x < 0.25 else 0.1 if x < 0.75 else 0.5) for x in p[0]]},
    ],
)
def test_zones_conduct_in_series(arguments, either_way):
    problem = box(boundary={"left": hmr.TotalHead(3), "right": hmr.TotalHead(2)}, **arguments)
    for state in problem.steady(), problem.steady_reference():
        assert state.flux("right") == pytest.approx(1 / 5.75)
        points = [[0.1, 0.25, 0.6, 0.75], [0.5] * 4]
        assert state.darcy_flux(points)[0] == pytest.approx(1 / 5.75, rel=1e-6)


def test_each_cell_stores_as_its_own_soil_does_and_a_run_goes_on_with_others(tmp_path):
    loose = hmr.Gardner(saturated_conductivity=1, porosity=0.2, alpha=2)
    zones = hmr.Raster([[0, 1], [0, 0]], (0, 1), (0, 1))
    problem = box(soil=[gardner(), loose], zones=zones, boundary={"top": hmr.TotalHead(1)})
    first, *_, state = problem.evolve([0, 0.01, 50], step_tol=None)
    assert first.water_content([[0.2, 0.7], [0.2, 0.2]]) == pytest.approx(
        [0.4 / np.e, 0.2 / np.e**2]
    )
    room = 0.75 * 0.4 * (1 - np.exp(-1)) + 0.25 * 0.2 * (1 - np.exp(-2))
    assert state.mass_balance.stored == pytest.approx(room, rel=1e-5)
    state.save(tmp_path / "step")
    *_, later = box(boundary=problem.boundary).evolve([50, 51], start=tmp_path / "step")
    assert later.mass_balance.stored == pytest.approx(room, rel=1e-5)


def test_a_zone_that_no_cell_gets_is_reported():
    with pytest.warns(RuntimeWarning, match=r"too coarse for the zone of soil\[True\]"):
        box(soil={False: gardner(), True: gardner(1e-6)}, zones=lambda p: abs(p[1] - 0.5) < 0.05)


@both_steady
def test_an_anisotropic_soil_carries_a_skewed_flux(method):
    tensor = np.array([[1.0, 0.3], [0.3, 0.2]])
    space = hmr.TensorSpace((0, 2), (lambda x: x / 4, lambda x: 1 + x / 2), (5, 4))
    level = hmr.TotalHead(lambda p: 9 - p[0] - 0.5 * p[1])
    state = getattr(
        hmr.Richards(space, soil=gardner(2, anisotropy=tensor), boundary=level), method
    )()
    flux = 2 * tensor @ [1, 0.5]
    assert state.darcy_flux([1.1, 0.9]) == pytest.approx(flux, rel=1e-5)

    # Under a uniform head gravity alone drives the water, and a sloping bottom drains just that.
    flux = -2 * np.exp(-1) * tensor[:, 1]
    boundary = dict.fromkeys(("left", "right", "top"), hmr.PressureHead(-1))
    boundary["bottom"] = hmr.FreeDrainage()
    state = getattr(
        hmr.Richards(space, soil=gardner(2, anisotropy=tensor), boundary=boundary), method
    )()
    assert state([1.1, 0.3]) == pytest.approx(-1, abs=1e-5)
    assert state.flux("bottom") == pytest.approx(flux @ [0.5, -2], rel=1e-5)


@both_steady
@pytest.mark.parametrize("leakance", [1e-3, 0.5, 1e9])
def test_a_leaky_bed_is_a_resistance_in_series(method, leakance):
    boundary = {"top": hmr.TotalHead(5, leakance=leakance), "bottom": hmr.TotalHead(3)}
    state = getattr(box(soil=gardner(2, anisotropy=(1, 0.1)), boundary=boundary), method)()
    assert -state.flux("top") == pytest.approx(2 / (5 + 1 / leakance), rel=1e-6)


def test_a_leaky_bed_ends_inside_a_cell_and_parts_add_up():
    bed = hmr.TotalHead(5, leakance=1e-6, between=(0.1, 0.6))
    rain = hmr.Inflow(2e-6, where=lambda p: p[0] > 0.55)
    state = box(boundary={"top": [bed, rain], "bottom": hmr.TotalHead(3)}).steady()
    assert -state.flux("top") == pytest.approx(1.9e-6, rel=1e-5)
    assert -state.flux("top", between=(0.6, 0.9)) == pytest.approx(0.6e-6, rel=1e-9)
    assert state.flux("top", between=(0, 0.1)) == 0
    for side in "top", "bottom":
        parts = [state.flux(side, between=ends) for ends in [(-1, 0.3), (0.3, 0.57), (0.57, 1)]]
        assert sum(parts) == pytest.approx(state.flux(side), rel=1e-12, abs=0)


@both_steady
def test_a_drain_in_an_aquifer_matches_its_images(method):
    space = hmr.TensorSpace((-60, 60), (0, 20), (90, 20))
    ends = dict.fromkeys(("left", "right"), hmr.TotalHead(50))
    drain = hmr.PointSource((0, 10.3), -1)
    state = getattr(hmr.Richards(space, soil=gardner(), boundary=ends, source=drain), method)()
    images = np.cosh(np.pi * 8 / 20) - np.cos(np.pi * (15 + np.array([10.3, -10.3])) / 20)
    exact = 50 - 1.5 + np.log(2 * images).sum() / 4 / np.pi
    assert state.total_head([8, 15]) == pytest.approx(exact, abs=2e-3)
    assert state.flux("left") + state.flux("right") == pytest.approx(-1)


@both_steady
def test_water_perches_on_a_tight_layer(method):
    space = hmr.TensorSpace((0, 1), (0, 6), (1, 240), interfaces=[3, 3.5])
    soils = hmr.Layered([gardner(1, 3), gardner(0.01, 1e-9), gardner(1, 3)])
    boundary = {"top": hmr.Inflow(0.05), "bottom": hmr.TotalHead(0.5)}
    state = getattr(hmr.Richards(space, soil=soils, boundary=boundary), method)()
    # The head rises by 4 per metre through the layer, and falls by 0.95 in a saturated sand.
    table = 0.5 / 0.95
    below = np.log(0.05 + 0.95 * np.exp(-3 * (3 - table))) / 3
    zones = [[0, table], [3 - below / 4, 3.5 + (below + 2) / 0.95]]
    assert state.saturated_zones(0.5) == pytest.approx(np.array(zones), abs=2e-3)
    assert state.water_table([0.5]) == pytest.approx(table, abs=2e-3)


def test_saturated_zones_are_padded_where_there_are_fewer():
    state = next(box(initial=lambda p: (p[0] - 0.5) * (0.3 - abs(p[1] - 0.5))).evolve([0, 1]))
    expected = [[[0, 0.2], [0.8, 1]], [[0.2, 0.8], [np.nan, np.nan]]]
    np.testing.assert_allclose(state.saturated_zones([0.1, 0.9]), expected, atol=1e-9)
    assert next(box().evolve([0, 1])).saturated_zones([0.1, 0.9]).shape == (2, 0, 2)


def test_an_embankment_with_a_lens_that_pinches_out():
    lens = hmr.Polyline([0, 20, 25, 30, 50], [0, 0, 2, 0, 0])
    crest = hmr.Polyline([0, 20, 30, 50], [0, 10, 10, 0])
    space = hmr.TensorSpace((0, 50), (0, crest), (40, 12), interfaces=[lens])
    k, top = (1e-6, 0.25), [hmr.TotalHead(20, between=(0, 15)), hmr.TotalHead(18, between=(35, 50))]
    problem = hmr.Richards(space, soil=hmr.Layered(list(map(gardner, k))), boundary={"top": top})
    heads = {"top": [hmr.Dirichlet(c.value, between=c.between) for c in top]}
    linear = hmr.solve_reference(hmr.Problem(space, diffusion=hmr.Layered(k), boundary=heads))
    for state in problem.steady(), problem.steady_reference():
        flux = state.flux("top", between=(35, 50))
        assert flux == pytest.approx(linear.flux("top", between=(35, 50)), rel=0.02)

    top = [hmr.TotalHead(8, between=(0, 16)), hmr.SeepageFace(between=(30, 50))]
    loams = hmr.Layered([soil(TEXTURES["clay"]), soil(TEXTURES["loam"])])
    state = problem.replace(soil=loams, boundary={"top": top}).steady()
    assert state.flux("top", between=(30, 50)) > 0.1
    assert state.flux("top") == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match="is on a single point"):
        problem.replace(boundary={"left": hmr.TotalHead(8)})


@pytest.mark.filterwarnings("error::UserWarning")
def test_darcys_flux_carries_a_solute():
    flow = box(boundary={"top": hmr.Inflow(0.2), "bottom": hmr.FreeDrainage()}).steady()
    space = hmr.TensorSpace((0, 1), (0, 1), (2, 10), degree=3)
    ends = {"top": hmr.Dirichlet(1), "bottom": hmr.Dirichlet(0)}
    problem = hmr.Problem(space, advection=flow.flux_density, diffusion=0.1, boundary=ends)
    exact = np.expm1(-1) / np.expm1(-2)
    assert hmr.solve(problem, tol=1e-6)([0.3, 0.5]) == pytest.approx(exact, rel=1e-5)


HEADS = hmr.TotalHead(1, between=(0, 0.5)), hmr.TotalHead(2, between=(0.25, 1))
RAIN = hmr.TimeSeries([0, 1, 2], [0.1, 0.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: box(boundary={"top": HEADS}), "overlap and disagree"),
        (lambda: box(boundary={"left": hmr.Atmosphere(1)}), "for the top only"),
        (lambda: box(boundary={"top": hmr.Atmosphere(-1)}), "rain of .* must not be negative"),
        (
            lambda: box(boundary={"top": hmr.Atmosphere(0, -1, -1)}),
            "evaporation .* not be negative",
        ),
        (lambda: box(boundary={"top": hmr.Atmosphere(0, 1, 100)}), "min_head .* must be negative"),
        (lambda: hmr.Atmosphere(0, 1e-3), "needs min_head"),
        (lambda: box(boundary=hmr.TotalHead(1, leakance=-1)), "leakance .* must not be negative"),
        (lambda: box(source=hmr.PointSource((2, 0), 1)), "outside the domain"),
        (lambda: box(source=RAIN).evolve([0, 3]), "TimeSeries of source ends too early"),
        (lambda: box(source=RAIN).steady(), "without TimeDependent"),
        (lambda: box(soil=SOILS), "several soils need zones"),
        (lambda: box(zones=1), "must be a dict or a list"),
        (
            lambda: box(soil=SOILS, zones=lambda p: 3 + 0 * p[0]),
            "zones is 3 at .* only the zones 1",
        ),
        (lambda: box(soil=hmr.Raster(PATTERN, (0, 1), (0, 1))), "numbers are for zones"),
        (lambda: box(soil=[gardner()] * 257, zones=0), "more than 256 soils"),
        (lambda: box(soil=SOILS, zones=RAIN), "cannot vary in time"),
        (lambda: gardner((1, 0.1)), "give the factors for x and y as anisotropy"),
        (lambda: gardner(anisotropy=10), "anisotropy must be the factors"),
        (lambda: gardner(anisotropy=[[1, 2], [2, 1]]), "symmetric and positive"),
    ],
)
def test_impossible_sections_are_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_of_two_heads_that_touch_the_later_holds():
    touching = [HEADS[0], hmr.TotalHead(2, between=(0.5, 1))]
    assert box(boundary={"top": touching}).steady().total_head([0.5, 1]) == pytest.approx(2)
