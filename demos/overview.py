"""The README's picture: a solution is a lifting that holds its front, plus a few modes.

A front winds across the domain, between a source and a sink. The lifting is found from the data
alone, and the errors are true ones, against the full solution on the same mesh.
"""

import numpy as np
import ufl
from common import command_line, report
from matplotlib.figure import Figure

import dolfinx_hmr as hmr

args = command_line(__doc__).parse_args()
space = hmr.TensorSpace(x=(0, 2), y=(0, 1), cells=(80, 40) if args.quick else (400, 200))
x, y = space.coordinate


def well(a, b):
    return 22 * ufl.exp(-30 * ((x - a) ** 2 + (y - b) ** 2))


front = -0.5 * ufl.tanh((y - 0.85 + 0.35 * x - 0.06 * ufl.sin(ufl.pi * x)) / 0.03)
source = -ufl.div(ufl.grad(front)) + well(1.45, 0.7) - well(0.55, 0.3)
plain = hmr.Problem(space, source=source, boundary=hmr.Dirichlet(front))
lifting = hmr.find_lifting(plain)
lifted = plain.replace(lifting=lifting)

solution = hmr.solve(lifted, tol=1e-2, method=hmr.Alternating())
modes = [1, 2, 3, 4, 6, 8, *range(12, 41, 4)]
studies = {
    "without the lifting": hmr.convergence(plain, modes),
    "with the lifting": hmr.convergence(lifted, modes),
}

figure = Figure(figsize=(8, 3.4))
colours = {"cmap": "RdBu_r", "limits": (-0.7, 0.7), "contours": np.arange(-0.65, 0.7, 0.1)}
for title, data, box in [
    ("A solution with a skewed front", solution, (0, 0.42, 0.52, 0.52)),
    ("=  a lifting", lifting, (0, 0.02, 0.25, 0.3)),
    (f"+  {solution.num_modes} modes", lambda p: solution(p) - lifting(p), (0.27, 0.02, 0.25, 0.3)),
]:
    ax = figure.add_axes(box)
    hmr.plot.field(data, space, ax=ax, **colours)
    ax.child_axes[0].remove()  # the colour bar: all panels have the same scale
    ax.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[])

ax = figure.add_axes((0.63, 0.14, 0.37, 0.8))
hmr.plot.convergence(studies, ax=ax)
ax.set(title="The error and its guaranteed bound", xlabel="modes", ylabel="relative energy error")
ax.axhline(1e-2, color="0.3", linewidth=0.8, linestyle="--")
ax.legend(loc="lower left", fontsize="small", frameon=False)
ax.set(xlim=(0, 45), ylim=(4e-6, 2))
for label, study in studies.items():
    needed = study.modes_for(1e-2)
    report(f"{label:>19}: {needed:2} modes for an error of 1 %")
    ax.annotate(f"{needed} modes", (needed, 1e-2), (3, 4), textcoords="offset points")
hmr.plot.save(figure, args.output / "overview.png")
report(f"The picture is in {args.output}")
