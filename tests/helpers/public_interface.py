"""The package's public interface as text: a line for each name, attribute and base class.

``tests/release.txt`` is what this script printed for the release (commit 9cb2dc1):

    PYTHONPATH=<checkout of 9cb2dc1> python tests/helpers/public_interface.py
"""

import inspect
import re

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr

# The constructors of results are private.
RESULTS = {
    *("Basis", "ConvergenceStudy", "FlowState", "Interface", "InterfaceLifting", "MassBalance"),
    *("Reference", "Solution", "System", "Training", "TransientReference", "TransientSolution"),
    "WaterTable",
}
PROTOCOLS = {"__array__", "__call__", "__getitem__", "__iter__", "__len__"}


class Watching(hmr.Method):
    """A user's method, which keeps what it is given."""

    def basis(self, system, modes):
        return np.sin(np.pi * np.outer(system.nodes, range(1, modes + 1)))

    def approximate(self, system, goal):
        best = super().approximate(system, goal)
        self.seen = [system, goal, best, system.galerkin(best.basis)]
        return best


def steady_objects(space):
    def front(p):
        return np.tanh((p[1] + 0.2 * p[0] - 0.7) / 0.05)

    problem, method = hmr.Problem(space, boundary=hmr.Dirichlet(0), source=1), Watching()
    solution, solver = hmr.solve(problem, modes=2, method=method), hmr.Solver(problem)
    reference, trainer = hmr.solve_reference(problem), hmr.RBHMR()
    for result in solution, reference:  # some attributes come with use
        result.flux("left"), result.norm(), result.to_function()
    trained = hmr.solve(problem, modes=1, method=trainer)
    yield from (problem, *method.seen, solution, solution.basis, reference, solver, solver.solve())
    yield from (trainer, trained.training, hmr.convergence(problem, [1, 2]))
    yield from hmr.locate_interfaces(space, front)
    steep = problem.replace(boundary=hmr.Dirichlet(front))
    yield hmr.interface_lifting(steep, lambda x: 0.7 - 0.2 * x)


def drop_in_objects():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 3, 3), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.x.array[:] = 1
    problem = hmr.LinearProblem(u * v * ufl.dx, f * v * ufl.dx)
    problem.solve()
    return problem, problem.solution


def objects_in_time(space):
    heat = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0), source=1)
    yield from (heat, *hmr.evolve(heat, [0, 1]), *hmr.evolve_reference(heat, [0, 1]))
    aquifer = hmr.Boussinesq(space, boundary=hmr.Dirichlet(0.5), conductivity=1)
    yield from (aquifer, aquifer.steady())
    pores = {"saturated_conductivity": 1, "porosity": 0.4}
    soil = hmr.Gardner(**pores, alpha=1)
    yield from (soil, hmr.Soil(**pores), hmr.VanGenuchten(**pores, alpha=1, n=2))
    yield hmr.Haverkamp(**pores, alpha=1, beta=2, a=1, gamma=2)
    flow = hmr.Richards(space, soil=soil, boundary={"bottom": hmr.TotalHead(0)}, initial=-0.1)
    states = [*flow.evolve([0, 0.01], step_tol=None), flow.steady()]
    yield from (flow, *states, states[-1].mass_balance)


def objects():
    """Return objects of all public classes, after use."""
    space = hmr.TensorSpace((0, 2), (0, 1), (5, 4))
    errors = [hmr.ConvergenceError, hmr.NotCoerciveError, hmr.PecletWarning, hmr.StepError]
    errors += [hmr.ToleranceError, hmr.TooLargeError]
    return [
        space,
        *steady_objects(space),
        *drop_in_objects(),
        *objects_in_time(space),
        *(error("a message") for error in errors),
        *(make() for make in (hmr.Method, hmr.Alternating, hmr.FixedBasis, hmr.PGD)),
        *(make(1.0) for make in (hmr.Dirichlet, hmr.Neumann)),
        *(make(1.0) for make in (hmr.Inflow, hmr.PressureHead, hmr.TotalHead)),
        *(hmr.Robin(1.0, 1.0), hmr.FreeDrainage(), hmr.SeepageFace()),
        *(hmr.Layered([1, 2]), hmr.Raster([[1.0]], (0, 2), (0, 1))),
        *(hmr.Separable([(np.sin, np.cos)]), hmr.TimeDependent(np.sin)),
        *(hmr.PointSource((0, 0), 1.0), hmr.Polyline([0, 1], [0, 1]), hmr.Atmosphere()),
        hmr.TimeSeries([0, 1], [1.0]),
    ]


def signature(function):
    """Return the public parameters with their kinds and defaults, as Python writes them."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    text = str(inspect.Signature(parameters)).replace(repr(MPI.COMM_WORLD), "COMM_WORLD")
    return re.sub("<.*?>", "...", text)  # a default that only marks an argument as left out


def class_lines(name, cls, instances):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("dolfinx_hmr")]
    foreign = [base for base in cls.__mro__ if base not in ours]
    constructed = name not in RESULTS and inspect.isfunction(cls.__init__)
    yield name + (signature(cls) if constructed else "")
    for base in cls.__mro__[1:]:
        raised = issubclass(base, Exception) and base is not Exception
        if base.__name__ in hmr.__all__ or raised:
            yield f"{name} is a {base.__name__}"
    assert instances, f"objects() must have a {name}"
    members = set(dir(cls)).union(*map(dir, instances)).difference(*map(dir, foreign))
    for member in sorted(m for m in members if not m.startswith("_") or m in PROTOCOLS):
        value = getattr(cls, member, None)
        method = inspect.isfunction(value) or inspect.ismethod(value)
        yield f"{name}.{member}" + (signature(value) if method else "")


def lines():
    """Yield the interface of the package that is imported."""
    samples = objects()
    for prefix, module in ("", hmr), ("cases.", hmr.cases), ("plot.", hmr.plot):
        for name in sorted(module.__all__):
            value = getattr(module, name)
            if inspect.isclass(value):
                instances = [sample for sample in samples if type(sample) is value]
                yield from class_lines(name, value, instances)
            else:
                yield prefix + name + (signature(value) if callable(value) else "")


if __name__ == "__main__":
    hmr.show_progress(False)
    print(*lines(), sep="\n")
