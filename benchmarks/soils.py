"""Studies of Richards' equation on textbook soils, in metres and days, with default arguments."""

import time
from dataclasses import dataclass

import numpy as np

import dolfinx_hmr as hmr

from . import finite_volumes
from .tables import small

# K_s, porosity, residual water content, alpha, n: the class means of Carsel and Parrish (1988).
TEXTURES = {
    "sand": (7.128, 0.43, 0.045, 14.5, 2.68),
    "loamy sand": (3.502, 0.41, 0.057, 12.4, 2.28),
    "sandy loam": (1.061, 0.41, 0.065, 7.5, 1.89),
    "loam": (0.2496, 0.43, 0.078, 3.6, 1.56),
    "silt": (0.06, 0.46, 0.034, 1.6, 1.37),
    "silt loam": (0.108, 0.45, 0.067, 2.0, 1.41),
    "sandy clay loam": (0.3144, 0.39, 0.1, 5.9, 1.48),
    "clay loam": (0.0624, 0.41, 0.095, 1.9, 1.31),
    "silty clay loam": (0.0168, 0.43, 0.089, 1.0, 1.23),
    "sandy clay": (0.0288, 0.38, 0.1, 2.7, 1.23),
    "silty clay": (0.0048, 0.36, 0.07, 0.5, 1.09),
    "clay": (0.048, 0.38, 0.068, 0.8, 1.09),
}


def soil(parameters, **others):
    names = "saturated_conductivity", "porosity", "residual_water_content", "alpha", "n"
    return hmr.VanGenuchten(**dict(zip(names, parameters, strict=True)), **others)


def filling_time(texture):
    """Return the time in which a flux of K_s would fill a metre of the dry soil."""
    k, porosity, residual, *_ = TEXTURES[texture]
    return (porosity - residual) / k


def under(top, texture, cells=50):
    """Return a metre of soil at a head of -4 m that drains freely."""
    space, boundary = hmr.TensorSpace((0, 1), (0, 1), (1, cells)), {"bottom": hmr.FreeDrainage()}
    return hmr.Richards(
        space, soil=soil(TEXTURES[texture]), boundary=boundary | {"top": top}, initial=-4.0
    )


def storm(texture):
    """Return rain of 2 K_s for the filling time, and then as long a drought."""
    times, k = filling_time(texture) * np.arange(3), TEXTURES[texture][0]
    rain, sun = hmr.TimeSeries(times, [2 * k, 0]), hmr.TimeSeries(times, [0, 5e-3])
    return hmr.Atmosphere(rain, sun, min_head=-1000)


def hillslope(texture, cells=(25, 30)):
    """Return a slope of 100 m under 1 mm of rain a day, with a stream at its foot."""
    boundary = {"top": hmr.Atmosphere(1e-3), "left": hmr.TotalHead(4, between=(0, 4))}
    space = hmr.TensorSpace((0, 100), (0, lambda x: 5 + x / 10), cells)
    return hmr.Richards(space, soil=soil(TEXTURES[texture]), boundary=boundary)


def basin(depth, cells):
    """Return a saturated basin with an aquitard, which a lake drains."""
    space = hmr.TensorSpace(
        (0, 10 * depth), (-depth, 0), cells, interfaces=[-0.4 * depth, -0.3 * depth]
    )
    soils = [hmr.Gardner(saturated_conductivity=k, porosity=0.3, alpha=1) for k in (10, 0.01, 10)]
    boundary = {"left": hmr.TotalHead(2), "top": hmr.TotalHead(1, between=(8 * depth, 10 * depth))}
    return hmr.Richards(space, soil=hmr.Layered(soils), boundary=boundary)


# The soils of Vanderborght and others (2005), and the days for which it rains on each.
CLOUDBURSTS = {
    "sand": ((10, 0.43, 0.045, 15, 3), 0.3),
    "loam": ((0.5, 0.43, 0.08, 4, 1.6), 1),
    "clay": ((0.1, 0.4, 0.1, 1, 1.1), 0.5),
}


def cloudburst(name, cells, between=None):
    """Return rain of 1 m a day on 2 m of soil at a head of -4 m."""
    boundary = {"top": hmr.Atmosphere(1, between=between), "bottom": hmr.FreeDrainage()}
    space = hmr.TensorSpace((0, 1), (0, 2), cells)
    return hmr.Richards(space, soil=soil(CLOUDBURSTS[name][0]), boundary=boundary, initial=-4.0)


def daily_rain(path=None):
    """Return a year's rain and the drainage so far: a file's, or random rain without drainage."""
    if path:
        return np.loadtxt(path)[:, 1:3].T
    rain = np.random.default_rng(0).exponential(4e-3, 365)
    return rain * (np.random.default_rng(1).random(365) < 0.3), np.full(365, np.nan)


def field(rain, cells=(1, 15)):
    """Return 1.5 m of silt loam under daily rain."""
    top = hmr.Atmosphere(hmr.TimeSeries(np.arange(len(rain) + 1), rain))
    return hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1.5), cells),
        soil=soil((0.0496, 0.396, 0.131, 0.423, 2.06)),
        boundary={"top": top, "bottom": hmr.FreeDrainage()},
        initial=-3.59,
    )


def drought(cells):
    """Return a loam from which 5 mm a day would evaporate."""
    problem = under(hmr.Atmosphere(0, 5e-3, min_head=-1000), "loam")
    return problem.replace(space=hmr.TensorSpace((0, 1), (0, 1), cells), initial=-2.0)


