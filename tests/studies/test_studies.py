import numpy as np
import pytest

import dolfinx_hmr as hmr


@pytest.fixture(scope="module")
def problem():
    return hmr.cases.paper(1, (40, 20), lifting="blend")


@pytest.fixture(scope="module")
def reference(problem):
    return hmr.solve_reference(problem)


@pytest.mark.parametrize(
    ("method", "slack"),
    [
        (hmr.FixedBasis("legendre"), 1e-9),
        (hmr.PGD(), 1e-9),
        (hmr.PGD(update=False), 1e-9),
        (hmr.Alternating(), 0.05),
    ],
)
def test_rows_are_what_separate_solves_give(problem, reference, method, slack):
    study = hmr.convergence(problem, [5, 12, 2], method=method, reference=reference)
    assert study.modes.tolist() == [2, 5, 12]
    for row, modes in enumerate(study.modes):
        solution = hmr.solve(problem, modes=modes, method=method)
        for errors, norm in [(study.errors, "energy"), (study.l2_errors, "l2")]:
            expected = hmr.error(solution, reference, norm) / reference.norm(norm)
            assert errors[row] == pytest.approx(
                expected, rel=slack if norm == "energy" else 4 * slack
            )
    assert (study.errors <= study.bounds).all()
    assert (study.bounds <= 1.5 * study.errors).all()


def test_the_method_runs_once(problem, reference):
    calls = []

    class Powers(hmr.Method):
        def basis(self, system, modes):
            calls.append(modes)
            t = system.nodes[:, None]
            return t * (1 - t) * t ** np.arange(modes)

    study = hmr.convergence(problem, 6, method=Powers(), reference=reference)
    assert study.modes.tolist() == [1, 2, 3, 4, 5, 6]
    assert study.solution(3).num_modes == 3
    assert calls == [6]


def test_the_papers_measure_leaves_out_the_lifting():
    # p = 5 y^2 (1 - y)^2 (0.75 - y) x (2 - x) exp(sin 2 pi x), by the midpoint rule.
    x, y = np.meshgrid(np.arange(0.5, 2000) / 1000, np.arange(0.5, 1000) / 1000)
    p = 5 * y**2 * (1 - y) ** 2 * (0.75 - y) * x * (2 - x) * np.exp(np.sin(2 * np.pi * x))
    norms = [np.sqrt(2 * np.mean(s)) for s in (np.square(np.gradient(p, 1e-3)).sum(0), p**2)]
    problem = hmr.cases.paper(1, (80, 40), reconstruction="strong")
    study = hmr.convergence(problem, [0, 1], measure="paper")
    assert [study.scale, study.l2_scale] == pytest.approx(norms, rel=5e-3)
    assert study.errors[0] == study.l2_errors[0] == 1
    absolute = hmr.convergence(problem, [0, 1], measure="absolute", reference=study.reference)
    assert absolute.errors == pytest.approx(study.errors * study.scale)


def test_modes_for_looks_between_the_rows(problem, reference):
    options = {"method": hmr.FixedBasis("sine"), "reference": reference}
    every, sparse = (hmr.convergence(problem, modes, **options) for modes in (16, [3, 16]))
    for modes in (1, 3, 4, 11, 16):
        assert sparse.modes_for(every.errors[modes - 1] * (1 + 1e-9)) == modes
    assert sparse.modes_for(every.errors[-1] / 2) is None


def test_more_modes_than_exist_give_one_exact_row(problem, reference):
    study = hmr.convergence(problem, [10, 50, 100], reference=reference)
    assert study.modes.tolist() == [10, 19]
    assert study.errors[-1] < 1e-11


def test_it_prints_as_a_table(problem, reference):
    study = hmr.convergence(problem, [1, 4], reference=reference)
    table = np.loadtxt(str(study).splitlines()[3:])
    expected = study.modes, study.errors, study.bounds, study.bounds / study.errors, study.l2_errors
    assert table == pytest.approx(np.transpose(expected), rel=5e-3)


def test_a_problem_without_a_v_norm_still_has_l2_errors():
    space = hmr.TensorSpace((0, 1), (0, 1), (12, 12))
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(), reaction=-60.0, source=1.0)
    with pytest.warns(RuntimeWarning, match="no error bound"):
        study = hmr.convergence(problem, [1, 11], method=hmr.FixedBasis("sine"))
    assert np.isnan([study.errors, study.bounds]).all()
    assert study.l2_errors[1] < 1e-10 < study.l2_errors[0]


def test_a_zero_solution_is_ordinary():
    problem = hmr.Problem(hmr.TensorSpace((0, 1), (0, 1), (4, 4)), boundary=hmr.Dirichlet())
    study = hmr.convergence(problem, 3)
    assert (study.modes.tolist(), study.errors.tolist(), study.modes_for(1e-9)) == ([0], [0], 0)
    assert str(study).split()[-2] == "-"


@pytest.mark.parametrize(
    "argument",
    [
        {"modes": []},
        {"modes": 0},
        {"modes": [1, 2.5]},
        {"measure": "relative"},
        {"method": hmr.PGD},
        {"reference": 1.0},
    ],
)
def test_bad_arguments_are_refused_by_name(problem, argument):
    with pytest.raises((TypeError, ValueError), match=next(iter(argument))):
        hmr.convergence(problem, **{"modes": 2} | argument)


def test_a_reference_from_another_mesh_is_refused(reference):
    with pytest.raises(ValueError, match="reference must be on"):
        hmr.convergence(hmr.cases.paper(1, (10, 10)), 2, reference=reference)
