import numpy as np
import pytest

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from tests.resilience.hand import Reader, proportional, run, site
from tests.sites import Script, everything, random_policy

DIESEL = {"components.diesel": {"type": "generator", "max_kw": 4, "ramp_kw": 1, "start_kw": 2}}
RISING = {"series.load.values": [1, 2, 3, 4, 5, 6]}


@pytest.mark.parametrize(
    ("line", "signal", "expected"),
    [
        ("scale pv 0.5 at 1 for 2h", "pv.power_kw", [1, 0.5, 0.5, 1, 1, 1]),
        ("scale pv 0.5 for 2h at 01:00", "series.sun", [1, 0.5, 0.5, 1, 1, 1]),
        ("scale price 3 at 4", "grid.trading_cost", [1, 1, 1, 1, 3, 3]),
        ("add load 2 at 2 for 60min", "grid.import_kw", [2, 2, 4, 2, 2, 2]),
        ("add pv -5 at 0 for 1h", "pv.power_kw", [0, 1, 1, 1, 1, 1]),
        ("add price -1 at 5", "grid.trading_cost", [1, 1, 1, 1, 1, -1]),
        ("ramp load 2 at 1 for 3h", "load.demand_kw", [3, 4, 5, 6, 3, 3]),
        ("trip pv at 2 for 2h", "pv.power_kw", [1, 1, 0, 0, 1, 1]),
        ("derate pv 0.25 at 5", "pv.power_kw", [1, 1, 1, 1, 1, 0.25]),
        ("trip load at 2 for 1h", "grid.power_kw", [2, 2, -1, 2, 2, 2]),
        ("derate grid 0.05 at 1 for 1h", "bus.unserved_kw", [0, 1.5, 0, 0, 0, 0]),
        ("outage grid at 1 for 2h", "bus.critical_unserved_kw", [0, 0.5, 0.5, 0, 0, 0]),
        ("capacity battery 0.25 at 2 for 2h", "battery.stored_kwh", [4, 4, 2, 2, 2, 2]),
        ("tests.resilience.hand:halve load 1 at 0 for 3h", "load.demand_kw", [0.5, 1, 1.5, 3, 3, 3]),
        ("scale load 2 at 1 for 2h + add load 1 at 2 for 2h", "load.demand_kw", [3, 6, 7, 4, 3, 3]),
        ("trip pv at 1 for 2h + outage grid at 2 for 2h", "bus.unserved_kw", [0, 0, 3, 2, 0, 0]),
    ],
)
def test_on_an_idle_site(line, signal, expected):
    assert list(run(line)[0][signal]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("trip battery at 1 for 2h", [1, 0, 0, -2, 0.5, 1]),
        ("derate battery 0.5 at 1 for 3h", [1, 1, -1, -1, 0.5, 1]),
        ("capacity battery 0.25", [1, 1, -1, -1, 0.5, 1]),
        ("silent ems at 1 for 2h", [1, 1, 1, -2, 0.5, 1]),
        ("silent battery at 3", [1, 2, -1, -1, -1, -1]),
        ("fallback ems at 1 for 2h", [1, 0, 0, -2, 0.5, 1]),
    ],
)
def test_on_a_commanded_battery(line, expected):
    frame, _ = run(line, Script(battery=[1, 2, -1, -2, 0.5, 1]))
    assert list(frame["battery.power_kw"]) == pytest.approx(expected)


def test_a_tripped_generator_stops_at_once_and_ramps_up_from_nothing():
    frame, _ = run("trip diesel at 1 for 2h", Script(diesel=[3] * 6), DIESEL)
    assert list(frame["diesel.power_kw"]) == [3, 0, 0, 1, 2, 3]


def test_in_an_outage_the_battery_carries_the_island_and_cannot_charge_from_nothing():
    frame, _ = run("outage grid at 1 for 4h", Script(battery=[-1] * 6))
    assert list(frame["battery.power_kw"]) == [-1, 2, 2, 1, 0, -1]
    assert list(frame["grid.power_kw"]) == [3, 0, 0, 0, 0, 3]
    assert list(frame["bus.unserved_kw"]) == [0, 0, 0, 1, 2, 0]


