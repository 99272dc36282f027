"""The steady problems, each for dolfinx_hmr and for a plain DOLFINx script."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import scipy.ndimage
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr

from .measure import Case


class Boxes(Case):
    """Case 2's box sources alone, with zero boundary values."""

    size, head, ends_only = (2.0, 1.1), None, False

    def source(self, x):
        return hmr.cases.box_source(x)

    def diffusion(self, x):
        return 1.0

    def prepare_mesh(self, mesh, cells):
        """Move the peer's mesh if need be, and return the diffusion on it."""
        return self.diffusion(ufl.SpatialCoordinate(mesh))

    def space(self, cells, **options):
        return hmr.TensorSpace((0, self.size[0]), (0, self.size[1]), cells, **options)

    def problem(self, cells):
        space = self.space(cells)
        x = space.coordinate
        return hmr.Problem(
            space, boundary=hmr.Dirichlet(0), diffusion=self.diffusion(x), source=self.source(x)
        )


class Variable(Boxes):
    def diffusion(self, x):
        return 2 + ufl.sin(3 * x[0] + 4 * x[1])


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

    def prepare_mesh(self, mesh, cells):
        k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        k.interpolate(lambda p: np.where(p[1] < 0.5, 1.0, 100.0))
        x, t = mesh.geometry.x[:, 0], mesh.geometry.x[:, 1]
        t[:] = self.curve(x) * (1 - abs(2 * t - 1)) + np.maximum(2 * t - 1, 0)
        return k

    def problem(self, cells):
        space = self.space(cells, interfaces=[self.curve])
        return hmr.Problem(
            space, boundary=hmr.Dirichlet(0), diffusion=hmr.Layered([1, 100]), source=1
        )


@dataclass(frozen=True)
class Permeability(Boxes):
    """Flow through the raster in a file, or through a generated one."""

    path: Path | None = None
    size, ends_only = (2500.0, 50.0), True

    @cached_property
    def raster(self):
        if self.path:
            values = np.loadtxt(self.path)
        else:
            noise = scipy.ndimage.gaussian_filter(
                np.random.default_rng(0).normal(size=(20, 100)), (0.5, 3)
            )
            values = np.exp(2.5 * noise / noise.std())
        return hmr.Raster(values, (0, self.size[0]), (0, self.size[1]))

    def head(self, p):
        return 1 - p[0] / self.size[0]

    def source(self, x):
        return fem.Constant(ufl.domain.extract_unique_domain(x), 0.0)

    def prepare_mesh(self, mesh, cells):
        k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        k.interpolate(self.raster)
        return k

    def problem(self, cells):
        boundary = {"left": hmr.Dirichlet(1), "right": hmr.Dirichlet(0)}
        return hmr.Problem(self.space(cells), boundary=boundary, diffusion=self.raster)


def well(position, library=np):
    """Return the two factors of a Gaussian source."""
    return [lambda t, c=centre: library.exp(-200 * (t - c) ** 2) for centre in position]
