"""Locating interfaces, against curves that are known."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr

X = np.linspace(0, 2, 1001)
SPACE = hmr.TensorSpace((0, 2), (0, 1), (20, 10))


def distance(curve, exact, x=X):
    return np.abs(curve(x) - exact(x)).max()


def wavy(x):
    return 0.7 - 0.2 * x + 0.07 * np.sin(2 * np.pi * x)


def step_at(curve, below=1.0, above=3.0):
    return lambda p: np.where(p[1] < curve(p[0]), below, above)


@pytest.mark.parametrize("advection", [None, (100, 0)])
@pytest.mark.parametrize(
    ("options", "accuracy"),
    [
        ({"cells": (20, 100), "refine": False, "derivative": "largest", "edges": 2}, 0.01),
        ({"cells": (20, 100), "refine": False}, 0.01),
        ({"cells": (20, 100)}, 1e-8),
        ({}, 1e-8),
        ({"direction": "x"}, 1e-8),
        ({"direction": "x", "cells": (200, 20), "refine": False, "edges": 2}, 0.01),
    ],
)
def test_both_edges_of_case_1(advection, options, accuracy):
    problem = hmr.cases.paper(1, (200, 10), "blend", advection=advection)
    lower, upper = hmr.locate_interfaces(problem, **options)
    x = X[50:-50] if options.get("direction") and "refine" in options else X
    assert distance(lower, lambda x: 0.8 - 0.4 * x, x) < accuracy
    assert distance(upper, lambda x: 0.9 - 0.4 * x, x) < accuracy


def test_the_papers_procedure_gives_midpoints_of_cells():
    (curve,) = hmr.locate_interfaces(SPACE, step_at(wavy), cells=(20, 100), refine=False)
    x = np.linspace(0, 2, 21)
    assert np.allclose(curve.points[:, 0], x)
    assert np.allclose(curve.points[:, 1] * 100 % 1, 0.5)
    assert distance(curve, wavy, x) < 0.00501
    assert np.allclose(curve(X), np.interp(X, *curve.points.T))


def test_boxes_are_no_fronts_and_lines_are_added_at_a_bend():
    lower, _ = hmr.locate_interfaces(hmr.cases.paper(2, (20, 11), "blend"))
    assert distance(lower, lambda x: 0.8 - 0.4 * x) < 1e-8

    def bent(x):
        bend = 0.1 * np.sin(5 * np.pi / 3 * (x - 1)) ** 2
        return 0.8 - 0.4 * x + np.where((x > 1) & (x < 1.6), bend, 0)

    lower, _ = hmr.locate_interfaces(hmr.cases.paper(3, (20, 10), "blend"))
    assert distance(lower, bent) < 1e-8
    x = lower.points[:, 0]
    assert np.count_nonzero(abs(x - 1.3) < 0.3) > 3 * np.count_nonzero(abs(x - 0.4) < 0.3)


@pytest.mark.parametrize(
    ("curve", "x", "accuracy"),
    [
        (wavy, X, 1e-8),
        (lambda x: 1.3 * x - 0.7, np.linspace(0.55, 1.3, 99), 1e-8),
        (lambda x: 0.5 + 0 * x, X, 1e-8),
        (lambda x: 0.3 + 0.5 * abs(x - 0.91), X, 1e-5),
    ],
    ids=["wavy", "leaving", "level", "corner"],
)
def test_a_jump(curve, x, accuracy):
    (found,) = hmr.locate_interfaces(SPACE, step_at(curve))
    assert distance(found, curve, x) < accuracy
    assert found.rise == pytest.approx(2)


def test_a_smooth_front_on_a_slope():
    def data(p):
        return np.tanh((wavy(p[0]) - p[1]) / 0.03) + 2 * p[1] + np.sin(3 * p[0])

    (found,) = hmr.locate_interfaces(SPACE, data)
    assert distance(found, wavy) < 1e-5
    assert found.rise < 0


def test_several_fronts_by_sign_and_strength():
    curves = [lambda x: 0.05 + 0.03 * x**2, wavy, lambda x: 0.95 - 0.1 * x]

    def data(p):
        return sum(step_at(c, 0, rise)(p) for c, rise in zip(curves, (1, -2, 5), strict=True))

    for options, expected in [
        ({}, [0, 1, 2]),
        ({"derivative": "largest"}, [0, 2]),
        ({"derivative": "smallest"}, [1]),
        ({"edges": 1}, [2]),
        ({"derivative": "both", "edges": 1}, [1, 2]),
    ]:
        found = hmr.locate_interfaces(SPACE, data, **options)
        assert len(found) == len(expected)
        assert all(distance(f, curves[i]) < 1e-8 for f, i in zip(found, expected, strict=True))


def test_a_raster_and_a_function_within_a_pixel():
    x, y = (np.arange(160) + 0.5) / 80, (np.arange(80) + 0.5) / 80
    raster = hmr.Raster(step_at(wavy)(np.meshgrid(x, y)), (0, 2), (0, 1))
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (160, 80))
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(step_at(wavy))
    for data in (raster, function):
        (found,) = hmr.locate_interfaces(SPACE, data)
        assert distance(found, wavy) < 1 / 80


def test_a_curved_domain_is_never_left():
    bottom, top = (lambda x: 0.1 * np.sin(2 * x)), (lambda x: 1 - 0.1 * x)

    def data(p):
        inside = (p[1] >= bottom(p[0])) & (p[1] <= top(p[0]))
        return np.where(inside, step_at(wavy)(p), np.nan)

    (found,) = hmr.locate_interfaces(hmr.TensorSpace((0, 2), (bottom, top), (7, 5)), data)
    assert distance(found, wavy) < 1e-8


@pytest.mark.parametrize(("scale", "origin", "k"), [(1e-6, 0, 1e-15), (1e5, 0, 1e6), (50, 5e6, 1)])
def test_other_units(scale, origin, k):
    def curve(x):
        return origin + scale * wavy((x - origin) / scale)

    space = hmr.TensorSpace((origin, origin + 2 * scale), (origin, origin + scale), (20, 10))
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(), diffusion=step_at(curve, k, 3 * k))
    (found,) = hmr.locate_interfaces(problem)
    assert distance(found, curve, origin + scale * X) < 1e-8 * scale


@pytest.mark.parametrize(
    ("contrast", "cells"), [(100, 240), (100, 960), (1e-4, 240), (1e4, 240), (1.5, 240)]
)
def test_the_dipping_layer_is_fitted_from_its_diffusion(contrast, cells):
    def dip(x):
        return 0.75 - x / 8 + 0.05 * np.sin(np.pi * x)

    def problem(interfaces):
        space = hmr.TensorSpace((0, 4), (0, 1), (cells, cells // 2), interfaces=interfaces)
        diffusion = step_at(dip, 1, contrast)
        return hmr.Problem(space, boundary=hmr.Dirichlet(), diffusion=diffusion, source=1)

    fitted = problem(hmr.locate_interfaces(problem([]), "diffusion"))
    assert hmr.solve(fitted, tol=1e-2).num_modes <= 6
    assert hmr.solve(fitted, tol=1e-3).num_modes <= 9


@pytest.mark.parametrize("refine", [True, False])
def test_no_front_is_said(refine, caplog):
    x = SPACE.coordinate
    sources = [0, 2.5, x[0] + 3 * x[1], ufl.sin(3 * x[0] + 4 * x[1]), ufl.exp(x[0] * x[1])]
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        for source in [*sources, hmr.cases.box_source()] if refine else sources:
            problem = hmr.Problem(SPACE, boundary=hmr.Dirichlet(), source=source)
            assert hmr.locate_interfaces(problem, refine=refine) == []
    assert "no front" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": 3}, "problem must be"),
        ({"data": None}, "data must be given"),
        ({"data": lambda p: np.log(p[1] - 0.5)}, "data must be finite"),
        ({"cells": 20}, "cells must be a pair"),
        ({"cells": (20, 0)}, "cells must be at least"),
        ({"cells": (10**6, 10**7)}, "locating"),
        ({"derivative": "big"}, "derivative must be one of"),
        ({"direction": "z"}, "direction must be one of"),
        ({"edges": 0}, "edges must be at least"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hmr.locate_interfaces(**{"problem": SPACE, "data": 1.0} | arguments)