@pytest.mark.parametrize(
    ("kind", "expected"), [("trip", [0, 0, 0, 3]), ("silent", [0, 1, 1, 3]), ("fallback", [0, 0, 0, 3])]
)
def test_reactive_power_is_lost_too(kind, expected):
    class Ramp(mg.Controller):
        def command(self, sim):
            return mg.Command(reactive_kvar={"battery": np.where(sim.t == 0, 1.0, sim.t)})

    frame, _ = run(f"{kind} battery at 1 for 2h", Ramp(), {"components.battery.inverter_kva": 9})
    assert list(frame["battery.reactive_kvar"][1:4]) == expected[1:]


def test_a_follower_loses_delivered_power_and_keeps_its_profile():
    follower = {"components.pv": {"type": "follower", "profile": "sun", "max_kw": 5, "ramp_kw": 5}}
    frame, _ = run("scale pv 0.5 at 1 for 1h", "idle", follower)
    assert list(frame["pv.power_kw"][:3]) == [1, 0.5, 1]
    assert set(frame["pv.profile_kw"]) == set(frame["pv.output_kw"]) == {1}


def test_daily():
    frame, _ = run("scale load 2 at 23:00 for 2h daily", overrides={"episode": 72})
    assert list(np.flatnonzero(frame["load.demand_kw"] == 6)) == [23, 24, 47, 48, 71]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("bias now.load 10 at 1 for 2h", [1, 12, 13, 4, 5, 6]),
        ("freeze now.load at 2 for 3h", [1, 2, 2, 2, 2, 6]),
        ("freeze now.load", [1] * 6),
        ("delay now.load 2 at 1 for 4h", [1, 1, 1, 2, 3, 6]),
        ("delay now.load 1 + bias now.load 10 at 4", [1, 1, 2, 3, 14, 15]),
    ],
)
def test_a_sensor_fault_changes_the_reading_and_not_the_truth(line, expected):
    frame, _ = run(line, reader := Reader("now.load"), RISING)
    assert np.ravel(reader.seen).tolist() == expected
    assert list(frame["load.demand_kw"]) == [1, 2, 3, 4, 5, 6]


def test_noise_has_the_stated_spread_and_only_in_its_window():
    mg.stress(site(), reader := Reader("now.load"), "noise now.load 0.5 at 1..1.1 for 4h", samples=1000)
    seen = np.array(reader.seen)
    assert (seen[[0, 5]] == 3).all()
    assert (seen[1:5].mean(), seen[1:5].std()) == pytest.approx((3, 0.5), abs=0.03)
    assert abs(np.corrcoef(seen[1], seen[2])[0, 1]) < 0.1


def test_a_policy_acts_on_the_faulty_reading():
    frame, _ = run("bias battery.soc 0.25 at 1 for 1h", proportional(site()))
    assert list(frame["battery.power_kw"][:2]) == [1, 2 * (3 / 8 + 0.25)]


def test_random_times_cover_the_range_and_are_the_same_for_all_controllers():
    line = "add load 1..2 at random for 2h..3h"
    result = mg.stress(site({"splits.test.max_episodes": None, "series.sun.values": [1] * 600}), ["idle", "rule"], line)
    idle, rule = (result.trace(name, line)["load.demand_kw"].to_numpy().reshape(-1, 6) for name in ("idle", "rule"))
    assert (idle == rule).all()
    windows = {(int((row > 3).argmax()), int((row > 3).sum())) for row in idle}
    assert windows == {(start, hours) for hours in (2, 3) for start in range(7 - hours)}
    drawn = result.episodes().query("controller == 'idle' and stressor == @line")
    assert (idle - 3).sum(axis=1) == pytest.approx(drawn.stress_value * drawn.stress_hours)
    assert drawn.stress_value.between(1, 2).all()


def test_training_draws_one_stressor_for_a_share_of_its_episodes():
    lines = ["add load 1 at random for 1h", "add load 2 at random for 1h"]
    worlds = ScenarioVectorEnv(site({"splits.train.stressors": lines, "splits.train.stressed": 0.6}), 2000)
    worlds.reset(np.arange(2000))
    extra = 0
    for _ in range(6):
        worlds.step({"ems": np.zeros((2000, 1, 1))})
        extra = extra + worlds.sim.signals["load"]["demand_kw"][:, 0] - 3
    assert np.bincount(extra.astype(int)) / 2000 == pytest.approx([0.4, 0.3, 0.3], abs=0.04)


