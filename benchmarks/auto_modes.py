"""Count the modes that lifting="auto" and the blend need, and time the search for the lifting.

Beside the paper's cases, the fronts are those of tests/helpers/fronts.py, with a smooth rest.
"""

import argparse
import sys
import time
from pathlib import Path

import ufl

import dolfinx_hmr as hmr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from fronts import bubble, front, manufactured, random_front

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, nargs=2, default=(800, 400))
parser.add_argument("--tol", type=float, default=1e-2)
parser.add_argument("--random", type=int, default=0, help="the number of random fronts to add")
parser.add_argument("--only", default="", help="run the problems whose name contains this")
args = parser.parse_args()
hmr.show_progress(False)


def made(solution, **options):
    return manufactured(lambda x: solution(x) + bubble(x), args.cells, **options)[0]


def problems():
    nx, ny = args.cells
    for number in (1, 2, 3):
        cells = nx, ny * 11 // 10 if number == 2 else ny
        yield f"case {number}", hmr.cases.paper(number, cells, "auto")
    yield "tanh, wavy", made(lambda x: front(x, "tanh", "wavy"))
    yield "quintic, from bottom to top", made(lambda x: front(x, "quintic", "steep"))
    yield "cubic, widening", made(lambda x: front(x, "cubic", width=0.07 + 0.06 * x[0]))
    yield "tanh, flux on three sides", made(lambda x: front(x, "tanh", "bump"), fixed=["top"])
    yield "tanh, b = (100, 0)", made(lambda x: front(x, "tanh", "wavy"), advection=(100, 0))
    yield "two that cross", made(lambda x: front(x) + 0.7 * front(x, curve="rising"))

    # The blend is slow on these, so they get half the cells.
    space = hmr.TensorSpace((0, 2), (0, 1), (nx // 2, ny // 2))
    x, zero = space.coordinate, hmr.Dirichlet(0)
    band = ufl.conditional(abs(x[1] - 0.8 + 0.3 * x[0]) < 0.04, 0.01, 1)
    heads = {"top": hmr.Dirichlet(1), "bottom": zero}
    yield "a tight band in k", hmr.Problem(space, boundary=heads, diffusion=band, lifting="auto")
    for name, data in (
        ("tanh", (1 + ufl.tanh(50 * (x[1] - 0.3))) / 2),
        ("step", ufl.sign(x[1] - 0.3)),
    ):
        inflow = {"left": hmr.Dirichlet(data), "bottom": hmr.Dirichlet(-1 * (name == "step"))}
        flow = {"diffusion": 1e-3, "advection": (1, 0.25), "stabilization": "supg"}
        yield f"inflow of a {name}", hmr.Problem(space, boundary=inflow, lifting="auto", **flow)
    for seed in range(args.random):
        solution, name = random_front(seed)
        yield name, made(solution)


for name, problem in problems():
    if args.only not in name:
        continue
    start = time.process_time()
    lifting = hmr.find_lifting(problem)
    seconds = time.process_time() - start
    auto, blend = (
        hmr.solve(problem.replace(lifting=h), tol=args.tol).num_modes for h in (lifting, None)
    )
    if problem.space.comm.rank == 0:
        print(f"{name:32} auto {auto:3}  blend {blend:3}  {seconds:.2f} s  {lifting}", flush=True)
