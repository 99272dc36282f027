"""The steady problems, each for dolfinx_hmr and for a plain DOLFINx script."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import scipy.ndimage
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr

from .measure import Case
from .plain import SIDES, Plain

ENDS = ("left", "right")


class Boxes(Case):
    """Case 2's box sources alone, with zero boundary values. The other problems vary this one."""

    size, degree, stabilization = (2.0, 1.1), 1, None
    fixed, head = tuple(SIDES), None  # the Dirichlet sides, and a function if they are not zero
    anisotropy = 1.0  # the vertical diffusion over the horizontal one
    top = None  # or a function of x that returns alpha and g of a Robin condition

    def source(self, x):
        return hmr.cases.box_source(x)

    def diffusion(self, x, library=ufl):
        return 1.0

    def advection(self, x):
        return None

    def raster(self, cells):
        """Return the diffusion if it is a Raster, whose lines must be lines of the mesh."""
        return None

    def space(self, cells, **options):
        return hmr.TensorSpace((0, self.size[0]), (0, self.size[1]), cells, self.degree, **options)

    def problem(self, cells):
        space = self.space(cells)
        x = space.coordinate
        k = self.raster(cells) or self.diffusion(x)
        if self.anisotropy != 1:
            k = [[k, 0], [0, replace(k, values=self.anisotropy * k.values)]]
        return hmr.Problem(
            space,
            boundary=self.boundary(),
            diffusion=k,
            advection=self.advection(x),
            source=self.source(x),
            stabilization=self.stabilization,
        )

    def boundary(self):
        """Return our conditions. A case with another head than from 1 to 0 has its own problem."""
        if self.head is None:
            return dict.fromkeys(self.fixed, hmr.Dirichlet(0))
        return {"left": hmr.Dirichlet(1), "right": hmr.Dirichlet(0)}

    def solve(self, cells):
        return hmr.solve(self.problem(cells), tol=self.tol)

    def script(self, cells):
        return Plain(self, cells)

    def coefficients(self, script):
        """Return the diffusion and the advection on the peer's mesh, which may be moved first."""
        x, raster = ufl.SpatialCoordinate(script.mesh), self.raster(script.cells)
        k = on_cells(script.mesh, raster) if raster else self.diffusion(x)
        if self.anisotropy != 1:
            k = ufl.as_matrix([[k, 0], [0, self.anisotropy * k]])
        return k, self.advection(x)

    def error(self, script, exact):
        """Return our relative error against the exact solution of a script."""
        return script.error_of(self.solve(script.cells), exact)


def on_cells(mesh, function):
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(function)
    return k


class Variable(Boxes):
    def diffusion(self, x, library=ufl):
        return 2 + library.sin(3 * x[0] + 4 * x[1])


class SeparableBoxes(Boxes):
    def twin(self):
        return Boxes(self.tol)  # the peers have one way to give the boxes

    def problem(self, cells):
        return hmr.Problem(
            self.space(cells), boundary=hmr.Dirichlet(0), source=hmr.cases.box_source()
        )


class Auto(Boxes):
    """Case 1 with the front located from the data."""

    size, lifting = (2.0, 1.0), "auto"

    def source(self, x):
        return -ufl.div(ufl.grad(hmr.cases.exact_solution(1, x)))

    @staticmethod
    def head(p):
        return 0.55 + 0.45 * np.cos(10 * np.pi * np.clip(p[1] + 0.4 * p[0] - 0.8, 0, 0.1))

    def problem(self, cells):
        return hmr.cases.paper(1, cells, self.lifting)

    def error(self, script, exact):
        problem = self.problem(script.cells)
        if problem.lifting is None:
            return super().error(script, exact)
        # The lifting is not in the script's space.
        reference = hmr.solve_reference(problem, {"ksp_type": "cg", "pc_type": "gamg"})
        return hmr.error(hmr.solve(problem, tol=self.tol), reference) / reference.norm()


class Blend(Auto):
    lifting = "blend"


class Layer(Boxes):
    """A dipping layer with k = 1 below and 100 above, and half of the cells in each."""

    size = 4.0, 1.0

    @staticmethod
    def curve(x):
        return 0.75 - x / 8 + 0.05 * np.sin(np.pi * x)

    def source(self, x):
        return 1.0

    def coefficients(self, script):
        k = on_cells(script.mesh, lambda p: np.where(p[1] < 0.5, 1.0, 100.0))
        x, t = script.mesh.geometry.x[:, 0], script.mesh.geometry.x[:, 1]
        t[:] = self.curve(x) * (1 - abs(2 * t - 1)) + np.maximum(2 * t - 1, 0)
        return k, None

    def problem(self, cells):
        space = self.space(cells, interfaces=[self.curve])
        return hmr.Problem(
            space, boundary=hmr.Dirichlet(0), diffusion=hmr.Layered([1, 100]), source=1
        )


