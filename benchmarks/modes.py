"""Studies that count modes. The paper's measure divides by p, the solution without its lifting."""

from functools import partial
from itertools import groupby

import ufl

import dolfinx_hmr as hmr
from tests.helpers.fronts import bubble, front, manufactured, random_front

from .tables import small

FORMS = {
    "g_D": ("blend", "weak"),
    "h, weak": ("interface", "weak"),
    "h, strong": ("interface", "strong"),
}

# The case, the lifting, the reconstruction, and the modes that are to reach an error of 1e-2.
TRAININGS = [
    (1, "blend", "weak", 88),
    (1, "interface", "weak", 36),
    (1, "interface", "strong", 3),
    (1, "interface", "riesz", 8),
    (1, "interface", "local", 8),
    (2, "interface", "strong", 10),
    (3, "interface", "strong", 38),
]

ADAPTIVE = {"initial_cells": 4, "theta": 0.05, "sigma_threshold": float("inf")}

# The Gauss points per cell and direction, and the arguments of RBHMR.
VARIANTS = [
    (2, {"points": 1}),
    (2, {"points": 3}),
    (2, {"samples": 3}),
    (2, ADAPTIVE),
    (2, {"coupled_ends": True}),
    (2, {"coupled_ends": True, "points": 3}),
    (5, {}),
    (5, {"coupled_ends": True}),
    (5, ADAPTIVE),
    (5, ADAPTIVE | {"theta": 0.07}),
]


def cells_of(options):
    return options.cells or ((80, 40) if options.quick else (800, 400))


def paper(number, options, *form):
    """Return one of the paper's cases. The second is a tenth higher."""
    nx, ny = cells_of(options)
    return hmr.cases.paper(number, (nx, ny * 11 // 10 if number == 2 else ny), *form)


def fewest(options):
    """The modes that Alternating needs on the paper's cases, in the paper's measure."""
    for number in 1, 2, 3:
        for label, form in FORMS.items():
            problem = paper(number, options, *form)
            reference = hmr.solve_reference(problem)
            size = hmr.convergence(problem, [1], measure="paper", reference=reference).scale
            line = {"Case": number, "Lifting": label, "Norm of p": f"{size:.4g}"}
            for accuracy in 1e-2, 1e-3:
                solution = hmr.solve(
                    problem, tol=accuracy * size / reference.norm(), method=hmr.Alternating()
                )
                assert hmr.error(solution, reference) <= accuracy * size
                line[f"Modes for {small(accuracy)}"] = solution.num_modes
            yield line


def fronts(options):
    """Yield named problems: the paper's cases, and the tests' fronts with a smooth rest."""
    nx, ny = cells_of(options)

    def made(solution, **data):
        return manufactured(lambda x: solution(x) + bubble(x), (nx, ny), **data)[0]

    for number in (1, 2, 3):
        yield f"case {number}", paper(number, options, "auto")
    yield "tanh, wavy", made(lambda x: front(x, "tanh", "wavy"))
    yield "quintic, from bottom to top", made(lambda x: front(x, "quintic", "steep"))
    yield "cubic, widening", made(lambda x: front(x, "cubic", width=0.07 + 0.06 * x[0]))
    yield "tanh, flux on three sides", made(lambda x: front(x, "tanh", "bump"), fixed=["top"])
    yield "tanh, b = (100, 0)", made(lambda x: front(x, "tanh", "wavy"), advection=(100, 0))
    yield "two that cross", made(lambda x: front(x) + 0.7 * front(x, curve="rising"))

    # The blend is slow on these, so they get half the cells.
    space = hmr.TensorSpace((0, 2), (0, 1), (nx // 2, ny // 2))
    x, zero = space.coordinate, hmr.Dirichlet(0)
    band = ufl.conditional(abs(x[1] - 0.8 + 0.3 * x[0]) < 0.04, 0.01, 1)
    heads = {"top": hmr.Dirichlet(1), "bottom": zero}
    yield "a tight band in k", hmr.Problem(space, boundary=heads, diffusion=band, lifting="auto")
    for name, data in (
        ("tanh", (1 + ufl.tanh(50 * (x[1] - 0.3))) / 2),
        ("step", ufl.sign(x[1] - 0.3)),
    ):
        inflow = {"left": hmr.Dirichlet(data), "bottom": hmr.Dirichlet(-1 * (name == "step"))}
        flow = {"diffusion": 1e-3, "advection": (1, 0.25), "stabilization": "supg"}
        yield f"inflow of a {name}", hmr.Problem(space, boundary=inflow, lifting="auto", **flow)
    for seed in range(options.random):
        solution, name = random_front(seed)
        yield name, made(solution)


def auto(options):
    """The modes that lifting="auto" and the blend need."""
    for name, problem in fronts(options):
        if options.only in name:
            lifting = hmr.find_lifting(problem)
            located, blend = (
                hmr.solve(
                    problem.replace(lifting=h), tol=options.tol or 1e-2, method=hmr.Alternating()
                ).num_modes
                for h in (lifting, None)
            )
            yield {"Problem": name, '"auto"': located, "Blend": blend, "Lifting": lifting}


def with_gauss_points(problem, count):
    """Return case 1 with another quadrature."""
    space = hmr.TensorSpace((0, 2), (0, 1), problem.space.cells, quadrature_degree=2 * count - 1)
    h = ufl.replace(problem.lifting, {problem.space.coordinate: space.coordinate})
    source = -ufl.div(ufl.grad(hmr.cases.exact_solution(1, space.coordinate)))
    return hmr.Problem(space, source=source, lifting=h, boundary=hmr.Dirichlet(h))


def rb_hmr(options):
    """The modes that RBHMR needs for an error of 1e-2 in the paper's measure, for each seed."""

    def line(name, problem, reference, arguments, modes, most):
        if options.quick:
            modes, most = 2, 4
        study = partial(
            hmr.convergence, problem, [modes, most], measure="paper", reference=reference
        )
        seeds = range(options.seeds or (1 if options.quick else 5))
        studies = [study(method=hmr.RBHMR(seed=seed, **arguments)) for seed in seeds]
        errors = [each.errors[0] for each in studies]
        return {
            "Problem": name,
            "Modes": ", ".join(str(each.modes_for(1e-2) or f">{most}") for each in studies),
            "Error": f"{small(min(errors))} to {small(max(errors))} with {modes} modes",
            "Last training": studies[-1].training,
        }

    if options.variants:  # of case 1 in the weak form, for which the paper reports 16 modes
        for count, variants in groupby(VARIANTS, key=lambda variant: variant[0]):
            problem = with_gauss_points(paper(1, options), count)
            reference = hmr.solve_reference(problem)
            for _, arguments in variants:
                name = f"{count} Gauss points, {hmr.RBHMR(**arguments)}"
                yield line(name, problem, reference, arguments, 16, 48)
    else:
        for number, *form, modes in TRAININGS:
            name, problem = f"case {number}, {', '.join(form)}", paper(number, options, *form)
            yield line(name, problem, hmr.solve_reference(problem), {}, modes, modes + 6)
