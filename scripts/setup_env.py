"""Create or update the checkout's ``.venv``; this is ``make setup``.

A new environment is laid over an installed DOLFINx if a Python has a usable one, and otherwise
gets DOLFINx from wheels. The environment variable PYTHON limits the search to one interpreter.
This script itself also runs on Pythons that are too old for the package.
"""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
VENV_PYTHON = VENV / "bin" / "python"
# Present while this script builds a new environment: the only kind that it ever deletes.
UNFINISHED = VENV / ".unfinished"
# Holds the fingerprint of what the environment was last installed from.
READY = VENV / ".ready"
LOG = VENV / "setup.log"
HOOK = Path(__file__).with_name("load_mpi_first.py")

DESCRIBE = """
import importlib.util, json, platform, site, sys, sysconfig
print(json.dumps({
    "executable": sys.executable,
    "version": sys.version_info[:2],
    "platform": [sys.platform, platform.machine()],
    "glibc": platform.libc_ver()[1],
    "compiler": sysconfig.get_config_var("CC"),
    "include": sysconfig.get_path("include"),
    "venv_sites": site.getsitepackages() if sys.prefix != sys.base_prefix else [],
    "modules": [name for name in ("ensurepip", "dolfinx", "dolfinx_solver", "pyvista")
                if importlib.util.find_spec(name)],
}))
"""

CHECK_DOLFINX = """
import sys
from mpi4py import MPI
import dolfinx, numpy, slepc4py.SLEPc
from petsc4py import PETSc
if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 9):
    sys.exit("its DOLFINx " + dolfinx.__version__ + " is older than 0.9")
if PETSc.ScalarType is not numpy.float64:
    sys.exit("its PETSc is not real and of double precision")
if numpy.__version__.startswith("1."):
    sys.exit("its DOLFINx was built for NumPy 1")
"""


class SetupError(Exception):
    """A failure that the user can remedy; the message says how."""


def describe(python: str | Path) -> dict | None:
    """Return facts about an interpreter, or None if it does not run (as pyenv's shims may not)."""
    try:
        result = subprocess.run([python, "-c", DESCRIBE], capture_output=True, check=True)
        return json.loads(result.stdout.splitlines()[-1])
    except (OSError, subprocess.CalledProcessError, ValueError, IndexError):
        return None


def find_interpreters() -> list[dict]:
    """Describe the working interpreters: the default ones first, then others, oldest first."""
    if chosen := os.environ.get("PYTHON"):
        if (python := describe(chosen)) is None:
            raise SetupError(f"PYTHON={chosen} is not a working Python 3.")
        return [python]

    folders = [Path(folder) for folder in os.get_exec_path() if Path(folder) != VENV / "bin"]
    default = [folder / "python3" for folder in folders]
    others = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    others += pyenv.glob("versions/*/bin/python3")

    found = [*filter(None, map(describe, default))]
    # The newest Python is the likeliest to lack some wheel.
    found += sorted(filter(None, map(describe, others)), key=lambda python: python["version"])
    return list({python["executable"]: python for python in found}.values())


def build_obstacle(python: dict) -> str | None:
    """Say why this interpreter cannot make an environment or compile forms, if it cannot."""
    if "ensurepip" not in python["modules"]:
        return "it cannot create environments (Debian, Ubuntu: install python3-venv)"
    if not Path(python["include"], "Python.h").exists():
        return "it has no C headers (Debian, Ubuntu: install python3-dev)"
    compiler = shlex.split(os.environ.get("CC") or python["compiler"])[0]
    if not shutil.which(compiler):
        return f"DOLFINx needs its C compiler, {compiler} (Debian, Ubuntu: install gcc)"
    return None


def dolfinx_obstacle(python: dict) -> str | None:
    """Say why the package cannot run on this interpreter's own DOLFINx, if it cannot."""
    if python["version"] < [3, 11]:
        return "it is older than Python 3.11"
    result = subprocess.run(
        [python["executable"], "-c", CHECK_DOLFINX], capture_output=True, text=True
    )
    if result.returncode == 0:
        return None
    return (result.stderr.strip() or "importing DOLFINx crashes it").splitlines()[-1]


def wheels_obstacle(python: dict) -> str | None:
    """Say why the DOLFINx wheels do not fit this interpreter, if they do not."""
    glibc = [int(number) for number in re.findall(r"\d+", python["glibc"])]
    if python["platform"] != ["linux", "x86_64"] or glibc < [2, 34]:
        return "the wheels need Linux x86_64 with glibc 2.34 or newer"
    if python["version"] < [3, 12]:
        return "the wheels need Python 3.12 or newer"
    return None


