"""Data follow time in every container, and a change that a run ignores is warned of."""

import dataclasses
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr
from dolfinx_hmr import TimeDependent

SPACE = hmr.TensorSpace((0, 1), (0, 1), (4, 4), degree=2)
X, TIMES = SPACE.coordinate, np.linspace(0, 1, 5)
CLOCK = fem.Constant(SPACE.axial.mesh, -5.0)


def objects(*rows):
    array = np.empty((2, 2), dtype=object)
    for index in np.ndindex(2, 2):
        array[index] = rows[index[0]][index[1]]
    return array


RISING = TimeDependent(lambda t: 1 + t)
ONE_PLUS_T = {
    "array of expressions": np.eye(2) * (1 + CLOCK),
    "array of TimeDependent": objects([RISING, 0], [0, RISING]),
    "rows that are arrays": list(np.eye(2) * (1 + CLOCK)),
    "array without axes": np.array(RISING),
    "layers": hmr.Layered([objects([RISING, 0], [0, 1 + CLOCK])]),
    "returned array": TimeDependent(lambda t: objects([RISING, 0], [0, 1 + t])),
    "returned TimeDependent": TimeDependent(lambda _: RISING),
    "returned expression": TimeDependent(lambda t: hmr.Layered([1 + (t + CLOCK) / 2])),
    "factor": hmr.Separable([(RISING, 1)]),
    "factor of the clock": hmr.Separable([(1, 1), (ufl.sqrt(CLOCK**2), np.ones_like)]),
    "function of the clock": lambda p: 1 + CLOCK.value + 0 * p[0],
    "function as a factor": hmr.Separable([(1, lambda y: 1 + float(CLOCK) + 0 * y)]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ONE_PLUS_T)
def test_a_diffusion_follows_time(kind):
    exact = X[0] ** 2 + X[1] ** 2 + CLOCK
    problem = hmr.TransientProblem(
        SPACE,
        boundary=hmr.Dirichlet(exact),
        initial=exact,
        diffusion=ONE_PLUS_T[kind],
        source=1 - 4 * (1 + CLOCK),
        time=CLOCK,
    )
    for state in list(hmr.evolve(problem, TIMES, tol=1e-8)):
        assert state([0.5, 0.25]) == pytest.approx(0.3125 + state.time)
    assert CLOCK.value == -5


@pytest.mark.parametrize("kind", ["factor", "returned TimeDependent", "function of the clock"])
def test_storage_initial_and_conditions_follow_time(kind):
    data = ONE_PLUS_T[kind]
    boundary = {"left": hmr.Robin(1, data), "top": hmr.Dirichlet(data)}
    problem = hmr.TransientProblem(
        SPACE, boundary=boundary, initial=data, storage=data, source=1 + CLOCK, time=CLOCK
    )
    for state in hmr.evolve(problem, 1 + TIMES, tol=1e-8):
        assert state([0.3, 0.6]) == pytest.approx(1 + state.time)


@pytest.mark.parametrize(("factor", "message"), [(RISING, "no time"), (X[0], "constant in space")])
def test_factors_without_a_value_are_refused(factor, message):
    with pytest.raises(TypeError, match=f"source.*{message}"):
        hmr.Problem(SPACE, boundary=hmr.Dirichlet(0), source=hmr.Separable([(factor, 1)]))


@pytest.mark.parametrize("ragged", [lambda p: [1, [1, 2 + p[0]]], lambda p: [[1], [1, 2 + p[0]]]])
def test_a_ragged_tensor_is_not_filled_up(ragged):
    with pytest.raises(ValueError, match="diffusion returned a wrong shape"):
        hmr.Problem(SPACE, boundary=hmr.Dirichlet(0), diffusion=ragged)


def constant_in(wrap):
    constant = fem.Constant(SPACE.axial.mesh, 1.0)
    return wrap(constant), constant.value


def array_in(wrap):
    array = np.ones(1)
    return wrap(array), array


def function():
    f = fem.Function(SPACE.function_space)
    f.x.array[:] = 1
    return f, f.x.array


def inside_only(rate):
    def source(p):
        assert p[0].min() > 0
        return rate[0] * p[0]

    return source


def well(rate):
    return lambda p: np.where(np.hypot(p[0] - 0.375, p[1] - 0.375) < 0.01, rate[0], 0)


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("source", lambda: constant_in(lambda c: c * X[0]), "a Constant in source"),
        ("diffusion", lambda: constant_in(lambda c: np.eye(2) * c), "a Constant in diffusion"),
        ("storage", lambda: constant_in(lambda c: hmr.Layered([c])), "a Constant in storage"),
        ("source", lambda: constant_in(lambda c: hmr.Separable([(c, 1)])), "factor of source"),
        ("reaction", function, "a Function in reaction"),
        ("source", lambda: array_in(well), "the function of source"),
        ("source", lambda: array_in(inside_only), "the function of source"),
        ("source", lambda: array_in(lambda a: hmr.Separable([(1, lambda y: a * y)])), "factor"),
    ],
)
def test_a_change_during_a_run_is_ignored_with_one_warning(name, make, message):
    data, numbers = make()
    problem = hmr.TransientProblem(SPACE, boundary=hmr.Dirichlet(1), **{name: data})
    *_, undisturbed = hmr.evolve(problem, TIMES)
    with pytest.warns(RuntimeWarning, match=f"{message}.*changed during the run") as caught:
        for state in hmr.evolve(problem, TIMES):
            numbers[...] = 1 + state.time
    assert len(caught) == 1
    assert state([0.4, 0.4]) == undisturbed([0.4, 0.4])


def test_a_change_that_is_followed_or_without_effect_gets_no_warning():
    class Source:
        calls = 0

        def __call__(self, p):
            self.calls += 1
            return 0 * p[0]

    rate, first = (fem.Constant(SPACE.axial.mesh, 0.0) for _ in range(2))
    problem = hmr.TransientProblem(
        SPACE,
        boundary={},
        initial=first,
        reaction=Source(),
        source=TimeDependent(lambda _: rate),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for state in hmr.evolve(problem, TIMES, scheme="euler"):
            rate.value = first.value = 4 * state.time
    assert state([0.5, 0.5]) == pytest.approx((0 + 1 + 2 + 3) / 4)


@dataclasses.dataclass(frozen=True)
class Well:
    name: str


def indirect_readers(t):
    """Functions that give ``x y`` from t = 0.35 on, and do not name t themselves."""
    switch, wells = ufl.conditional(t > 0.35, 1.0, 0.0), [Well("a")]
    schedule = {wells[0]: lambda: float(t.value > 0.35)}
    return [
        lambda p: float(switch) * p[0] * p[1],
        lambda p, now=t.value: (now > 0.35) * p[0] * p[1],
        lambda p: sum(schedule[well]() for well in wells) * p[0] * p[1],
        lambda p, scope={"t": t}: eval("t.value > 0.35", scope) * p[0] * p[1],
    ]


@pytest.mark.parametrize("number", range(4))
def test_functions_that_read_the_time_indirectly_follow_it(number):
    space = hmr.TensorSpace((0, 2), (0, 1), (6, 4))
    t = fem.Constant(space.coordinate, 0.0)
    problem = hmr.TransientProblem(space, boundary={}, source=indirect_readers(t)[number], time=t)
    *_, last = hmr.evolve(problem, np.linspace(0, 1, 11), scheme="euler")
    assert last.integral() == pytest.approx(0.7)
