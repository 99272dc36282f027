"""Linear parabolic problems: orders in time, bounds, and the kinds of data."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from transient_problems import check_bounds, moving_front, random_run

import dolfinx_hmr as hmr
from dolfinx_hmr.bounds.ledger import Ledger
from dolfinx_hmr.stepping.steps import steps

pytestmark = pytest.mark.usefixtures("in_modes")

POINTS = np.array([[0.3, 1.1, 1.9], [0.2, 0.5, 0.85]])


def rectangle(cells=(16, 12), degree=1):
    return hmr.TensorSpace((0, 2), (0, 1), cells, degree)


def last(run):
    return list(run)[-1]


def manufactured(stabilization=None):
    """The solution is in the space at all times, so that only the steps make an error."""
    space = rectangle((4, 4), degree=2)
    x, t = space.coordinate, ufl.variable(clock := fem.Constant(space.axial.mesh, 0.0))
    wave, decay = ufl.sin(3 * t), ufl.exp(-t)
    u = wave * x[0] ** 2 * x[1] + decay * (x[1] ** 2 + x[0])
    s, k, b, c = (1 + x[1]) * (1 + t / 2), 1 + t, ufl.as_vector([2 + t, 1]), 1 + ufl.cos(t)
    gradient = ufl.as_vector([2 * wave * x[0] * x[1] + decay, wave * x[0] ** 2 + 2 * decay * x[1]])
    laplacian = 2 * wave * x[1] + 2 * decay
    problem = hmr.TransientProblem(
        space,
        boundary=dict.fromkeys(["left", "bottom"], hmr.Dirichlet(u))
        | {"right": hmr.Neumann(k * gradient[0]), "top": hmr.Robin(t, k * gradient[1] + t * u)},
        initial=u,
        storage=s,
        diffusion=k,
        advection=b,
        reaction=c,
        source=s * ufl.diff(u, t) - k * laplacian + ufl.dot(b, gradient) + c * u,
        stabilization=stabilization,
        time=clock,
    )
    return problem, lambda p: np.sin(3) * p[0] ** 2 * p[1] + np.exp(-1) * (p[1] ** 2 + p[0])


@pytest.mark.parametrize(
    ("scheme", "stabilization", "order"),
    [("euler", None, 1), ("bdf2", None, 2), ("euler", "supg", 1)],
)
def test_order_in_time(scheme, stabilization, order):
    problem, exact = manufactured(stabilization)
    count = 8 if order == 1 else 16
    errors = [
        hmr.error(last(hmr.evolve(problem, times, tol=1e-6, scheme=scheme)), exact, "l2")
        for times in (np.linspace(0, 1, n + 1) for n in (count, 2 * count))
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)
    assert problem.time.value == 0


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_at_every_step(seed):
    check_bounds(*random_run(seed))


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_ledger_bounds_the_worst_residuals_of_a_scalar_equation(scheme):
    """For u' + z u = r the error is a matrix times r, whose norms are the best constants."""
    random = np.random.default_rng(0)
    for lengths in (np.ones(30), np.geomspace(1, 300, 30), random.uniform(0.3, 1.7, 30)):
        plan = steps(np.append(0, lengths.cumsum()) / lengths.sum(), scheme)
        dt, shift = np.array([step.length for step in plan]), 0.3
        entries = Ledger(0.0).plan(plan, np.ones(30), shift, False)
        scheme_matrix = sum(
            np.diag([step.rate * (1, -step.past[0], -step.past[1])[k] for step in plan][k:], -k)
            for k in range(3)
        )
        sharpness = 0.0
        for real, imaginary in [(1e-2, 0), (1, 0), (30, 0), (1e4, 0), (0.1, 5), (0.1, 20)]:
            inverse = np.linalg.inv(scheme_matrix + (real - shift + 1j * imaginary) * np.eye(30))
            worst = np.linalg.svd(np.sqrt(dt)[:, None] * inverse / np.sqrt(dt))[2][0].conj()
            for r in (worst / np.sqrt(dt), inverse[-1].conj() / dt):
                ledger, errors = Ledger(0.0), np.abs(inverse @ r)
                sums = np.sqrt(np.cumsum(dt * real * errors**2))
                for entry, eta, e, total in zip(
                    entries, np.abs(r) / np.sqrt(real), errors, sums, strict=True
                ):
                    now, ledger = ledger.step_bound(entry, eta), ledger.after(entry, eta, 1.0)
                    assert np.sqrt(real) * e <= now * (1 + 1e-9)
                    assert e <= ledger.storage_bound() * (1 + 1e-9)
                    assert total <= ledger.accumulated_bound * (1 + 1e-9)
                sharpness = max(sharpness, total / ledger.accumulated_bound)
        assert sharpness > 0.5