PHYSICAL = ["scale pv 0.2", "add load 5", "ramp load 3", "scale price 9", "trip diesel", "derate packs 0.1"]
PHYSICAL += ["outage grid", "capacity packs 0.1", "silent plant", "fallback home"]
SENSORS = ["noise packs.soc 0.5", "bias packs.soc 0.5", "freeze series.load", "delay series.load 3"]


@pytest.fixture(scope="module")
def forewarned():
    noisy = {"forecast": "pv", "window": 6, "method": "noisy"}
    scenario = everything({"splits.test.max_episodes": 2, "agents.plant.observe.ahead": noisy})
    lines = [f"{line} at 10 for 8h" for line in PHYSICAL + SENSORS]
    return mg.stress(scenario, {"agents": random_policy(scenario), "rule": "rule"}, lines)


@pytest.mark.parametrize("line", PHYSICAL + SENSORS)
def test_nothing_differs_before_a_stressor_begins_and_something_does_after(forewarned, line):
    for name in ("rule", "agents"):
        calm, stressed = (forewarned.trace(name, case) for case in (None, f"{line} at 10 for 8h"))
        assert stressed[stressed.step < 10].equals(calm[calm.step < 10])
    assert not stressed.drop(columns="stressed").equals(calm.drop(columns="stressed"))


def test_the_optimum_prepares_and_is_labelled_while_mpc_is_surprised():
    line, empty = "outage grid at 4 for 2h", site({"components.battery.start_kwh": 0})
    result = mg.stress(empty, ["mpc", "mpc-perfect", "optimum"], line)
    rows = {row["controller"]: row for row in result.records() if row["stressor"]}
    assert [row["unserved_kwh"] for row in rows.values()] == pytest.approx([4, 4, 0], abs=1e-5)
    assert rows["optimum"]["foresight"] == "full"
    assert "optimum (forewarned)" in str(result)


@pytest.mark.parametrize(
    "line",
    ["scale pv 0.25..0.5 at 01:30..2d 03:00 for 15min..1.5h", "trip a at random for 2d", "add b -3", "freeze a.b"],
)
def test_a_line_reads_back(line):
    from marl_grid.sim.stressors import Stressor

    assert str(Stressor.model_validate(line)) == line


THREE = {"components.battery.count": 3, "components.battery.start_kwh": 4}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("trip battery[0,2] at 1 for 2h", [0.3, 0.2, 0.3, 1.2]),
        ("fallback battery[1] at 1 for 2h", [0.3, 0.4, 0.6, 1.2]),
        ("silent battery[1] at 1 for 2h", [0.3, 0.5, 0.7, 1.2]),
    ],
)
def test_a_stressor_can_pick_units_of_storage(line, expected, tmp_path):
    class Rising(mg.Controller):
        def command(self, sim):
            return mg.Command(power_kw={"battery": 0.1 * (sim.t + 1)})

    scenario = site(THREE)
    assert str(scenario.stressor(line)[0]).startswith(line.split(" at ")[0])
    result = mg.stress(scenario, {"rising": Rising(), "mpc": "mpc"}, [line, line + " + outage grid at 2"])
    assert result.trace("rising", line)["battery.power_kw"][:4].tolist() == pytest.approx(expected)
    result.save(tmp_path)
    assert line.split(" at ")[0] in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("line", "controller", "message"),
    [
        ("trip battery[3]", "rule", "numbered 0 to 2"),
        ("trip battery[a]", "rule", "units"),
        ("outage grid[0]", "rule", "whole of a grid"),
        ("delay battery.soc[0] 1", "rule", "whole of a signal"),
        ("trip battery[0]", "optimum", "plans like units as one"),
    ],
)
def test_units_that_cannot_be_picked_are_refused(line, controller, message):
    with pytest.raises(mg.InputError, match=message):
        mg.stress(site(THREE), controller, line)
