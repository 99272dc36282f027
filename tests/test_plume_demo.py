"""The plume demo in its quick mode."""

import numpy as np
import pytest
from test_demos import demo  # noqa: F401


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_plume_keeps_its_mass_and_moves_with_the_water(demo, tmp_path, capsys):  # noqa: F811
    run = demo("plume")
    assert "defect" in capsys.readouterr().out
    assert (tmp_path / "plume.png").exists()
    masses = np.array([run[name][-1] for name in ("stored", "drained", "escaped")])
    assert masses.sum() == pytest.approx(run["leaked"][-1], rel=0.02)
    assert masses.min() > 0.1 * masses.sum()

    # In the first year the plume is in the sand, where Darcy's law gives the speed of the water.
    early, x = run["states"][run["steps"] // 6], run["space"].coordinate
    speed = 6.0 * np.diff(run["flow"]([[80, 20], [17, 17]])).item() / 60 / run["POROSITY"]
    ages = np.linspace(0, early.time, 101)
    mean_age = np.average(ages, weights=np.exp(ages / run["FADING"]))
    moved = early.integral(x[0]) / early.integral() - np.mean(run["LANDFILL"])
    assert moved == pytest.approx(speed * mean_age, rel=0.15)  # four steps, and a mean speed
