"""Plain DOLFINx on (0, 2) x (0, 1), with data that it reads at its own quadrature points."""

import basix.ufl
import numpy as np
import plain_dolfinx as plain
import ufl
from dolfinx import fem

DEFAULTS = {"diffusion": 1.0, "reaction": 0.0, "source": 0.0, "speed": 0.0}


def forms(cells, **data):
    """Return a, L and the zero Dirichlet condition; ``speed`` is the advection along x."""
    domain = plain.rectangle((0, 2), (0, 1), cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    gauss = fem.functionspace(domain, basix.ufl.quadrature_element("quadrilateral", degree=3))
    points = gauss.tabulate_dof_coordinates().T
    k, c, f, b = functions = [fem.Function(gauss) for _ in DEFAULTS]
    for function, datum in zip(functions, (DEFAULTS | data).values(), strict=True):
        function.x.array[:] = datum(points) if callable(datum) else datum
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(metadata={"quadrature_degree": 3})
    a = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + (c * u + b * u.dx(0)) * v) * dx
    return a, f * v * dx, plain.dirichlet(V, plain.tag_sides(domain), range(4), lambda p: 0 * p[0])


def solve(cells, **data):
    """Return the nodes, shape (3, n), and the solution there."""
    return plain.solve(*forms(cells, **data))


def energy_error(solution, cells, **data):
    """Return the distance in the V-norm of a solution without a profile from DOLFINx's."""
    a, L, bc = forms(cells, **data)
    nodes, values = plain.solve(a, L, bc)
    error = solution(nodes) - values
    return float(np.sqrt(error @ fem.assemble_matrix(fem.form(a)).to_scipy() @ error))
