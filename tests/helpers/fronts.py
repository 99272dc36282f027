"""Problems with a known solution that has fronts of many shapes."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_hmr as hmr


def _ramp(shape):
    """Turn a function that rises from 0 to 1 on (0, 1) into a profile on (-1/2, 1/2)."""
    return lambda s: ufl.conditional(s < -0.5, 0, ufl.conditional(s > 0.5, 1, shape(s + 0.5)))


PROFILES = {
    "cosine": _ramp(lambda t: (1 - ufl.cos(ufl.pi * t)) / 2),
    "cubic": _ramp(lambda t: t**2 * (3 - 2 * t)),
    "quintic": _ramp(lambda t: t**3 * (10 - 15 * t + 6 * t**2)),
    "parabolas": _ramp(lambda t: ufl.conditional(t < 0.5, 2 * t**2, 1 - 2 * (1 - t) ** 2)),
    "ridge": _ramp(lambda t: ufl.sin(1.5 * ufl.pi * t) ** 2),
    "tanh": lambda s: (1 + ufl.tanh(4 * s)) / 2,
    "erf": lambda s: (1 + ufl.erf(3 * s)) / 2,
    "arctan": lambda s: 0.5 + ufl.atan(6 * s) / ufl.pi,
    "gaussian": lambda s: ufl.exp(-9 * s**2),
}

CURVES = {
    "falling": lambda x: 0.8 - 0.3 * x,
    "rising": lambda x: 0.2 + 0.27 * x,
    "gentle": lambda x: 0.45 + 0.05 * x,
    "leaving": lambda x: 0.7 - 0.55 * x,
    "steep": lambda x: 1.3 * x - 0.7,
    "wavy": lambda x: 0.7 - 0.2 * x + 0.07 * ufl.sin(2 * ufl.pi * x),
    "arch": lambda x: 0.25 + 0.5 * x * (2 - x),
    "dome": lambda x: 0.3 + 0.9 * x * (2 - x),
    "bump": lambda x: 0.8 - 0.3 * x + 0.12 * ufl.exp(-30 * (x - 1.1) ** 2),
    "bend": lambda x: (
        0.85
        - 0.35 * x
        + ufl.conditional(abs(x - 1.2) < 0.3, 0.1 * ufl.cos(ufl.pi * (x - 1.2) / 0.6) ** 2, 0)
    ),
}


def front(x, profile="cosine", curve="falling", width=0.1):
    return PROFILES[profile]((x[1] - CURVES[curve](x[0])) / width)


def bubble(x):
    return 2 * x[0] * (2 - x[0]) * ufl.cos(2 * x[0]) * x[1] ** 2 * (1 - x[1])


def manufactured(solution, cells, scale=1.0, origin=0.0, y=(0, 1), comm=MPI.COMM_WORLD, **data):
    """Return the problem with lifting="auto" and its solution, a function of x in (0, 2) x y.

    ``data`` are arguments of the problem; functions among them take that x too. ``fixed`` names
    the Dirichlet sides, and the others get the solution's flux.
    """
    y = y if scale == 1 and origin == 0 else (origin, origin + scale)
    space = hmr.TensorSpace((origin, origin + 2 * scale), y, cells, comm=comm)
    x = (space.coordinate - ufl.as_vector([origin, origin])) / scale
    u = solution(x)
    data = {name: value(x) if callable(value) else value for name, value in data.items()}
    flux = data.get("diffusion", 1.0) * ufl.grad(u)
    source = data.pop("extra", 0) - ufl.div(flux) + data.get("reaction", 0) * u
    if "advection" in data:
        source += ufl.dot(ufl.as_vector(data["advection"]), ufl.grad(u))
    outward = {"left": -flux[0], "right": flux[0], "bottom": -flux[1], "top": flux[1]}
    fixed = data.pop("fixed", outward)
    boundary = {s: hmr.Dirichlet(u) if s in fixed else hmr.Neumann(q) for s, q in outward.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmr.PecletWarning)
        return hmr.Problem(space, boundary=boundary, source=source, lifting="auto", **data), u


def random_front(seed):
    """Return a random front as a function of x, and its description."""
    random = np.random.default_rng(seed)
    profile, curve = str(random.choice(list(PROFILES))), str(random.choice(list(CURVES)))
    width, height = random.uniform(0.05, 0.2), random.choice([-1, 1]) * random.uniform(0.5, 2)
    return (
        lambda x: height * front(x, profile, curve, width),
        f"{profile}, {curve}, width {width:.2f}",
    )
