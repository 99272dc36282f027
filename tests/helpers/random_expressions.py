"""Random UFL expressions, and their values as FFCx computes them."""

import itertools
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

CONSTANTS = [0.7, -1.3, 0.0, (0.4, -0.9), (1.0, 0.2, -0.6), ((1.5, 0.3), (-0.2, 0.8))]


def compiled(expressions, mesh, points):
    """Return scalar expressions at reference points, shape (expressions, cells, points).

    They come after the two coordinates. All are compiled in one go, without optimisation.
    """
    x = ufl.SpatialCoordinate(mesh)
    kernel = fem.Expression(
        ufl.as_vector([x[0], x[1], *expressions]),
        np.array(points, dtype=mesh.geometry.x.dtype),
        comm=mesh.comm,
        jit_options={"cffi_extra_compile_args": ["-O0", "-g0"]},
        dtype=mesh.geometry.x.dtype.type,
    )
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = kernel.eval(mesh, cells).reshape(len(cells), len(points), len(expressions) + 2)
    return values.transpose(2, 0, 1)


def constants_on(domain):
    return [fem.Constant(domain, np.array(value)) for value in CONSTANTS]


def positive(a):
    return 0.5 + a * a


def small(a):
    return 0.9 * ufl.sin(a)


def regular(A):
    return A.T * A + ufl.Identity(A.ufl_shape[0])


def differentiated(a, v):
    """Return the derivative of a function of a variable, which may be a tensor."""
    v = ufl.variable(v)
    first = v[(0,) * len(v.ufl_shape)]
    last = v[tuple(n - 1 for n in v.ufl_shape)]
    return ufl.diff(ufl.sin(ufl.inner(v, v) / 3) * a + first * last**2, v)


class Slope(NamedTuple):
    """The operand of a derivative in space."""

    shape: tuple
    order: int = 1


i, j, k = ufl.indices(3)
S, V, W, M, N = (), (2,), (3,), (2, 2), (3, 3)
CONDITION = "condition"

