"""`anm-record.csv` holds six of the episodes that `experiments/anm/judge.py record --steps 960` printed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from experiments.anm.replay import Ruled, agreement, returns, started
from experiments.anm.rule import LineRule
from experiments.anm.run import FOR_PLANNERS, HERE, main
from marl_grid.control import Mpc
from marl_grid.control.optimise.mpc import PerfectMpc

# gym-anm ends its power flow at a mismatch of 1 kW.
TOLERANCES = {"voltage_pu": 1e-5, "flow_kw": 2, "flow_kvar": 4, "reward": 2e-3, "collapsed": 0}
TOLERANCES |= dict.fromkeys(("power_kw", "reactive_kvar", "stored_kwh"), 0.05)


@pytest.fixture(scope="module")
def scenario():
    return mg.load(HERE / "scenario.yaml")


def beyond_tolerance(table):
    differences = table.set_index("quantity")["largest_difference"]
    return [name for name, most in TOLERANCES.items() if not differences[name] <= most]


def test_random_actions_lead_to_what_gym_anm_recorded(scenario):
    record = pd.read_csv(Path(__file__).with_name("anm-record.csv"))
    times = (record["first_step"] + record.groupby("episode").cumcount()) % 96
    assert times.nunique() == 96 and record["network.collapsed"].any()
    assert beyond_tolerance(agreement(scenario, record)) == []


@pytest.mark.parametrize("planner", [Mpc, PerfectMpc])
def test_mpc_keeps_the_lines_within_their_ratings(scenario, planner):
    """From 15:00, the battery has to charge and then relieve a line, with both at that line's limit."""
    loop = started(scenario.override(FOR_PLANNERS), planner(), np.array([60]), 288)
    for _ in range(24):
        loop.step()
        assert loop.sim.signals["network"]["max_loading"].item() < 0.985


def test_the_tuned_rule_returns_what_it_did_in_gym_anm(scenario):
    rule = LineRule(**pd.read_csv(HERE / "results" / "rule.csv").iloc[0])
    start = pd.read_csv(HERE / "results" / "starts.csv").iloc[0]
    own = scenario.override({"components.battery.start_kwh": float(start["start_kwh"])})
    found = returns(own, Ruled(rule), np.array([int(start["first_step"])]), 1500)
    assert found == pytest.approx([start["tuned line rule"]], abs=0.02)


def test_the_quick_run_writes_its_tables(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    scores = pd.read_csv(tmp_path / "comparison.csv").set_index("controller")["return"]
    assert scores["uncontrolled"] < min(scores["tuned line rule"], scores["gradient-0"])
    planners = pd.read_csv(tmp_path / "planners.csv").set_index("controller")["return"]
    assert planners["uncontrolled"] < min(planners["mpc"], planners["optimum"])
    if (judged := tmp_path / "in-gym-anm.csv").exists():  # The two batteries start up to 500 kWh apart.
        table = pd.read_csv(judged).dropna()
        assert len(table) == 2 and (table["return"] - table["ours_at_those_times"]).abs().max() < 0.5
        assert beyond_tolerance(pd.read_csv(tmp_path / "agreement.csv")) == []
