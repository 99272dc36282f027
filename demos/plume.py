"""A landfill leaks into an aquifer, and the computed flow carries the plume to a drain.

The flow comes first: regional water from the left, recharge, and a clay lens that pinches out. Its
flux density is the advection of a transport problem, and gives Scheidegger's dispersion tensor.
Lengths are in metres and times in days. The leachate starts with the concentration 1, and fades.
"""

import numpy as np
import scipy.integrate
import ufl
from common import command_line, report
from matplotlib.figure import Figure

import dolfinx_hmr as hmr

YEAR, POROSITY, RECHARGE, PUMPING = 365.0, 0.3, 1e-3, 0.5
LANDFILL, FADING, DRAIN = (20, 60), 1.5 * YEAR, (240, 9)

args = command_line(__doc__).parse_args()
cells, steps = ((100, 24), 24) if args.quick else ((300, 80), 72)

lens = [hmr.Polyline([0, 90, 140, 190, 300], [14, 14, y, 14, 14]) for y in (11.5, 15.5)]
space = hmr.TensorSpace((0, 300), (0, lambda x: 20 - x / 150), cells, interfaces=lens)
flow = hmr.solve(
    hmr.Problem(
        space,
        diffusion=hmr.Layered([12.0, 1e-3, 6.0]),  # gravel, clay and sand
        source=hmr.PointSource(DRAIN, -PUMPING),
        boundary={
            "left": hmr.Dirichlet(20.0),
            "right": hmr.Dirichlet(18.0),
            "top": hmr.Neumann(RECHARGE),
        },
    )
)

q = flow.flux_density
speed = ufl.sqrt(ufl.dot(q, q))
along, across, molecular = 2.0, 0.05, POROSITY * 1e-4
dispersion = (molecular + across * speed) * ufl.Identity(2)
dispersion += (along - across) * ufl.outer(q, q) / speed

# Where water enters at the rate w with the concentration c, the condition is Robin(w, w * c).
# Water that leaves, by the right side or the drain, takes its solute along and needs none.
leachate = hmr.TimeDependent(lambda t: RECHARGE * np.exp(-t / FADING))
transport = hmr.TransientProblem(
    space,
    storage=POROSITY,
    advection=q,
    diffusion=dispersion,
    boundary={
        "left": hmr.Robin(q[0], 0.0),
        "top": [hmr.Robin(RECHARGE, 0.0), hmr.Neumann(leachate, between=LANDFILL)],
    },
)
times = np.linspace(0, 6 * YEAR, steps + 1)
states = list(hmr.evolve(transport, times, tol=1e-2))

leaked = RECHARGE * (LANDFILL[1] - LANDFILL[0]) * FADING * (1 - np.exp(-times / FADING))
stored = np.array([c.integral(POROSITY) for c in states])
rates = [(PUMPING * c(DRAIN), c.flux("right", advective=True)) for c in states]
drained, escaped = scipy.integrate.cumulative_trapezoid(rates, times, axis=0, initial=0).T
report(f"The flow: {flow}\n\nThe solute, per metre of width:\n")
report("year    route   leaked   stored  drained  escaped   defect")
for i in range(steps // 6, steps + 1, steps // 6):
    masses = "".join(f"{mass[i]:9.2f}" for mass in (leaked, stored, drained, escaped))
    defect = (stored[i] + drained[i] + escaped[i]) / leaked[i] - 1
    report(f"{times[i] / YEAR:4.0f}{states[i].route:>9}{masses}{defect:9.2%}")

figure = Figure(figsize=(8, 6.6), layout="constrained")
axes = figure.subplots(4, sharex=True)
hmr.plot.field(flow, cmap="summer", label="head, m", ax=axes[0])
x, y = np.meshgrid(np.linspace(0, 300, 301), np.linspace(0, 20, 101))
starts = [(1, height) for height in range(2, 20, 3)] + [(LANDFILL[0], 19.7)]
style = {"color": "k", "linewidth": 0.6, "arrowsize": 0.7, "broken_streamlines": False}
axes[0].streamplot(x, y, *q([x, y], outside="nan"), start_points=starts, **style)
axes[0].set_title("The flow", fontsize="medium")
for ax, c in zip(axes[1:], (states[steps * year // 6] for year in (1, 3, 5)), strict=True):
    hmr.plot.field(c, cmap="magma", label="concentration", ax=ax)
    ax.set_title(f"The plume in year {c.time / YEAR:.0f}", fontsize="medium")
for ax in axes:
    ax.plot(*DRAIN, "o", color="w", markeredgecolor="k")
    ax.label_outer()
hmr.plot.save(figure, args.output / "plume.png")
report(f"\nThe picture is in {args.output}")
