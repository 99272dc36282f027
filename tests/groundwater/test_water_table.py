"""The Boussinesq equation against exact solutions."""

import numpy as np
import pytest
import ufl

import dolfinx_hmr as hmr
from dolfinx_hmr import Boussinesq, Dirichlet, Neumann, Robin, TimeDependent

X = np.linspace(0, 10, 2001)


def strip(cells, degree=1, bottom=0.0, x=(0, 10)):
    return hmr.TensorSpace(x, (bottom, 9.0), (cells, 2), degree)


def order(errors):
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)


@pytest.mark.parametrize("degree", [1, 2])
def test_dupuit_parabola(degree):
    exact = np.sqrt(9 - 0.8 * X + 0.05 * X * (10 - X))
    slope, heads = (-0.3 - 0.1 * X) / (2 * exact), {"left": Dirichlet(3), "right": Dirichlet(1)}
    tables = [
        Boussinesq(strip(n, degree), boundary=heads, conductivity=2, recharge=0.1).steady()
        for n in (40, 80)
    ]
    assert order([np.abs(w(X) - exact).mean() for w in tables]) == pytest.approx(
        degree + 1, abs=0.1
    )
    assert order([np.abs(w.slope(X) - slope).mean() for w in tables]) > degree - 0.2


def barenblatt(x, t):
    return np.maximum(1 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)


