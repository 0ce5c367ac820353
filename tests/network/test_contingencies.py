"""Single failures and reliability by bus, against values worked by hand."""

import json

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.control.actors import MlpActor
from marl_grid.evaluation.resilience import varied
from tests.network.feeders import BATTERY, street
from tests.resilience.hand import site as single_bus

LOSSLESS = {f"network.lines.{name}.r_ohm_per_km": 0 for name in ("ab", "bc", "ca")}
LOSSLESS |= {"network.transformers.trafo.iron_loss_kw": 0, "network.transformers.trafo.vkr_percent": 0}
BACKUP = BATTERY | {"bus": "c", "capacity_kwh": 45, "start_kwh": 45, "reserve_kwh": 45}
BACKUP |= {"charge_efficiency": 1, "discharge_efficiency": 1}
WINDOW = "at 01:00 for 2h"
RELIABILITY = ["unserved_kwh", "saidi_hours", "saifi"]


def feeder(overrides=None):
    """One customer takes 20 kW at b, and three take 30 kW at c, where a battery keeps 45 kWh for outages."""
    return street(LOSSLESS | (overrides or {}), battery=BACKUP)


@pytest.fixture(scope="module")
def study():
    rates = {"network.lines.ab.failures_per_year": 0.2, "network.lines.bc.failures_per_year": 2}
    return mg.stress(feeder(rates), ["rule", "rule-restore"], contingencies=True, window=WINDOW)


def test_failures_are_ranked_by_the_energy_not_served(study):
    ranking = study.ranking().query("controller == 'rule'").set_index("element")
    assert set(ranking.index[:3]) == {"ab", "trafo", "grid"} and ranking.index[3] == "bc"
    assert set(ranking.index[4:]) == {"ca", "battery"} and list(ranking["rank"]) == [1, 2, 3, 4, 5, 6]
    # Behind ab, the battery serves 45 of 50 kW for an hour, and then all is dark.
    for element in "ab", "trafo", "grid":
        assert list(ranking.loc[element, RELIABILITY]) == pytest.approx([55, 1.1, 1], abs=1e-5)
    # Behind bc, it serves all 30 kW for an hour, and then half. That is three of the four customers.
    assert list(ranking.loc["bc", RELIABILITY]) == pytest.approx([15, 0.375, 0.375], abs=1e-5)
    assert not ranking.loc[["ca", "battery"], RELIABILITY].to_numpy().any()


def test_reliability_by_bus(study):
    table = study.buses().query("controller == 'rule'").set_index(["stressor", "bus"])[RELIABILITY]
    assert list(table.loc["trip ab", "b"]) == pytest.approx([22, 1.1, 1], abs=1e-5)
    assert list(table.loc["trip ab", "c"]) == pytest.approx([33, 1.1, 1], abs=1e-5)
    assert list(table.loc["trip bc", "c"]) == pytest.approx([15, 0.5, 0.5], abs=1e-5)
    assert not table.loc["trip bc", "b"].any()
    at_c = study.reliability().set_index(["controller", "bus"]).loc["rule", "c"]
    assert at_c["unserved_kwh"] == pytest.approx((3 * 33 + 15) / 6, abs=1e-5)
    assert at_c["yearly_unserved_kwh"] == pytest.approx(0.2 * 33 + 2 * 15, abs=1e-5)
    assert at_c["yearly_saifi"] == pytest.approx(0.2 * 1 + 2 * 0.5, abs=1e-5)
    assert "They leave out 4 failures without a rate" in str(study)


def test_the_tie_is_closed_a_step_after_a_fault_and_opened_after_the_repair(study):
    lost = study.ranking().query("controller == 'rule-restore'").set_index("element")["unserved_kwh"]
    assert list(lost[["ab", "bc", "grid"]]) == pytest.approx([5, 0, 55], abs=1e-5)
    trace = mg.stress(feeder(), "rule-restore", "trip ab for 2h").trace("rule-restore", "trip ab for 2h")
    assert list(trace["tie.closed"]) == [0, 1, 1, 0]


def test_a_tie_that_would_collapse_the_network_stays_open():
    result = mg.stress(street({"network.lines.ca.length_km": 20}), "rule-restore", "trip ab")
    assert list(result.summary().loc[1, ["collapses", "switch_operations"]]) == [0, 0]
    with pytest.raises(mg.InputError, match="open switch"):
        mg.evaluate(single_bus(), "rule-restore")


def test_a_row_is_what_its_stressor_gives_alone():
    pv = {"type": "source", "count": 3, "bus": ["b", "c", "c"], "profile": 4}
    site, window = street({"splits.test.max_episodes": 3}, pv=pv, battery=BACKUP), "at random for 1h..2h"
    rows = mg.stress(site, "rule", contingencies=True, window=window).records()[1:]
    assert {row["element"]: row["alike"] for row in rows if row["kind"] == "source"} == {"pv[0]": 1, "pv[1]": 2}
    alone = mg.stress(site, "rule", [row["line"] for row in rows]).records()[1:]
    for row, own in zip(rows, alone, strict=True):
        for metric in "cost", "unserved_kwh", "saifi", "min_voltage_pu":
            assert row[metric] == pytest.approx(own[metric], abs=1e-6)