def forsyth(cells=(32, 26), lens=True):
    """Return problem 2 of Forsyth, Wu and Pruess (1995), from -90 m and with n = 5 in the sand."""
    sand = 0.325, 0.325 * 0.2643, 3.455, 5.0
    top = (4.69, 0.351, 0.351 * 0.2806, 3.63, 1.632), (7.89, 0.368, 0.368 * 0.2771, 3.334, 1.982)

    def zones(p):
        inside = lens & (abs(p[0] - 2) < 1) & (abs(p[1] - 4.5) < 0.5)
        return np.select([p[1] > 6, p[1] > 5.5, inside], [3, 2, 1], 0)

    return hmr.Richards(
        hmr.TensorSpace((0, 8), (0, 6.5), cells, interfaces=() if lens else (5.5, 6)),
        soil=[soil(each) for each in [(4.143, *sand), (41.43, *sand), *top]],
        zones=zones,
        boundary={"top": hmr.Inflow(0.02, between=(0, 2.25))},
        initial=-90.0,
    )


@dataclass(frozen=True)
class Column:
    """Infiltration from a head on top. Without a uniform head, it starts hydrostatic."""

    soil: tuple
    depth: float
    cells: int
    days: float
    top: float = 0.1
    bottom: float | None = 0.0
    uniform: float | None = None

    def initial(self, y):
        return -y if self.uniform is None else np.full(np.shape(y), self.uniform)

    def problem(self, cells=None):
        bottom = hmr.FreeDrainage() if self.bottom is None else hmr.PressureHead(self.bottom)
        return hmr.Richards(
            hmr.TensorSpace((0, 1), (0, self.depth), cells or (1, self.cells)),
            soil=soil(self.soil, specific_storage=finite_volumes.LEAST_STORAGE),
            boundary={"top": hmr.PressureHead(self.top), "bottom": bottom},
            initial=lambda p: self.initial(p[1]),
        )

    def gain(self, state):
        """Return it by the water contents, on the grid of the finite volumes."""
        y = (np.arange(4 * self.cells) + 0.5) * self.depth / (4 * self.cells)
        before = soil(self.soil).water_content(self.initial(y))
        return self.depth * (state.water_content([0 * y, y]) - before).mean()


COLUMNS = {
    "Celia": Column((7.966, 0.368, 0.102, 3.35, 2.0), 1, 100, 1, -0.75, -10.0, -10.0),
    "Miller's sand": Column((5.04, 0.301, 0.093, 5.47, 4.264), 10, 800, 0.18),
    "Miller's loam": Column((0.25, 0.43, 0.078, 3.6, 1.56), 5, 400, 2.25),
    "Miller's clay loam": Column((0.062, 0.41, 0.095, 1.9, 1.31), 2, 320, 1),
}
PONDS = {
    f"Loam under a pond of {100 * top:g} cm": Column(TEXTURES["loam"], 1, 100, 1, top, None, -1.0)
    for top in (0.01, 0.0)
}


def both(problem, times=None):
    """Return the last state of the reduced solver and of the reference, and their CPU times."""
    states, seconds = [], []
    for suffix in ("", "_reference"):
        start = time.process_time()
        if times is None:
            states.append(getattr(problem, "steady" + suffix)())
        else:
            states.append(list(getattr(problem, "evolve" + suffix)(times))[-1])
        seconds.append(time.process_time() - start)
    return states, {"CPU s: ours, reference": ", ".join(f"{each:.2g}" for each in seconds)}


def pair(states, quantity, digits=4):
    return ", ".join(f"{quantity(state):.{digits}g}" for state in states)


def textures(options):
    """Ponding, a storm and a steady hillslope on the twelve texture classes, by both solvers."""
    for name in (name for name in TEXTURES if options.only in name):
        end, cells = filling_time(name), 5 if options.quick else 50
        ponded, _ = both(under(hmr.PressureHead(0), name, cells), [0, end / 4])
        stormy, _ = both(under(storm(name), name, cells), [0, 2 * end])
        steady, _ = both(hillslope(name))
        yield {
            "Soil": name,
            "Ponding: stored, m": pair(ponded, lambda state: state.mass_balance.stored),
            "Storm: runoff, m": pair(stormy, lambda state: state.mass_balance.runoff),
            "Steps": pair(stormy, lambda state: state.steps),
            "Slope: to the stream": pair(steady, lambda state: state.flux("left")),
            "Worst balance": small(max(s.mass_balance.error for s in ponded + stormy + steady)),
        }


def columns(options):
    """Celia's and Miller's columns against finite volumes, and Forsyth's section."""

    def line(name, states, seconds, gain, other):
        return {
            "Problem": name,
            "Gain: ours, reference": pair(states, gain, 5),
            "Independent": f"{other:.5g}",
            "Steps": states[0].steps,
            "Modes": states[0].num_modes,
        } | seconds

    for name, column in COLUMNS.items():
        if options.only in name:
            runs = both(column.problem(), [0, column.days])
            yield line(name, *runs, column.gain, finite_volumes.gain(column, 2 * column.cells))
    if options.only in (name := "Forsyth's section"):
        yield line(name, *both(forsyth(), [0, 30]), lambda s: s.mass_balance.stored, 0.045 * 30)


def weather(options):
    """A year of daily rain with monthly results; with --rain, beside HYDRUS-1D's drainage."""
    rain, drained = daily_rain(options.rain)
    problem, days = field(rain), 5 if options.quick else len(rain)
    states, seconds = both(problem, np.linspace(0, days, 13))
    yield {
        "Rain, m": f"{rain[:days].sum():.6g}",
        "Taken: ours, reference": pair(states, lambda s: s.mass_balance.inflow["top"], 6),
        "Drained": pair(states, lambda s: -s.mass_balance.inflow["bottom"]),
        "HYDRUS-1D": f"{drained[days - 1]:.4g}" if options.rain else "",
        "Steps": states[0].steps,
    } | seconds
