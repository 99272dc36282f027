"""The UFL forms on the reference fibre, of which every block of a coupled system is a case."""

from __future__ import annotations

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from ...spaces.axis import Axis
from ...spaces.lattice import Lattice
from ...support import parallel
from ...support.types import Array


class TransverseForms:
    """A bilinear and a linear form on the transverse space, with coefficients at the Gauss points.

    They are ``sum of c[r, s] D^s u D^r v dy + c_end u v ds`` and ``sum of f[r] D^r v dy + f_end v
    ds``, for derivatives r = 0, 1 of the test function and s = 0, 1, 2 of the trial function. The
    paper's A, B and C are ``c[1, 1]``, ``c[0, 1]`` and ``c[0, 0]``; the others come from tensor
    diffusion, the fibre map and SUPG.
    """

    def __init__(self, fibre: Axis, points: int) -> None:
        axis = Axis(0.0, fibre.vertices, fibre.degree)  # so that map coordinates cost no digits
        space, self._dofs = axis.function_space, axis.dofs
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        tests, trials = [v, v.dx(0)], [u, u.dx(0), u.dx(0).dx(0)]
        degree = 2 * points - 1
        dy = ufl.Measure("dx", space.mesh, metadata={"quadrature_degree": degree})

        def at_gauss_points(count: int) -> fem.Function:
            element = basix.ufl.quadrature_element("interval", (count,), degree=degree)
            return fem.Function(fem.functionspace(space.mesh, element))

        self._c, self._f, self._end = at_gauss_points(6), at_gauss_points(2), fem.Function(space)
        a = sum(self._c[3 * r + s] * trials[s] * tests[r] for r, s in np.ndindex(2, 3)) * dy
        load = sum(self._f[r] * tests[r] for r in range(2)) * dy
        self._a = fem.form(a + self._end * u * v * ufl.ds)
        self._load = fem.form(load + self._end * v * ufl.ds)

        heights = self._c.function_space.tabulate_dof_coordinates()[:, 0]
        self._points = np.argsort(np.argsort(heights))
        self._matrix = assemble_matrix(self._a)
        self._matrix.assemble()
        starts, columns, _ = self._matrix.getValuesCSR()
        nodes = np.argsort(self._dofs)
        rows = nodes.repeat(np.diff(starts))
        self._entries = np.argsort(axis.pattern.index(rows, nodes[columns]))

    def matrix(self, coefficients: Array, ends: Array) -> Array:
        """Return the entries in the axis's pattern, for c of shape (2, 3, Gauss points)."""
        self._set(self._c, coefficients, ends)
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._a)
        self._matrix.assemble()
        return self._matrix.getValuesCSR()[2][self._entries]

    def vector(self, densities: Array, ends: Array) -> Array:
        """Return the load at the nodes, for f of shape (2, Gauss points)."""
        self._set(self._f, densities, ends)
        return fem.assemble_vector(self._load).array[self._dofs]

    def _set(self, function: fem.Function, values: Array, ends: Array) -> None:
        function.x.array[:] = values.reshape(-1, len(self._points)).T[self._points].ravel()
        self._end.x.array[self._dofs[[0, -1]]] = ends


def transverse_forms(lattice: Lattice) -> TransverseForms:
    """Return the lattice's forms, which are built on first use, by all ranks together."""
    if "transverse forms" not in lattice.cache:
        # Each rank has a mesh of its own, so DOLFINx does not know that one compiler is enough.
        for turn in (lattice.comm.rank == 0, lattice.comm.rank > 0):
            if turn:
                forms = TransverseForms(lattice.y, lattice.points)
            parallel.checkpoint(lattice.comm)
        lattice.cache["transverse forms"] = forms
    return lattice.cache["transverse forms"]
