import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.methods.finish import Finish

HELPERS = Path(__file__).parent / "helpers"

hmr.show_progress(False)


@pytest.fixture(scope="session")
def run_python():
    """Run Python in a new process, on some ranks if asked, and return what it prints."""

    def run(*arguments, ranks=None, cwd=None, timeout=240):
        launcher = []
        if ranks is not None:
            path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            launcher = [shutil.which("mpiexec", path=path), "-n", str(ranks)]
        # What this process's own MPI start-up has put into the environment would mislead a new one.
        inherited = ("PMIX_", "OMPI_COMM", "OMPI_MCA_ess", "OMPI_APP", "OMPI_UNIVERSE", "PMI_")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)}
        package = str(Path(hmr.__file__).parents[1])
        paths = [package, str(HELPERS), *filter(None, [environment.get("PYTHONPATH")])]
        environment["PYTHONPATH"] = os.pathsep.join(paths)
        # Tests may start more ranks than there are cores, and waiting ranks would spin.
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "200"
        result = subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            env=environment,
            cwd=cwd,
            timeout=timeout,
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run


@pytest.fixture
def in_modes(monkeypatch):
    """Leave no room for the whole lattice, so that a small problem goes the way of a large one."""
    monkeypatch.setattr(Finish, "fits", lambda system, kept: False)


@pytest.fixture(params=["in modes", "by the cheaper route"])
def either_way(request):
    if request.param == "in modes":
        request.getfixturevalue("in_modes")
