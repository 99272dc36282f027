"""Time a run of the heat equation beside a plain DOLFINx script that reuses its factorisation.

A separable source moves through (0, 2) x (0, 1). Both take BDF2 steps on one thread, from nothing
to the last solution; the reduced run includes its bounds. Measuring the true error is not
timed.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import dolfinx_hmr as hmr


def factors(t, exp, sin):
    """Return the pairs (fx, fy) of the source, in the functions of NumPy or of UFL."""

    def bump(centre, width):
        return lambda s: exp(-(((s - centre) / width) ** 2))

    return [
        (bump(0.3 + 1.4 * t, 0.1), bump(0.3, 0.08)),
        (lambda x: sin(9 * t) * bump(1.2, 0.2)(x), bump(0.7, 0.05)),
    ]


def reduced(cells, times, tol):
    source = hmr.TimeDependent(lambda t: hmr.Separable(factors(t, np.exp, np.sin)))
    space = hmr.TensorSpace((0, 2), (0, 1), cells, comm=MPI.COMM_SELF)
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0.0), source=source)
    return list(hmr.evolve(problem, times, tol=tol))[1:]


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


def compare(states, cells, times, load, solver):
    """Return the CPU time of the plain script, and the accumulated error against it."""
    seconds, square, order, run = 0.0, 0.0, None, plain(cells, times, load, solver)
    for state in states:
        start = time.process_time()
        u, stiffness = next(run)
        seconds += time.process_time() - start
        if order is None:
            x, y, _ = u.function_space.tabulate_dof_coordinates().T
            order = np.rint(x / 2 * cells[0]).astype(int), np.rint(y * cells[1]).astype(int)
            error, image = stiffness.createVecs()
        error.array[:] = (state.coefficients @ state.basis.values.T)[order] - u.x.array
        stiffness.mult(error, image)
        square += times[1] * image.dot(error)
    return seconds, np.sqrt(square)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=2, default=(800, 400))
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--solver", default="petsc", help="PETSc's package for Cholesky")
    args = parser.parse_args()
    cells, times = tuple(args.cells), np.linspace(0, 1, args.steps + 1)
    hmr.show_progress(False)

    small = (8, 4), times[:3]
    compare(reduced(*small, args.tol), *small, "assembled", args.solver)  # fills the JIT cache
    start = time.process_time()
    states = reduced(cells, times, args.tol)
    ours, norm = time.process_time() - start, states[-1].accumulated_norm
    print(f"{args.steps} steps on {cells[0]} x {cells[1]} cells, tol = {args.tol:g}, CPU time")
    print(
        f"dolfinx_hmr: {ours:.2f} s, at most {max(state.num_modes for state in states)} modes, "
        f"relative accumulated bound {states[-1].accumulated_bound / norm:.2e}"
    )
    for load in ("assembled", "interpolated"):
        theirs, error = compare(states, cells, times, load, args.solver)
        # An interpolated source gives another discrete problem, for which the bound does not hold.
        print(
            f"DOLFINx, source {load}: {theirs:.2f} s, ratio {theirs / ours:.1f}"
            + (f", true relative error {error / norm:.2e}" if load == "assembled" else "")
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
