"""Spare the assembly of a form in a loop: if its inputs are the same, or enter it linearly."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..support import compat
from ..support.types import Array, Sparse
from .arguments import Form, share_nodes
from .numbering import Numbering

_PROBE = 2.0**40  # times a Function's size: the rest of the load then costs the probe no digits

_PRODUCTS = classes.Product, classes.Inner, classes.Dot, classes.Outer
_LINEAR = (
    classes.Sum,
    classes.IndexSum,
    classes.Indexed,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.NablaGrad,
    classes.Div,
    classes.Variable,
    classes.Conj,
)


class Inputs:
    """The present values of a compiled form's Constants and Functions, on this rank."""

    def __init__(self, form: fem.Form) -> None:
        self._constants = compat.constants_of(form)
        self._values = [np.array(f.x.array) for f in form._cpp_object.coefficients]

    def changed(self, earlier: Inputs | None) -> set[int] | None:
        """Return the numbers of the Functions that differ; None if that is not all that may."""
        if earlier is None or not np.array_equal(self._constants, earlier._constants):
            return None
        pairs = enumerate(zip(self._values, earlier._values, strict=True))
        return {number for number, pair in pairs if not np.array_equal(*pair)}


def is_on_mesh(form: fem.Form, space: fem.FunctionSpace) -> bool:
    """Tell whether a form has no other mesh than that of a space, which could move unnoticed."""
    own, functions = space.mesh._cpp_object, form._cpp_object.coefficients
    meshes = [form._cpp_object.mesh, *(f.function_space.mesh for f in functions)]
    return all(mesh is own for mesh in meshes)


class _Affine(NamedTuple):
    """A load as ``rest + sum of matrices[k] @ Function k``, while its other inputs stay."""

    inputs: Inputs
    rest: Array
    matrices: dict[int, Sparse]


class LocalLoad:
    """What this rank's cells give to a linear form. It takes no communication.

    In a time loop, often only the earlier levels change, and they enter linearly. The load is then
    a product with a matrix, which is read off from some assemblies for chosen values. That needs no
    compiler, and has the form's own quadrature. It is done once as many have been spent anyway.
    """

    def __init__(self, numbering: Numbering, form: fem.Form, given: Form) -> None:
        self._numbering, self._form, self._given = numbering, form, given
        self._functions = form._cpp_object.coefficients
        self._period = 2 * numbering.lattice.x.degree + 1  # nodes so far apart have no common row
        self._is_watched = (
            isinstance(given, ufl.Form)
            and is_on_mesh(form, numbering.space)
            and fem.IntegralType.interior_facet not in form.integral_types
        )
        self._affine: _Affine | None = None
        self._since: Inputs | None = None
        self._count = 0

    def __call__(self) -> Array:
        """Return the entries for the present inputs, ghosts included."""
        if self._is_watched:
            inputs, known = Inputs(self._form), self._affine
            changed = inputs.changed(known.inputs) if known else None
            if known and changed is not None and changed <= known.matrices.keys():
                terms = (B @ self._functions[k].x.array for k, B in known.matrices.items())
                return sum(terms, known.rest.copy())
            self._watch(inputs)
        return self._assemble()

    def _watch(self, inputs: Inputs) -> None:
        """Count the assemblies that the matrices would have spared, and find them at last."""
        changed, self._count, self._affine = inputs.changed(self._since), self._count + 1, None
        if changed is not None and self._count <= len(changed) * self._period**2:
            return
        if changed is not None and self._is_affine_in(changed):
            self._affine = self._probed(inputs, changed)
        self._since, self._count = inputs, 0

    def _assemble(self) -> Array:
        entries = np.zeros(len(self._numbering.nodes))
        fem.assemble_vector(entries, self._form)
        return entries

    def _is_affine_in(self, numbers: set[int]) -> bool:
        assert isinstance(self._given, ufl.Form)
        space, functions = self._numbering.space, [self._functions[k] for k in numbers]
        alike = all(
            f.function_space.dofmap.bs == 1 and share_nodes(space._cpp_object, f.function_space)
            for f in functions
        )
        unknowns = {w for w in self._given.coefficients() if w._cpp_object in functions}
        degrees = (_degree(integral.integrand(), unknowns) for integral in self._given.integrals())
        return alike and len(unknowns) == len(numbers) and max(degrees, default=0) <= 1

    def _probed(self, inputs: Inputs, numbers: set[int]) -> _Affine:
        arrays = {k: self._functions[k].x.array for k in numbers}
        kept = {k: values.copy() for k, values in arrays.items()}
        try:
            for values in arrays.values():
                values[:] = 0
            rest = self._assemble()
            matrices = {k: self._matrix(arrays[k], _PROBE * _size(kept[k]), rest) for k in numbers}
        finally:
            for k, values in arrays.items():
                values[:] = kept[k]
        return _Affine(inputs, rest, matrices)

    def _matrix(self, values: Array, height: float, rest: Array) -> Sparse:
        """Return the matrix of a Function whose ``values`` are zero, and leave them so."""
        nodes, width, period = self._numbering.nodes, self._numbering.lattice.y.size, self._period
        (i, j), order, parts = np.divmod(nodes, width), np.argsort(nodes), []
        for a, b in np.ndindex(period, period):
            values[:] = height * ((i % period == a) & (j % period == b))
            response = (self._assemble() - rest) / height
            rows = np.flatnonzero(response)
            # The one node of that class within reach of each row.
            k, n = (
                m[rows] + (c - m[rows] + period // 2) % period - period // 2
                for m, c in [(i, a), (j, b)]
            )
            columns = order.take(np.searchsorted(nodes, k * width + n, sorter=order), mode="clip")
            parts.append((response[rows], rows, columns))
        values[:] = 0
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((entries, (rows, columns)), (len(nodes),) * 2)


def _size(values: Array) -> float:
    """Return a power of two that is about the largest value, or one if that is larger."""
    return 2.0 ** math.frexp(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(initial=1))[1]


def _degree(integrand: classes.Expr, unknowns: set[classes.Expr]) -> float:
    """Return the degree as a polynomial in some Functions; infinity unless it is plainly one."""
    degrees: dict[classes.Expr, float] = {}
    for node in unique_post_traversal(integrand):
        operands = [degrees[operand] for operand in node.ufl_operands]
        if not any(operands):
            degrees[node] = float(node in unknowns)
        elif isinstance(node, _PRODUCTS):
            degrees[node] = sum(operands)
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not operands[1]):
            degrees[node] = max(operands)
        else:
            degrees[node] = math.inf
    return degrees[integrand]