def test_lifting_that_moves_saves_modes():
    lifted, times = moving_front((120, 100)), np.linspace(0, 0.03, 4)
    most = [
        max(state.num_modes for state in list(hmr.evolve(problem, times, tol=1e-2))[1:])
        for problem in (lifted, lifted.replace(lifting=None))
    ]
    assert 5 * most[0] <= most[1]


@pytest.mark.parametrize("insulated", [False, True])
def test_lifting_is_located_at_each_step(insulated):
    problem = moving_front((60, 80)).replace(lifting="auto", reconstruction="weak")
    problem = problem.replace(boundary={}) if insulated else problem
    auto, blend = (
        last(hmr.evolve(problem.replace(lifting=lifting), [0, 0.01], tol=0.03))
        for lifting in ("auto", None)
    )
    assert auto.num_modes <= blend.num_modes / (1 if insulated else 2)
    assert hmr.error(auto, blend, "l2") < 0.02 * blend.norm("l2")


def test_insulated_box_keeps_its_heat_and_its_fluxes_balance():
    space = rectangle()
    x = space.coordinate
    closed = hmr.TransientProblem(space, boundary={}, initial=300 + ufl.cos(4 * x[0] * x[1]))
    states = check_bounds(closed, np.linspace(0, 2, 9), 1e-4, "bdf2")
    assert states[-1].integral() == pytest.approx(states[0].integral(), rel=1e-7)
    assert np.ptp(states[-1](POINTS)) < 0.01

    cooled = closed.replace(boundary={"left": hmr.Dirichlet(299.0)}, storage=2.0, source=1.0)
    for run in (hmr.evolve, hmr.evolve_reference):
        *_, before, now = run(cooled, [0, 0.1, 0.2], scheme="euler")
        stored = 2 * (now.integral() - before.integral()) / 0.1
        assert now.flux("left") == pytest.approx(2 - stored, rel=1e-6)


@pytest.mark.parametrize(
    ("boundary", "source", "value"),
    [({}, 3.0, 8.0), ({}, 0.0, 5.0), (hmr.Dirichlet(5.0), 0.0, 5.0)],
)
def test_solution_that_is_constant_in_space(boundary, source, value):
    problem = hmr.TransientProblem(rectangle(), boundary=boundary, initial=5.0, source=source)
    final = last(hmr.evolve(problem, np.linspace(0, 1, 5)))
    assert final(POINTS) == pytest.approx(value, rel=1e-10)


def test_basis_shrinks_as_the_solution_smooths():
    space = rectangle((30, 30))
    rough = hmr.Raster(np.random.default_rng(1).uniform(size=(9, 9)), (0, 2), (0, 1))
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0.0), initial=rough)
    modes = [state.num_modes for state in hmr.evolve(problem, np.linspace(0, 0.3, 41))]
    assert modes[1] >= 8
    assert modes[-1] <= 2


def test_every_kind_of_data_can_vary():
    space = rectangle()
    x, clock = space.coordinate, fem.Constant(space.mesh, 0.0)
    function = fem.Function(space.function_space)

    def refilled(t):
        function.interpolate(lambda p: (1 + t) * p[0] * p[1])
        return function

    sources = [
        (1 + clock) * x[0] * x[1],
        hmr.TimeDependent(lambda t: (1 + t) * x[0] * x[1]),
        hmr.TimeDependent(lambda t: lambda p: (1 + t) * p[0] * p[1]),
        hmr.TimeDependent(lambda t: hmr.Separable([(lambda x: (1 + t) * x, lambda y: y)])),
        hmr.Layered([hmr.TimeDependent(refilled)]),
    ]
    base = hmr.TransientProblem(
        space, boundary=hmr.Dirichlet(0.0), advection=(hmr.TimeDependent(np.sin), 0), time=clock
    )
    values = [
        last(hmr.evolve(base.replace(source=f), [0, 1, 2], tol=1e-8))(POINTS) for f in sources
    ]
    reference = last(hmr.evolve_reference(base.replace(source=sources[0]), [0, 1, 2]))(POINTS)
    np.testing.assert_allclose(values, [reference] * len(values), rtol=1e-6)


@pytest.mark.parametrize("method", [hmr.FixedBasis("sine"), hmr.PGD()])
def test_other_methods(method):
    space = rectangle()
    source = ufl.sin(4 * space.coordinate[0] * space.coordinate[1])
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0.0), source=source)
    check_bounds(problem, np.linspace(0, 0.2, 4), 1e-2, "bdf2", method=method)


def test_growing_solution_has_a_bound_if_the_steps_are_short():
    space = rectangle()
    source = ufl.sin(4 * space.coordinate[0] * space.coordinate[1])
    problem = hmr.TransientProblem(space, boundary={}, source=source, reaction=-2.0)
    times = np.linspace(0, 1, 9)
    for state, full in zip(
        hmr.evolve(problem, times, tol=0.1), hmr.evolve_reference(problem, times), strict=True
    ):
        assert hmr.error(state, full, "l2") <= state.l2_bound + 1e-14 < 0.5
    with pytest.raises(hmr.NotCoerciveError, match="shorter steps"):
        list(hmr.evolve(problem, [0, 1, 2]))