def test_without_a_network_one_of_like_units_fails():
    diesel = {"type": "generator", "count": 2, "max_kw": 6, "linear_cost": 0.3}
    parts = {"load": {"type": "load", "profile": 10}, "diesel": diesel}
    settings = {"step_minutes": 60, "episode": 4, "splits": {"test": {"max_episodes": 1}}, "components": parts}
    site = mg.Scenario.build(settings | {"bus": {"order": ["diesel"], "unserved_price": 5}})
    result = mg.stress(site, ["rule", "optimum"], contingencies=True)
    assert list(result.ranking()["element"]) == ["diesel[0]"] * 2
    assert list(result.ranking()["unserved_kwh"]) == pytest.approx([16, 16])
    assert "each for the whole episode" in str(result) and "no yearly figures" in str(result)
    with pytest.raises(mg.InputError, match="no network"):
        result.buses()
    with pytest.raises(mg.InputError, match=r"cannot plan for 'trip diesel\[0\]'"):
        mg.stress(site.override({"components.diesel.min_kw": 2}), "optimum", contingencies=True)


def test_a_folder_of_seeds_is_ranked_by_its_mean(tmp_path):
    agents = {"ems": {"act": {"component": "battery"}, "observe": {"soc": "battery.soc"}}}
    site = feeder({"agents": agents, "components.battery.reserve_kwh": 0})
    for seed, push in enumerate([0, 1]):  # The second empties the battery before the failure.
        actor = MlpActor(((np.zeros((1, 1), "f"), np.full(1, push, "f")),), (0,))
        mg.Policy(site, {"ems": actor}).save(tmp_path / f"seed-{seed}")
    result = mg.stress(site, {"agents": tmp_path}, contingencies=True, window=WINDOW)
    row = next(row for row in result.records() if row.get("element") == "bc")
    assert (row["rank"], row["by_bus"]["c"]["unserved_kwh"]) == (4, pytest.approx((15 + 60) / 2))
    assert "trip ca" not in str(result)


def test_the_command_on_ieee_33(cli, tmp_path):
    (file := tmp_path / "net.yaml").write_text("step_minutes: 60\nepisode: 3\nnetwork: {builtin: ieee33}\n")
    command = "stress", file, "-c", "rule", "--contingencies", "--set", "splits.test.max_episodes=1"
    status, out, err = cli(*command, "--json", "--out", tmp_path / "out", "--resume", "--require", "unserved_kwh<=1")
    calm, *rows = json.loads(out)
    assert status == 1 and err.count("Failed:") == 21
    assert [row["rank"] for row in rows] == list(range(1, 39)) and calm["contingencies"]["count"] == 38
    assert [row["element"] for row in rows[:3]] == ["line_0", "grid", "line_1"]
    assert rows[0]["unserved_kwh"] == pytest.approx(3 * 3715)
    assert rows[0]["by_bus"]["bus_17"]["unserved_kwh"] == pytest.approx(3 * 90)
    assert list(pd.read_csv(tmp_path / "out/contingencies.csv")["element"]) == [row["element"] for row in rows]
    assert len(pd.read_csv(tmp_path / "out/buses.csv")) == 39 * 33
    assert len(pd.read_csv(tmp_path / "out/reliability.csv")) == 33
    status, out, err = cli(*command, "--out", tmp_path / "out", "--resume", "--window", "for 1h")
    assert status == 2 and "--window" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": True}, "does not go with sweep=True"),
        ({"samples": 5, "stressors": "trip ab"}, "`stressors` or `samples`"),
        ({"survival": "2h"}, "`survival`"),
        ({"window": "2h"}, "at 17:00 for 4h"),
        ({"window": "at 09:00"}, "outside the episode"),
        ({"contingencies": False, "window": "for 1h"}, "needs that"),
    ],
)
def test_what_does_not_go_with_it_is_refused(arguments, message):
    with pytest.raises(mg.InputError, match=message):
        mg.stress(street(), "rule", **{"contingencies": True} | arguments)


@pytest.mark.parametrize("mode", [{}, {"samples": 6}, {"sweep": True, "samples": 9}, {"search": True, "samples": 16}])
def test_the_buses_add_up_to_the_network_in_every_mode_and_after_an_ending(mode):
    site = street({"endings": {"short": "bus.unserved_kw > 25"}})
    for row in mg.stress(site, "rule", "trip bc at 01:00 for 1h", **mode).records():
        table = pd.DataFrame(row["by_bus"]).T
        assert table["unserved_kwh"].sum() == pytest.approx(row["unserved_kwh"])
        for metric in "saidi_hours", "saifi":
            assert np.average(table[metric], weights=table["customers"]) == pytest.approx(row[metric])
    assert row["completed"] < 1


def test_heat_pumps_get_a_cold_spell_and_fail_one_by_one():
    site = mg.load("feeder", {"stressors": None, "episode": "1d", "splits.test.max_episodes": 1})
    assert varied.lines_of(varied.usual(site, "test"))[0].startswith("add outside -12..-4 at random")
    calm, broken = mg.stress(site, "idle", "trip heating[3]").records()
    assert broken["heat_pump_kwh"] == pytest.approx(calm["heat_pump_kwh"] * 51 / 52)
