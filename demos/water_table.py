"""From recharge to a water table, to a lifting, to a reduced solution.

Rain falls on a hillslope between two ditches, and the Boussinesq equation gives the water table.
The water content, which rises sharply there, is then found from its 2D equation with and without
a lifting that carries the profile seen at the ditches along the table.
"""

import numpy as np
from common import command_line, report

import dolfinx_hmr as hmr
from dolfinx_hmr import plot

args = command_line(__doc__).parse_args()
space = hmr.TensorSpace(
    x=(0, 40), y=(lambda x: 1 - x / 40, 6), cells=(100, 80) if args.quick else (400, 300)
)
ditches = {"left": hmr.Dirichlet(4.0), "right": hmr.Dirichlet(1.5)}
table = hmr.Boussinesq(space, boundary=ditches, conductivity=2.0, recharge=0.04).steady()


def wetness(p):
    """The content in equilibrium with the table, across a capillary fringe of 0.1."""
    return 0.25 - 0.15 * np.tanh((p[1] - table(p[0])) / 0.1)


# The content relaxes to its equilibrium, and roots draw water near the surface.
problem = hmr.Problem(
    space,
    boundary=dict.fromkeys(ditches, hmr.Dirichlet(wetness)),
    diffusion=1e-4,
    reaction=1.0,
    source=lambda p: wetness(p) - 0.06 * np.exp(2 * (p[1] - 6) - ((p[0] - 25) / 8) ** 2),
)
lifted = problem.replace(lifting=hmr.interface_lifting(problem, table))

report(table)
for name, case in {"without": problem, "with": lifted}.items():
    solution = hmr.solve(case, tol=1e-2, method=hmr.Alternating())
    bound = solution.error_bound / solution.norm()
    report(f"{name:>7} the lifting: {solution.num_modes:3} modes, relative bound {bound:.1e}")
plot.interfaces(table, solution, label="water content", path=args.output / "water_table.png")
