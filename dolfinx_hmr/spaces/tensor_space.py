"""The public description of a domain and its tensor-product finite element space."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..support import checks, parallel
from ..support.memory import require_memory
from ..support.types import Array, ArrayLike, Data
from .axis import Axis
from .contacts import Survey
from .curves import as_curve, check_steps
from .fibre_map import FibreMap, fit_to_breaks
from .lattice import Lattice
from .layout import Layout
from .mesh import mesh_of

# One symbol serves all spaces, so that an expression is valid, and lowered once, for all of them.
COORDINATE = ufl.SpatialCoordinate(
    ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
)


class TensorSpace:
    """Lagrange elements on a domain between two curves, as a product of two 1D spaces.

    No 2D mesh is built until :attr:`mesh` or :attr:`function_space` is asked for.

    Args:
        x: The interval in the dominant direction.
        y: ``(bottom, top)``. Each is a number, a function of an array of x, a :class:`Polyline`,
            or surveyed points as ``(xs, ys)`` or as rows ``(x, y)``. They may meet at either end.
        cells: Per direction, the number of cells or an ascending array of their boundaries.
            Between curves, transverse boundaries are fractions of the height, from 0 to 1.
            Corners, and the tips of layers, are among the boundaries in x: a number of cells is
            spread between them, and an array gains them.
        degree: The polynomial degree, 1 to 4: one number, or a pair for x and y.
        quadrature_degree: The degree that Gauss's rule integrates exactly, in each direction. The
            default, ``2 * degree + 1``, has ``degree + 1`` points.
        interfaces: Curves, given like ``bottom``, that become mesh lines and cut the domain into
            layers. They may come in any order, and may meet but not cross.
        comm: The ranks that share the work.
        layer_cells: The transverse cells of each layer, from the bottom up. By default layers
            get cells by their mean thickness where they are present, and thin ones somewhat more.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: Sequence[Data],
        cells: Sequence[ArrayLike],
        degree: int | tuple[int, int] = 1,
        quadrature_degree: int | None = None,
        interfaces: Sequence[Data] = (),
        comm: MPI.Comm = MPI.COMM_WORLD,
        *,
        layer_cells: Sequence[int] | None = None,
    ) -> None:
        with parallel.collective(checks.communicator(comm)):
            pair = _pair(degree, "degree") if np.iterable(degree) else (degree, degree)
            degrees = [checks.integer(d, "degree", 1, 4) for d in pair]
            exact = 2 * max(degrees) + 1 if quadrature_degree is None else quadrature_degree
            # Fewer points would leave functions that the quadrature cannot see.
            points = checks.integer(exact, "quadrature_degree", 2 * max(degrees), 63) // 2 + 1
            cells, span = _pair(cells, "cells"), checks.interval(x, "x")
            axial = Axis(span[0], _vertices(cells[0], span, "cells[0]"), degrees[0])
            geometry = _geometry(axial, y, interfaces, cells, degrees[1], layer_cells)
            self._lattice = Lattice(*geometry, points, comm)
            self._lattice.require_same()

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the work."""
        return self._lattice.comm

    @property
    def cells(self) -> tuple[int, int]:
        """The number of cells in x and in y."""
        return self._lattice.x.cells, self._lattice.y.cells

    @property
    def degree(self) -> tuple[int, int]:
        """The polynomial degree in x and in y."""
        return self._lattice.x.degree, self._lattice.y.degree

    @property
    def quadrature_degree(self) -> int:
        """The degree that the quadrature integrates exactly."""
        return 2 * self._lattice.points - 1

    @property
    def bounding_box(self) -> Array:
        """``[[x0, x1], [y0, y1]]``."""
        return self._lattice.box.copy()

    @property
    def coordinate(self) -> ufl.SpatialCoordinate:
        """The physical point (x, y) in UFL, for writing data. It builds no mesh."""
        return COORDINATE

    @property
    def axial(self) -> fem.FunctionSpace:
        """The DOLFINx space along x (the paper's X^H), whole on every rank."""
        return self._lattice.x.function_space

    @property
    def transverse(self) -> fem.FunctionSpace:
        """The DOLFINx space on the reference fibre (the paper's Y^h), whole on every rank."""
        return self._lattice.y.function_space

    @property
    def mesh(self) -> Mesh:
        """The distributed 2D mesh. All ranks must ask for it together the first time."""
        return mesh_of(self._lattice).mesh

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The DOLFINx space on :attr:`mesh`, with the larger of the two degrees."""
        return mesh_of(self._lattice).function_space

    def __repr__(self) -> str:
        (x0, x1), (y0, y1) = self._lattice.box
        fibres = self._lattice.map
        shape = f"y=({y0:g}, {y1:g})" if fibres is None else f"curved, layers={fibres.layers}"
        return f"TensorSpace(x=({x0:g}, {x1:g}), {shape}, cells={self.cells}, degree={self.degree})"


def lattice_of(space: TensorSpace) -> Lattice:
    """Return the engine of a space."""
    return space._lattice


def space_on(lattice: Lattice) -> TensorSpace:
    """Return the public face of a lattice."""
    space = TensorSpace.__new__(TensorSpace)
    space._lattice = lattice
    return space


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair, not {value!r}") from None
    return first, second


def _vertices(
    cells: ArrayLike, span: tuple[float, float], name: str, fractions: bool = False
) -> Array:
    """Return the offsets of the cell boundaries from a count, or from their positions."""
    length = span[1] - span[0]
    if not np.iterable(cells):
        count = checks.integer(cells, name)
        require_memory(4000.0 * count, f"an axis of {count} cells")
        return np.linspace(0, length, count + 1)
    nodes = checks.finite_array(cells, name)
    if nodes.ndim != 1 or len(nodes) < 2 or not (np.diff(nodes) > 0).all():
        raise ValueError(f"{name} must be a number of cells or a strictly ascending array of nodes")
    precision = np.finfo(np.result_type(np.asarray(cells).dtype, np.float32)).eps
    for ends in [span, (0, 1)] if fractions else [span]:
        slack = 1e-9 * (ends[1] - ends[0]) + 2 * precision * np.abs(ends).max()
        if np.abs(nodes[[0, -1]] - ends).max() <= slack:
            return (nodes - nodes[0]) / (nodes[-1] - nodes[0]) * length
    raise ValueError(
        f"the nodes of {name} must run from {span[0]:.9g} to {span[1]:.9g}, "
        f"not from {nodes[0]:.9g} to {nodes[-1]:.9g}"
    )


def _geometry(
    axial: Axis,
    y: Sequence[Data],
    interfaces: Sequence[Data],
    cells: Sequence[ArrayLike],
    degree: int,
    layer_cells: Sequence[int] | None,
) -> tuple[Axis, Axis, FibreMap | None]:
    """Return the two axes, fitted to the curves, and the fibre map."""
    if callable(interfaces) or not np.iterable(interfaces):
        raise TypeError(f"interfaces must be a list of curves, not {interfaces!r}")
    (bottom, top), interfaces = _pair(y, "y"), list(interfaces)
    level = isinstance(bottom, numbers.Real) and isinstance(top, numbers.Real)
    span = checks.interval((bottom, top), "y") if level else (0.0, 1.0)
    vertices = _vertices(cells[1], span, "cells[1]", fractions=True)
    if level and not interfaces and layer_cells is None:
        return axial, Axis(span[0], vertices, degree), None

    names = [
        "y[0] (the bottom)",
        *(f"interfaces[{i}]" for i in range(len(interfaces))),
        "y[1] (the top)",
    ]
    ends = axial.origin, axial.origin + axial.length
    given = zip([bottom, *interfaces, top], names, strict=True)
    survey = Survey([as_curve(data, name, ends) for data, name in given], names, axial)
    for curve, name in zip(survey.curves, survey.names, strict=True):
        check_steps(curve, name, axial, survey.height)
    layout = Layout.of(survey)
    axial = _with_lines(axial, layout, graded=np.iterable(cells[0]))
    heights = layout.heights(survey.curves, axial)
    survey.require_resolved(axial, heights)
    survey.warn_of_lost_features(axial)
    # The reference fibre is the mean fibre: the map is then as close to the identity as it can be.
    means = axial.mass.sum(axis=0) @ (heights - heights[0, 0]) / axial.length + heights[0, 0]
    origin, breaks = float(means[0]), means - means[0]
    if layout.pinched:  # a short lens needs the cells of the thickness that it has where it is
        thickness = np.diff(heights)
        typical = np.cumsum(axial.mass.sum(axis=0) @ thickness**2 / np.diff(breaks))
        breaks[1:-1] = breaks[-1] * typical[:-1] / typical[-1]
    count, layers = len(vertices) - 1, len(breaks) - 1
    if count < layers:
        raise ValueError(f"cells[1] must be at least the number of layers, {layers}, not {count}")
    if layer_cells is not None:
        layer_cells = [checks.integer(n, "layer_cells") for n in np.ravel(layer_cells)]
        if len(layer_cells) != layers or sum(layer_cells) != count:
            raise ValueError(f"layer_cells must be {layers} numbers with the sum {count}")
    vertices = fit_to_breaks(
        vertices / vertices[-1] * breaks[-1], breaks, np.iterable(cells[1]), layer_cells
    )
    fibres = FibreMap(heights - origin, breaks, survey.curves, layout)
    return axial, Axis(origin, vertices, degree), fibres


def _with_lines(axial: Axis, layout: Layout, graded: bool) -> Axis:
    """Return the axis with the lines of a layout among its vertices."""
    least = layout.least_cells.sum()
    if least == 1:
        return axial
    if not graded and axial.cells < least:
        raise ValueError(
            f"cells[0] must be at least {least}, not {axial.cells}: each corner of a Polyline and "
            f"each tip of a layer is a mesh line"
        )
    vertices = layout.added_to(axial.vertices) if graded else layout.even_vertices(axial.cells)
    return Axis(axial.origin, vertices, axial.degree)