# For each shape, the operations that give it: the shapes of their operands, and the operation.
OPERATIONS = {
    S: [
        ((S, S), lambda a, b: a + b),
        ((S, S), lambda a, b: a - b),
        ((S, S), lambda a, b: a * b),
        ((S, S), lambda a, b: a / positive(b)),
        ((S,), lambda a: a**2 - a**3),
        ((S,), lambda a: (-positive(a)) ** -3 + (-positive(a)) ** 2.0),
        ((S,), lambda a: positive(a) ** 0.37 + positive(a) ** -1 + positive(a) ** 0.5),
        ((S, S), lambda a, b: positive(a) ** small(b) + 2 ** small(a)),
        ((S,), lambda a: abs(a - 0.31)),
        ((S,), lambda a: ufl.sign(a - 0.43)),
        ((S,), lambda a: ufl.sqrt(positive(a)) - ufl.ln(positive(a))),
        ((S,), lambda a: ufl.exp(small(a)) * ufl.cos(a)),
        ((S,), lambda a: ufl.tan(small(a)) + ufl.atan(a)),
        ((S,), lambda a: ufl.sinh(small(a)) / ufl.cosh(2 * small(a))),
        ((S,), lambda a: ufl.tanh(3 * small(a)) + ufl.erf(a)),
        ((S,), lambda a: ufl.asin(small(a)) * ufl.acos(small(a))),
        ((S, S), lambda a, b: ufl.atan2(a - 0.23, b + 0.17)),
        ((S,), lambda a: ufl.bessel_J(0, a) - ufl.bessel_J(2, a)),
        ((S,), lambda a: ufl.bessel_Y(0, positive(a)) + ufl.bessel_Y(1, positive(a))),
        ((S, S), lambda a, b: ufl.min_value(a, b + 0.11)),
        ((S, S), lambda a, b: ufl.max_value(a, b + 0.11)),
        ((S,), lambda a: ufl.conj(a) * ufl.real(a)),
        ((CONDITION, S, S), ufl.conditional),
        ((S, S), lambda a, b: ufl.conditional(a > 0.41, ufl.sqrt(a - 0.4) * ufl.ln(a), b)),
        ((S, S), lambda a, b: ufl.conditional(a > 0.61, b, ufl.exp(5000 * (a - 0.6101)))),
        ((V, V), ufl.dot),
        ((W, W), ufl.inner),
        ((M, M), ufl.inner),
        ((M,), ufl.det),
        ((N,), ufl.det),
        ((N,), ufl.tr),
        ((M,), lambda A: A[0, 1] - 2 * A[1, 0] + A[i, i]),
        ((V, M, V), lambda u, A, v: u[i] * A[i, j] * v[j]),
        ((M,), lambda A: ufl.PermutationSymbol(2)[i, j] * A[i, j]),
        ((S, S), differentiated),
        (Slope(S), lambda a: a.dx(1)),
        (Slope(S, 3), lambda a: a.dx(0).dx(1).dx(0)),
        (Slope(S, 2), lambda a: ufl.div(ufl.grad(a))),
        (Slope(V), ufl.div),
        (Slope(V), ufl.nabla_div),
        (Slope(V), ufl.curl),
    ],
    V: [
        ((S, S), lambda a, b: ufl.as_vector([a, b])),
        ((V, V, S), lambda u, v, a: u * a - v / positive(a)),
        ((M, V), lambda A, v: A * v),
        ((V, M), ufl.dot),
        ((V,), ufl.perp),
        ((M,), lambda A: A[:, 1] + ufl.diag_vector(A)),
        ((V, V), ufl.elem_mult),
        ((V, V), lambda u, v: ufl.elem_div(u, ufl.elem_op(positive, v))),
        ((V, V), lambda u, v: ufl.elem_pow(ufl.elem_op(positive, u), ufl.elem_op(small, v))),
        ((CONDITION, V, V), ufl.conditional),
        ((V,), ufl.variable),
        ((S, V), differentiated),
        (Slope(S), ufl.grad),
        (Slope(S), ufl.curl),
        (Slope(M), ufl.div),
        (Slope(M), ufl.nabla_div),
    ],
    W: [
        ((V, S), lambda v, a: ufl.as_vector([v[1], a, v[0]]) + ufl.unit_vector(1, 3)),
        ((W, W), ufl.cross),
        ((W, W), lambda u, v: ufl.as_tensor(ufl.PermutationSymbol(3)[i, j, k] * u[j] * v[k], (i,))),
        ((N, W), ufl.dot),
    ],
    M: [
        ((V, V), ufl.outer),
        ((V, S), lambda v, a: ufl.as_matrix([[v[0], 0], [a, v[1]]])),
        ((M, M), lambda A, B: A * B - B.T),
        ((M, M), lambda A, B: ufl.as_tensor(A[i, k] * B[k, j], (j, i))),
        ((M,), lambda A: ufl.inv(regular(A))),
        ((M,), ufl.cofac),
        ((M,), ufl.dev),
        ((M,), lambda A: ufl.sym(A) + 3 * ufl.skew(A)),
        ((M, V), lambda A, v: ufl.diag(v) + ufl.diag(A)),
        ((M,), ufl.variable),
        ((S, M), differentiated),
        (Slope(V), ufl.grad),
        (Slope(V), ufl.nabla_grad),
        (Slope(S, 2), lambda a: ufl.grad(ufl.grad(a))),
    ],
    N: [
        ((W, W), lambda u, v: ufl.outer(u, v) + ufl.Identity(3)),
        ((N,), lambda A: ufl.cofac(A) - ufl.dev(A)),
        ((N,), lambda A: ufl.inv(regular(A))),
    ],
    CONDITION: [
        *(((S, S), lambda a, b, f=f: f(a, b + 0.13)) for f in (ufl.lt, ufl.gt, ufl.le, ufl.ge)),
        *(
            ((S, S), lambda a, b, f=f: f(ufl.sign(a - 0.57), ufl.sign(b - 0.29)))
            for f in (ufl.eq, ufl.ne, ufl.le, ufl.gt)
        ),
        ((CONDITION, CONDITION), ufl.And),
        ((CONDITION, CONDITION), ufl.Or),
        ((CONDITION,), ufl.Not),
    ],
}


