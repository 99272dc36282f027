"""A dipping aquifer: the conductivity jumps from 1 to 100 across a curve.

No lifting removes a jump in the diffusion. A space that has the curve as a mesh line does, whether
the curve is given or located from the conductivity alone.
"""

import numpy as np
from common import command_line, report

import dolfinx_hmr as hmr


def contact(x):
    return 0.75 - x / 8 + 0.05 * np.sin(np.pi * x)


def conductivity(x):
    return np.where(x[1] < contact(x[0]), 1.0, 100.0)


def aquifer(interfaces):
    cells = (60, 30) if args.quick else (240, 120)
    space = hmr.TensorSpace((0, 4), (0, 1), cells, interfaces=interfaces)
    return hmr.Problem(space, diffusion=conductivity, source=1.0, boundary=hmr.Dirichlet(0.0))


args = command_line(__doc__).parse_args()
plain = aquifer([])
problems = {
    "plain": plain,
    "fitted, curve given": aquifer([contact]),
    "fitted, curve located": aquifer(hmr.locate_interfaces(plain, "diffusion")),
}

report(f"{'space':22} {'modes for 1e-2':>15} {'for 1e-3':>9} {'energy norm':>12}")
for label, problem in problems.items():
    coarse, fine = (hmr.solve(problem, tol=tol, method=hmr.Alternating()) for tol in (1e-2, 1e-3))
    report(f"{label:22} {coarse.num_modes:15} {fine.num_modes:9} {fine.norm():12.5f}")

modes = [1, 2, 4, 6, 8, 10, 15, 20]
studies = {
    label: hmr.convergence(problem, [*modes, *range(30, 71, 5)] if problem is plain else modes)
    for label, problem in problems.items()
}
hmr.plot.convergence(studies, path=args.output / "dipping_layer_convergence.png")
panels = {f"{label}, 4 modes": hmr.solve(problem, modes=4) for label, problem in problems.items()}
hmr.plot.solutions(panels, path=args.output / "dipping_layer_solutions.png")
hmr.plot.mesh(fine.space, path=args.output / "dipping_layer_mesh.png")
report(f"The pictures are in {args.output}")
