"""Turn UFL expressions into scalars without indices, variables or meshes.

UFL does the algebra and the differentiation. Constants and Functions stay symbols throughout:
UFL would compute at once with a number in their place, even in a branch that is not taken.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ...spaces.tensor_space import COORDINATE
from ...support.types import Array
from .traversal import parts_of

Component = tuple[int, ...]

_TANH_IS_FLAT = 100
"""Beyond this the slope of tanh is below 1e-86, and UFL's formula for it soon overflows."""

NUMBERS = nodes.RealValue, nodes.Zero
_POINTWISE = (
    *(nodes.Sum, nodes.Product, nodes.Division, nodes.Power, nodes.Abs, nodes.MathFunction),
    *(nodes.Conditional, nodes.Condition, nodes.MinValue, nodes.MaxValue),
)
_OF_SCALARS = {kind for kind in nodes.all_ufl_classes if issubclass(kind, _POINTWISE)}
_COMPOUND = nodes.CompoundTensorOperator, nodes.CompoundDerivative


@functools.cache
def _domain(dimension: int) -> ufl.Mesh:
    if dimension == 2:
        return COORDINATE.ufl_domains()[0]
    cell = "interval" if dimension == 1 else "triangle"
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))


def coordinate(dimension: int = 2) -> Expr:
    """Return a coordinate that belongs to no DOLFINx mesh."""
    return ufl.SpatialCoordinate(_domain(dimension))


def constant(number: int, shape: Component, dimension: int = 2) -> Expr:
    """Return a symbol for a Constant, with ``number`` as its count."""
    return ufl.Constant(_domain(dimension), shape, count=number)


@functools.lru_cache(maxsize=256)
def function(number: int, shape: Component, dimension: int = 2, flat: bool = False) -> Expr:
    """Return a symbol for a Function, with ``number`` as its count. If ``flat`` it has no slope."""
    domain = _domain(dimension)
    cell = domain.ufl_coordinate_element().cell_type
    element = basix.ufl.element("DG", cell, int(not flat), shape=shape or None)
    return ufl.Coefficient(ufl.FunctionSpace(domain, element), count=number)


def refusal(node: Expr) -> TypeError:
    """Return the error for a part of UFL that has no value at a point."""
    return TypeError(
        f"a UFL expression may hold the coordinates x and y, real numbers, Constants and "
        f"Functions, but this one holds {type(node).__name__}"
    )


class _FlattenTanh(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def tanh(self, _: Expr, argument: Expr) -> Expr:
        sign = ufl.conditional(ufl.gt(argument, 0), 1, -1)
        return ufl.conditional(ufl.gt(abs(argument), _TANH_IS_FLAT), sign, ufl.tanh(argument))


def lower(expression: Expr) -> Array:
    """Return the components of an expression of the symbols above, all of them in the plane."""
    if not expression.ufl_shape and all(map(_is_lowered, parts_of(expression, _OF_SCALARS))):
        result = np.empty((), dtype=object)
        result[()] = expression
        return result
    kinds = set(map(type, parts_of(expression)))
    if any(issubclass(kind, _COMPOUND) for kind in kinds - {nodes.Grad}):
        expression = apply_algebra_lowering(expression)
    if any(issubclass(kind, nodes.Derivative) for kind in kinds):
        if nodes.Tanh in kinds:
            expression = map_expr_dag(_FlattenTanh(), expression)
        expression = apply_derivatives(expression)
    return components(expression, _in_the_plane)


def _is_lowered(node: Expr) -> bool:
    """Tell whether a part of a scalar can stay as it is, as all of most data can."""
    if type(node) in _OF_SCALARS or isinstance(node, NUMBERS):
        return True
    if isinstance(node, nodes.Indexed):  # no sum is entered, so the indices are fixed
        node = node.ufl_operands[0]
    symbols = nodes.Constant, nodes.Coefficient
    return node is COORDINATE or (isinstance(node, symbols) and node.ufl_domains()[0] is _domain(2))


def _in_the_plane(terminal: Expr, component: Component) -> Expr:
    if isinstance(terminal, nodes.SpatialCoordinate):
        if component == (2,):
            raise TypeError("the domain has no coordinate x[2]")
        return coordinate()[component]
    if isinstance(terminal, nodes.Constant):
        return constant(terminal.count(), terminal.ufl_shape)[component]
    if isinstance(terminal, nodes.Coefficient):
        flat = terminal.is_cellwise_constant()
        return function(terminal.count(), terminal.ufl_shape, flat=flat)[component]
    raise refusal(terminal)


def components(expression: Expr, symbol: Callable[[Expr, Component], Expr]) -> Array:
    """Write out the indices of an expression in which only terminals are differentiated.

    ``symbol`` gives the component that takes the place of a terminal's. UFL's ``expand_indices``
    would confuse the components of a variable, and visit a shared part once for each use.
    """
    known: dict[tuple[Expr, Component, Component], Expr] = {}

    def entry(node: Expr, component: Component, indices: dict[int, int]) -> Expr:
        free = () if isinstance(node, nodes.Condition) else node.ufl_free_indices
        key = node, component, tuple(indices[i] for i in free)
        if key not in known:
            known[key] = expand(node, component, indices)
        return known[key]

    def expand(node: Expr, component: Component, indices: dict[int, int]) -> Expr:
        operands = node.ufl_operands
        if isinstance(node, nodes.Zero):
            return nodes.Zero()
        if isinstance(node, nodes.ConstantValue):
            return node[component] if component else node
        if isinstance(node, nodes.Terminal | nodes.ReferenceValue):
            return symbol(node, component)
        if isinstance(node, nodes.Grad | nodes.ReferenceGrad):
            return _slope(entry(operands[0], component[:-1], indices), component[-1])
        if isinstance(node, nodes.Variable | nodes.Conj | nodes.Real):  # all values are real
            return entry(operands[0], component, indices)
        if isinstance(node, nodes.ListTensor):
            return entry(operands[component[0]], component[1:], indices)
        if isinstance(node, nodes.Indexed):
            at = (indices[i.count()] if isinstance(i, ufl.Index) else int(i) for i in operands[1])
            return entry(operands[0], tuple(at), indices)
        if isinstance(node, nodes.ComponentTensor):
            bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return entry(operands[0], (), indices | bound)
        if isinstance(node, nodes.IndexSum):
            index, values = node.index().count(), range(node.dimension())
            return sum(entry(operands[0], component, indices | {index: i}) for i in values)
        if isinstance(node, nodes.Restricted | nodes.CellAvg | nodes.FacetAvg):
            raise refusal(node)
        parts = [entry(part, component if part.ufl_shape else (), indices) for part in operands]
        return node._ufl_expr_reconstruct_(*parts)

    # Going up from the leaves first keeps the recursion shallow in a sum of a thousand terms.
    for node in parts_of(expression):
        if isinstance(node, nodes.Sum) and not node.ufl_shape and not node.ufl_free_indices:
            entry(node, (), {})
    result = np.empty(expression.ufl_shape, dtype=object)
    for component in np.ndindex(result.shape):
        result[component] = entry(expression, component, {})
    return result


def _slope(entry: Expr, axis: int) -> Expr:
    """Differentiate a component of a Function, or of its gradient. Nothing varies with z."""
    if axis == 2 or isinstance(entry, nodes.Zero):
        return nodes.Zero()
    tensor, component = entry.ufl_operands if isinstance(entry, nodes.Indexed) else (entry, ())
    return nodes.Grad(tensor)[(*component, axis)]
