from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_a_serial_run_and_fail_together(run_python, ranks):
    script = Path(__file__).parent / "helpers" / "parallel_checks.py"
    assert run_python("-m", "mpi4py", script, ranks=ranks).count("passed") == ranks


def test_input_that_differs_between_ranks_is_refused_on_all(run_python):
    script = Path(__file__).parent / "helpers" / "differing_ranks.py"
    assert run_python("-m", "mpi4py", script, ranks=2).count("passed") == 2
