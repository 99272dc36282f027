"""A mesh stands where an interval does, and assembly, methods, bounds and results do not notice."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from disc import RIM, Disc
from scipy.optimize import brentq
from scipy.special import j0, j1

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.two_way import Factored
from dolfinx_hmr.data.fields import Constant, Field
from dolfinx_hmr.galerkin.discretisation import Discretisation
from dolfinx_hmr.methods.driver import Request, run
from dolfinx_hmr.problem.equation import Equation
from dolfinx_hmr.problem.lifting import Lifting
from dolfinx_hmr.results.solution import solution_of
from dolfinx_hmr.spaces.axis import Axis
from dolfinx_hmr.spaces.boundary import Prescribed
from dolfinx_hmr.spaces.lattice import Lattice, Side

pytestmark = pytest.mark.usefixtures("in_modes")


class Product(Field):
    """A function along the axis times one of the two coordinates across it."""

    def __init__(self, lattice, along, across):
        super().__init__("a product", lattice)
        self.along, self.across = along, across

    def evaluate(self, x, y):
        raise AssertionError("data in factors are not sampled")

    def factored(self, grid):
        columns = [
            (self.across(*r.offsets.T) if r.offsets.ndim > 1 else self.along(r.offsets))[:, None]
            for r in grid.rules
        ]
        return Factored(*columns)


class Tensor:
    """A constant diffusion, in the order of the lattice's directions."""

    def __init__(self, matrix, lattice):
        self.matrix, directions = np.array(matrix, dtype=float), lattice.directions
        self.components = {
            (directions[i], directions[j]): Constant(k, "diffusion", lattice)
            for (i, j), k in np.ndenumerate(self.matrix)
        }

    def sample(self, grid):
        return {key: field.constant for key, field in self.components.items()}

    def extremes(self, grid):
        return np.linalg.eigvalsh(self.matrix)[[0, -1]]


class Cylinder(Lattice):
    def locate(self, x, y, z, precision):
        parts = (x, np.column_stack([y, z])) if self.x.length == 1 else (np.column_stack([x, y]), z)
        return self.x.at(parts[0]), self.y.at(parts[1]), np.ones(len(x), dtype=bool)


def cylinder(rings, cells, shape):
    """Return a cylinder of length 1, whose modes are on the disc ("pipe") or the axis ("slab")."""
    factors, axis = [Axis(0.0, np.linspace(0, 1, cells + 1), 1), Disc(rings)], int(shape == "slab")
    sides = {"inlet": Side(axis, 0), "outlet": Side(axis, -1), "wall": Side(1 - axis, RIM)}
    return Cylinder(*factors[:: 1 - 2 * axis], None, 2, MPI.COMM_SELF, sides)


def system_of(lattice, source, alpha, k=None, advection=None, inlet=0.0):
    """Return the system with a Dirichlet inlet and outlet, and a Robin or Dirichlet (None) wall."""
    zero = Constant(0, "zero", lattice)
    held = {"inlet": inlet, "outlet": 0.0} | ({"wall": 0.0} if alpha is None else {})
    nodes = [lattice.side_nodes(side) for side in held]
    values = np.repeat(list(held.values()), list(map(len, nodes)))
    prescribed = Prescribed(lattice, np.concatenate(nodes), values)
    equation = Equation(
        lattice,
        Tensor(np.eye(3) if k is None else k, lattice),
        advection or (zero,) * 3,
        zero,
        source,
        dict.fromkeys(held, zero),
        {} if alpha is None else {"wall": (Constant(alpha, "alpha", lattice), zero)},
        Lifting(None, prescribed, prescribed.offset),
    )
    return Discretisation(equation).system()


@pytest.mark.parametrize("alpha", [None, 3.0], ids=["Dirichlet", "Robin"])
@pytest.mark.parametrize("shape", ["pipe", "slab"])
def test_second_order_towards_a_bessel_function(shape, alpha):
    root = brentq(lambda s: j0(s) - (s * j1(s) / alpha if alpha else 0), 1, 3)
    section = 2 * np.pi * j1(root) / root  # the integral of J0(root r)
    x, y, z = points = np.random.default_rng(0).uniform(0.1, 0.6, (3, 200))
    r, turn = np.hypot(y, z), -(shape == "slab")
    u, outwards = np.sin(np.pi * x) * j0(root * r), -np.sin(np.pi * x) * root * j1(root * r) / r
    gradient = np.roll(
        [np.pi * np.cos(np.pi * x) * j0(root * r), outwards * y, outwards * z], turn, 0
    )
    fluxes = {"inlet": np.pi * section, "outlet": np.pi * section, "wall": 4 * root * j1(root)}

    def errors(rings):
        lattice = cylinder(rings, 2 * rings, shape)
        source = Product(
            lattice,
            lambda x: (np.pi**2 + root**2) * np.sin(np.pi * x),
            lambda y, z: j0(root * np.hypot(y, z)),
        )
        system = system_of(lattice, source, alpha)
        solution = solution_of(system, run(system, Request(1e-4, None, hmr.Alternating())))
        at = np.roll(points, turn, 0)
        assert np.abs(solution.gradient(at) - gradient).mean() < 0.8 / rings
        return np.array(
            [
                abs(solution.integral() / (2 / np.pi * section) - 1),
                np.abs(solution(at) - u).mean(),
                max(abs(solution.flux(side) / flux - 1) for side, flux in fluxes.items()),
            ]
        )

    coarse, fine = errors(4), errors(8)
    assert fine.max() < 0.03
    assert coarse / fine == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("method", [hmr.Alternating(), hmr.PGD()], ids=["Alternating", "PGD"])
@pytest.mark.parametrize(("alpha", "speed"), [(None, 0), (2.0, 0), (None, 6), (2.0, 6)])
@pytest.mark.parametrize("shape", ["pipe", "slab"])
def test_bounds_hold_against_a_direct_solve(shape, alpha, speed, method):
    lattice = cylinder(4, 14, shape)
    source = Product(lattice, lambda x: 20 * (x < 0.5), lambda y, z: np.exp(3 * y) * (z > 0))
    k = [[1, 0.2, 0.1], [0.2, 1.5, -0.3], [0.1, -0.3, 0.8]]
    profiles = [lambda y, z: 1 - y**2 - z**2, lambda y, z: -z / 4, lambda y, z: y / 4]
    swirl = [Product(lattice, lambda x: speed + 0 * x, profile) for profile in profiles]
    advection = tuple(np.roll(swirl, -(shape == "slab"))) if speed else None
    system = system_of(lattice, source, alpha, k, advection, inlet=1.0)
    reduced, operator = run(system, Request(1e-2, None, method)), system.operator

    matrix = operator.owned_rows().tocsc()
    full = scipy.sparse.linalg.spsolve(matrix, operator.free_rows(system.load).ravel())
    gap = full - operator.free_rows(reduced.nodal).ravel()
    solution, error = solution_of(system, reduced), np.sqrt(gap @ matrix @ gap)
    assert 0 < solution.num_modes < system.max_modes
    assert error <= solution.error_bound <= min(1e-2 * solution.norm(), 3 * error)
    assert error <= hmr.estimate(solution) <= 1.5 * error

    (kx, mx), (ky, my) = (
        [pencil.times(np.eye(pencil.size), *km) for km in ((1, 0), (0, 1))]
        for pencil in system.certifier.norms.separable.pencils
    )
    scipy.linalg.cholesky((matrix + matrix.T).toarray() / 2 - np.kron(kx, my) - np.kron(mx, ky))
