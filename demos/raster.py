"""Steady flow through a permeability raster, from a head of 1 on the left to 0 on the right.

The file is a table of positive numbers whose first row is the bottom. The default sizes suit model
1 of the tenth SPE Comparative Solution Project (Christie and Blunt, 2001): 100 x 20 values in a
section 2500 ft long and 50 ft high. Without a file, a layered log-normal field is generated.
"""

from pathlib import Path

import numpy as np
import scipy.ndimage
from common import command_line, report
from raster_file import read_table

import dolfinx_hmr as hmr

parser = command_line(__doc__)
parser.add_argument("file", nargs="?", type=Path, help="the permeabilities")
parser.add_argument("--size", nargs=2, type=float, default=(2500, 50), metavar=("LENGTH", "HEIGHT"))
parser.add_argument(
    "--cells", nargs=2, type=int, metavar=("NX", "NY"), help="default: a few a value"
)
parser.add_argument("--tol", type=float, default=1e-2, help="the relative error bound to reach")
parser.add_argument("--top-first", action="store_true", help="the file's first row is the top")
parser.add_argument("--decimal", choices=(".", ","), default=".", metavar="MARK", help=". or ,")
args = parser.parse_args()

try:
    if args.file:
        values = read_table(args.file, args.decimal)[:: -1 if args.top_first else 1]
    else:
        noise = np.random.default_rng(0).standard_normal((20, 100))
        layers = scipy.ndimage.gaussian_filter(noise, (0.5, 4))
        values = 20 * np.exp(2 * layers / layers.std())
    length, height = args.size
    # Whole cells per value keep the jumps on mesh lines.
    refinement = 1 if args.quick else int(np.clip(np.sqrt(2e5 / values.size), 1, 8))
    cells = args.cells or [refinement * count for count in values.shape[::-1]]

    space = hmr.TensorSpace((0, length), (0, height), cells)
    permeability = hmr.Raster(values, (0, length), (0, height))
    heads = {"left": hmr.Dirichlet(1.0), "right": hmr.Dirichlet(0.0)}
    solution = hmr.solve(hmr.Problem(space, diffusion=permeability, boundary=heads), tol=args.tol)
except (OSError, ValueError) as error:
    parser.error(str(error))

# Under a unit head the flow rate is the energy, which exceeds the reference's by the error squared.
flow = solution.norm("energy") ** 2
low, high = np.array([flow - solution.error_bound**2, flow]) * length / height
report(f"{values.shape[1]} x {values.shape[0]} values from {values.min():g} to {values.max():g}")
report(solution)
report(f"Relative error bound: {solution.error_bound / np.sqrt(flow):.2e}")
report(f"Effective permeability on this mesh: between {low:#.6g} and {high:#.6g}")

path = args.output / "raster_permeability.png"
hmr.plot.field(permeability, space, log=True, cmap="cividis", label="permeability", path=path)
hmr.plot.field(solution, contours=20, label="head", path=args.output / "raster_head.png")
report(f"The pictures are in {args.output}")
