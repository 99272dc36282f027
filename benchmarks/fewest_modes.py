"""The modes that Alternating needs on the paper's cases, at its sizes and in its measure.

The paper divides the error by the norm of p, the solution without its lifting.
"""

import dolfinx_hmr as hmr

FORMS = {
    "g_D": ("blend", "weak"),
    "h, weak": ("interface", "weak"),
    "h, strong": ("interface", "strong"),
}

hmr.show_progress(False)
print("| case | lifting | norm of p | modes for 1e-2 | modes for 1e-3 |\n|---|---|---|---|---|")
for number in 1, 2, 3:
    for label, form in FORMS.items():
        problem = hmr.cases.paper(number, None, *form)
        reference = hmr.solve_reference(problem)
        size = hmr.convergence(problem, [1], measure="paper", reference=reference).scale
        counts = []
        for accuracy in 1e-2, 1e-3:
            solution = hmr.solve(problem, tol=accuracy * size / reference.norm())
            assert hmr.error(solution, reference) <= accuracy * size
            counts.append(solution.num_modes)
        print(f"| {number} | {label} | {size:.4g} | {counts[0]} | {counts[1]} |", flush=True)
