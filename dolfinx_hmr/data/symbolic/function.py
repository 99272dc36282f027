"""DOLFINx functions as data, on any 2D mesh that covers the domain.

They are evaluated as FFCx does it: UFL writes a physical value or derivative in terms of reference
derivatives of the function and of the geometry, and Basix tabulates those.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.finiteelement import AbstractFiniteElement as Element

from ...algebra.two_way import slabs
from ...spaces.lattice import Lattice
from ...support import parallel
from ...support.types import VALUE, Array, Order
from ..fields import checked, place
from . import lowering
from .cells import Cells, Location, in_doubles
from .program import Input, Program

_FUNCTION, _GEOMETRY = 0, 1  # the numbers of the inputs of a push-forward

_POINTS_PER_TABLE = 1 << 14  # which bounds the memory of Basix's tables
_POINTS_PER_ARC = 9  # at which a curve is compared with its chord

_SLACK = 1e-6
"""By what fraction of the domain a mesh may fall short of it, as one from a text file does."""

_AT_A_POINT = 1e-5
"""The distance, in cell widths, up to which a point is one of a quadrature element's."""


class _Part(NamedTuple):
    """A component of the reference value: ``coefficients[cell] @ basis[:, component]``."""

    element: FiniteElement | Array
    component: int
    coefficients: Array


class FunctionCopy:
    """The cells and values of a function, gathered on every rank.

    Ranks sample data at points of their own and at their own pace, which a distributed function
    could not answer. The copy also keeps a solution from changing with its data.
    """

    def __init__(self, function: fem.Function, name: str, lattice: Lattice) -> None:
        space = function.function_space
        mesh, dofs = space.mesh, space.dofmap
        if mesh.topology.dim != 2:
            raise ValueError(f"a Function in {name} must be a finite element function on a 2D mesh")
        if np.iscomplexobj(function.x.array):
            raise TypeError(f"a Function in {name} must be real")
        self.name, self.lattice, self.cells = name, lattice, Cells(mesh, name)
        self.unit = self.cells.unit
        self._elements = mesh.ufl_domain().ufl_coordinate_element(), space.ufl_element()
        owned = mesh.topology.index_map(2).size_local
        values = function.x.array.reshape(-1, dofs.bs)[dofs.list[:owned]].astype(float)
        values = parallel.stack(mesh.comm, values).reshape(len(self.cells.nodes), -1)
        orientations: Array = np.zeros(len(values))
        if space.element.needs_dof_transformations:
            parallel.checkpoint(mesh.comm)
            mesh.topology.create_entity_permutations()
            own = mesh.topology.get_cell_permutation_info()[:owned]
            orientations = parallel.stack(mesh.comm, own.astype(float))
        self._parts = list(_parts(space.ufl_element(), values, orientations))
        self._last: tuple[Array, Location] | None = None

    def sample(self, component: lowering.Component, order: Order, x: Array, y: Array) -> Array:
        """Return a derivative of a component at points that broadcast."""
        x, y = np.broadcast_arrays(x, y)
        cells, local, _ = self._locate(np.column_stack([x.ravel(), y.ravel()]))
        program, values = _push_forward(*self._elements, component, order), np.empty(x.size)
        for part in slabs(slice(0, x.size), 1, _POINTS_PER_TABLE):
            values[part] = self._evaluate(program, cells[part], local[part])
        # A condition or a max_value would hide a NaN.
        return checked(values.reshape(x.shape), x, y, self.name)

    def _locate(self, points: Array) -> Location:
        """Return where points of shape (n, 2) are, and refuse those that the mesh misses.

        Components and derivatives ask for the same points in turn, so the last answer is kept.
        """
        if self._last is None or not np.array_equal(self._last[0], points):
            location = self.cells.locate(points)
            missed = _missed(self.cells, location, points, self.lattice)
            if missed.any():
                where = place(missed, *points.T)
                raise ValueError(f"the mesh of {self.name} does not cover the domain {where}")
            self._last = points, location
        return self._last[1]

    def _evaluate(self, program: Program, cells: Array, local: Array) -> Array:
        """Run a push-forward at reference coordinates in cells."""
        depth = max((sum(item.order) for item in program.inputs), default=0)
        tables: dict[int, Array] = {}

        def read(item: Input, *_: Array) -> Array:
            number, index, order = item
            if number == _FUNCTION:
                element, column, coefficients = self._parts[index[0]]
            else:
                element, column = self.cells.element, 0
                coefficients = self.cells.nodes[..., index[0]]
            values = coefficients[cells]
            if isinstance(element, np.ndarray):
                return self._at_quadrature_points(element, values, local, order)
            if id(element) not in tables:
                tables[id(element)] = element.tabulate(depth, local.astype(element.dtype))
            if order != VALUE and _is_lagrange(element):
                values = values - values[:, :1]  # a datum of 1000 m costs the slope no digits
            table = tables[id(element)][basix.index(*order), :, :, column]
            return np.einsum("pn,pn->p", table, values)

        inputs = {item: functools.partial(read, item) for item in program.inputs}
        return program(local[:, 0], local[:, 1], inputs)

    def _at_quadrature_points(
        self, rule: Array, values: Array, local: Array, order: Order
    ) -> Array:
        distances = np.abs(local[:, None] - rule).max(axis=2)
        if order != VALUE or distances.min(axis=1).max() > _AT_A_POINT:
            raise ValueError(
                f"{self.name} holds a Function of a quadrature element, which has no derivative "
                f"and no value away from its own points: interpolate it into a DG space"
            )
        return values[np.arange(len(values)), distances.argmin(axis=1)]


