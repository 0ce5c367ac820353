"""The optimum on cases worked out on paper, on reference values, and where it has to refuse."""

import re
from pathlib import Path

import highspy
import numpy as np
import pytest

import marl_grid as mg
from marl_grid.bench import optimum as benchmark
from marl_grid.components.battery import Battery
from marl_grid.components.load import Load
from marl_grid.control.optimise.optimum import Optimum
from marl_grid.evaluation.study import run_study

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
BATTERY = {"type": "battery", "capacity_kwh": 10, "max_kw": 10, "start_kwh": 0}
DIESEL = {"type": "generator", "min_kw": 2, "max_kw": 5, "no_load_cost": 1, "linear_cost": 0.5}


def site(load, pv=(0,), series=None, bus=None, fields=None, **components):
    """One episode, with an hour for each value of the load."""
    values = {"load": load, "pv": pv, **(series or {})}
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": len(load),
            "series": {name: {"values": list(numbers)} for name, numbers in values.items()},
            "components": {"load": {"type": "load", "profile": "load"}, "pv": {"type": "source", "profile": "pv"}}
            | components,
            "bus": {"order": [name for name in ("grid", "diesel") if name in components], "unserved_price": 10}
            | (bus or {}),
            "splits": {"test": {"max_episodes": 1}},
        }
        | (fields or {})
    )


def grid(**fields):
    return {"type": "grid", **fields}


def solve(scenario, stressor=None, controller="optimum"):
    """The metrics of each episode, after checking that the replay scores what was planned."""
    found = run_study(scenario, [controller], [stressor] if stressor else []).runs[-1].metrics
    score = "objective" if scenario.objective else "cost"
    assert found[score] == pytest.approx(found[f"planned_{score}"], rel=1e-6, abs=1e-5)
    return found