def test_supg_with_bdf2_claims_no_bound():
    problem, exact = manufactured("supg")
    times = np.linspace(0, 1, 11)
    with pytest.raises(hmr.NotCoerciveError, match="scheme='euler'"):
        list(hmr.evolve(problem, times))
    with pytest.warns(RuntimeWarning, match="infinite"):
        final = last(hmr.evolve(problem, times, modes=4))
    assert final.error_bound == final.l2_bound == final.accumulated_bound == np.inf
    assert hmr.error(final, exact, "l2") < 0.02


@pytest.mark.parametrize(("length", "k", "origin"), [(1e-6, 1e-15, 0.0), (1e5, 1e6, 5e6)])
def test_units_do_not_matter(length, k, origin):
    def run(length, k, origin):
        space = hmr.TensorSpace((origin, origin + 2 * length), (0, length), (16, 12))
        x, y = (space.coordinate[0] - origin) / length, space.coordinate[1] / length
        problem = hmr.TransientProblem(
            space, boundary={"left": hmr.Dirichlet(1.0)}, initial=ufl.sin(5 * x * y), diffusion=k
        )
        final = last(hmr.evolve(problem, np.linspace(100, 100.1, 6) * length**2 / k))
        return final.num_modes, *final(POINTS * length + [[origin], [0]])

    assert run(length, k, origin) == pytest.approx(run(1.0, 1.0, 0.0), rel=1e-4)


def test_unmet_tolerance_raises_with_the_step():
    problem = moving_front((30, 20)).replace(lifting=None)
    with pytest.raises(hmr.ToleranceError, match=r"at t = 0\.1: tol") as caught:
        list(hmr.evolve(problem, [0, 0.1, 0.2], tol=1e-3, modes=2))
    assert (caught.value.solution.time, caught.value.solution.num_modes) == (0.1, 2)
    with pytest.raises(hmr.ToleranceError, match="round-off"):
        list(hmr.evolve(problem, [0, 0.1], tol=1e-15))


@pytest.mark.parametrize("run", [hmr.evolve, hmr.evolve_reference])
@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ({}, {"times": 0.1}, "times must hold the initial time"),
        ({}, {"times": [0, 1, 1]}, r"time step from times\[1\].* not positive"),
        ({}, {"times": [0, -0.1]}, "not positive"),
        ({}, {"times": [0, np.nan]}, "times must be finite"),
        ({}, {"times": [1e16, 1e16 + 2]}, "lost in rounding"),
        ({}, {"scheme": "rk4"}, "scheme must be one of"),
        ({}, {"start": 3}, "start must be"),
        ({"storage": 0.0}, {}, "storage must be positive"),
        ({"storage": hmr.TimeDependent(lambda t: 1 - t)}, {}, "at t = 1: storage must be positive"),
        ({"initial": lambda p: np.log(p[0])}, {}, "initial must be finite"),
        ({"source": hmr.TimeDependent(lambda t: 1 / t)}, {}, "source raised ZeroDivisionError"),
        ({"source": hmr.TimeDependent(lambda t: None)}, {}, "source must be data"),
        ({"diffusion": -1.0}, {}, "diffusion must be positive"),
        ({"time": 0.0}, {}, "time must be a scalar fem.Constant"),
    ],
)
def test_bad_input_is_refused_before_the_first_state(run, data, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem = hmr.TransientProblem(rectangle(), boundary=hmr.Dirichlet(0.0), **data)
        run(problem, **{"times": [0, 0.5, 1]} | arguments)


def test_peclet_warning_points_at_the_callers_lines():
    with pytest.warns(hmr.PecletWarning) as caught:
        hmr.evolve(hmr.TransientProblem(rectangle(), boundary={}, advection=(90, 0)), [0, 1])
    assert {warning.filename for warning in caught} == {__file__}


def test_data_that_turn_bad_name_the_time():
    fading = hmr.TimeDependent(lambda t: 1 - t)
    problem = hmr.TransientProblem(rectangle(), boundary={}, diffusion=fading, source=1.0)
    seen = []
    with warnings.catch_warnings(), pytest.raises(ValueError, match="at t = 1: diffusion"):
        warnings.simplefilter("error")
        seen.extend(state.time for state in hmr.evolve(problem, [0, 0.5, 1]))
    assert seen == [0, 0.5]


@pytest.mark.parametrize("start", [0, 20])
def test_solution_that_rises_with_its_dirichlet_values(start):
    rising = hmr.Dirichlet(hmr.TimeDependent(lambda t: start + t))
    problem = hmr.TransientProblem(rectangle(), boundary=rising, initial=start, source=1)
    assert last(hmr.evolve(problem, np.linspace(0, 1, 6)))(POINTS) == pytest.approx(start + 1)
