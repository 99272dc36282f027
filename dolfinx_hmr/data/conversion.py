"""Turn every kind of data that a user may give into fields, and check its shape."""

from __future__ import annotations

import math
import operator
from functools import partial

import numpy as np
import ufl

from ..spaces.lattice import Lattice
from ..support import checks
from ..support.kept import Kept, noise
from ..support.snapshot import Snapshot
from ..support.types import Array, ArrayFunction, Data
from .agreement import require_same_datum
from .fields import Constant, Field, Formula, field_of, has_field
from .raster import Raster
from .structured import Layered, LayeredField
from .symbolic.computed import flow_in
from .symbolic.expression import expression_fields
from .time_dependent import TimeDependent, leaves

_MOST_COMPONENTS = 4  # of a datum, which a tensor has
_EXACT = 2**53  # a plain number below this needs no further check
_FEW = 16  # points, which are too few to be split for a check
_ITERATED = 1e-6  # of the range: an iteration inside a function may stop sooner on fewer points


def as_scalar(data: Data, name: str, lattice: Lattice) -> Field:
    """Return the field of scalar data."""
    return _fields(data, name, lattice, ()).item()


def as_vector(data: Data, name: str, lattice: Lattice) -> tuple[Field, Field]:
    """Return the two components of vector data."""
    x, y = _fields(data, name, lattice, (2,))
    if flow := flow_in(leaves(data), name, lattice):
        x.flow = y.flow = flow
    return x, y


def as_tensor(data: Data, name: str, lattice: Lattice) -> Array:
    """Return the 2 x 2 fields of tensor data. A scalar stands for a multiple of the identity."""
    return _fields(data, name, lattice, (2, 2))


def _fields(data: Data, name: str, lattice: Lattice, shape: tuple[int, ...]) -> Array:
    if isinstance(data, Layered):
        return _layered(data, name, lattice, shape)
    fields = _convert(data, name, lattice)
    if shape == (2, 2) and fields.shape == ():
        zero = Constant(0.0, name, lattice)
        return _array([[fields[()], zero], [zero, fields[()]]])
    if shape == (2, 2) and fields.shape == (4,) and callable(data):
        return fields.reshape(2, 2)  # as Function.interpolate has it
    if fields.shape != shape:
        wanted = {(): "a scalar", (2,): "a pair", (2, 2): "a scalar or a 2 x 2 tensor"}[shape]
        raise ValueError(f"{name} must be {wanted}, but has shape {fields.shape}")
    return fields


def _array(fields: object) -> Array:
    return np.array(fields, dtype=object)


def _convert(data: Data, name: str, lattice: Lattice) -> Array:
    """Return an array of fields in the shape that the data have."""
    if isinstance(data, Field):
        return _array(data)
    if isinstance(data, Layered):  # one component of a vector or tensor
        return _layered(data, name, lattice, ())
    if isinstance(data, np.ndarray) and data.dtype == object:
        return _convert(data.tolist(), name, lattice)
    if isinstance(data, list | tuple):
        parts = [_convert(part, name, lattice) for part in data]
        if len({part.shape for part in parts}) != 1:
            raise ValueError(
                f"{name} has a wrong shape: it is empty, or its parts differ in length"
            )
        return _array([part.tolist() for part in parts])
    fields = _single(data, name, lattice)
    require_same_datum(data, fields, name, lattice)
    return fields


def _single(data: Data, name: str, lattice: Lattice) -> Array:
    if type(data) in (int, float) and abs(data) < _EXACT:
        return _array(Constant(data, name, lattice))
    if isinstance(data, TimeDependent):
        raise TypeError(f"{name} is a {type(data).__name__}, but there is no time here")
    if has_field(data):
        field = field_of(data, name, lattice)
        if isinstance(data, Raster):
            field.origin = [data]
        return _array(field)
    if isinstance(data, ufl.core.expr.Expr):
        return expression_fields(data, name, lattice)
    if callable(data):
        return _function_of_points(data, name, lattice)
    values = checks.finite_array(data, name)
    if values.size > _MOST_COMPONENTS:
        raise ValueError(
            f"{name} is an array of shape {values.shape}: give cell values as a Raster"
        )
    return _array([Constant(value, name, lattice) for value in values.flat]).reshape(values.shape)


def _layered(data: Layered, name: str, lattice: Lattice, shape: tuple[int, ...]) -> Array:
    layers = lattice.map.layers if lattice.map else 1
    if len(data.values) != layers:
        raise ValueError(
            f"{name} has data for {len(data.values)} layers, but the space has {layers}"
        )
    parts = [
        _fields(value, f"{name} in layer {i}", lattice, shape)
        for i, value in enumerate(data.values)
    ]
    stacks = list(zip(*(part.flat for part in parts), strict=True))
    fields = {stack: LayeredField(stack, name, lattice) for stack in stacks}  # equal ones are one
    for stack, field in fields.items():
        origins = [part.origin if part.constant is None else [part.constant] for part in stack]
        field.origin = (
            [item for own in origins for item in (len(own), *own)] if all(origins) else ()
        )
    return _array([fields[stack] for stack in stacks]).reshape(shape)