PRICES = {"buy": [0.1, 0.5], "sell": [0.0, 0.4]}
TRADE = grid(buy_price="buy", sell_price="sell")
LOSSY = BATTERY | {"charge_efficiency": 0.8, "discharge_efficiency": 0.5}
ON_PAPER = {
    # 10 kWh bought at 0.1 store 8 and deliver 4. The other 2 cost 0.5.
    "losses": (site([0, 6], series=PRICES, battery=LOSSY, grid=TRADE), None, 2.0),
    # 10 kWh go in and out at 0.05 each way, 6 serve the load and 4 are sold.
    "wear and export": (site([0, 6], series=PRICES, battery=BATTERY | {"wear_price": 0.05}, grid=TRADE), None, 0.4),
    "like units": (site([0, 6], series=PRICES, battery=BATTERY | {"count": 500}, grid=TRADE), None, 500 - 4994 * 0.4),
    # It pays to buy 10 kWh, and not to keep them for a shortfall price of 0.3.
    "end shortfall": (
        site([0, 10], series=PRICES, battery=BATTERY | {"end_kwh": 5, "shortfall_price": 0.3}, grid=TRADE),
        None,
        1 + 1.5,
    ),
    # 16 kWh at a flat 4 kW.
    "peak charge": (site([2, 2, 2, 10], battery=BATTERY, grid=grid(buy_price=0.1, peak_price=3)), None, 1.6 + 12),
    # No load is shed to save a peak charge of 50 a kW, for the grid would serve it.
    "dear peak": (site([1, 4], grid=grid(peak_price=50)), None, 200),
    "daily peaks": (site([1] * 23 + [5, 3, 1], grid=grid(peak_price=2, peak_period="day")), None, 16),
    "monthly peak": (site([1] * 23 + [5, 3, 1], grid=grid(peak_price=2)), None, 10),
    # The PV is curtailed, the load bought, and 5 kWh fill the battery. Nothing is burnt by cycling within the hour.
    "negative price": (
        site([2], [7], battery=LOSSY | {"start_kwh": 6}, grid=grid(buy_price=-0.1, sell_price=-0.2)),
        None,
        -0.7,
    ),
    "negative sell price": (site([2], [7], grid=grid(buy_price=0.1, sell_price=-0.2)), None, 0),
    # 12 kWh are bought and then 8 sold, never both in one hour.
    "sell above buy": (site([2, 2], battery=BATTERY, grid=grid(buy_price=0.1, sell_price=0.3)), None, 1.2 - 2.4),
    # 3 + 1 kWh can be bought, so 2 are unserved.
    "import limit": (
        site([0, 6], series={"cap": [3, 1]}, battery=BATTERY, grid=grid(buy_price=0.2, max_import_kw="cap")),
        None,
        0.8 + 20,
    ),
    "export limit": (site([0, 0], [9, 0], battery=BATTERY, grid=grid(sell_price=0.1, max_export_kw=2)), None, -0.4),
    "co2": (
        site([0, 4], series={"co2": [0.1, 0.6]}, battery=BATTERY, grid=grid(co2_kg_per_kwh="co2", co2_price=2)),
        None,
        0.8,
    ),
    "unpriced load is served": (site([3], bus={"unserved_price": 0}, diesel=DIESEL), None, 2.5),
    # One run at 4 kW saves a second no-load cost.
    "commitment": (site([2, 2], battery=BATTERY, diesel=DIESEL), None, 3),
    "commitment with a ramp": (site([2, 2], battery=BATTERY, diesel=DIESEL | {"ramp_kw": 4}), None, 3),
    "minimum output": (site([1], diesel=DIESEL), None, 2),
    "two units": (site([8, 3], diesel=DIESEL | {"count": 2}), None, 6 + 2.5),
    # It has to run at 2 kW to reach 4 kW an hour later.
    "ramp": (site([0, 4], diesel={"type": "generator", "max_kw": 5, "ramp_kw": 2, "linear_cost": 1}), None, 6),
    # The 4 stored kWh go to the critical half of each hour's load.
    "critical load first": (
        site([4, 4], bus={"shed_price": 1}, battery=BATTERY | {"start_kwh": 4}).override(
            {"components.load.critical_share": 0.5}
        ),
        None,
        4,
    ),
    "outage": (site([0, 6], battery=LOSSY, grid=grid(buy_price=0.1)), "outage grid at 01:00", 1 + 20),
    # Only 3 kWh survive, so only 3 are stored.
    "capacity loss": (site([0, 6], series=PRICES, battery=BATTERY, grid=TRADE), "capacity battery 0.3 at 01:00", 1.8),
    # The trip overrides the ramp, which then holds the restart to 2 kW.
    "trip": (
        site([5, 5, 5], diesel={"type": "generator", "max_kw": 5, "ramp_kw": 2, "start_kw": 5}),
        "trip diesel at 01:00 for 1h",
        80,
    ),
    # Silence holds the first hour's charging, which does no harm once the battery is full.
    "silence": (
        site([0, 0, 10], series={"buy": [0.1, 0.2, 0.5]}, battery=BATTERY, grid=grid(buy_price="buy")),
        "silent battery at 01:00 for 1h",
        1,
    ),
    # Here it would go on charging at 0.6, so it starts with 5 kW and ends with just the 10 kWh that are needed.
    "silence with room": (
        site(
            [0, 0, 10],
            series={"buy": [0.1, 0.6, 0.9]},
            battery=BATTERY | {"capacity_kwh": 20},
            grid=grid(buy_price="buy"),
        ),
        "silent battery at 01:00 for 1h",
        3.5,
    ),
}


@pytest.mark.parametrize("case", ON_PAPER)
def test_cases_worked_out_on_paper(case):
    scenario, stressor, cost = ON_PAPER[case]
    assert solve(scenario, stressor)["cost"][0] == pytest.approx(cost, abs=1e-5)


