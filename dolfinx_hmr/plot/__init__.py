"""Pictures of solutions, convergence studies and trainings.

All ranks call these functions together, and rank 0 alone renders and writes. The Matplotlib
functions return their figure and take:

- ``path``: a file to write; its suffix gives the format. Without it the figure belongs to pyplot,
  so that ``matplotlib.pyplot.show()`` shows it.
- ``ax``, if they draw one panel: the axes to draw into, in place of a new figure.
"""

from . import extra as _extra  # noqa: F401  (names what is missing)

# isort: split
from .curves import convergence, modes
from .figures import save
from .maps import field, interfaces, mesh, solutions
from .surface import picture
from .training import eigenvalues, pod_errors, snapshots, training_grid

__all__ = [
    "convergence",
    "eigenvalues",
    "field",
    "interfaces",
    "mesh",
    "modes",
    "picture",
    "pod_errors",
    "save",
    "snapshots",
    "solutions",
    "training_grid",
]
