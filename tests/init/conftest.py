import numpy as np
import pandas as pd
import pytest

import marl_grid as mg


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def days():
    """Invented PV and load in kW. The load's mean is `size`."""

    def make(count=10, step=60, start="2023-05-01", size=1.0, zone=None):
        index = pd.date_range(start, periods=int(count * 1440 / step), freq=f"{step}min", tz=zone, name="time")
        hour = index.hour + index.minute / 60
        sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * (2 + index.day % 3)
        return size * pd.DataFrame({"pv_kw": sun, "load_kw": 1 + 0.5 * np.cos(hour * np.pi / 12)}, index)

    return make


@pytest.fixture
def init(cli):
    """Run `init`, and return the scenario and what was printed."""

    def run(*arguments, out="site.yaml"):
        status, printed, errors = cli("init", *arguments, "--out", out)
        assert (status, errors) == (0, "")
        return mg.load(out), printed

    return run