@pytest.mark.parametrize("ramp_kw", [None, 4], ids=["dynamic", "tangents"])
def test_a_quadratic_cost_is_met_within_the_gap(ramp_kw):
    """The best is two hours at 2 kW."""
    diesel = {"type": "generator", "max_kw": 4, "quadratic_cost": 1, "ramp_kw": ramp_kw}
    found = solve(site([0, 4], battery=BATTERY, diesel=diesel))
    assert found["cost"][0] - found["optimality_gap"][0] <= 8 <= found["cost"][0] + 1e-9 < 8.05


def test_a_tie_in_the_objective_goes_to_balance():
    weights = {"objective": {"imbalance": 1, "control": 1}}
    found = solve(site([3, 3], fields=weights, bus={"order": []}, diesel={"type": "generator", "max_kw": 5}))
    assert found["objective"][0] == pytest.approx(6)
    assert found["balance_mae_kw"][0] == pytest.approx(0, abs=1e-6)


class BareBattery(Battery):
    """A user's formulation, which has no prices for ties."""

    def formulate(self, builder):
        charge, discharge = builder.variables(0.0, self.max_kw), builder.variables(0.0, self.max_kw)
        stored = builder.variables(0.0, self.capacity_kwh)
        gain = charge * self.charge_efficiency - discharge / self.discharge_efficiency
        builder.require(stored - stored.before(builder.own["stored_kwh"]) - gain, 0.0, 0.0)
        builder.exclusive(charge, discharge)
        return builder.storage_power(charge, discharge)


@pytest.mark.parametrize("kind", [Battery, BareBattery])
@pytest.mark.parametrize(("cap_kw", "sell_price", "cost"), [(2, 0.1, -0.3), (0, 0.1, 0.3), (2, 0, 0.3), (2, -1, 0.3)])
def test_a_surplus_that_is_curtailed_needs_no_binary_variables(monkeypatch, kind, cap_kw, sell_price, cost):
    """Three sunny hours fill the battery and export up to the cap. It then delivers 5 of the last hour's 6 kWh.

    Wasting the surplus in the battery is no cheaper than curtailing it, so nothing has to rule that out.
    """
    run, searched = highspy.Highs.run, []
    monkeypatch.setattr(
        highspy.Highs, "run", lambda own: (run(own), searched.append(own.getInfo().mip_node_count >= 0))
    )
    capped = grid(buy_price=0.3, sell_price=sell_price, max_export_kw=cap_kw)
    found = solve(with_own(site([0, 0, 0, 6], [20, 20, 20, 0], battery=LOSSY, grid=capped), "battery", kind))
    assert (found["cost"][0], found["optimality_gap"][0]) == pytest.approx((cost, 0), abs=1e-6)
    assert searched and not any(searched)


def test_the_benchmarks_cap_really_curtails():
    assert re.search(r"curtails [1-9]\d\d kWh", next(benchmark.capped(quick=True)).note)


def test_waste_that_would_pay_is_still_ruled_out():
    """The load and the 5 kWh that fill the battery are bought. Charging and discharging at once would take more."""
    battery = LOSSY | {"start_kwh": 6}
    scenario = with_own(
        site([2], [7], battery=battery, grid=grid(buy_price=-0.1, sell_price=-0.2)), "battery", BareBattery
    )
    assert solve(scenario)["cost"][0] == pytest.approx(-0.7)


def test_episodes_of_unequal_length():
    scenario = site([1] * 10, battery=BATTERY | {"start_kwh": 3}, grid=grid(buy_price=1))
    assert solve(scenario.override({"splits.test.max_episodes": None}))["cost"] == pytest.approx([7, 7, 1])


@pytest.mark.parametrize(("kva", "violations"), [(10, 0), (1, 1)])
def test_reactive_power_holds_the_voltage_where_it_can(kva, violations):
    """8 kW drop 0.08 pu, so 3 kvar must be fed in to stay within 0.05."""
    line = {"base_kva": 10, "resistance_pu": 0.1, "reactance_pu": 0.1}
    inverter = BATTERY | {"max_kw": 1, "inverter_kva": kva}
    found = solve(site([8], battery=inverter, grid=grid(buy_price=0.1, line=line, min_power_factor=0.9)))
    assert found["voltage_violation_hours"][0] == violations
    assert found["power_factor_violation_hours"][0] == 0
    assert found["max_voltage_deviation_pu"][0] == pytest.approx(0.07 if violations else 0.05, abs=1e-6)