def _function_of_points(function: ArrayFunction, name: str, lattice: Lattice) -> Array:
    """Wrap a function as ``Function.interpolate`` takes it; a trial call tells its shape."""
    snapshot = Snapshot(function)
    kept = Kept(function, name, partial(values_at, name=name), snapshot.function)
    unchecked = True

    def call(x: Array, y: Array) -> Array:
        nonlocal unchecked
        points = np.zeros((3, *np.broadcast(x, y).shape))
        points[0], points[1] = x, y
        values = kept(points.reshape(3, -1))
        # The points of a side come all at once; those of the domain come in pieces.
        if unchecked and points[0].size > _FEW and 1 not in points.shape[1:]:
            unchecked = False
            _require_pointwise(kept, points.reshape(3, -1), values, name)
        return values

    def wrong_shape(values: Array, count: int) -> ValueError:
        return ValueError(f"{name} returned the wrong shape {values.shape} for {count} points")

    x = lattice.x.origin + lattice.x.length * np.arange(1, 8) / 8
    trial = call(x, lattice.outline(x).mean(axis=0))
    shape = trial.shape[:-1] if trial.shape[-1:] == x.shape else trial.shape
    shape = () if shape == (1,) else shape
    if shape not in [(), (2,), (4,), (2, 2)]:
        raise wrong_shape(trial, len(x))

    def component(index: tuple[int, ...], x: Array, y: Array) -> Array:
        grid, values = np.broadcast(x, y).shape, call(x, y)
        if values.shape in (shape, shape or (1,)):
            return values.reshape(shape)[index]
        if values.size != math.prod(shape + grid) or values.shape[-1] != math.prod(grid):
            raise wrong_shape(values, math.prod(grid))
        return values.reshape(shape + grid)[index]

    fields = [Formula(partial(component, index), name, lattice) for index in np.ndindex(shape)]
    for number, field in enumerate(fields):
        field.origin = snapshot.origin and [number, *snapshot.origin]
    return _array(fields).reshape(shape)


def _require_pointwise(function: Kept, points: Array, values: Array, name: str) -> None:
    """Refuse a function whose value at a point depends on the other points of the call."""
    count = points.shape[1]
    if values.shape[-1:] != (count,) or not np.isfinite(values).all():
        return
    slack = noise(values, _ITERATED)
    for part in np.s_[: count // 3], np.s_[count - 1 : count // 2 : -1]:
        before, again = values[..., part], function(points[:, part].copy())
        if again.shape == before.shape and not (np.abs(again - before) <= slack).all():
            if not np.array_equal(again, function(points[:, part].copy()), equal_nan=True):
                return  # it draws random numbers, which may serve once
            raise ValueError(
                f"{name} must give each point a value of its own, but its values depend on the "
                f"other points of a call, as with x.max(). It is called on one piece of the "
                f"domain at a time: use fixed numbers, or interpolate it into a fem.Function"
            )


def values_at(function: ArrayFunction, points: Array, name: str) -> Array:
    """Call a user's function on points of shape (3, n)."""
    result = checks.call(function, points, name)
    if isinstance(result, list | tuple) and points.shape[1] > _MOST_COMPONENTS:
        parts = result[:_MOST_COMPONENTS]  # a list as short as that is a row of a tensor
        has_row = any(isinstance(p, list | tuple) and len(p) <= _MOST_COMPONENTS for p in parts)
        if has_row and len(set(map(operator.length_hint, parts))) > 1:
            raise ValueError(f"{name} returned a wrong shape: its rows differ in length")
    return _as_array(result, name)


def _as_array(result: object, name: str) -> Array:
    """Return what a function gave as an array; ``(x[1], 0)`` mixes arrays and numbers."""
    if isinstance(result, list | tuple) and 0 < len(result) <= _MOST_COMPONENTS:
        parts = [_as_array(part, name) for part in result]
        # Where one part has an axis for the points, the others get one, last.
        depth = max(part.ndim for part in parts)
        parts = [part.reshape(part.shape + (1,) * (depth - part.ndim)) for part in parts]
        try:
            return np.array(np.broadcast_arrays(*parts))
        except ValueError:
            raise ValueError(f"{name} returned a wrong shape: its parts differ in length") from None
    return checks.real_array(result, f"the result of {name}")
