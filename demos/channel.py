"""A plume in a channel that narrows and bends, with advection far stronger than diffusion.

The fibres follow the walls, and so do the streamlines, so few modes carry the plume. The mesh does
not resolve the layer at the clean outlet: plain Galerkin oscillates, and SUPG does not.
"""

import warnings

import numpy as np
import ufl
from common import command_line, picture, report

import dolfinx_hmr as hmr


def walls(x, functions=np):
    """Return the bottom and the top, for NumPy arrays or for UFL."""
    middle, half_width = 0.2 * functions.sin(1.2 * x), 0.36 - 0.16 * functions.tanh(1.5 * (x - 2))
    return middle - half_width, middle + half_width


args = command_line(__doc__).parse_args()
sides = (lambda x: walls(x)[0], lambda x: walls(x)[1])
space = hmr.TensorSpace((0, 5), sides, (60, 24) if args.quick else (300, 100))

# A parabolic profile of unit discharge. From a stream function it is free of divergence.
x = space.coordinate
bottom, top = walls(x[0], ufl)
across = (x[1] - bottom) / (top - bottom)
stream = across**2 * (3 - 2 * across)
problem = hmr.Problem(
    space,
    diffusion=1e-3,
    advection=ufl.as_vector([stream.dx(1), -stream.dx(0)]),
    boundary={
        "left": hmr.Dirichlet(ufl.exp(-(((across - 0.4) / 0.1) ** 2))),
        "right": hmr.Dirichlet(0.0),
    },
    stabilization="supg",
)
with warnings.catch_warnings(action="ignore", category=hmr.PecletWarning):
    problems = {"Galerkin": problem.replace(stabilization=None), "SUPG": problem}

solutions = {label: hmr.solve(each, tol=1e-3) for label, each in problems.items()}
axis = np.linspace(4.5, 5, 200)
for label, solution in solutions.items():
    outlet = solution([axis, np.mean(walls(axis), axis=0)])
    report(
        f"{label:8} {solution.num_modes} modes for tol=1e-3; on the axis near the outlet "
        f"the concentration is between {outlet.min():.3f} and {outlet.max():.3f}"
    )
report(f"\n{hmr.convergence(problem, [1, 2, 4, 6, 8, 12, 16])}")

hmr.plot.solutions(solutions, contours=8, cmap="YlGnBu", path=args.output / "channel.png")
hmr.plot.modes(solutions["SUPG"], 4, path=args.output / "channel_modes.png")
picture(solutions["SUPG"], args.output / "channel_solution.png", "Concentration with SUPG")
report(f"The pictures are in {args.output}")
