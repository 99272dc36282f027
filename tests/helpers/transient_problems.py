"""Parabolic problems for the tests, and the check of a run's bounds."""

import warnings

import numpy as np
import ufl
from random_problems import random_problem

import dolfinx_hmr as hmr


def moving_front(cells, width=0.02):
    """A skewed front over a smooth flow, with itself as the lifting."""
    space = hmr.TensorSpace((0, 2), (0, 1), cells)
    x = space.coordinate

    def front(t):
        return ufl.tanh((x[1] - 0.05 - 0.45 * (x[0] - t)) / width)

    return hmr.TransientProblem(
        space,
        boundary=hmr.Dirichlet(hmr.TimeDependent(front)),
        initial=front(0.0),
        source=hmr.TimeDependent(
            lambda t: 1 - front(t).dx(0) - ufl.div(ufl.grad(front(t)))  # dh/dt = -dh/dx
        ),
        lifting=hmr.TimeDependent(front),
        reconstruction="strong",
    )


def random_run(seed):
    """Return a problem, times, a tolerance and a scheme."""
    steady, random = random_problem(seed), np.random.default_rng(seed + 1000)
    x, varying = steady.space.coordinate, hmr.TimeDependent

    def pick(*options):
        return options[random.integers(len(options))]

    side = pick(*steady.boundary)
    kind = type(steady.boundary[side])
    data = varying(lambda t: (1 + x[0] * x[1]) * np.cos(5 * t))
    changed = hmr.Robin(varying(lambda t: 1 + t), data) if kind is hmr.Robin else kind(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmr.PecletWarning)
        problem = hmr.TransientProblem(
            steady.space,
            boundary={**steady.boundary, side: changed},
            initial=pick(0.0, ufl.cos(6 * x[0] * x[1]), lambda p: p[1] > 0.3 * p[0] + 0.2),
            storage=pick(1.0, 20.0, 1 + x[0] * x[1] ** 2, varying(lambda t: 2 + x[0] * np.sin(t))),
            diffusion=pick(steady.diffusion, steady.diffusion, varying(lambda t: 1 + t * x[0])),
            advection=steady.advection,
            reaction=steady.reaction,
            source=pick(steady.source, varying(lambda t: 9 * ufl.sin(5 * x[0] * x[1] - 9 * t))),
            lifting=pick(steady.lifting, varying(lambda t: ufl.tanh(4 * (x[1] - t * x[0])))),
            reconstruction=steady.reconstruction,
            stabilization=steady.stabilization,
        )
    lengths = pick(np.ones(5), np.geomspace(0.3, 1, 5), random.uniform(0.2, 1, 5))
    times = np.append(0, lengths.cumsum()) * pick(0.002, 0.1)
    upwinded = steady.stabilization and steady.advection is not None
    return problem, times, pick(0.1, 1e-2, 1e-3), "euler" if upwinded else pick("euler", "bdf2")


def check_bounds(problem, times, tol, scheme, **options):
    """Hold every bound of every step against the reference, and return the states."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmr.PecletWarning)
        states = list(hmr.evolve(problem, times, tol=tol, scheme=scheme, **options))
        references = list(hmr.evolve_reference(problem, times, scheme=scheme))
    assert [state.time for state in states] == list(times)
    assert hmr.error(states[0], references[0], "l2") <= 1e-12
    errors = norms = 0.0
    for state, full, length in zip(states[1:], references[1:], np.diff(times), strict=True):
        error = hmr.error(state, full)
        errors, norms = errors + length * error**2, norms + length * full.norm() ** 2
        assert error <= state.error_bound
        assert hmr.error(state, full, "l2") <= state.l2_bound
        assert np.sqrt(errors) <= state.accumulated_bound <= tol * state.accumulated_norm
        assert abs(state.accumulated_norm - np.sqrt(norms)) <= 1.5 * tol * np.sqrt(norms)
    return states
