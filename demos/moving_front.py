"""A skewed front moves through a channel: the modes with and without a lifting that follows it.

The source drives the front, and a second, smooth one adds a part that the lifting does not know.
Writes the modes over time, an animation, and a time series for ParaView.
"""

import numpy as np
import ufl
from common import command_line, report
from matplotlib.figure import Figure

import dolfinx_hmr as hmr
from dolfinx_hmr import plot

args = command_line(__doc__).parse_args()
cells, steps, end = ((160, 80), 3, 0.03) if args.quick else ((400, 200), 100, 1.0)
times = np.linspace(0, end, steps + 1)

space = hmr.TensorSpace(x=(0, 4), y=(0, 1), cells=cells)
x = space.coordinate
speed = 1.5


def front(t):
    return 0.5 - 0.5 * ufl.tanh((x[0] - 0.25 - 2 * x[1] - speed * t) / 0.04)


def source(t):
    drive = -speed * front(t).dx(0) - ufl.div(ufl.grad(front(t)))
    return drive + 20 * ufl.exp(-4 * (x[0] - 3) ** 2 - 20 * (x[1] - 0.35) ** 2)


problem = hmr.TransientProblem(
    space,
    boundary=hmr.Dirichlet(hmr.TimeDependent(front)),
    initial=front(0.0),
    source=hmr.TimeDependent(source),
    lifting=hmr.TimeDependent(front),
)

figure = Figure(figsize=(6, 3.5))
ax = figure.add_subplot(xlabel="t", ylabel="modes", title="A moving front at tol = 0.01")
for name, case in {"without": problem.replace(lifting=None), "with": problem}.items():
    states = list(hmr.evolve(case, times, tol=1e-2, method=hmr.Alternating()))
    modes = [state.num_modes for state in states[1:]]
    bound = states[-1].accumulated_bound / states[-1].accumulated_norm
    report(f"{name:>7} the lifting: at most {max(modes):3} modes, relative bound {bound:.1e}")
    ax.plot(times[1:], modes, label=f"{name} the lifting")
ax.set_ylim(0)
ax.legend()

plot.save(figure, args.output / "moving_front_modes.png")
hmr.animate(states[::2], args.output / "moving_front.gif")
hmr.export_series(states[::10], args.output / "moving_front.xdmf", refine=1)
