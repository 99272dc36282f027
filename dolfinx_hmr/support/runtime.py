"""Load DOLFINx in the order it needs, and refuse a build that cannot run the package."""

import importlib

import numpy as np

_ADVICE = (
    "Install the package over DOLFINx 0.9 or newer with petsc4py and slepc4py (conda, apt, Spack, "
    "the official image), or on Linux x86_64 with Python 3.12 or newer install its extra: "
    "pip install '.[wheels]'."
)


def require_dolfinx() -> None:
    """Raise an ImportError that names the cause unless a real, double-precision DOLFINx loads."""
    try:
        # mpi4py comes first: the wheels find libmpi only once it is loaded.
        importlib.import_module("mpi4py.MPI")
        dolfinx = importlib.import_module("dolfinx")
        petsc = importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise ImportError(f"dolfinx_hmr needs DOLFINx, but: {error}. {_ADVICE}") from error
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 9):
        raise ImportError(f"DOLFINx {dolfinx.__version__} is too old for dolfinx_hmr. {_ADVICE}")
    scalar = np.dtype(petsc.ScalarType)
    if scalar != np.float64:
        raise ImportError(
            f"dolfinx_hmr needs a PETSc with real double-precision scalars, but this one has "
            f"{scalar.name}. Select the real build, for example through PETSC_DIR or PETSC_ARCH."
        )


require_dolfinx()
