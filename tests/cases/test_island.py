from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg

DEER = Path(__file__).parents[2] / "experiments/island/scenario.yaml"
YEARS = {"splits.in_sample": True, "splits.test.periods": ["2013-01-01", "2015-12-31"], "splits.test.episode": "365d"}
TWO_DAYS = {"splits.test.periods": ["2016-03-15", "2016-03-16"]}
ISLANDS = ["island", "island-nonlinear", "island-forecast", "island-paper", "island-cigre", "island-cigre-multi"]


def costs(site, controller):
    return mg.evaluate(site, controller).episodes()["cost"].tolist()


def test_the_rule_costs_the_reference_values(public_data):
    assert costs(mg.load(DEER, YEARS), "rule") == pytest.approx([1752, 1535, 1638], rel=0.005)


def test_the_least_cost_without_a_battery_is_the_reference_value(public_data):
    site = mg.load(DEER)
    tables, diesel = site.timeline("test").tables, site.components["diesel"]
    need = np.maximum(tables["load"] - tables["pv"], 0)[0, :8760]
    power = need.clip(diesel.min_kw, diesel.max_kw)
    running = diesel.cost_per_hour(power) + np.maximum(need - power, 0) * site.bus.unserved_price
    assert np.minimum(running, need * site.bus.unserved_price).sum() == pytest.approx(2055.5, abs=0.1)


@pytest.mark.parametrize("name", ISLANDS)
def test_every_island_runs_its_agents_and_its_stressors(name):
    site = mg.load(name, {"splits.test.periods": ["2016-03-15", "2016-03-19"]})
    env = mg.parallel_env(site)
    env.reset(seed=0)
    observed, rewards, *_ = env.step({agent: env.action_space(agent).sample() for agent in env.agents})
    assert all(env.observation_space(agent).contains(observed[agent]) for agent in site.agents)
    assert np.isfinite(list(rewards.values())).all()
    physical = [key for key in site.stressors if key not in ("charge-sensor", "turbine-silent")]
    calm, *stressed = mg.stress(site, "mpc", physical).records()
    assert all(row["cost"] != calm["cost"] for row in stressed)


@pytest.mark.parametrize("name", ["island", "island-nonlinear", "island-cigre"])
def test_no_baseline_beats_the_optimum(name):
    best, *others = mg.evaluate(mg.load(name, TWO_DAYS), ["optimum", "idle", "rule", "mpc"]).records()
    assert all(best["cost"] - best["optimality_gap"] <= row["cost"] for row in others)


def test_the_papers_preset_trains_with_the_battery_alone_and_is_judged_with_the_list():
    site = mg.load("island-paper")
    assert site.for_split("train").bus.order == ["battery"]
    assert site.for_split("validation").bus.order == site.for_split("test").bus.order == ["battery", "diesel"]
    assert {term.signal for term in site.agents["ems"].observe.values()} == {"battery.soc", "series.pv", "series.load"}


@pytest.mark.parametrize(
    ("name", "foresight"), [("island", "none"), ("island-cigre", "none"), ("island-forecast", "forecast")]
)
def test_only_the_forecast_preset_looks_ahead(name, foresight):
    assert mg.Policy(mg.load(name), {}).foresight == foresight


def test_the_multi_agent_island_is_the_same_plant_with_mixed_actions():
    single, multi = mg.load("island-cigre"), mg.load("island-cigre-multi")
    assert (single.components, single.bus, single.series) == (multi.components, multi.bus, multi.series)
    assert {name: agent.levels for name, agent in multi.agents.items()} == {"turbine": (11,), "fuel_cell": (0,)}
    for agent in multi.agents.values():
        assert (agent.observe, agent.reward) == (single.agents["ems"].observe, single.agents["ems"].reward)
