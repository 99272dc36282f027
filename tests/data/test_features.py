"""The warning of features in the data that the mesh does not resolve."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from narrow_features import ENDS, complaints, rates

import dolfinx_hmr as hmr
from dolfinx_hmr.data import features
from dolfinx_hmr.data.features import Probe

BOX = (-100, 100), (0, 20)


@pytest.fixture
def space():
    return hmr.TensorSpace(*BOX, (200, 40))


def figures(message):
    """Return the place and the sizes that a warning names."""
    return [float(n) for n in re.findall(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]\d+)?", message)]


def disc(x0, y0, radius):
    return lambda p: (np.hypot(p[0] - x0, p[1] - y0) < radius) / (np.pi * radius**2)


@pytest.mark.parametrize("well", [(0, 10, 0.05), (0, 10, 0.25), (0.3, 10.1, 0.15)])
def test_a_small_well_is_named_with_its_true_and_its_taken_rate(space, well):
    with pytest.warns(UserWarning, match="source has a feature.*PointSource") as caught:
        solution = hmr.solve(hmr.Problem(space, boundary=ENDS, source=disc(*well)), modes=1)
    x, y, true, taken = figures(str(caught[0].message))
    assert caught[0].filename == __file__
    assert np.hypot(x - well[0], y - well[1]) < well[2] + 0.01
    assert true == pytest.approx(1, abs=0.03)
    assert taken == pytest.approx(solution.flux("left") + solution.flux("right"), abs=0.05)


def test_a_search_that_skips_gauss_points_measures_a_feature_alike(space, monkeypatch):
    x = space.coordinate
    well = ufl.conditional((x[0] - 0.3) ** 2 + (x[1] - 10.1) ** 2 < 0.15**2, 1, 0)
    (message,) = complaints(space, source=well)
    monkeypatch.setattr(features, "_ON_GRID", 400 * 80 - 1)
    assert complaints(space, source=well) == [message]
    assert figures(message)[2:] == pytest.approx([np.pi * 0.15**2, 1 / 8], rel=0.05)


def test_ufl_shows_features_of_any_size(space):
    x, radius = space.coordinate, fem.Constant(space.coordinate, 1e-3)
    square = (x[0] - 13.37) ** 2 + (x[1] - 7.1) ** 2
    box = ufl.And(abs(x[0] - 13.37) < radius, ufl.And(x[1] > 7.099, x[1] < 7.101))
    for name, datum in [
        ("source", ufl.conditional(square < radius**2, 1 / (np.pi * radius**2), 0)),
        ("source", ufl.conditional(ufl.Not(ufl.Or(box, x[0] > 200)), 0, 1 / (4 * radius**2))),
        ("source", ufl.max_value(1 - square / radius**2, 0) * 2 / (np.pi * radius**2)),
        ("reaction", ufl.exp(-square / radius**2) / (np.pi * radius**2)),
    ]:
        (message,) = complaints(space, **{name: datum})
        assert message.startswith(name)
        assert figures(message) == pytest.approx([13.37, 7.1, 1, 0], abs=0.04)


def test_one_pixel_of_a_fine_raster_is_found(space):
    values = np.zeros((400, 2000))
    values[123, 1234] = 200
    (message,) = complaints(space, source=hmr.Raster(values, *BOX))
    assert figures(message) == pytest.approx([23.45, 6.175, 1, 0], abs=0.02)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_wall_is_named_with_the_resistance_that_is_lost(degree):
    space = hmr.TensorSpace((0, 9), (0, 4), (9, 4), degree=degree)
    with pytest.warns(UserWarning, match="diffusion has a feature.*resistance along x") as caught:
        problem = hmr.Problem(
            space, boundary=ENDS, diffusion=lambda p: np.where(abs(p[0] - 3.2) < 0.15, 1e-3, 1)
        )
    x, _, ratio = figures(str(caught[0].message))
    taken = 4 / hmr.solve(problem, modes=1).flux("right")
    assert x == pytest.approx(3.2, abs=0.16)
    assert ratio == pytest.approx((8.7 + 300) / taken, rel=0.05)


def test_a_tensor_is_judged_by_the_direction_that_matters(space):
    def seam(value):
        return lambda p: np.where(abs(p[1] - 3.5) < 0.04, value, 1)

    for k, effect in [
        ([[1, 0], [0, seam(1e-4)]], "resistance along y"),
        ([[seam(1e4), 0], [0, 1]], "conductance along x"),
    ]:
        (message,) = complaints(space, diffusion=k)
        assert effect in message
        assert figures(message)[2] == pytest.approx(800 / 4.5, rel=0.1)
    assert not complaints(space, diffusion=[[seam(1e-4), 0], [0, seam(1e4)]])


def test_a_function_counts_if_its_mesh_is_finer():
    coarse, fine = (hmr.TensorSpace((0, 1), (0, 1), (n, 4)) for n in (10, 50))
    k = fem.Function(fem.functionspace(fine.mesh, ("DG", 0)))
    k.interpolate(lambda p: np.where(abs(p[0] - 0.45) < 0.01, 1e-3, 1))
    assert "resistance along x" in complaints(coarse, diffusion=k)[0]
    assert not complaints(fine, diffusion=k)


def test_a_strip_on_a_curved_side_is_measured_by_its_arc():
    space = hmr.TensorSpace((0, 50), (0, lambda x: 5 + 0.75 * x), (50, 10))
    strip = hmr.Robin(1, lambda p: 8.0 * (abs(p[0] - 20.5) < 0.05))
    (message,) = complaints(space, boundary={"top": strip})
    assert message.startswith("g of boundary['top']")
    assert figures(message) == pytest.approx([20.5, 20.375, 1, 0], abs=0.06)


def test_layers_are_searched_in_map_coordinates():
    x0, y0 = 5e5, 6e6
    space = hmr.TensorSpace((x0, x0 + 50), (y0, y0 + 10), (50, 20), interfaces=[y0 + 4])
    x = space.coordinate
    well = ufl.conditional((x[0] - x0 - 7.7) ** 2 + (x[1] - y0 - 2.2) ** 2 < 1e-4, 1e4 / np.pi, 0)
    (message,) = complaints(space, source=hmr.Layered([well, 0]))
    assert figures(message) == pytest.approx([x0 + 7.7, y0 + 2.2, 1, 0], abs=0.03)
    assert not complaints(space, source=hmr.Layered([0, well]))


def test_what_is_resolved_passes(space):
    x = space.coordinate
    fitted = hmr.TensorSpace(*BOX, (20, 12), interfaces=[9, lambda x: 9.2 + x / 1000])
    for where, data in [
        (space, {"source": disc(0, 10, 2)}),
        (space, {"source": lambda p: 1.0 * ((abs(p[0]) <= 1) & (abs(p[1] - 10) <= 0.5))}),
        (space, {"source": lambda p: np.log(np.hypot(p[0], p[1] - 10))}),
        (space, {"source": ufl.exp(-(x[0] ** 2) - (x[1] - 3) ** 2) * ufl.sin(x[0])}),
        (space, {"diffusion": x[1] ** 2, "reaction": 1 / x[1]}),
        (space, {"diffusion": lambda p: np.where((p[0] > 3) & (p[0] < 4), 1e-6, 1)}),
        (
            fitted,
            {
                "diffusion": lambda p: np.where(
                    abs(p[1] - 9.1 - p[0] / 2e3) < 0.1 + p[0] / 2e3, 1e-6, 1
                )
            },
        ),
        (hmr.TensorSpace(*BOX, (1, 1)), {"source": x[0] * x[1], "diffusion": 1 + x[1]}),
    ]:
        assert not complaints(where, **data)


def test_hits_and_false_alarms_in_a_seeded_family():
    assert rates(range(4), narrow=False)[0].total() == 0
    warned, counts = rates(range(4), narrow=True)
    # A sample can miss a feature, and Gauss points may happen to weigh a channel well.
    assert all("python" in kind or "channel" in kind for kind in counts - warned)
    assert warned.total() > 0.8 * counts.total()


def test_functions_are_called_inside_the_domain_only():
    def top(x):
        return 1 + (x - 1) ** 2  # the mesh's chords lie above it

    def inside(p):
        asked.append((p[0] >= 0) & (p[0] <= 2) & (p[1] >= 0) & (p[1] <= top(p[0])))
        return 1 + 1e3 * (p[1] > top(p[0]) - 0.03)

    asked = []
    space = hmr.TensorSpace((0, 2), (0, top), (12, 6))
    assert len(complaints(space, source=inside, diffusion=inside)) == 2
    assert np.hstack(asked).all()


def test_the_sample_is_bounded():
    def source(p):
        asked.append(p.shape[1])
        return np.sin(p[0] + p[1])

    for cells in (100, 50), (2000, 2000):
        asked = []
        assert not complaints(hmr.TensorSpace((0, 1), (0, 1), cells), source=source)
        assert sum(asked) < 250_000


def test_data_that_have_passed_are_not_searched_again_until_they_change(space, monkeypatch):
    searched, suspects = [], Probe.suspects
    monkeypatch.setattr(Probe, "suspects", lambda p: searched.append(p.field.name) or suspects(p))
    x, width, radius = space.coordinate, fem.Constant(space.coordinate, 9.0), [5.0]
    data = {
        "source": lambda p: disc(0, 10, radius[0])(p),
        "diffusion": hmr.Layered([ufl.conditional(abs(x[0] - 0.5) < width, 1e-4, 1)]),
        "reaction": hmr.Raster([[1, 2, 3]], *BOX),
    }
    for _ in range(2):
        assert not complaints(space, **data)
    assert sorted(searched) == sorted(data)
    width.value = radius[0] = 0.05
    assert len(complaints(space, **data)) == 2


def test_a_run_looks_at_its_start_only(space):
    def source(t):
        return disc(0, 10, 0.05 + t)

    problem = hmr.TransientProblem(space, boundary=ENDS, source=hmr.TimeDependent(source))
    with pytest.warns(UserWarning, match="source has a feature") as caught:
        list(hmr.evolve(problem, [0, 0.01, 0.02], modes=1))
    assert len(caught) == 1


def test_the_cures_bring_no_warning(space):
    strip = hmr.Neumann(10.0, between=(5.45, 5.55))
    assert not complaints(space, boundary=ENDS | {"top": strip}, source=hmr.PointSource((0, 10), 1))
    within = hmr.Neumann(lambda p: 10.0 * (abs(p[0] - 5.5) < 0.05), between=(0, 20))
    assert "boundary['top']" in complaints(space, boundary=ENDS | {"top": within})[0]
