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
