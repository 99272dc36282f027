"""Refuse to load without the plotting libraries."""

import importlib.util


def _is_installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None  # importing PyVista takes a second
    except ImportError:
        return False


if missing := [name for name in ("matplotlib", "pyvista") if not _is_installed(name)]:
    raise ImportError(
        f"dolfinx_hmr.plot needs {' and '.join(missing)}. Install the package with its extra "
        f"'plot', as in: pip install '.[plot]'",
        name=missing[0],
    )
