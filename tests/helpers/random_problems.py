"""Seeded coercive problems over all kinds of domains, coefficients, sides and liftings."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_hmr as hmr


def random_problem(seed, comm=MPI.COMM_WORLD):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    cells = int(random.integers(9, 30)), int(random.integers(12, 30))
    graded = np.linspace(0, 1, cells[0] + 1) ** 1.5 * 2, np.linspace(0, 1, cells[1] + 1) ** 1.3
    curved = (lambda x: 0.1 * np.sin(2 * x), lambda x: 1 - 0.1 * x)
    geometry = pick({}, {}, {"y": curved}, {"interfaces": [lambda x: 0.6 - 0.1 * x**2]})
    space = hmr.TensorSpace(
        **{"x": (0, 2), "y": (0, 1)} | geometry,
        cells=pick(cells, cells, graded),
        degree=pick(1, 1, 1, 2, (2, 1), (1, 2)),
        comm=comm,
    )
    x = space.coordinate

    def raster(shape, spread):
        return hmr.Raster(np.exp(spread * random.standard_normal(shape)), (0, 2), (-0.2, 1))

    mixed = 0.5 * ufl.sin(2 * x[0] + x[1])
    diffusion = pick(
        1.0,
        2 + ufl.sin(3 * x[0] + 4 * x[1]),
        raster((3, 4), 2),
        raster((20, 30), 1),
        lambda p: np.where(p[1] < 0.8 - 0.3 * p[0], 1.0, 30.0),
        [[2.0, -0.9], [-0.9, 0.7]],
        ufl.as_matrix([[1 + x[1] ** 2, mixed], [mixed, 1 + x[0]]]),
    )
    swirl = ufl.as_vector(
        [3 + ufl.sin(3 * x[0]) * ufl.cos(3 * x[1]), -ufl.cos(3 * x[0]) * ufl.sin(3 * x[1])]
    )
    advection = pick(
        None, None, None, (100, 0), (3, -2), swirl, lambda p: (20 * (1.2 - p[1] ** 2), 0)
    )
    data = 1 + x[0] * x[1]
    conditions = hmr.Dirichlet(data), hmr.Neumann(data), hmr.Robin(1 + x[0] + x[1], data)
    boundary = {side: pick(*conditions) for side in ("left", "right", "bottom", "top")}
    inflow = ["left", "bottom", "top"] if advection is not None else [pick(*boundary)]
    boundary |= dict.fromkeys(inflow, conditions[0])
    smooth = not isinstance(diffusion, hmr.Raster) and (
        isinstance(diffusion, ufl.core.expr.Expr) or not callable(diffusion)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmr.PecletWarning)
        return hmr.Problem(
            space,
            boundary=boundary,
            diffusion=diffusion,
            advection=advection,
            reaction=pick(None, None, 3.0, 10 * x[0] ** 2 * x[1] ** 2),
            source=pick(1.0, ufl.sin(5 * x[0] * x[1]), raster((12, 12), 1)),
            lifting=pick(
                None, ufl.tanh(6 * (x[1] + 0.3 * x[0] - 0.8)), lambda p: np.sin(p[0] * p[1])
            ),
            reconstruction=pick("weak", "strong") if smooth else "weak",
            stabilization=pick(None, None, "supg"),
        )
