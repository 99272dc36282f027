"""Print the orders of convergence of the water table and of the time steps."""

import numpy as np
import ufl

import dolfinx_hmr as hmr


def show(title, errors):
    orders = np.log2(np.divide(errors[:-1], errors[1:]))
    print(f"{title:32}", *(f"{e:.2e}" for e in errors), " orders", *(f"{o:.2f}" for o in orders))


def dupuit(cells, degree):
    """Return the mean error with the heads 3 and 1, K = 2 and N = 0.1."""
    space, x = hmr.TensorSpace((0, 10), (0, 5), (cells, 1), degree), np.linspace(0, 10, 20001)
    heads = {"left": hmr.Dirichlet(3), "right": hmr.Dirichlet(1)}
    table = hmr.Boussinesq(space, boundary=heads, conductivity=2, recharge=0.1).steady()
    return np.abs(table(x) - np.sqrt(9 - 0.8 * x + 0.05 * x * (10 - x))).mean()


def barenblatt(cells, scheme):
    """Return the mean error at t = 3 after cells / 2 steps from t = 1."""

    def mound(x, t):
        return np.maximum(1 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    aquifer = hmr.Boussinesq(hmr.TensorSpace((-4, 4), (0, 1), (cells, 1)), boundary={})
    *_, table = aquifer.evolve(lambda x: mound(x, 1), np.linspace(1, 3, cells // 2 + 1), scheme)
    x = np.linspace(-4, 4, 20001)
    return np.abs(table(x) - mound(x, 3)).mean()


def heat(times, scheme):
    """Return the L2 error at t = 1 for a solution that the space holds at all times."""
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 4), degree=2)
    x = space.coordinate
    first, second = x[0] ** 2 * x[1], x[1] ** 2 + x[0]

    def exact(t):
        return np.sin(3 * t) * first + np.exp(-t) * second

    def source(t):
        return 3 * np.cos(3 * t) * first - np.exp(-t) * second - ufl.div(ufl.grad(exact(t)))

    problem = hmr.TransientProblem(
        space,
        boundary=hmr.Dirichlet(hmr.TimeDependent(exact)),
        initial=exact(0.0),
        source=hmr.TimeDependent(source),
    )
    *_, final = hmr.evolve(problem, times, tol=1e-8, scheme=scheme)
    return hmr.error(final, exact(1.0), "l2")


if __name__ == "__main__":
    hmr.show_progress(False)
    sizes = 20, 40, 80, 160
    print("n =", *sizes)
    for degree in (1, 2, 3):
        show(f"Dupuit, n cells, degree {degree}", [dupuit(n, degree) for n in sizes])
    for scheme in ("euler", "bdf2"):
        show(f"Barenblatt, 4n cells, {scheme}", [barenblatt(4 * n, scheme) for n in sizes])
    for scheme, grading in [("euler", 1), ("bdf2", 1), ("bdf2", 2)]:
        errors = [heat(np.linspace(0, 1, n + 1) ** grading, scheme) for n in sizes]
        show(f"heat, t = (i/n)^{grading}, {scheme}", errors)
