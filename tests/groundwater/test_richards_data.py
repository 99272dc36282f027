"""When Richards' and Boussinesq's equations read their data, and how they report failures."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from damaged_files import MISSING, changed, write
from dolfinx import fem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import petsc
from dolfinx_hmr.storage.archive import read_archive

SPACE = hmr.TensorSpace((0, 2), (0, 1), (4, 6), interfaces=[0.5])
SOIL = hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=1)
BOX = hmr.Richards(SPACE, soil=SOIL, boundary={}, initial=-2.0)
RAMP = hmr.TimeDependent(lambda t: 0.01 * t)
TIMES = [0, 1, 2]
POINTS = np.array([[0.3, 1.7], [0.2, 0.9]])


def run(problem):
    return problem.evolve(TIMES, step_tol=None)


@pytest.mark.parametrize(
    ("changes", "area"),
    [
        ({"source": hmr.Layered([RAMP, 0])}, 1),
        ({"source": hmr.Separable([(RAMP, lambda y: y)])}, 1),
        ({"boundary": {"left": hmr.Inflow(hmr.Layered([0, RAMP]))}}, 0.5),
        (
            {"boundary": {"top": [hmr.Inflow(0), hmr.TimeDependent(lambda t: [hmr.Inflow(RAMP)])]}},
            2,
        ),
    ],
)
def test_every_container_follows_time(changes, area):
    stored = [state.mass_balance.stored for state in run(BOX.replace(**changes))]
    assert stored == pytest.approx(area * np.array([0, 0.01, 0.03]))


def test_an_initial_head_is_read_at_the_first_time():
    problem = BOX.replace(initial=hmr.Layered([hmr.TimeDependent(lambda t: -t), -3]))
    assert next(problem.evolve([3, 4]))(POINTS) == pytest.approx(-3)
    with pytest.raises(ValueError, match="without TimeDependent"):
        problem.steady()


def test_surveyed_recharge_follows_time():
    aquifer = hmr.Boussinesq(SPACE, boundary={}, recharge=([0, 2], [RAMP, RAMP]), storage=0.5)
    heights = [table(1.0) for table in aquifer.evolve(0.5, TIMES, "euler")]
    assert heights == pytest.approx([0.5, 0.52, 0.56])


def test_a_constant_that_a_run_ignores_gets_a_warning():
    rain = fem.Constant(SPACE.axial.mesh, 0.01)
    aquifer = hmr.Boussinesq(SPACE, boundary={}, recharge=0.01, storage=rain)
    runs = {
        "source": lambda: run(BOX.replace(source=rain)),
        "top": lambda: run(BOX.replace(boundary={"top": hmr.Inflow(rain)})),
        "storage": lambda: aquifer.evolve(0.5, TIMES),
    }
    for name, start in runs.items():
        with pytest.warns(RuntimeWarning, match=f"Constant in .*{name}.* changed") as caught:
            for _ in start():
                rain.value *= 1.1
        assert len(caught) == 1
    rain.value = 0.1  # before a run, a change counts
    with warnings.catch_warnings(action="error"):
        assert list(aquifer.evolve(0.5, TIMES))[-1](1.0) == pytest.approx(0.7)


def test_results_never_change():
    parameters = {"alpha": 1.0}

    class Adjustable(hmr.Soil):
        def effective_saturation(self, head):
            return np.exp(parameters["alpha"] * head)

        def relative_conductivity(self, head):
            return self.effective_saturation(head) ** 2

    problem = BOX.replace(soil=Adjustable(saturated_conductivity=1, porosity=0.4), source=0.01)
    states = run(problem)
    _, state = next(states), next(states)
    flux = state.darcy_flux(POINTS)
    state.mass_balance.inflow["source"] = 5.0
    assert next(states).mass_balance.inflow["source"] == pytest.approx(0.04)
    parameters["alpha"] = 3.0
    assert state.saturation(POINTS) == pytest.approx(np.exp(state(POINTS)))
    np.testing.assert_array_equal(state.darcy_flux(POINTS), flux)
    assert state.mass_balance.inflow["source"] == pytest.approx(0.02)
    assert next(run(problem)).saturation(POINTS) == pytest.approx(np.exp(-6))

    start = fem.Function(SPACE.axial)
    start.x.array[:] = 0.5
    table = next(hmr.Boussinesq(SPACE, boundary={}).evolve(start, TIMES))
    start.x.array[:] = table.to_function().x.array[:] = 0.9
    assert table(1.0) == pytest.approx(0.5)


def test_point_methods_warn_of_rows_and_move_to_the_nearest_point():
    state = next(run(BOX))
    assert state.total_head([[1, 3], [7, -1]], outside="nearest") == pytest.approx([-1, -2])
    assert np.isnan(state.saturation([1, 7], outside="nan"))
    for method in (state.total_head, state.saturation, state.water_content, state.darcy_flux):
        with pytest.warns(Warning, match="eval"):
            method([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])


def test_a_soil_is_checked_at_the_heads_that_it_meets():
    class Linear(hmr.Soil):
        def effective_saturation(self, head):
            return 1 + head / 50

        relative_conductivity = effective_saturation

    problem = BOX.replace(soil=Linear(saturated_conductivity=1, porosity=0.4))
    for changes in (
        {"initial": -60},
        {"boundary": {"top": hmr.PressureHead(-60)}},
        {"source": -0.3},
    ):
        with pytest.raises(ValueError, match="effective_saturation of soil must lie between 0"):
            list(run(problem.replace(**changes)))


def damaged(header, arrays):
    """Yield the contents of a saved step, each time with another fault."""

    def edits(table):
        for key, old in table.items():
            values = [None, "1", True, np.nan, [1.0], {}]
            values += [] if key in ("runoff", "evaporation", "route") else [MISSING]
            values += [-1] * (key in ("steps", "error", "error_indicator")) + [0.5] * (
                key == "steps"
            )
            values += edits(old) if isinstance(old, dict) else []
            yield from (changed(table, key, value) for value in values)

    for metadata in edits(header["metadata"]):
        yield header | {"metadata": metadata}, arrays
    for name, array in arrays.items():
        if name.startswith("extra/"):
            values = [array * np.nan, array[1:] if array.ndim else np.ones(2)]
            values += [] if array.ndim or name == "extra/credit" else [np.array(-1)]
            values += (
                [] if name in ("extra/modes", "extra/corrected", "extra/credit") else [MISSING]
            )
            yield from ((header, changed(arrays, name, value)) for value in values)


def test_no_damage_to_a_saved_step_goes_unnoticed(tmp_path):
    problem, path = BOX.replace(source=0.01), tmp_path / "step.hmr"
    list(run(problem))[1].save(path)
    archive = read_archive(path, SPACE.comm)
    for header, arrays in damaged(archive.header, archive.arrays):
        write(path, header, arrays)
        with pytest.raises(ValueError, match="truncated or damaged"):
            problem.evolve(TIMES, start=path)
    # A file need not say whether the run was corrected.
    write(path, archive.header, changed(archive.arrays, "extra/corrected", MISSING))
    assert list(problem.evolve(TIMES, start=path))[-1].mass_balance.stored == pytest.approx(0.04)


@pytest.mark.parametrize("k", [1e-15, 1e15])
def test_the_reference_needs_no_mumps_in_any_units(monkeypatch, k):
    monkeypatch.setattr(petsc, "has_package", lambda name: False)
    soil = hmr.Gardner(saturated_conductivity=k, porosity=0.4, alpha=1)
    boundary = {"top": hmr.Inflow(k / np.e), "bottom": hmr.FreeDrainage()}
    assert BOX.replace(soil=soil, boundary=boundary).steady_reference()(POINTS) == pytest.approx(-1)


@pytest.mark.skipif(not petsc.has_package("mumps"), reason="PETSc has no MUMPS")
def test_a_factorisation_without_memory_is_no_failed_step(monkeypatch):
    starved = petsc.direct_options(False) | {"mat_mumps_icntl_23": 1}  # one megabyte
    monkeypatch.setattr(petsc, "direct_options", lambda symmetric: starved)
    with pytest.raises(hmr.TooLargeError, match=r"MUMPS .* ran out of"):
        list(hmr.cases.vauclin((100, 80)).evolve_reference(TIMES))


def test_two_ranks_refuse_together_and_leak_nothing(run_python):
    run_python(Path(__file__).with_name("richards_ranks.py"), ranks=2, timeout=120)