def test_campus_reference():
    found = solve(mg.load("campus"))
    assert found["cost"] == pytest.approx([40.374, 37.713, 113.96, 158.794, 64.288, 50.189, 75.863, 145.343], abs=2e-3)
    assert found["voltage_violation_hours"].sum() == found["power_factor_violation_hours"].sum() == 0


def test_factory_reference(public_data):
    scenario = mg.load(EXPERIMENTS / "factory" / "scenario.yaml")
    objective = solve(scenario)["objective"]
    assert objective.mean() == pytest.approx(3.615, rel=0.005)
    assert objective[[25, 27, 28]] == pytest.approx([0.399, 1.950, 9.343], abs=1e-3)
    solve(scenario, "pv-high + load-low")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({}, 1267.1),
        ({"components.battery.nonlinear": {"linear_term": False}}, 1186.7),
        ({"components.battery.nonlinear": {"linear_term": True}}, 1263.6),
        ({"components.battery": None, "bus.order": ["diesel"]}, 2055.5),
    ],
)
def test_island_reference(public_data, changes, cost):
    bare = {"agents": None, "stressors": None, "splits.train.set": None}
    found = solve(mg.load(EXPERIMENTS / "island" / "scenario.yaml", bare | changes))
    assert found["cost"][0] == pytest.approx(cost, rel=0.002)
    assert found["optimality_gap"][0] < 0.005 * cost


def test_the_best_setting_misses_nothing():
    found = solve(mg.load("tracker", {"splits.test.max_episodes": 1, "step_minutes": 15}))
    assert found["available_kwh"][0] > 0
    assert found["missed_kwh"][0] == pytest.approx(0, abs=1e-6)


def test_a_replay_that_falls_short_widens_the_gap():
    scenario = mg.load("tracker", {"splits.test.max_episodes": 1, "step_minutes": 15})
    found = run_study(scenario, ["optimum"], ["silent"]).runs[-1].metrics
    assert found["cost"][0] > 0.01
    assert found["optimality_gap"] == pytest.approx(found["cost"])


def picking_modes(load, pv, **battery):
    modes = {"discharge": ["battery+"], "charge": ["battery-"], "diesel": ["diesel+"], "idle": []}
    fields = {
        "agents": {"ems": {"act": {"kind": "mode", "modes": modes}, "observe": {"soc": "battery.soc"}}},
        "endings": {"imbalance": "abs(bus.imbalance_kw) > 0.001"},
    }
    diesel = {"type": "generator", "max_kw": 4, "linear_cost": 1}
    return site(load, pv, bus={"order": []}, fields=fields, battery=BATTERY | battery, diesel=diesel)


def test_modes_keep_to_the_action_set_and_avoid_endings():
    """The surplus must be stored at a cost, and kept for the 6 kW that the diesel cannot meet."""
    found = solve(picking_modes([0, 3, 6], [7, 0, 0], wear_price=0.1))
    assert (found["cost"][0], found["completed"][0], found["optimality_gap"][0]) == pytest.approx((4.3, 1, 0))


def test_modes_last_as_long_as_they_can_under_a_stressor(caplog):
    found = solve(picking_modes([2, 2, 2, 2], [0], start_kwh=2), "trip diesel at 01:00")
    assert (found["cost"][0], found["completed"][0]) == pytest.approx((2 + 40, 0.5))
    assert "step 3" in caplog.text


