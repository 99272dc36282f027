"""Steady flow through a permeability raster, from a head of 1 on the left to 0 on the right.

The file is a table of positive numbers whose first row is the bottom, or an ESRI ASCII grid. The
default size of a table suits model 1 of the tenth SPE Comparative Solution Project (Christie and
Blunt, 2001): 100 x 20 values in a section 2500 ft long and 50 ft high. Without a file, a layered
log-normal field is generated.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.ndimage
from common import command_line, report

import dolfinx_hmr as hmr

parser = command_line(__doc__)
parser.add_argument("file", nargs="?", type=Path, help="the permeabilities")
parser.add_argument("--size", nargs=2, type=float, metavar=("LENGTH", "HEIGHT"))
parser.add_argument(
    "--cells", nargs=2, type=int, metavar=("NX", "NY"), help="default: a few a value"
)
parser.add_argument("--tol", type=float, default=1e-2, help="the relative error bound to reach")
parser.add_argument("--top-first", action="store_true", help="the file's first row is the top")
parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
parser.add_argument("--fill", type=float, help="the permeability of cells without data")
parser.add_argument("--nodata", nargs="*", type=float, help="the numbers that mark those")
parser.add_argument("--skip-rows", type=int, metavar="N", help="the lines above the values")
parser.add_argument("--skip-columns", type=int, metavar="N", help="the columns before them")
parser.add_argument("--empty-rows", choices=("skip", "fill"), default="skip", help="such as ;;;")
args = parser.parse_args()


def read_permeability():
    length, height = args.size or (2500, 50)
    box = {"x": (0, length), "y": (0, height)}
    if not args.file:
        noise = np.random.default_rng(0).standard_normal((20, 100))
        layers = scipy.ndimage.gaussian_filter(noise, (0.5, 4))
        return hmr.Raster(20 * np.exp(2 * layers / layers.std()), **box)
    names = "decimal", "fill", "nodata", "skip_rows", "skip_columns", "empty_rows"
    options = {name: getattr(args, name) for name in names}
    options["first_row"] = "top" if args.top_first else None
    if not args.size:
        with suppress(ValueError):  # only a grid has an extent of its own
            return hmr.Raster.read(args.file, **options)
    return hmr.Raster.read(args.file, **box, **options)


try:
    permeability = read_permeability()
    values, (length, height) = permeability.values, np.ptp([permeability.x, permeability.y], axis=1)
    if values.min() <= 0:
        raise ValueError(f"a permeability must be positive, not {values.min():g}")
    # Whole cells per value keep the jumps on mesh lines.
    refinement = 1 if args.quick else int(np.clip(np.sqrt(2e5 / values.size), 1, 8))
    cells = args.cells or [refinement * count for count in values.shape[::-1]]

    space = hmr.TensorSpace(permeability.x, permeability.y, cells)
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