class Generator:
    """Draws expressions. A seed gives the same ones whichever terminals stand for its symbols.

    Args:
        coordinates: Coordinates to choose from.
        constants: Lists like :func:`constants_on`'s. Under a derivative in space only the first
            two are used, for UFL takes no other dimension there.
        functions: Scalar and vector Functions.
    """

    def __init__(self, seed, coordinates, constants, functions):
        self.random, self.turn = np.random.default_rng(seed), itertools.count()
        self.coordinates, self.constants, self.functions = coordinates, constants, functions

    def pick(self, items):
        return items[self.random.integers(len(items))]

    def x(self):
        return self.coordinates[next(self.turn) % len(self.coordinates)]

    def constant(self, shape, order):
        choices = self.constants[:2] if order else self.constants
        constants = choices[next(self.turn) % len(choices)]
        return self.pick([c for c in constants if c.ufl_shape == shape])

    def leaf(self, shape, order, axes):
        if shape == CONDITION:
            return ufl.lt(self.leaf(S, order, axes), self.random.uniform(0.2, 0.8))
        functions = [f for f in self.functions if f.ufl_shape == shape and len(axes) == 2]
        draw = self.random.random()
        if draw < 0.15 and functions and order < 2:  # higher derivatives magnify round-off
            return self.pick(functions)
        if draw < 0.3 and shape != N:
            return self.constant(shape, order) * (1 + self.x()[axes[0]] / 4)
        if shape:
            return ufl.as_tensor([self.leaf(shape[1:], order, axes) for _ in range(shape[0])])
        weights = self.random.uniform(0.2, 1, 2).round(2).tolist()
        return (
            weights[0] * self.x()[self.pick(axes)] - weights[1] * self.x()[self.pick(axes)] ** 2 / 2
        )

    def draw(self, shape, depth, order=0, axes=(0, 1), operation=None):
        """Return an expression of these ``axes``, to stand under ``order`` derivatives."""
        if depth == 0:
            return self.leaf(shape, order, axes)
        shapes, function = operation or self.pick(OPERATIONS[shape])
        if isinstance(shapes, Slope):
            # UFL differentiates only what holds a coordinate, and curl asks that of each component.
            operand = self.draw(shapes.shape, min(depth - 1, 1), order + shapes.order, axes)
            wave = ufl.sin(self.x()[axes[0]] + self.x()[axes[-1]] / 2)
            return function(
                operand + wave * ufl.as_tensor(np.ones(shapes.shape).tolist())
                if shapes.shape
                else operand + wave
            )
        depths = [depth - 1, *self.random.integers(depth, size=len(shapes) - 1)]
        return function(
            *(self.draw(s, d, order, axes) for s, d in zip(shapes, depths, strict=True))
        )

    def scalar(self, shape, depth, operation=None):
        """Return a scalar that depends on each component of an expression of this shape."""
        expression = self.draw(shape, depth, operation=operation)
        if shape == CONDITION:
            return ufl.conditional(expression, self.x()[0], -self.x()[1])
        return sum(self.random.uniform(0.5, 2) * expression[c] for c in np.ndindex(shape))

    def every_operation(self, depth):
        return [
            self.scalar(shape, depth, operation)
            for shape, operations in OPERATIONS.items()
            for operation in operations
        ]

    def separable(self, depth):
        """Return sums, products and quotients of functions of one coordinate."""
        if depth == 0:
            return self.draw(S, 1, axes=(self.pick((0, 1)),))
        first, second = self.separable(depth - 1), self.separable(self.random.integers(depth))
        divisor = positive(self.separable(0))
        return self.pick([first + second, first - second / divisor, first * second])