def choose_interpreter() -> tuple[dict, bool]:
    """Return the interpreter to build on, and whether to use its own DOLFINx."""
    pythons = find_interpreters()
    for python in pythons:
        if "dolfinx" in python["modules"]:
            if not (obstacle := dolfinx_obstacle(python) or build_obstacle(python)):
                return python, True
            print(f"Not using the DOLFINx of {python['executable']}: {obstacle}", flush=True)
    obstacles = ""
    for python in pythons:
        if not (obstacle := wheels_obstacle(python) or build_obstacle(python)):
            return python, False
        obstacles += f"  {python['executable']}: {obstacle}\n"
    raise SetupError(
        "found no usable DOLFINx 0.9 or newer, and no Python that can take its wheels.\n"
        f"{obstacles}"
        "Install DOLFINx or Python 3.12, name an interpreter with `make setup PYTHON=...`,\n"
        "or use the image. See docs/installation.md."
    )


def create_environment() -> None:
    """Make an empty environment, in place of what an interrupted run has left."""
    python, inherit = choose_interpreter()
    source = "its own DOLFINx" if inherit else "DOLFINx from wheels"
    print(f"Creating .venv with {python['executable']} and {source}", flush=True)
    VENV.mkdir(exist_ok=True)
    UNFINISHED.touch()
    for path in VENV.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path != UNFINISHED:
            path.unlink()
    options = ["--system-site-packages"] if inherit else []
    subprocess.run([python["executable"], "-m", "venv", *options, VENV], check=True)
    if inherit:
        inherit_from(python)


def inherit_from(python: dict) -> None:
    """Pass on what --system-site-packages does not: an outer environment, and its MPI."""
    (site,) = VENV.glob("lib/python*/site-packages")
    lines = [f"import site; site.addsitedir({folder!r})\n" for folder in python["venv_sites"]]
    (site / "outer_environment.pth").write_text("".join(lines))
    for folder in python["venv_sites"]:
        # mpi4py's wheel looks for MPI in the running environment's lib/.
        for path in Path(folder).parents[1].glob("*mpi*"):
            if not (link := VENV / "lib" / path.name).exists():
                link.symlink_to(path)
    launcher = Path(python["executable"]).with_name("mpiexec")
    if launcher.exists():
        # Not a link, because launchers look for their helper programs beside themselves.
        wrapper = VENV / "bin" / "mpiexec"
        wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(str(launcher))} "$@"\n')
        wrapper.chmod(0o755)


def run_logged(command: list) -> None:
    """Run a command with its output in the log, which is shown only if it fails."""
    with LOG.open("wb") as log:
        result = subprocess.run(command, cwd=ROOT, stdout=log, stderr=subprocess.STDOUT)
    if result.returncode:
        sys.stderr.write(LOG.read_text(errors="replace"))
    result.check_returncode()


def install_hook(site: Path) -> None:
    """Make every Python with this site folder run the hook at its start."""
    module = f"_dolfinx_hmr_{HOOK.stem}"
    for suffix, content in (".py", HOOK.read_bytes()), (".pth", f"import {module}\n".encode()):
        path = site / (module + suffix)
        if not path.exists() or path.read_bytes() != content:
            path.write_bytes(content)


def install() -> None:
    """Install the checkout, editable, with whatever the environment lacks."""
    python = describe(VENV_PYTHON)
    if python is None:
        raise SetupError(".venv has no working Python. Remove it and run `make setup` again.")
    modules = python["modules"]
    extras = ["dev"]
    if "dolfinx" not in modules or "dolfinx_solver" in modules:
        if obstacle := wheels_obstacle(python):
            raise SetupError(f".venv has no DOLFINx, and {obstacle}. Remove it and try again.")
        extras.append("wheels")
    # pip does not see a distribution's VTK, and would pair its PyVista with one that is too new.
    if "pyvista" not in modules or "wheels" in extras:
        extras.append("plot")
    target = f".[{','.join(extras)}]"
    print(f"Installing {target}; pip writes to {LOG.relative_to(ROOT)}", flush=True)
    run_logged([VENV_PYTHON, "-m", "pip", "install", "--no-input", "-e", target])
    if obstacle := dolfinx_obstacle(python):
        raise SetupError(f".venv does not work: {obstacle}. Remove it and try again.")


def main() -> None:
    # The editable install records the checkout's path, so moving the checkout outdates it.
    inputs = os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()
    fingerprint = hashlib.sha256(inputs).hexdigest()
    with Path(__file__).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if UNFINISHED.exists() or not any(VENV.glob("*")):
            create_environment()
        if not (VENV_PYTHON.exists() and READY.exists() and READY.read_text() == fingerprint):
            install()
            READY.write_text(fingerprint)
            UNFINISHED.unlink(missing_ok=True)
        for site in VENV.glob("lib/python*/site-packages"):
            install_hook(site)


if __name__ == "__main__":
    try:
        main()
    except SetupError as error:
        sys.exit(f"Set-up failed: {error}")
    except subprocess.CalledProcessError as error:
        sys.exit(f"Set-up failed in `{shlex.join(map(str, error.cmd))}`; its output is above.")
    except KeyboardInterrupt:
        sys.exit("Set-up was interrupted; run it again to finish.")
