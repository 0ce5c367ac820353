"""A survival study gives what one `outage` stressor after another would."""

import json
import threading

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.control.rules import BatteryFirst
from marl_grid.evaluation.fitting import fit
from marl_grid.evaluation.survival import run_survival
from tests.sites import Steady, battery, grid, load, random_policy, source

DAYS = {"train": ["2024-01-01", "2024-01-02"], "validation": ["2024-01-03"] * 2, "test": ["2024-01-31", "2024-02-01"]}
DIESEL = {"type": "generator", "max_kw": 4, "availability": 0.8, "start_failure": 0.2, "mean_hours_to_failure": 20}
DIESEL |= {"tank": {"capacity_litres": 9, "litres_per_kwh": 0.3}}


def site(overrides=None):
    rng = np.random.default_rng(0)
    series = {"load": {"values": rng.uniform(1, 4, 48).tolist()}, "pv": {"daily": {"09:00": 7, "15:00": 0}}}
    parts = {"load": load("load"), "pv": source("pv"), "battery": battery(20, 5, 10), "grid": grid("price")}
    observe = {"soc": "battery.soc", "past": {"signal": "series.load", "window": 3}, "progress": "clock.progress"}
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "series": series | {"price": {"daily": {"07:00": 0.4, "22:00": 0.1}}},
            "splits": {name: {"periods": days} for name, days in DAYS.items()},
            "components": parts,
            "bus": {"order": ["grid"], "unserved_price": 5},
            "agents": {"ems": {"act": {"component": "battery"}, "observe": observe}},
        },
        overrides or {},
    )


class Counting(mg.Controller):
    """Charges and discharges by a count of its own calls, and by the load that it has seen."""

    def start(self, scenario, sim):
        self.calls, self.seen = 0, np.zeros((sim.n, 1))

    def command(self, sim):
        self.calls, self.seen = self.calls + 1, self.seen + sim.measured["bus"]["unserved_kw"] + 0.02
        return mg.Command({"battery": self.seen + (3 if self.calls % 10 > 5 else -3)})


class CopiedRule(BatteryFirst):
    """`rule`, of which the study cannot know that it has no memory."""


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    for name, value in {"POPULATION": (8, 8), "GENERATIONS": (1, 1), "_fits": {}}.items():
        monkeypatch.setattr(fit, name, value)


@pytest.mark.parametrize("name", ["rule", "rule-tuned", "rule+guard", "mpc", "own", "policy"])
def test_each_outage_starts_from_the_state_that_the_controller_reached(name):
    scenario = site({"components.load.critical_share": 0.9})
    controller = {"c": {"own": Counting(), "policy": random_policy(scenario, 3)}.get(name, name)}
    outages = mg.stress(scenario, controller, survival="6h", samples=12).survival.outages
    assert len(outages) == (12 if name == "mpc" else 48)
    hours = (outages.start - pd.Timestamp("2024-01-31")) // pd.Timedelta(hours=1)
    chosen = outages[hours <= 42].drop_duplicates("survival_hours")[:3]
    lines = [f"outage grid at {hour}h for 6h" for hour in hours[chosen.index]]
    assert len(lines) > 1
    assert (
        mg.stress(scenario, controller, lines).summary().survival_hours[1:].tolist() == chosen.survival_hours.tolist()
    )


def test_gathered_states_and_copied_controllers_meet_the_same_failures():
    scenario = site({"components.diesel": DIESEL, "components.battery.availability": 0.9, "episode": "1d"})
    found = mg.stress(scenario, {"a": "rule", "b": CopiedRule()}, survival=30, samples=500).survival
    first, second = (
        table.drop(columns="controller").reset_index(drop=True) for _, table in found.outages.groupby("controller")
    )
    pd.testing.assert_frame_equal(first, second)
    assert first.survived.any()
    assert {"diesel ran out of fuel; battery was empty", "diesel failed to start; battery was unavailable"} <= {
        *first.cause
    }
    other = mg.stress(scenario, "rule", survival=30, samples=500, seed=1).survival.outages
    assert other.survived.tolist() != first.survived.tolist()


def test_an_outage_runs_on_into_the_first_days_of_the_data():
    scenario = site({"components.pv": None, "components.battery.reserve_kwh": 20, "episode": "1d"})
    demand = np.tile(scenario.timeline("test").tables["load"][0, :48], 2)
    expected = [np.searchsorted(demand[start:].cumsum(), 20) for start in range(48)]
    for controller in ("rule", CopiedRule(), "optimum"):
        assert mg.stress(scenario, controller, survival="12h").survival.outages.survival_hours.tolist() == expected


