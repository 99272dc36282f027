"""Quick checks of the packaging and the set-up script; real installs are in .ci/install."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
DOLFINX_STACK = {"basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "slepc4py", "ufl"}


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def test_every_imported_package_is_declared():
    sources = (ROOT / "dolfinx_hmr").rglob("*.py")
    imported = {name for path in sources for name in imported_packages(path)}
    declared = names(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["plot"])
    assert "numpy" in imported
    providers = {"PIL": "pillow", "vtkmodules": "pyvista"}  # PyVista chooses the VTK it needs
    imported = {providers.get(name, name) for name in imported}
    assert imported - sys.stdlib_module_names - DOLFINX_STACK - {"dolfinx_hmr"} <= declared


def test_pip_is_never_asked_for_a_second_dolfinx():
    required = {name.removeprefix("fenics-") for name in names(PROJECT["dependencies"])}
    assert not required & {*DOLFINX_STACK, "dolfinx-solver-real"}


def test_import_works_first_and_loads_no_plotting_library():
    code = "import dolfinx_hmr, sys; print(*sys.modules)"
    # An explicit environment leaves out what Open MPI has set in this process behind Python's back.
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ, text=True)
    assert not {"matplotlib", "pyvista", "vtkmodules"} & set(output.split())


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    return tmp_path


def failed_setup(checkout, **environment):
    """Run the set-up script, which must give up without a traceback, and return its message."""
    result = subprocess.run(
        [sys.executable, checkout / "scripts" / "setup_env.py"],
        env={**os.environ, "PIP_NO_INDEX": "1", **environment},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def test_setup_without_a_suitable_python_says_what_to_do(checkout):
    message = failed_setup(checkout, PATH=str(checkout), PYENV_ROOT=str(checkout), PYTHON="")
    assert "Install DOLFINx or Python 3.12" in message
    assert not (checkout / ".venv").exists()


def test_setup_names_an_interpreter_that_does_not_run(checkout):
    assert "PYTHON=no-such-python" in failed_setup(checkout, PYTHON="no-such-python")


def test_setup_keeps_an_environment_that_it_did_not_make(checkout):
    own = checkout / ".venv" / "notes.txt"
    own.parent.mkdir()
    own.touch()
    assert "Remove it" in failed_setup(checkout)
    assert own.exists()


@pytest.mark.parametrize("first", ["from dolfinx import fem", "import petsc4py; petsc4py.init()"])
def test_the_hook_lets_dolfinx_come_first_and_starts_no_mpi_itself(first, run_python, tmp_path):
    runpy.run_path(ROOT / "scripts" / "setup_env.py")["install_hook"](tmp_path)
    code = f"""
import importlib.util, site, sys
site.addsitedir({str(tmp_path)!r})
assert importlib.util.find_spec("dolfinx") and "mpi4py" not in sys.modules
{first}
from mpi4py import MPI
print(MPI.COMM_WORLD.size)
"""
    assert run_python("-c", code).strip() == "1"


def test_the_output_of_pip_is_kept_and_shown_only_if_it_fails(checkout, capfd):
    (checkout / ".venv").mkdir()
    run_logged = runpy.run_path(checkout / "scripts" / "setup_env.py")["run_logged"]
    run_logged(["sh", "-c", "echo Collecting"])
    assert (checkout / ".venv" / "setup.log").read_text() == "Collecting\n"
    assert capfd.readouterr() == ("", "")
    with pytest.raises(subprocess.CalledProcessError):
        run_logged(["sh", "-c", "echo No matching distribution >&2; exit 1"])
    assert capfd.readouterr().err == "No matching distribution\n"
