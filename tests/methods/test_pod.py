import numpy as np
import pytest
import scipy.linalg

from dolfinx_hmr.methods.pod import POD
from dolfinx_hmr.spaces.axis import Axis
from dolfinx_hmr.spaces.subspace import Subspace

AXIS = Axis(0.0, np.linspace(0, 1, 16) ** 1.5, 2)
FREE = slice(1, AXIS.size)
MASS = AXIS.mass.toarray()


def with_singular_values(sizes, count):
    """Return snapshots with these singular values in L2, and their modes."""
    random = np.random.default_rng(0)
    modes = np.zeros((AXIS.size, len(sizes)))
    modes[FREE] = scipy.linalg.solve_triangular(
        scipy.linalg.cholesky(MASS[FREE, FREE]),
        np.linalg.qr(random.standard_normal((AXIS.size - 1, len(sizes))))[0],
    )
    mixing = np.linalg.qr(random.standard_normal((count, len(sizes))))[0]
    return modes * sizes @ mixing.T, modes


@pytest.mark.parametrize("count", [12, 90])
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e20])
def test_modes_far_below_the_root_of_machine_precision_are_kept(count, scale):
    sizes = scale * 10.0 ** -np.arange(11)
    snapshots, modes = with_singular_values(sizes, count)
    pod = POD.empty(Subspace(AXIS, FREE)).extended(snapshots)
    assert pod.rank == 11
    np.testing.assert_allclose(pod.eigenvalues, sizes**2 / count, rtol=1e-4)
    np.testing.assert_allclose(abs(pod.modes().T @ MASS @ modes), np.eye(11), atol=1e-4)
    np.testing.assert_allclose(pod.modes().T @ MASS @ pod.modes(), np.eye(11), atol=1e-13)


def test_errors_are_those_of_the_projection():
    snapshots, _ = with_singular_values(0.5 ** np.arange(8), 20)
    pod = POD.empty(Subspace(AXIS, FREE)).extended(snapshots)
    for m in range(9):
        rest = snapshots - pod.modes(m) @ (pod.modes(m).T @ MASS @ snapshots)
        error = np.sqrt(abs(np.vdot(rest, MASS @ rest)) / np.vdot(snapshots, MASS @ snapshots))
        assert pod.errors[m] == pytest.approx(error, abs=1e-13)
    assert [pod.modes_for(tolerance) for tolerance in (1, 0.6, 0.1, 1e-30)] == [0, 1, 4, 8]


def test_extending_in_parts_gives_the_pod_of_all_snapshots():
    snapshots, _ = with_singular_values(0.6 ** np.arange(20), 50)
    whole, parts = (
        POD.empty(Subspace(AXIS, FREE)).extended(snapshots),
        POD.empty(Subspace(AXIS, FREE)),
    )
    for part in np.split(snapshots, [1, 1, 8, 45], axis=1):
        parts = parts.extended(part)
    np.testing.assert_allclose(parts.eigenvalues, whole.eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(parts.modes(), whole.modes(), atol=1e-9)


def test_zero_snapshots_have_no_modes():
    pod = POD.empty(Subspace(AXIS, FREE)).extended(np.zeros((AXIS.size, 3)))
    assert pod.modes().shape == (AXIS.size, 0)
    assert pod.errors.tolist() == [0]
    assert pod.modes_for(1e-3) == 0