def _is_lagrange(element: FiniteElement) -> bool:
    return element.family == basix.ElementFamily.P and element.interpolation_is_identity


def _parts(element: Element, values: Array, orientations: Array) -> Iterator[_Part]:
    """Split the degrees of freedom, shape (cells, n), by the components of the reference value.

    A quadrature element has no basis, and its points stand for it.
    """
    if element.is_mixed:
        ends = np.cumsum([sub.dim for sub in element.sub_elements])[:-1]
        for sub, own in zip(element.sub_elements, np.split(values, ends, axis=1), strict=True):
            yield from _parts(sub, own, orientations)
        return
    size = element.reference_value_size
    if element.is_quadrature:
        basis, columns = element.custom_quadrature()[0], 1
    else:
        basis = in_doubles(element.basix_element)
        columns = basis.value_size
    block = element.block_size
    blocks = [_oriented(basis, values[:, i::block], orientations) for i in range(block)]
    # A symmetric tensor has fewer blocks than components; UFL reads only the first ones.
    for i in range(size):
        yield _Part(basis, i % columns, blocks[i // columns % block])


def _oriented(basis: FiniteElement | Array, values: Array, orientations: Array) -> Array:
    """Return the coefficients in the reference cell's basis, whose edges may run the other way."""
    if isinstance(basis, np.ndarray) or basis.dof_transformations_are_permutations:
        return values  # the dofmap has done it
    values = values.copy()
    for orientation in np.unique(orientations):
        transformation = np.eye(basis.dim, dtype=basis.dtype)
        basis.T_apply(transformation.ravel(), basis.dim, int(orientation))
        values[orientations == orientation] @= transformation
    return values


@functools.lru_cache(maxsize=128)
def _push_forward(
    geometry: Element, element: Element, component: lowering.Component, order: Order
) -> Program:
    """Return a physical derivative of a component as a program of reference derivatives."""
    value = ufl.Coefficient(ufl.FunctionSpace(ufl.Mesh(geometry), element))[component]
    for axis in [0] * order[0] + [1] * order[1]:
        value = value.dx(axis)
    value = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(value)))
    for _ in range(1 + sum(order)):  # each derivative brings in a new inverse Jacobian
        value = apply_derivatives(apply_geometry_lowering(value))

    def symbol(node: ufl.core.expr.Expr, index: lowering.Component) -> ufl.core.expr.Expr:
        if isinstance(node, ufl.classes.CellOrientation):  # of a mesh in 3D; FFCx takes 1 too
            return ufl.as_ufl(1)
        if isinstance(node, ufl.SpatialCoordinate):
            return lowering.function(_GEOMETRY, (2,))[index] if index[0] < 2 else ufl.zero()
        flat = int(np.ravel_multi_index(index, node.ufl_shape)) if index else 0
        return lowering.function(_FUNCTION, (element.reference_value_size,))[flat]

    return Program(lowering.components(value, symbol)[()])


def _missed(cells: Cells, location: Location, points: Array, lattice: Lattice) -> Array:
    """Tell which points are farther outside the mesh than round-off or a curved side explains."""
    box = lattice.box
    slack = _SLACK * np.ptp(box, axis=1) + 4 * cells.precision * np.abs(box).max(axis=1)
    missed = cells.outside(location, slack)
    near = np.flatnonzero(missed & np.isfinite(location.excess))
    if near.size and lattice.map is not None:
        spans = cells.box(location.cells[near])[..., 0]
        play = np.outer(_play_of_curves(points[near], spans, lattice, slack[1]), [0, 1])
        for moved in points[near] - play, points[near] + play:
            missed[near] &= cells.outside(cells.locate(moved), slack)
    return missed


def _play_of_curves(points: Array, spans: Array, lattice: Lattice, slack: float) -> Array:
    """Return by how much in y two meshes of a curve may differ, at the points that close to one.

    That is twice as far as the curve leaves its chord over ``spans``, the ends in x of each
    point's cell, and as the lattice's own interpolant leaves the curve.
    """
    assert lattice.map is not None
    (x, y), along = points.T, np.linspace(0, 1, _POINTS_PER_ARC)[:, None]
    x, (start, stop) = x.clip(*lattice.box[0]), spans.clip(*lattice.box[0])
    own = lattice.y.origin + lattice.map.profiles(lattice.x.at(x - lattice.x.origin)).T
    at, plays = start + along * (stop - start), []
    for curve, interpolant in zip(lattice.map.curves, own, strict=True):
        arc, height = curve(at.ravel()).reshape(at.shape), curve(x)
        bend = np.abs(arc - arc[0] - along * (arc[-1] - arc[0])).max(axis=0)
        play = 2 * (bend + np.abs(interpolant - height))
        plays.append(np.where(np.abs(y - height) <= play + slack, play, 0))
    return np.max(plays, axis=0)
