"""Planning and fitting show their progress on standard error, unless the caller asks for none."""

import contextlib
import io
import re
import time

import highspy
import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Genetic
from marl_grid.core import progress
from marl_grid.evaluation.fitting import fit
from tests.control.test_simulation import MODES
from tests.control.test_solver import DIESEL
from tests.sites import battery, day, load, site

TWO_DAYS = {"splits.test.max_episodes": 2}


@pytest.fixture(autouse=True)
def every_line(monkeypatch):
    """All work counts as long, and no line is held back."""
    monkeypatch.setattr(progress, "QUICK_SECONDS", 0)
    monkeypatch.setattr(progress, "_MOST_GAP_SECONDS", 0)


CASES = {
    "optimum": ("optimum", TWO_DAYS, "Episodes: 0 of 2; Planning episodes: 1 of 2"),
    "modes": ("optimum", MODES, "Planning episodes: 1 of 1"),
    "mpc": ("mpc", {}, "Episodes: 0 of 1; Steps: 3 of 4"),
    "mpc-learned": ("mpc-learned", {}, "Fitting forecasts: 1 of 2"),
    "rule-tuned": ("rule-tuned", {"components.grid.peak_price": 1}, "Fitting rule-tuned: 100%"),
    "genetic": (Genetic(8, 3), {}, "Generations: 3 of 3"),
}


@pytest.mark.parametrize("case", CASES)
def test_long_work_is_counted_unless_the_caller_wants_it_quiet(case, capsys, monkeypatch):
    controller, changes, line = CASES[case]
    monkeypatch.setattr(fit, "GENERATIONS", (1, 1))
    for shown in True, False:
        monkeypatch.setattr(fit, "_fits", {})
        mg.evaluate(site(changes), controller, progress=shown)
        printed, notes = capsys.readouterr()
        assert not printed and (line in notes if shown else not re.search(r"\d of \d|: \d+%|\.\.\.", notes))


def test_a_long_solve_shows_its_gap(monkeypatch):
    run, stream = highspy.Highs.run, io.StringIO()

    def lasts_until_the_gap_is_shown(highs):
        run(highs)
        deadline = time.monotonic() + 30
        while "gap" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)

    monkeypatch.setattr(highspy.Highs, "run", lasts_until_the_gap_is_shown)
    fields = {"series.kw": {"values": np.random.default_rng(0).uniform(0, 5, 12).round(2).tolist()}, "episode": 12}
    scenario = day(["diesel"], fields=fields, load=load("kw"), battery=battery(10, 3), diesel=DIESEL)
    with contextlib.redirect_stderr(stream):
        mg.evaluate(scenario, "optimum")
    assert re.search(
        r"Planning episodes: 0 of 1; Solving\.\.\. (0:\d\d:\d\d so far, )?gap \d+\.\d\d%", stream.getvalue()
    )