def test_barenblatt_mound_spreads_and_keeps_its_water():
    x, errors = np.linspace(-4, 4, 4801), []
    for n in (20, 40, 80):
        aquifer = Boussinesq(strip(n, x=(-4, 4)), boundary={})
        first, *_, last = aquifer.evolve(lambda x: barenblatt(x, 1), np.linspace(1, 3, n // 2 + 1))
        errors.append(np.abs(last(x) - barenblatt(x, 3)).mean())
        assert np.trapezoid(last(x)) == pytest.approx(np.trapezoid(first(x)), rel=1e-9)
        assert last.to_function().x.array.min() >= 0
    assert (first.time, last.time) == (1, 3)
    assert order(errors) > 1.6


@pytest.mark.parametrize(("scheme", "expected"), [("euler", 1), ("bdf2", 2)])
def test_order_in_time_over_a_sloping_bottom_with_all_data_varying(scheme, expected):
    """w = 3 + a(t) x over the bottom x / 10, with K = 1 + t and S = 0.2 + x / 50."""

    def a(t):
        return 0.2 * np.sin(t)

    def recharge(t):
        return lambda x: (0.2 + x / 50) * 0.2 * np.cos(t) * x - (1 + t) * (a(t) - 0.1) * a(t)

    aquifer = Boussinesq(
        strip(200, bottom=lambda x: x / 10),
        boundary={
            "left": Neumann(TimeDependent(lambda t: -(1 + t) * 3 * a(t))),
            "right": Dirichlet(TimeDependent(lambda t: 3 + 10 * a(t))),
        },
        conductivity=TimeDependent(lambda t: 1 + t),
        recharge=TimeDependent(recharge),
        storage=lambda x: 0.2 + x / 50,
    )
    graded = [2 * np.linspace(0, 1, n + 1) ** 1.5 for n in (24, 48)]
    finals = [list(aquifer.evolve(3, times, scheme))[-1] for times in graded]
    errors = [np.abs(w(X) - 3 - a(2) * X).max() for w in finals]
    assert order(errors) == pytest.approx(expected, abs=0.2)


def test_zones_in_series_with_an_inflow_and_a_leaky_end():
    space = strip(7)
    zones = ufl.conditional(space.coordinate[0] < 5, 1.0, 4.0)
    ends = {"left": Neumann(0.5), "right": Robin(0.25, 0.0)}  # the outflow 0.5 needs w = 2
    w = Boussinesq(space, boundary=ends, conductivity=zones).steady()
    assert w([0, 10]) == pytest.approx([np.sqrt(4 + 5 + 5 / 4), 2], rel=0.03)
    assert w(10.0) == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_evaporation_dries_the_aquifer_beyond_a_point(degree):
    aquifer = Boussinesq(strip(200, degree), boundary={"left": Dirichlet(1)}, recharge=-0.02)
    exact = np.maximum(1 - np.sqrt(0.02) * X, 0)
    for table in (aquifer.steady(), list(aquifer.evolve(2, np.linspace(0, 400, 21)))[-1]):
        assert table(X) == pytest.approx(exact, abs=4e-3)
        assert table(X).min() == 0


def test_water_runs_off_a_slope_into_a_level_lake_without_loss():
    aquifer = Boussinesq(strip(100, bottom=lambda x: 0.3 * x), boundary={})
    *_, lake = aquifer.evolve(lambda x: 0.3 * x + 0.2, np.append(0, np.geomspace(0.1, 1e5, 40)))
    assert np.trapezoid(lake.thickness(X), X) == pytest.approx(2, rel=1e-6)
    assert lake(X[X < 3]) == pytest.approx(np.sqrt(2 * 0.3 * 2), abs=2e-3)


@pytest.mark.parametrize(("length", "k", "origin"), [(1e-6, 1e-15, 0), (1e4, 1e6, 5e6)])
def test_units_do_not_matter(length, k, origin):
    space = hmr.TensorSpace((origin, origin + 10 * length), (origin, origin + length), (10, 2))
    heads = Dirichlet(origin + length)
    w = Boussinesq(space, boundary=heads, conductivity=k, recharge=0.12 * k).steady()
    assert w.thickness(origin + 5 * length) == pytest.approx(2 * length, rel=1e-8)


def test_table_is_an_interface():
    w = Boussinesq(strip(20), boundary=Dirichlet(2), recharge=0.1).steady()
    fitted = hmr.TensorSpace((0, 10), (0, 9), (20, 6), interfaces=[w])
    problem = hmr.Problem(fitted, boundary=Dirichlet(1.0))
    assert hmr.solve(problem).integral(hmr.Layered([1, 0])) == pytest.approx(np.trapezoid(w(X), X))
    with pytest.raises(ValueError, match="x = 11 is outside"):
        w(11)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"conductivity": lambda x: 5 - x}, "conductivity must be positive"),
        ({"storage": 0}, "storage must be positive"),
        ({"recharge": np.nan}, "recharge must be finite"),
        ({"recharge": TimeDependent(np.sin)}, "recharge cannot depend on time"),
        ({"recharge": hmr.Raster([[1]], (0, 10), (0, 9))}, "recharge must be a function of x"),
        ({"boundary": {"top": Dirichlet(1)}}, "only the sides left and right"),
        ({"boundary": Dirichlet(-1)}, r"head of boundary\['left'\] must not lie below the bottom"),
        ({"boundary": Neumann(1)}, "no unique steady"),
        ({"boundary": Robin(-1, 0)}, "alpha of"),
        ({"boundary": {"left": Dirichlet(1), "right": Neumann(-0.06)}}, "cannot deliver"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Boussinesq(strip(10), **{"boundary": Dirichlet(1)} | arguments).steady()


def test_bad_run():
    pumped = Boussinesq(strip(10), boundary={"right": Neumann(-0.3)})
    with pytest.raises(ValueError, match="initial must not lie below the bottom"):
        pumped.evolve(-1, [0, 1])
    with pytest.raises(ValueError, match="time step"):
        pumped.evolve(1, [0, 0])
    with pytest.raises(ValueError, match="falls to the bottom at the right end at t = "):
        list(pumped.evolve(1, np.arange(40)))


def test_newton_does_not_cycle_where_inflow_and_evaporation_meet():
    def bottom(x):
        return 0.02 * x + np.sin(1.3 * x)

    zones = np.array([257.78047, 0.0561093, 0.737202, 0.1279231, 0.3192599, 1.1482958, 0.0241028])
    aquifer = Boussinesq(
        strip(20, bottom=bottom),
        boundary={"left": Robin(0.5, 0.5), "right": Dirichlet(bottom(10) + 2)},
        conductivity=lambda x: zones[(0.69 * x).astype(int)],
        recharge=-0.01,
        storage=0.2,
    )
    *_, table = aquifer.evolve(bottom, [0, 100, 200, 300])
    assert table(0.0) == pytest.approx(aquifer.steady()(0.0), abs=0.02)
