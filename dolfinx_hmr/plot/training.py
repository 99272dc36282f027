"""What a training of RB-HMR leaves: its POD, its snapshots and its grid of parameters."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..methods.rb_hmr.record import Training
from ..results.solution import Solution, result_of
from ..studies.study import ConvergenceStudy
from ..support import checks
from ..support.types import Array
from .curves import Studies, across_fibre, against_modes, decay, marker
from .figures import Destination, labelled, panel


def pod_errors(studies: Studies, *, ax: Axes | None = None, path: Destination = None) -> Figure:
    """Draw the L2 errors of RB-HMR studies beside the POD errors of their snapshots.

    Where the two fall alike, the snapshots represent the solution. ``studies`` is one result of
    :func:`dolfinx_hmr.convergence`, or a dict of them by label.
    """
    named = labelled(studies, "studies", ConvergenceStudy)
    with panel(next(iter(named.values())).reference.space.comm, ax, path) as ax:
        for i, (label, study) in enumerate(named.items()):
            pod = _training(study, "studies").pod_errors[1 : study.modes[-1] + 1]
            line = decay(ax, study.modes, study.l2_errors, _join("L²", label), marker=marker(i))
            _dashed(ax, pod, _join("POD", label), line.get_color())
        against_modes(ax, "error")
    return ax.figure.figure


def eigenvalues(
    solutions: Solution | Mapping[str, Solution],
    *,
    ax: Axes | None = None,
    path: Destination = None,
) -> Figure:
    """Draw the POD's eigenvalues beside the squared L2 norms of the axial coefficients.

    ``solutions`` is one RB-HMR solution, or a dict of them by label. The norms are means over the
    axis, as the eigenvalues are means over the snapshots, so that the two have the same unit.
    """
    named = labelled(solutions, "solutions", Solution)
    with panel(next(iter(named.values())).space.comm, ax, path) as ax:
        for i, (label, solution) in enumerate(named.items()):
            values = _training(solution, "solutions").eigenvalues[: solution.num_modes]
            axis, coefficients = result_of(solution).lattice.x, solution.coefficients
            squares = (coefficients * (axis.mass @ coefficients)).sum(axis=0) / axis.length
            numbers = 1 + np.arange(len(squares))
            line = decay(ax, numbers, squares, _join("mean $u_m^2$", label), marker=marker(i))
            _dashed(ax, values, _join(r"$\lambda_m$", label), line.get_color())
        against_modes(ax, "mean square")
    return ax.figure.figure


def snapshots(
    solution: Solution, count: int = 10, *, ax: Axes | None = None, path: Destination = None
) -> Figure:
    """Draw ``count`` snapshots of an RB-HMR solution, spread along the axis and coloured by x."""
    training = _training(solution, "solution")
    with panel(solution.space.comm, ax, path) as ax:
        count, span = checks.integer(count, "count"), solution.space.bounding_box[0]
        wanted = np.linspace(span[0], span[1], 2 * min(count, len(training.positions)) + 1)[1::2]
        chosen = sorted({int(np.abs(training.positions - x).argmin()) for x in wanted})
        lines = LineCollection(
            [np.column_stack([training.nodes, training.snapshots[:, i]]) for i in chosen],
            array=training.positions[chosen],
            norm=Normalize(*span),
            cmap="turbo",
            linewidths=1.1,
        )
        ax.add_collection(lines)
        ax.autoscale_view()
        ax.figure.colorbar(lines, ax=ax, label="x", pad=0.02, aspect=30)
        across_fibre(ax, solution, "snapshot")
    return ax.figure.figure


def training_grid(
    solution: Solution, *, ax: Axes | None = None, path: Destination = None
) -> Figure:
    """Draw the training cells of an RB-HMR solution, with their parameters as dots.

    Of more than two quadrature points the first two are shown. For one, the height of a cell is
    how often it was halved.
    """
    training = _training(solution, "solution")
    with panel(solution.space.comm, ax, path, (5, 4.8)) as ax:
        span, (low, high) = solution.space.bounding_box[0], training.cells.swapaxes(0, 1)[:, :, :2]
        dots, widths = training.parameters[:, :2], high[:, 0] - low[:, 0]
        depth = np.log2(widths.max() / widths).round()
        if dots.shape[1] == 1:
            low, high = np.column_stack([low, 0 * depth]), np.column_stack([high, depth + 1])
            dots = np.column_stack([dots, np.full(len(dots), 0.5)])
            ax.set(ylim=(0, depth.max() + 1.2), ylabel="level")
            ax.yaxis.get_major_locator().set_params(integer=True)
        else:
            ax.set(ylim=span, ylabel=r"$\mu_2$", aspect="equal")
        order = np.argsort(depth)
        boxes = [Rectangle(low[i], *(high[i] - low[i])) for i in order]
        shade = {"array": depth[order], "cmap": "Blues", "norm": Normalize(0, 2 * depth.max() + 1)}
        ax.add_collection(PatchCollection(boxes, edgecolor="0.3", linewidth=0.4, **shade))
        ax.plot(*dots.T, ".", color="C3", markersize=2.5)
        ax.set(xlim=span, xlabel=r"$\mu_1$")
    return ax.figure.figure


def _training(result: object, name: str) -> Training:
    if not isinstance(result, Solution | ConvergenceStudy):
        raise TypeError(f"{name} must be a reduced solution, not {type(result).__name__}")
    if not isinstance(result.training, Training):
        raise ValueError(f"{name} must come from a training: solve with method=RBHMR()")
    return result.training


def _join(quantity: str, label: str) -> str:
    return f"{quantity}, {label}" if label else quantity


def _dashed(ax: Axes, values: Array, label: str, colour: str) -> None:
    decay(ax, 1 + np.arange(len(values)), values, label, color=colour, linestyle="--")
