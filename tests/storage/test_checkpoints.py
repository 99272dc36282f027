"""No damage to the file of a run goes unnoticed."""

import json

import numpy as np
import pytest
from damaged_files import MISSING, changed, write

import dolfinx_hmr as hmr

TIMES = [0, 0.1, 0.2, 0.3]
SPACE = hmr.TensorSpace((0, 2), (0, 1), (6, 4))
PROBLEM = hmr.TransientProblem(SPACE, boundary=hmr.Dirichlet(1), source=1)


def damaged(header, arrays):
    """Yield the contents of a file, each time with another fault."""
    notes = header["metadata"]["transient"]
    edits = [
        changed(notes, key, value)
        for key in notes
        for value in (MISSING, None, "1", True, np.nan, np.inf, [1.0], [np.nan] * 2, ["a"] * 3, {})
    ]
    signed = ("length", "weight", "total", "rise", "norm_square", "l2_bound")
    edits += [changed(notes, key, -1.0) for key in signed if key in notes]
    edits += [changed(notes, "times", notes["times"][::-1]), changed(notes, "length", 0.3), [], 1]
    if "gram" in notes:
        edits += [changed(notes, "gram", [1, 2, 1]), changed(notes, "origin", 5.0)]
        edits.append(changed(changed(notes, "total", MISSING), "l2_bound", MISSING))
        yield from ((changed(header, "error_bound", bound), arrays) for bound in (None, -1.0))
    yield from ((header | {"metadata": {"transient": edit}}, arrays) for edit in edits)
    yield header | {"metadata": {}}, arrays
    for name, array in arrays.items():
        if name.startswith("extra/"):
            for value in MISSING, array[1:], array[:, 1:], array.ravel(), array * np.nan:
                yield header, changed(arrays, name, value)


@pytest.mark.parametrize("evolve", [hmr.evolve, hmr.evolve_reference])
def test_every_field_and_array_is_checked(evolve, tmp_path):
    states, path = list(evolve(PROBLEM, TIMES)), tmp_path / "step.hmr"
    states[2].save(path)
    with np.load(path) as file:
        header = json.loads(file["header.json"])
        arrays = {name: file[name] for name in header["arrays"]}
    for contents in damaged(header, arrays):
        write(path, *contents)
        with pytest.raises(ValueError, match=r"step\.hmr' is truncated or damaged"):
            evolve(PROBLEM, TIMES, start=path)
    write(path, header, arrays)
    assert hmr.error(list(evolve(PROBLEM, TIMES, start=path))[-1], states[-1], "l2") < 1e-3


@pytest.mark.filterwarnings("ignore:the error bounds are infinite")
def test_an_initial_state_and_a_run_without_bounds_are_not_damaged(tmp_path):
    problem = PROBLEM.replace(reaction=-200.0)
    states = list(hmr.evolve(problem, TIMES, modes=3))
    assert states[2].accumulated_bound == np.inf
    for state in states[:3]:
        state.save(tmp_path / "step.hmr")
        first, *_, last = hmr.evolve(problem, TIMES, modes=3, start=tmp_path / "step.hmr")
        assert (first.l2_bound, first.error_bound) == (state.l2_bound, state.error_bound)
        assert last([1, 0.5]) == pytest.approx(states[-1]([1, 0.5]))
