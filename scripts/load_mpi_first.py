"""Let ``import dolfinx`` come first with the wheels. ``make setup`` puts this into ``.venv``.

The wheels' libraries find libmpi only once mpi4py has loaded it. Every Python process of the
environment runs this file, so it does nothing until one of those libraries is really imported.
"""

import sys
from importlib.machinery import PathFinder, SourceFileLoader

_NEED_MPI = ("dolfinx", "petsc4py.lib", "slepc4py.lib")


class _Loader(SourceFileLoader):
    def exec_module(self, module):
        import mpi4py.MPI  # noqa: F401

        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name not in _NEED_MPI or not PathFinder.find_spec("dolfinx_solver"):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder)
