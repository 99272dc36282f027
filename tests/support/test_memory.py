"""The memory guard knows the limits of the process, and exhausted memory is named."""

import math
import resource
import sys

import numpy as np
import pytest
from petsc4py import PETSc

import dolfinx_hmr as hmr
from dolfinx_hmr.support import memory
from dolfinx_hmr.support.errors import naming_exhaustion

V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw,nsdelegate"


def mock_process(folder, groups, root, system, files):
    mount = folder / "c group"
    for name, text in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{text}\n")
    escaped = str(mount).replace(" ", r"\040")
    (folder / "cgroup").write_text(groups)
    (folder / "mountinfo").write_text(
        f"21 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 21 0:9 {root} {escaped} rw shared:4 - {system}\n"
    )
    return folder


@pytest.mark.parametrize(
    ("groups", "root", "system", "limits", "expected"),
    [
        ("0::/job/step/task", "/", V2, {"job": 3000, "job/step/task": "max", "other": 1}, 3000),
        ("0::/job/step", "/", V2, {"job": 3000, "job/step": 2000}, 2000),
        ("0::/", "/", V2, {".": 5000}, 5000),
        ("0::/job", "/", V2, {"job": "max"}, math.inf),
        ("3:pids:/b\n2:cpu,memory:/a/b", "/", V1, {"a": 4000, "a/b": 2**63, "b": 1}, 4000),
        ("2:cpu,memory:/docker/id/inner", "/docker/id", V1, {".": 6000, "inner": 900}, 900),
        ("2:cpu,memory:/elsewhere", "/docker/id", V1, {".": 6000}, 6000),
    ],
)
def test_the_least_limit_of_nested_cgroups(groups, root, system, limits, expected, tmp_path):
    name = "memory.max" if system == V2 else "memory.limit_in_bytes"
    files = {f"{group}/{name}": limit for group, limit in limits.items()}
    assert memory.cgroup_limit(mock_process(tmp_path, groups, root, system, files)) == expected
    assert memory.cgroup_limit(tmp_path / "no proc") == math.inf


def test_ranks_share_the_limit_of_their_job(tmp_path, monkeypatch):
    process = mock_process(tmp_path, "0::/job", "/", V2, {"job/memory.max": 400_000_000})
    monkeypatch.setattr(memory, "_PROCESS", process)
    monkeypatch.setattr(memory, "_share_of_machine", memory._share_of_machine.__wrapped__)
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", "4")
    assert memory.memory_limit() == 1e8
    with pytest.raises(hmr.TooLargeError, match=r"0\.1 GB.*cgroup.*shared by 4 ranks"):
        hmr.solve_reference(hmr.cases.paper(1, (400, 400)))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("kind", "field", "flag"),
    [(resource.RLIMIT_AS, "VmSize:", "-v"), (resource.RLIMIT_DATA, "VmData:", "-d")],
)
def test_resource_limits_count_what_is_in_use(kind, field, flag):
    space = hmr.TensorSpace((0, 2), (0, 1), (1500, 1000))
    solution = hmr.solve(hmr.Problem(space, source=1, boundary=hmr.Dirichlet(0)), modes=1)
    status = (memory._PROCESS / "status").read_text().split()
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (1024 * int(status[status.index(field) + 1]) + 10**9, before[1]))
    try:
        assert memory.memory_limit() == pytest.approx(1e9, rel=0.02)
        with pytest.raises(hmr.TooLargeError, match=f"ulimit {flag}"):
            hmr.estimate(solution)
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("setting", ["lots", "nan", "0"])
def test_a_bad_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", setting)
    with pytest.raises(ValueError, match="DOLFINX_HMR_MEMORY_GB must be a number"):
        memory.memory_limit()


def test_failed_allocations_are_named():
    with pytest.raises(hmr.TooLargeError, match="out of memory"), naming_exhaustion():
        np.empty(2**58)
    with pytest.raises(hmr.TooLargeError, match="in PETSc"), naming_exhaustion():
        PETSc.Mat().createDense(2**29, comm=PETSc.COMM_SELF).setUp()
    with pytest.raises(PETSc.Error), naming_exhaustion():
        PETSc.KSP().create(PETSc.COMM_SELF).setType("no_such_solver")


def test_ranks_with_different_room_decide_alike(run_python):
    script = """
import os, pytest
import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.direct import is_affordable
from dolfinx_hmr.support.memory import require_memory

solution = hmr.solve(hmr.cases.paper(1, (40, 40)), modes=1)
from dolfinx_hmr.results.solution import result_of
operator = result_of(solution).system.certifier.norms.operator
assert is_affordable(operator, True)
os.environ["DOLFINX_HMR_MEMORY_GB"] = ["1e-4", "1"][operator.comm.rank]
assert not is_affordable(operator, True)
for call in lambda: require_memory(1e6, "this", operator.comm), lambda: hmr.estimate(solution):
    with pytest.raises(hmr.TooLargeError, match="0.0001 GB"):
        call()
"""
    run_python("-c", script, ranks=2)


def test_entry_points_name_exhausted_memory():
    problem = hmr.cases.paper(1, (8, 4))
    with pytest.raises(hmr.TooLargeError, match="out of memory"):
        hmr.solve(problem.replace(source=lambda p: np.empty(2**58)))
