"""Test case 2 of Ohlberger and Smetana: the skew front, and sources in seven boxes.

The lifting removes the front for every method. Four ways to find the modes are compared on what
remains.
"""

from common import command_line, picture, report

import dolfinx_hmr as hmr

args = command_line(__doc__).parse_args()
problem = hmr.cases.paper(2, (80, 44) if args.quick else (800, 440), reconstruction="strong")
reference = hmr.solve_reference(problem)
modes = [1, 2, 4, 6, 8, 10, 15, 20, 30]

studies = {}
for label, method in [
    ("sines", hmr.FixedBasis("sine")),
    ("RB-HMR", hmr.RBHMR()),
    ("PGD", hmr.PGD()),
    ("alternating", hmr.Alternating()),
]:
    study = hmr.convergence(problem, modes, method=method, measure="paper", reference=reference)
    studies[label] = study
    report(f"{study}\n")
hmr.plot.convergence(studies, path=args.output / "case2_convergence.png")

solution = hmr.solve(problem, tol=1e-3)
report(f"The default method, with tol=1e-3:\n{solution}")
picture(solution, args.output / "case2_solution.png", f"Test case 2, m = {solution.num_modes}")
report(f"The pictures are in {args.output}")
