"""Line plots: errors against the number of modes, and the modes themselves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..results.solution import Solution, result_of
from ..studies.study import ConvergenceStudy
from ..support import checks
from ..support.types import Array
from .figures import Destination, labelled, panel

Studies = ConvergenceStudy | Mapping[str, ConvergenceStudy]

_MARKERS = "os^Dv<>p"
# A sharp bound, drawn as a thin line, would be hidden under the error.
_BOUND: dict[str, Any] = {"linewidth": 5, "alpha": 0.25}
_DIVISORS = {"solution": "‖u‖", "paper": "‖p‖", "absolute": None}


def convergence(
    studies: Studies,
    *,
    norm: str = "energy",
    bounds: bool = True,
    ax: Axes | None = None,
    path: Destination = None,
) -> Figure:
    """Draw the errors of a study, or of a dict of studies by label, against the number of modes.

    Args:
        studies: Results of :func:`dolfinx_hmr.convergence` with one measure.
        norm: "energy" for the V-norm, or "l2".
        bounds: Also draw the error bounds, which exist for the V-norm.
    """
    named = labelled(studies, "studies", ConvergenceStudy)
    first = next(iter(named.values()))
    with panel(first.reference.space.comm, ax, path) as ax:
        energy = checks.choice(norm, "norm", ("energy", "l2")) == "energy"
        if any(study.measure != first.measure for study in named.values()):
            raise ValueError("studies must all have the same measure, to share one axis")
        bounds = bounds and energy and any(np.isfinite(s.bounds).any() for s in named.values())
        for i, (label, study) in enumerate(named.items()):
            errors = study.errors if energy else study.l2_errors
            line = decay(ax, study.modes, errors, label or "error", marker=marker(i))
            if bounds:
                decay(ax, study.modes, study.bounds, None, color=line.get_color(), **_BOUND)
        if bounds:
            ax.plot([], [], color="0.3", label="bound", **_BOUND)
        divisor = _DIVISORS[first.measure]
        quantity = "V-norm error" if energy else "L² error"
        against_modes(ax, f"{quantity} / {divisor}" if divisor else quantity)
    return ax.figure.figure


def modes(
    solution: Solution, count: int = 6, *, ax: Axes | None = None, path: Destination = None
) -> Figure:
    """Draw the first ``count`` transverse modes of a solution over the reference fibre."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a reduced solution, not {type(solution).__name__}")
    with panel(solution.space.comm, ax, path) as ax:
        basis = solution.basis[: checks.integer(count, "count")]
        fractions = np.union1d(basis.nodes, np.linspace(0, 1, 400))
        for number, values in enumerate(basis(fractions).T, 1):
            ax.plot(fractions, values, linewidth=1.3, label=rf"$\varphi_{{{number}}}$")
        across_fibre(ax, solution, "mode")
        if 0 < len(basis) <= 10:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax.figure.figure


def marker(index: int) -> str:
    """Return a marker for each curve, so that they differ in more than colour."""
    return _MARKERS[index % len(_MARKERS)]


def decay(ax: Axes, counts: Array, values: Array, label: str | None, **style: Any) -> Line2D:
    """Draw a line on a logarithmic axis, leaving out zeros and infinities."""
    values = np.where((values > 0) & np.isfinite(values), values, np.nan)
    every = max(len(counts) // 20, 1)
    style = {"linewidth": 1.2, "markersize": 3.5, "markevery": every} | style
    return ax.plot(counts, values, label=label, **style)[0]


def against_modes(ax: Axes, quantity: str) -> None:
    """Label axes that hold the lines of :func:`decay`."""
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
    ax.set(xlabel="modes m", ylabel=quantity)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")


def across_fibre(ax: Axes, solution: Solution, quantity: str) -> None:
    """Label axes that hold functions of the reference fibre, and mark the fitted interfaces."""
    fibres = result_of(solution).lattice.map
    for offset in [] if fibres is None else fibres.breaks[1:-1] / fibres.breaks[-1]:
        ax.axvline(offset, color="0.4", linewidth=0.8, linestyle=":")
    ax.set(xlabel="fraction of the height", ylabel=quantity, xlim=(0, 1))
    ax.grid(alpha=0.3)
