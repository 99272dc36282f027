"""Test case 1 of Ohlberger and Smetana: a straight, skew front over a smooth rest.

If the lifting only blends the boundary data, the modes have to resolve the front, and it takes
dozens. With the front as the lifting, one or two are enough.
"""

import ufl
from common import command_line, picture, report

import dolfinx_hmr as hmr

args = command_line(__doc__).parse_args()
space = hmr.TensorSpace(x=(0, 2), y=(0, 1), cells=(80, 40) if args.quick else (800, 400))
x, y = space.coordinate

# The front h falls from 1 to 0.1 in a band of height 0.1 above the line y = 0.8 - 0.4 x.
above = y + (0.4 * x - 0.8)
fall = 0.55 + 0.45 * ufl.cos(10 * ufl.pi * above)
h = ufl.conditional(above < 0, 1, ufl.conditional(above > 0.1, 0.1, fall))

# The exact solution adds a smooth product, which vanishes on the boundary.
along = x * (2 - x) * ufl.exp(ufl.sin(2 * ufl.pi * x))
across = 5 * y**2 * (1 - y) ** 2 * (0.75 - y)
u = along * across + h

# Poisson's equation with two liftings: by default a blend of the boundary data, then the front.
blend = hmr.Problem(space, source=-ufl.div(ufl.grad(u)), boundary=hmr.Dirichlet(h))
front = blend.replace(lifting=h, reconstruction="strong")

studies = {}
for label, problem, modes in [
    ("blended boundary data", blend, [1, 5, 10, 15, 20, 30, 40, 60, 80]),
    ("the front", front, [1, 2, 3, 4, 6, 8, 10]),
]:
    studies[label] = hmr.convergence(problem, modes, method=hmr.RBHMR(), measure="paper")
    report(f"Lifting: {label}\n{studies[label]}\n")
hmr.plot.convergence(studies, path=args.output / "case1_convergence.png")

solution = hmr.solve(front, tol=1e-3)
report(f"The default method, with the front and tol=1e-3:\n{solution}")
picture(solution, args.output / "case1_solution.png", f"Test case 1, m = {solution.num_modes}")
report(f"The pictures are in {args.output}")
