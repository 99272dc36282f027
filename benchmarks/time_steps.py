"""The heat equation with a moving source, beside a script that reuses its factorisation."""

import time
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_hmr as hmr

from .measure import Case, Rule
from .tables import Peer, Row, ratio, seconds, small


@dataclass(frozen=True)
class Heat(Case):
    steps: int = 200
    solver: str = "petsc"  # the peer's package for Cholesky
    warm_up = (8, 4)

    @property
    def times(self):
        return np.linspace(0, 1, self.steps + 1)

    def shortened(self):
        return replace(self, steps=3)

    def states(self, cells):
        source = hmr.TimeDependent(lambda t: hmr.Separable(factors(t, np.exp, np.sin)))
        space = hmr.TensorSpace((0, 2), (0, 1), cells, comm=MPI.COMM_SELF)
        problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0.0), source=source)
        return list(hmr.evolve(problem, self.times, tol=self.tol))[1:]


def factors(t, exp, sin):
    """Return the pairs (fx, fy) of the source, in the functions of NumPy or of UFL."""

    def bump(centre, width):
        return lambda s: exp(-(((s - centre) / width) ** 2))

    return [
        (bump(0.3 + 1.4 * t, 0.1), bump(0.3, 0.08)),
        (lambda x: sin(9 * t) * bump(1.2, 0.2)(x), bump(0.7, 0.05)),
    ]


def plain(cells, times, load, solver):
    """Yield the solution and the stiffness matrix after each step.

    With ``load="assembled"`` the source is integrated in each step, as the reduced run does. With
    "interpolated" it is multiplied by the mass matrix, which is faster and less accurate.
    """
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), (2, 1)], cells, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    dx, t, dt = ufl.dx(metadata={"quadrature_degree": 3}), fem.Constant(domain, 0.0), times[1]
    source = fem.form(sum(fx(x[0]) * fy(x[1]) for fx, fy in factors(t, ufl.exp, ufl.sin)) * v * dx)
    mass, stiffness = (
        petsc.assemble_matrix(fem.form(form * dx))
        for form in (u * v, ufl.dot(ufl.grad(u), ufl.grad(v)))
    )
    mass.assemble()
    stiffness.assemble()
    domain.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    matrix = stiffness.copy()
    matrix.axpy(1.5 / dt, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
    first = stiffness.copy()
    first.axpy(1 / dt, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    first.zeroRowsColumns(fixed.astype(PETSc.IntType))
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType(solver)
    if solver == "petsc":
        ksp.getPC().setFactorOrdering("nd")
    ksp.setTolerances(rtol=1e-8)

    now, before, work = fem.Function(V), np.zeros(matrix.size[0]), mass.createVecRight()
    rhs, points = mass.createVecRight(), V.tabulate_dof_coordinates().T
    for step, t.value in enumerate(times[1:]):
        if step < 2:  # the backward Euler step at the start borrows the factorisation too
            ksp.setType("preonly" if step else "cg")
            ksp.setOperators(matrix if step else first, matrix)
            ksp.getPC().setReusePreconditioner(bool(step))
        work.array[:] = (2 * now.x.array - 0.5 * before) / dt
        if load == "interpolated":
            terms = factors(float(t.value), np.exp, np.sin)
            work.array[:] += sum(fx(points[0]) * fy(points[1]) for fx, fy in terms)
        mass.mult(work, rhs)
        if load == "assembled":
            rhs.array[:] += fem.assemble_vector(source).array
        rhs.array[fixed] = 0
        before = now.x.array.copy()
        ksp.solve(rhs, now.x.petsc_vec)
        yield now, stiffness


def reduced(watch, case, cells):
    states = watch.lap(case.states, cells)
    bound = states[-1].accumulated_bound / states[-1].accumulated_norm
    return {"modes": max(state.num_modes for state in states), "bound": bound}


def assembled(watch, case, cells):
    """Time the script, and between its steps add up our error against it."""
    states, script = case.states(cells), plain(cells, case.times, "assembled", case.solver)
    square, order = 0.0, None
    for state in states:
        u, stiffness = watch.lap(next, script)
        if order is None:
            x, y, _ = u.function_space.tabulate_dof_coordinates().T
            order = np.rint(x / 2 * cells[0]).astype(int), np.rint(y * cells[1]).astype(int)
            error, image = stiffness.createVecs()
        error.array[:] = (state.coefficients @ state.basis.values.T)[order] - u.x.array
        stiffness.mult(error, image)
        square += image.dot(error) / case.steps
    return {"error": np.sqrt(square) / states[-1].accumulated_norm}


def interpolated(watch, case, cells):
    """This is another discrete problem, so the bound does not hold against it."""
    script = plain(cells, case.times, "interpolated", case.solver)
    for _ in range(case.steps):
        watch.lap(next, script)
    return {}


def rows(options):
    peers = Peer("integrated in each step", assembled), Peer("interpolated", interpolated)
    case, rule = Heat(steps=options.steps, solver=options.solver), Rule(time.process_time, sum)
    return [Row("The heat equation", case, (800, 400), reduced, peers, rule)]


def lines(rows, options):
    for row in rows:
        ours = row.ours()
        for name, peer in row.theirs().items():
            yield {
                "The peer's source is": name,
                "Most modes": ours["modes"],
                "Bound": small(ours["bound"]),
                "Error": small(peer.get("error")),
                "Ours": seconds(ours),
                "Peer": seconds(peer),
                "Ratio": f"**{ratio(peer, ours)}**",
            }
