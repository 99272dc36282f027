"""A factor that is no interval: linear elements on triangles that fill the unit disc."""

from functools import cached_property

import basix
import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay

from dolfinx_hmr.algebra.pattern import Pattern
from dolfinx_hmr.spaces.axis import gauss_points
from dolfinx_hmr.spaces.factor import Factor, Rule

RIM = 0


class Disc(Factor):
    degree, length, gradient = 1, 2.0, (1, 2)

    def __init__(self, rings):
        circles = [
            r / rings * np.exp(2j * np.pi * np.arange(6 * r) / (6 * r)) for r in range(1, rings + 1)
        ]
        points = np.sort_complex(np.concatenate([[0], *circles]))  # which keeps the band narrow
        self.points = np.column_stack([points.real, points.imag])
        self.search = Delaunay(self.points)
        triangles = np.sort(self.search.simplices, axis=1)
        self.order = np.argsort(triangles[:, 0], kind="stable")
        self.triangles, self.widths = triangles[self.order], np.full(len(triangles), 1 / rings)
        self.size, self.cells = len(points), len(triangles)
        self.on_rim = np.abs(points) > 1 - 1e-9
        corners = self.points[self.triangles]
        self.jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)

    @property
    def nodes(self):
        return self.points

    @cached_property
    def pattern(self):
        rows, columns = np.repeat(self.triangles, 3), np.tile(self.triangles, 3).ravel()
        graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        return Pattern(graph.indptr, graph.indices)

    def cell_nodes(self, cells):
        return self.triangles[cells]

    def positions(self, cells, local):
        return np.einsum("pn,pnd->pd", local, self.points[self.triangles[cells]])

    def tabulate(self, cells, local, derivative):
        """The places in a cell are barycentric coordinates, and so the basis functions' values."""
        if derivative == 0:
            return local
        slopes = np.array([[-1, -1], [1, 0], [0, 1]]) @ np.linalg.inv(self.jacobians[cells])
        return slopes[:, :, derivative - 1]

    def gauss(self, count):
        points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * count - 1)
        local = np.tile(np.column_stack([1 - points.sum(axis=1), points]), (self.cells, 1))
        weights = np.outer(np.abs(np.linalg.det(self.jacobians)), weights).ravel()
        return Rule(self, np.repeat(np.arange(self.cells), len(points)), local, weights)

    def at(self, points):
        cells = np.argsort(self.order)[self.search.find_simplex(points)]
        offsets = points - self.points[self.triangles[cells, 0]]
        s, t = np.linalg.solve(self.jacobians[cells], offsets[..., None])[..., 0].T
        return Rule(self, cells, np.column_stack([1 - s - t, s, t]), np.ones(len(cells)))

    def at_nodes(self, nodes):
        cells = np.unique(self.triangles, return_index=True)[1][nodes] // 3
        local = (self.triangles[cells] == nodes[:, None]).astype(float)
        return Rule(self, cells, local, np.full(len(nodes), np.pi / len(nodes)))

    def end_nodes(self, end):
        return np.flatnonzero(self.on_rim)

    def end_rule(self, end, count):
        cells, corners = np.nonzero(self.on_rim[self.triangles])
        edges = np.bincount(cells)[cells] == 2
        cells, corners = cells[edges][::2], corners[edges].reshape(-1, 2)
        first, second = (self.points[self.triangles[cells, corner]] for corner in corners.T)
        t, weights = gauss_points(count)
        local = np.einsum("et,cen->ctn", [1 - t, t], np.eye(3)[corners]).reshape(-1, 3)
        weights = np.outer(np.linalg.norm(second - first, axis=1), weights).ravel()
        normals = (first + second).T / np.linalg.norm(first + second, axis=1)
        return Rule(self, cells.repeat(count), local, weights), normals.repeat(count, axis=1)

    def distance(self, ends):
        return np.where(self.on_rim, 0, 1 - np.hypot(*self.points.T))

    def extension(self, ends):
        nodes = np.flatnonzero(self.on_rim & bool(ends))
        return nodes, np.eye(self.size)[:, nodes]

    def linear_fit(self, values, count):
        tests = self.gauss(count).tests()
        return self, tests @ values / tests.sum(axis=1)[:, None]