def test_planners_run_past_the_episodes_end():
    scenario = site({"components.battery.reserve_kwh": 20, "components.diesel": DIESEL, "episode": "4h"})
    found = mg.stress(
        scenario.override({"splits.test.max_episodes": 1}), ["mpc-perfect", "mpc-learned"], survival=8, samples=2
    )
    assert (found.survival.outages.survival_hours >= 5).all()


def test_no_view_shows_the_outage_before_it_is_measured():
    class Spy(mg.Controller):
        foresight = "forecast"

        def start(self, scenario, sim):
            self.measured_it = False

        def command(self, sim):
            self.measured_it |= sim.measured["bus"]["outage_hours"] > 0
            assert not ((sim.measured["battery"]["in_service"] == 0) | (sim.length != 48))[~self.measured_it].any()
            return mg.Command({"battery": np.zeros((sim.n, 1))})

    scenario = site({"components.battery.availability": 0.5, "components.battery.reserve_kwh": 20})
    assert 0.4 < run_survival(scenario, Spy(), 4, samples=96, lole=False).summary.survival_probability[0] < 0.8


def test_lole_and_eens_follow_from_the_grids_failures():
    fails = {"components.grid.mean_hours_to_failure": 45, "components.grid.mean_hours_to_repair": 5}
    scenario = site(fails | {"components.pv": None, "components.load": load(2, critical_share=0.5)})
    (found,) = mg.stress(scenario, "idle", survival=10, samples=9600).records()
    for key, expected in {"lole_hours": 876, "eens_kwh": 2 * 876, "critical_eens_kwh": 876}.items():
        low, high = found["intervals"][f"{key}_per_year"]
        assert low < expected < high < 1.2 * low
    assert found["causes"][0]["cause"] == "the controller left battery with power to spare"


def test_a_site_without_a_grid_is_tested_for_a_stretch_of_time():
    diesel = {"type": "generator", "max_kw": 5, "start_failure": 0.1, "mean_hours_to_failure": 50}
    scenario = site(
        {"components.grid": None, "components.diesel": diesel, "bus.order": ["diesel"], "components.pv": None}
    )
    (found,) = mg.stress(scenario, "idle", survival=10).records()
    low, high = found["intervals"]["survival_probability"]
    assert low < 0.9 * 0.98**10 < high


def test_a_site_without_critical_load_is_refused():
    with pytest.raises(mg.InputError, match="no critical load"):
        mg.stress(site({"components.load.critical_share": 0}), "rule", survival="2h")


def test_the_command(cli, tmp_path):
    (path := tmp_path / "site.yaml").write_text(site({"components.diesel": DIESEL}).to_yaml())
    words = "stress", path, "-c", "rule", "-c", "idle", "--survival", "1d", "--samples", 480
    status, out, errors = cli(*words, "--json", "--out", tmp_path / "out", "--require", "survival_probability>=1%")
    rule, idle = records = json.loads(out)
    assert (status, rule["unmet"], idle["unmet"]) == (1, [], ["survival_probability>=0.01"])
    assert "Failed: idle has survival_probability 0" in errors
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == records
    assert [point["hours"] for point in rule["curve"]] == list(range(1, 25))
    assert [(cell["month"], cell["hour"], cell["samples"]) for cell in rule["map"]][23:25] == [(1, 23, 10), (2, 0, 10)]
    assert sum(cause["probability"] for cause in rule["causes"]) == pytest.approx(1 - rule["survival_probability"])
    saved = pd.read_csv(tmp_path / "out" / "survival-outages.csv")
    assert saved[saved.controller == "rule"].survived.mean() == pytest.approx(rule["survival_probability"])
    assert (
        "not part of this report: survival-causes.csv"
        in cli("evaluate", path, "-c", "rule", "--out", tmp_path / "out")[2]
    )
    text = cli(*words, "--verbose")[1]
    assert f"{rule['survival_probability']:.4f}" in text and rule["causes"][0]["cause"] in text and "\nFeb " in text


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        ("rule", {"survival": "90min"}, "no whole number of steps of 60 minutes"),
        ("rule", {"survival": "0h"}, "give the length of an outage"),
        ("rule", {"survival": "soon"}, "survival: cannot read 'soon'"),
        ("rule", {"survival": "9999d"}, "at most 40,000 steps"),
        ("rule", {"samples": 0}, "samples: give a whole number"),
        ("rule", {"sweep": True}, "takes no stressor, sweep or search"),
        ("rule", {"require": "cost<=3"}, "unknown metric 'cost'"),
        ("optimum+guard", {}, "optimum\\+guard: .* only alone"),
        (Steady(None), {}, "steady: .*copy.deepcopy cannot make"),
    ],
)
def test_what_cannot_work_is_refused(controller, options, message):
    if isinstance(controller, Steady):
        controller.lock = threading.Lock()
    with pytest.raises(mg.InputError, match=message):
        mg.stress(site(), controller, **{"survival": "2h"} | options)