def test_modes_are_as_good_as_trying_every_sequence():
    rng = np.random.default_rng(0)
    scenario = picking_modes(rng.uniform(1, 4, 6).round(3), [0, 6, 0], start_kwh=4, charge_efficiency=0.9)
    sequences = np.indices([4] * 6).reshape(6, -1, 1)
    sim = scenario.simulator("test", sequences.shape[1])
    sim.reset(sim.timeline.episodes()[np.zeros(sim.n, dtype=int)])
    cost = 0
    for mode in sequences:
        sim.step(mg.Command(modes=list(scenario.agents["ems"].act[0].modes.values()), mode=mode))
        cost += np.where(np.abs(sim.signals["bus"]["imbalance_kw"]) > 0.001, np.inf, sim.signals["bus"]["cost"])
    assert solve(scenario)["cost"][0] == pytest.approx(cost.min())


class Leaky(Battery):
    def advance(self, own, context, power_kw):
        return super().advance(own | {"stored_kwh": own["stored_kwh"] * 0.9}, context, power_kw)


class Kiln(Load):
    def formulate(self, builder):
        power = builder.variables(-1.0, 0.0)
        builder.require(power, high=-2.0)
        return power


def with_own(scenario, name, kind):
    """The scenario with one component turned into a user's subclass."""
    own = kind.model_validate(scenario.components[name].model_dump())
    return scenario.model_copy(update={"components": scenario.components | {name: own}})


def test_an_approximation_is_never_an_optimum():
    arbitrage = site([0, 6], series=PRICES, battery=BATTERY | {"min_kwh": 4, "start_kwh": 4}, grid=TRADE)
    curved = arbitrage.override({"components.battery.nonlinear": {"cells": 4}, "components.grid.peak_price": 0.01})
    for scenario in (with_own(arbitrage, "battery", Leaky), curved):
        with pytest.raises(mg.InputError, match=r"components\.battery.*mpc-perfect"):
            mg.evaluate(scenario, "optimum")
        planned, idle = mg.evaluate(scenario, ["mpc-perfect", "idle"]).records()
        assert planned["cost"] < idle["cost"]
    with pytest.raises(mg.InputError, match=r"twin.*mpc-perfect"):
        mg.evaluate("household", "optimum")


def test_an_infeasible_programme_says_so():
    with pytest.raises(mg.InputError, match=r"episode from 2024-01-01 00:00: it is infeasible"):
        mg.evaluate(with_own(site([1, 1], grid=grid()), "load", Kiln), "optimum")


def test_endings_that_cannot_be_avoided_are_no_optimum():
    with pytest.raises(mg.InputError, match=r"episode from 2024-01-01.*infeasible.*step 2"):
        mg.evaluate(picking_modes([1, 9], [0]), "optimum")
    with pytest.raises(mg.InputError, match=r"endings\.blackout in step 2"):
        mg.evaluate(site([1, 9], diesel=DIESEL, fields={"endings": {"blackout": "bus.unserved_kw > 0"}}), "optimum")


def test_a_solver_that_is_out_of_time_says_so():
    load = np.random.default_rng(0).uniform(0, 5, 200).round(2)
    with pytest.raises(mg.InputError, match=r"episode from 2024-01-01.*out of time"):
        mg.evaluate(site(load, battery=LOSSY, diesel=DIESEL | {"ramp_kw": 3}), Optimum(seconds=0))


@pytest.mark.parametrize("settings", [{"seconds": -1}, {"relative_gap": -0.01}, {"relative_gap": float("nan")}])
def test_a_setting_that_the_solver_would_ignore_is_refused(settings):
    with pytest.raises(mg.InputError, match=f"{next(iter(settings))} must be at least 0"):
        Optimum(**settings)


def test_asking_for_the_results_along_the_way_does_not_widen_the_gap():
    simulation = mg.control.Simulation(site([1, 2, 3], grid=grid(buy_price=1)), "optimum")
    while simulation.running.any():
        simulation.step()
        results = simulation.controller.results()
    assert (results["planned_cost"][0], results["optimality_gap"][0]) == pytest.approx((6, 0))
