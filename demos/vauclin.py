"""Vauclin's recharge experiment: water soaks through 2 m of sand and raises the water table.

The experiment is from Vauclin, Khanji and Vachaud, Water Resources Research 15(5), 1979. Given a
CSV file with the columns hours, x_m and water_table_m, the demo draws those points too. Where to
find the measurements, and what is uncertain about their times, is told in docs/groundwater.md.
"""

import numpy as np
from common import command_line, report
from matplotlib.figure import Figure
from measurements import read_water_tables

import dolfinx_hmr as hmr

parser = command_line(__doc__)
parser.add_argument("measured", nargs="?", help="a CSV file of measured water tables")
args = parser.parse_args()
try:
    hours, x_measured, measured = (
        read_water_tables(args.measured) if args.measured else np.empty((3, 0))
    )
except (OSError, ValueError) as error:
    parser.error(str(error))

problem = hmr.cases.vauclin(cells=(18, 20) if args.quick else (120, 80))
times = np.union1d([0, 2, 3, 4, 8], hours)
states = []
for state in problem.evolve(times, tol=1e-3, step_tol=3e-3 if args.quick else 1e-4):
    states.append(state)
    if state.steps:
        report(
            f"{state.time:g} h: {state.steps} steps, {state.num_modes} modes, error indicator "
            f"{state.error_indicator:.1e}, mass-balance error {state.mass_balance.error:.1e}"
        )
hmr.export_series(states, args.output / "vauclin.xdmf")

figure = Figure(figsize=(12, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
x, computed = np.linspace(0, 3, 301), np.empty_like(measured)
hmr.plot.field(states[1].saturation, problem.space, cmap="Blues", label="saturation", ax=left)
left.plot(x, states[1].water_table(x), "w--")
left.set(title=f"After {states[1].time:g} h", xlabel="x (m)", ylabel="y (m)")
for state in states:
    now = hours == state.time
    computed[now] = state.water_table(x_measured[now])
    (line,) = right.plot(x, state.water_table(x), label=f"{state.time:g} h")
    right.plot(x_measured[now], measured[now], "o", color=line.get_color())
title = "The water table" + (", computed (lines) and measured (points)" if args.measured else "")
right.set(title=title, xlabel="x (m)", ylabel="y (m)")
right.legend()
hmr.plot.save(figure, args.output / "vauclin.png")

if args.measured:
    miss = 100 * np.sqrt(np.mean((computed - measured) ** 2))
    report(f"The {len(measured)} measured points are missed by {miss:.1f} cm RMS.")
