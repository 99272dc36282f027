"""Test case 1 of Ohlberger and Smetana: a straight, skew front over a smooth rest.

If the lifting only blends the boundary data, the modes have to resolve the front, and it takes
dozens. With the front as the lifting, one or two are enough.
"""

from common import command_line, picture, report

import dolfinx_hmr as hmr

args = command_line(__doc__).parse_args()
cells = (80, 40) if args.quick else (800, 400)
blend = hmr.cases.paper(1, cells, lifting="blend")
front = hmr.cases.paper(1, cells, lifting="interface", reconstruction="strong")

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
