"""A seeded family of data with features of known size. Run it for the rates of the warning."""

import warnings
from collections import Counter

import numpy as np
import ufl

import dolfinx_hmr as hmr

LENGTH, HEIGHT = 30.0, 10.0
ENDS = {"left": hmr.Dirichlet(1.0), "right": hmr.Dirichlet(0.0)}


def complaints(space, **data):
    """Return the warnings of a problem."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hmr.Problem(space, **{"boundary": ENDS} | data)
    return [str(each.message) for each in caught]


def in_python(formula):
    return lambda p: formula(p[0], p[1], np.where, np.exp)


def in_ufl(formula):
    x = hmr.TensorSpace((0, 1), (0, 1), (1, 1)).coordinate
    return formula(x[0], x[1], ufl.conditional, ufl.exp)


def gauss_rule(length, cells):
    return (
        (np.arange(cells)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) * length / cells
    ).ravel()


def cases(rng, narrow):
    """Yield the kind, the cells, the data, and the relative error of the mesh if that is known.

    Narrow features are 0.05 to 1 cell across, and the others 6 to 12.
    """
    cells = int(rng.integers(60, 160)), int(rng.integers(30, 60))
    dx, dy = LENGTH / cells[0], HEIGHT / cells[1]
    x0, y0 = rng.uniform(0.35, 0.65, 2) * (LENGTH, HEIGHT)
    size = np.exp(rng.uniform(*np.log((0.05, 1) if narrow else (6, 12)))) / 2
    a, b, slope = size * dx, size * dy, rng.uniform(-0.5, 0.5) * dx / dy
    contrast = 10 ** rng.uniform(3, 6)
    x, y = gauss_rule(LENGTH, cells[0])[:, None], gauss_rule(HEIGHT, cells[1])

    def radius(x, y):
        return ((x - x0) / a) ** 2 + ((y - y0) / b) ** 2

    sources = {
        "disc": (lambda x, y, where, exp: where(radius(x, y) < 1, 1.0, 0.0), np.pi * a * b),
        "bell": (lambda x, y, where, exp: exp(-radius(x, y)), np.pi * a * b),
        "strip": (lambda x, y, where, exp: where(abs(x - x0) < a, 1.0, 0.0), 2 * a * HEIGHT),
    }
    diffusions = {
        "wall": lambda x, y, where, exp: where(abs(x - x0 - slope * (y - y0)) < a, 1 / contrast, 1),
        "channel": lambda x, y, where, exp: where(abs(y - y0) < b / 2**narrow, contrast, 1.0),
    }
    if not narrow:
        diffusions |= {
            "lens": lambda x, y, where, exp: where(radius(x, y) < 0.6**-2, 1 / contrast, 1.0),
            "jump": lambda x, y, where, exp: where(y - y0 > slope * (x - x0), contrast, 1.0),
            "hill": lambda x, y, where, exp: exp(3 * exp(-radius(x, y))),
        }
    for language in in_python, in_ufl:
        suffix = language.__name__.replace("_", " ")
        for kind, (formula, exact) in sources.items():
            values = np.broadcast_to(formula(x, y, np.where, np.exp), (len(x), len(y)))
            error = abs(values.mean() * LENGTH * HEIGHT / exact - 1)
            yield f"{kind} {suffix}", cells, {"source": language(formula)}, error
        for kind, formula in diffusions.items():
            yield f"{kind} {suffix}", cells, {"diffusion": language(formula)}, None
        boundary = ENDS | {"top": hmr.Neumann(language(sources["strip"][0]))}
        error = abs((abs(x - x0) < a).mean() * LENGTH / (2 * a) - 1)
        yield f"flux strip {suffix}", cells, {"boundary": boundary}, error
    pixels = (int(count / (2 * size)) for count in cells[::-1])
    values = np.exp(2 * rng.standard_normal(tuple(min(count, 400) for count in pixels)))
    yield "raster", cells, {"diffusion": hmr.Raster(values, (0, LENGTH), (0, HEIGHT))}, None


def rates(seeds, narrow):
    """Return how many of each kind get a warning, and how many there are.

    Of narrow densities only those count whose integral is off by 15 % or more.
    """
    warned, counts = Counter(), Counter()
    for seed in seeds:
        for kind, cells, data, error in cases(np.random.default_rng(seed), narrow):
            if not narrow or error is None or error > 0.15:
                counts[kind] += 1
                warned[kind] += bool(
                    complaints(hmr.TensorSpace((0, LENGTH), (0, HEIGHT), cells), **data)
                )
    return warned, counts


if __name__ == "__main__":
    for narrow in True, False:
        warned, counts = rates(range(200), narrow)
        print("narrow:" if narrow else "resolved:")
        for kind, count in counts.items():
            print(f"  {kind:22}{warned[kind]:4} of {count}")
