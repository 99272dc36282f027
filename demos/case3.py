"""Test case 3 of Ohlberger and Smetana: a front with a bend.

The paper's straight front misses the bend, which the modes then have to resolve. The front that
lifting="auto" locates in the source follows it.
"""

from common import command_line, picture, report

import dolfinx_hmr as hmr

args = command_line(__doc__).parse_args()
cells = (80, 40) if args.quick else (800, 400)
problems = {
    "blended boundary data": hmr.cases.paper(3, cells, lifting="blend"),
    "the straight front": hmr.cases.paper(3, cells, lifting="interface", reconstruction="strong"),
    "the located front": hmr.cases.paper(3, cells, lifting="auto"),
}

studies = {}
for label, problem in problems.items():
    studies[label] = hmr.convergence(problem, [1, 2, 5, 10, 15, 20, 30, 40, 60])
    report(f"Lifting: {label}\n{studies[label]}\n")
hmr.plot.convergence(studies, path=args.output / "case3_convergence.png")

problem = problems["the located front"]
edges = hmr.locate_interfaces(problem)
path = args.output / "case3_front.png"
hmr.plot.interfaces(edges, problem.source, problem.space, cmap="RdBu_r", label="source", path=path)

solution = hmr.solve(problem, tol=1e-2)
report(f"With the located front and tol=1e-2:\n{solution}")
picture(solution, args.output / "case3_solution.png", f"Test case 3, m = {solution.num_modes}")
report(f"The pictures are in {args.output}")
