"""A column of van Genuchten soil by cell-centred finite volumes, without the package.

The heads are ordinary differential equations in time, which SciPy's LSODA integrates.
"""

import numpy as np
from scipy.integrate import solve_ivp

LEAST_STORAGE = 1e-6  # per metre; a saturated cell needs some
_FRINGE = 1e-3  # metres of suction over which K is a straight line, for a finite slope


def gain(column, cells):
    """Return the water that a column has gained at its end, in metres."""
    k_s, porosity, residual, alpha, n = column.soil
    m, dz = 1 - 1 / n, column.depth / cells

    def saturation(h):
        return (1 + (alpha * np.maximum(-h, 0)) ** n) ** -m

    def conductivity(h):
        s = saturation(np.minimum(h, -_FRINGE))
        curve = np.sqrt(s) * (1 - (1 - s ** (1 / m)) ** m) ** 2
        return k_s * (curve + (1 - curve) * np.clip(1 + h / _FRINGE, 0, 1))

    def rates(_, h):
        every = np.r_[h[0] if column.bottom is None else column.bottom, h, column.top]
        k, distances = conductivity(every), np.r_[dz / 2, np.full(cells - 1, dz), dz / 2]
        downwards = (k[1:] + k[:-1]) / 2 * (np.diff(every) / distances + 1)
        suction = alpha * np.maximum(-h, 0)
        capacity = m * n * alpha * suction ** (n - 1) * (1 + suction**n) ** (-m - 1)
        return np.diff(downwards) / dz / ((porosity - residual) * capacity + LEAST_STORAGE)

    start = column.initial((np.arange(cells) + 0.5) * dz)
    options = {"rtol": 1e-5, "atol": 1e-7, "lband": 1, "uband": 1}
    run = solve_ivp(rates, (0, column.days), start, "LSODA", [column.days], **options)
    if not run.success:
        raise RuntimeError(run.message)
    return (porosity - residual) * dz * (saturation(run.y[:, -1]) - saturation(start)).sum()
