"""The error bounds, and what a tolerance promises. The whole argument is in this folder.

Let a be coercive, ``||v||^2 = a(v, v)``, and r the residual of a reduced solution. Its error e
against the reference has ``||e||^2 = r(e)``. So ``||e||`` is at most the dual norm of r, in that
norm or in any smaller one.

- ``riesz``: what a dual norm is, and the exact one.
- ``minorant``: a smaller, separable form; ``form_minorant`` finds one from coefficients, and
  ``matrix_minorant`` from entries. ``anchors`` adds what conditions on parts of sides give,
  and ``separable`` is its dual norm.
- ``dual_norms``: the choice between the two; ``matrix_norms`` adds the checks of a user's matrix.
- ``certifier``: from a dual norm to a bound, with the allowance for rounding.
- ``certificate``: the bound with its causes, the tests of a tolerance, and bounds of truncations.
- ``ledger``: how the bounds of time steps add up; ``budget``: what a tolerance asks of a run.

It relies on three enclosures of ``algebra/``: ``Blocks.limits`` of data, ``Pencil.spectrum`` of
eigenvalues, and the inertia of a Cholesky factorisation.
"""