def noise(shape, lengths, seed=0):
    """Return a Gaussian field of variance 1, which is smoothed over some rows and columns."""
    values = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), lengths)
    return (values - values.mean()) / values.std()


@dataclass(frozen=True)
class Permeability(Boxes):
    """Flow from the left to the right through the raster in a file, or through a generated one."""

    path: Path | None = None
    size, fixed = (2500.0, 50.0), ENDS

    def values(self, cells):
        return np.loadtxt(self.path) if self.path else np.exp(2.5 * noise((20, 100), (0.5, 3)))

    def raster(self, cells):
        return raster_of(self, cells)

    def head(self, p):
        return 1 - p[0] / self.size[0]

    def source(self, x):
        return 0.0


class Facies(Permeability):
    """SPE11B, from a file of its facies with the first row on top, or a generated stack of them."""

    size, anisotropy = (8400.0, 1200.0), 0.1
    millidarcies = np.array([0.10132, 101.324, 202.65, 506.625, 1013.25, 2026.5, 1e-5])

    def values(self, cells):
        if self.path:
            return self.millidarcies[read_facies(self.path)[::-1] - 1]
        depth = np.linspace(0, 14, 120)[:, None] + 0.7 * noise((120, 840), (30, 40))
        return self.millidarcies[np.floor(depth).astype(int) % 7]


def read_facies(path):
    facies = np.loadtxt(path, ndmin=2)
    if not np.isin(facies, range(1, 8)).all():
        raise ValueError(f"{path} must hold the facies 1 to 7")
    return facies.astype(int)


class Lognormal(Permeability):
    """The logarithm has the deviation 2. It is noise under a Gaussian filter of width 4."""

    size = (1200.0, 200.0)

    def values(self, cells):
        return np.exp(2 * noise(cells[::-1], 4 * np.divide(cells, self.size)[::-1]))


@cache
def raster_of(case, cells):
    """Return the values of a case as a Raster. A mesh that cuts them takes those at its centres."""
    values = case.values(cells)
    for axis, count in enumerate(cells[::-1]):
        if count % values.shape[axis]:
            centres = (np.arange(count) + 0.5) / count
            values = values.take((centres * values.shape[axis]).astype(int), axis)
    return hmr.Raster(values, (0, case.size[0]), (0, case.size[1]))


class Aquifer(Boxes):
    """Recharge flows through three layers to a fixed head on the right."""

    size, fixed, recharge = (250.0, 6.0), ("right",), 2.7e-4
    conductivities = (0.43, 8.6, 0.43)

    def head(self, p):
        return np.full_like(p[0], 5.4)

    def source(self, x):
        return 0.0

    def top(self, x):
        return 0, self.recharge

    def raster(self, cells):
        return hmr.Raster(np.vstack(self.conductivities), (0, self.size[0]), (0, self.size[1]))

    def problem(self, cells):
        return hmr.Problem(
            self.space(cells, interfaces=[2, 4]),
            diffusion=hmr.Layered(self.conductivities),
            boundary={"top": hmr.Neumann(self.recharge), "right": hmr.Dirichlet(5.4)},
        )


class Plume(Boxes):
    """A stretch of the aquifer's recharge carries a solute. Both sides find the flow first."""

    size, fixed, stabilization, warm_up = Aquifer.size, (), "supg", (100, 12)

    def source(self, x):
        return 0.0

    def top(self, x):
        return Aquifer.recharge, ufl.conditional(abs(x[0] - 60) < 20, Aquifer.recharge, 0)

    def dispersion(self, q):
        speed = ufl.sqrt(ufl.dot(q, q))
        return (0.005 * speed + 4e-5) * ufl.Identity(2) + 0.495 * ufl.outer(q, q) / speed

    def problem(self, cells):
        flow = Aquifer(self.tol).solve(cells)
        return hmr.Problem(
            flow.space,
            diffusion=self.dispersion(flow.flux_density),
            advection=flow.flux_density,
            boundary={"top": hmr.Robin(*self.top(flow.space.coordinate))},
            stabilization=self.stabilization,
        )

    def script(self, cells):
        return Plain(self, cells, Plain(Aquifer(), cells).solve("MUMPS"))

    def coefficients(self, script):
        q = -script.flow.k * ufl.grad(script.flow.u)
        return self.dispersion(q), q

    def error(self, script, exact):
        """The bound is that of the transport, so the script takes our flow for this."""
        flow = Aquifer(self.tol).solve(script.cells)
        script.flow.u.x.array[:] = flow.to_function(script.V).x.array
        script = Plain(self, script.cells, script.flow).solve("MUMPS LU")
        return super().error(script, script.u)


def well(position, library=np):
    """Return the two factors of a Gaussian source."""
    return [lambda t, c=centre: library.exp(-200 * (t - c) ** 2) for centre in position]
