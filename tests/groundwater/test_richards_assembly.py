"""The fast forms of Richards' matrix and modes, against the general and the dense ones."""

import numpy as np
import pytest

import dolfinx_hmr as hmr
from benchmarks.soils import TEXTURES, soil
from dolfinx_hmr.groundwater.richards import assembly
from dolfinx_hmr.groundwater.richards.implicit_step import ImplicitStep
from dolfinx_hmr.groundwater.richards.linearisation import Linearisation
from dolfinx_hmr.groundwater.richards.modes import Modes

SAND, CLAY = soil(TEXTURES["sand"], anisotropy=(1, 0.3)), soil(TEXTURES["clay"])
MILD = hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=0.1)
GRADED = np.linspace(0, 1, 5) ** 1.5, np.linspace(0, 1, 7) ** 0.5


def step_on(space, soils):
    boundary = {"bottom": hmr.FreeDrainage(), "top": hmr.PressureHead(-0.1, between=(0, 0.5))}
    schedule = hmr.Richards(space, soil=soils, boundary=boundary)._schedule()
    head = 0.01 - 10 ** np.random.default_rng(0).uniform(-3, 0, schedule.medium.lattice.shape)
    return ImplicitStep(schedule.medium.all_water(head - 0.1), 0.5, schedule.at(0.0)), head


@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize(
    ("options", "soils"),
    [
        ({"cells": (1, 1)}, MILD),
        ({"cells": (3, 4)}, CLAY),
        ({"cells": GRADED}, lambda p: np.where((p[0] < 0.4) & (p[1] > 0.6), CLAY, SAND)),
        ({"cells": (3, 5), "interfaces": [0.13]}, hmr.Layered([SAND, MILD])),
    ],
)
def test_edges_give_what_the_cells_give(options, soils, cautious):
    step, head = step_on(hmr.TensorSpace((0, 1), (0, 1), **options), soils)
    edges = assembly.assembly_of(step.medium)
    assert isinstance(edges, assembly.EdgeAssembly)

    def integrals(way):
        at = Linearisation(way, step, head, cautious)
        yield from (at.deficit, at.jacobian.stencil())
        yield from (way.conductance(at.darcy), way.at_sites(at.darcy.outlets()))

    cells = assembly.CellAssembly(edges.strip)
    for ours, general in zip(integrals(edges), integrals(cells), strict=True):
        np.testing.assert_allclose(ours, general, rtol=1e-10)


@pytest.mark.parametrize(
    ("top", "degree", "anisotropy"),
    [(lambda x: 1 + x, 1, (1, 1)), (1, (1, 2), (1, 1)), (1, 1, [[1, 0.2], [0.2, 1]])],
)
def test_edges_are_not_used_where_more_than_two_heads_drive_a_flux(top, degree, anisotropy):
    space = hmr.TensorSpace((0, 1), (0, top), (2, 2), degree)
    step, _ = step_on(space, soil(TEXTURES["loam"], anisotropy=anisotropy))
    assert isinstance(assembly.assembly_of(step.medium), assembly.CellAssembly)


@pytest.mark.parametrize(("top", "degree"), [(1, 1), (lambda x: 1 + x, 1), (1, (3, 2))])
def test_solves_with_the_jacobian_are_those_of_its_dense_matrix(top, degree):
    step, head = step_on(hmr.TensorSpace((0, 1), (0, top), (2, 3), degree), MILD)
    jacobian = Linearisation(assembly.assembly_of(step.medium), step, head).jacobian
    (nx, ny), random = head.shape, np.random.default_rng(1)
    x, y = (axis.pattern for axis in step.medium.lattice.axes)
    matrix = np.zeros((nx, ny, nx, ny))
    matrix[x.rows[:, None], y.rows, x.columns[:, None], y.columns] = jacobian.stencil()
    matrix, load = matrix.reshape(head.size, -1), random.random(head.shape)
    np.testing.assert_allclose((jacobian @ load).ravel(), matrix @ load.ravel())

    fibres = matrix * np.kron(np.eye(nx), np.ones((ny, ny)))
    expected = np.linalg.solve(fibres, load.ravel())
    np.testing.assert_allclose(jacobian.on_fibres(load).ravel(), expected)

    across, along = random.random((ny, 2)), random.random((nx, 2))
    for span, ours in (
        (np.kron(np.eye(nx), across), jacobian.galerkin(across)(load) @ across.T),
        (np.kron(along, np.eye(ny)), along @ jacobian.galerkin(along, 1)(load).T),
    ):
        expected = span @ np.linalg.solve(span.T @ matrix @ span, span.T @ load.ravel())
        np.testing.assert_allclose(ours.ravel(), expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("cells", [(2, 60), (12, 10), (70, 90)])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_sketch_finds_as_few_modes_as_the_svd(cells, tol):
    step, _ = step_on(hmr.TensorSpace((0, 1), (0, 1), cells), MILD)
    x, y = step.medium.points
    head, modes = 3 + np.tanh(8 * (y - 0.2 - 0.6 * x)), Modes(step.medium, tol, None)
    basis, error = modes.of(step, head, 1)
    assert error <= tol
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-13)
    sizes = np.linalg.svd(head - head.mean(axis=1, keepdims=True), compute_uv=False)
    least = np.linalg.norm(sizes[basis.shape[1] - 1 :])
    assert np.linalg.norm(head - head @ basis @ basis.T) <= 1.01 * least + 1e-12
