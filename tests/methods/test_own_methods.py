"""Methods that users write against System, Goal and Approximation."""

import numpy as np
import pytest
import ufl

import dolfinx_hmr as hmr


class Rebuilding(hmr.Method):
    """Makes its result anew from the public attributes, and takes the bound from the system."""

    def __init__(self, functions):
        self.functions = functions

    def approximate(self, system, goal):
        found = system.galerkin(self.functions(system.nodes[:, None]))
        return hmr.Approximation(found.coefficients, found.basis, system.bound(found))


@pytest.mark.parametrize(
    "boundary", [hmr.Robin(0.01, 3), hmr.Dirichlet(3)], ids=["Robin", "Dirichlet"]
)
def test_an_approximation_that_is_made_anew_keeps_its_bound(boundary):
    space = hmr.TensorSpace((0, 2), (0, 1), (12, 10))
    x = space.coordinate
    problem = hmr.Problem(space, boundary=boundary, source=ufl.sin(5 * x[0] * x[1]))
    method = Rebuilding(lambda t: np.exp(3 * t * np.arange(1, 4)))
    solution = hmr.solve(problem, modes=3, method=method)
    error = hmr.error(solution, hmr.solve_reference(problem))
    assert error <= solution.error_bound <= 1.05 * error


class Changing(hmr.Method):
    """Returns the first Galerkin solution that meets the goal, changed, and without a bound."""

    def __init__(self, change=lambda coefficients, basis: (coefficients, basis)):
        self.change = change

    def approximate(self, system, goal):
        for modes in range(1 if goal.tol else goal.modes, goal.modes + 1):
            found = system.galerkin(np.sin(np.pi * np.outer(system.nodes, range(1, modes + 1))))
            if goal.is_met(system, found):
                break
        return hmr.Approximation(*self.change(found.coefficients, found.basis))


POISSON = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (8, 12)), boundary=hmr.Dirichlet(0), source=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("goal", [{"tol": 0.05}, {"modes": 3}])
def test_an_approximation_without_a_bound_gets_one(goal):
    solution = hmr.solve(POISSON, method=Changing(), **goal)
    assert solution.num_modes == hmr.solve(POISSON, method=hmr.FixedBasis(), **goal).num_modes
    error = hmr.error(solution, hmr.solve_reference(POISSON))
    assert error <= solution.error_bound <= 1.05 * error


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda u, phi: (u + 1e-3, phi), "must vanish on the Dirichlet sides"),
        (lambda u, phi: (u, phi + 1e-3), "must vanish on the Dirichlet sides"),
        (lambda u, phi: (u[1:], phi), r"coefficients must have shape \(9, 2\)"),
        (lambda u, phi: (u * np.nan, phi), "coefficients must be finite"),
    ],
)
def test_an_approximation_outside_the_space_is_refused(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        hmr.solve(POISSON, modes=2, method=Changing(change))
