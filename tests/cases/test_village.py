import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.tree import action_values

DISCHARGE, CHARGE, GENSET, IDLE = range(4)


def first_step(name, net_kw, stored_kwh, action):
    """Whether an action ends the episode, and its reward."""
    constant = {"series.pv": {"values": [max(-net_kw, 0) + 1]}, "series.load": {"values": [max(net_kw, 0) + 1]}}
    env = mg.gym_env(mg.load(name, constant | {"splits.train.set": None, "components.battery.start_kwh": stored_kwh}))
    env.reset(seed=0)
    _, reward, terminated, *_ = env.step(action)
    return terminated, reward


@pytest.mark.parametrize(
    ("name", "net_kw", "stored_kwh", "legal"),
    [
        ("village", 0, 45, {IDLE}),
        ("village", 5, 5, {DISCHARGE, GENSET}),
        ("village", 5, 4, {GENSET}),
        ("village", 13, 45, {DISCHARGE}),
        ("village", -3, 87, {CHARGE}),
        ("village", -3, 88, set()),
        ("village-priority", 0, 45, {IDLE}),
        ("village-priority", 13, 1, {DISCHARGE}),
    ],
)
def test_any_other_action_ends_the_episode_and_pays_less(name, net_kw, stored_kwh, legal):
    for action in range(4):
        ended, reward = first_step(name, net_kw, stored_kwh, action)
        assert (ended, reward < 0) == (action not in legal,) * 2


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_each_split_has_rare_zeros_and_a_schedule_without_violation(split):
    site = mg.load("village", {f"splits.{split}.episode": None, "splits.train.set": None})
    result = mg.evaluate(site, "optimum", split=split)
    net = result.trace("optimum")["bus.net_load_kw"]
    assert (net == net.round()).all()
    assert 0.02 <= (net == 0).mean() <= 0.03
    assert net.max() <= site.components["genset"].max_kw
    if split == "train":  # where the ablation's runs get stuck
        drained = net.cumsum() > site.components["battery"].start_kwh
        assert [event.idxmax() + 1 for event in (drained, net == 0, net < 0)] == [12, 58, 59]
    assert result.records()[0]["completed"] == 1


@pytest.mark.parametrize("name", ["village", "village-priority"])
def test_the_tree_completes_the_test_near_the_optimum(name):
    best, rule, tree, idle = mg.evaluate(name, ["optimum", "rule", "tree", "idle"]).records()
    assert best["completed"] == rule["completed"] == tree["completed"] == 1
    assert best["cost"] <= min(rule["cost"], tree["cost"]) <= tree["cost"] <= 1.01 * best["cost"]
    assert tree["foresight"] == "present"
    assert idle["completed"] < 0.1 and idle["cost"] > 5 * rule["cost"]


def test_the_tree_is_fitted_on_the_train_split_alone():
    """With no sun on the training days it has never met a surplus, and so fails at the first."""
    site = mg.load("village", {"splits.train.set": {"series.pv.scale": 0}})
    trace = mg.evaluate(site, "tree").trace("tree")
    assert trace["completed"].idxmin() == (trace["bus.net_load_kw"] <= 0).idxmax()


def test_the_table_holds_discounted_values_and_stops_at_an_ending():
    # In state 0, action 0 pays 1 and stays. Action 1 pays 3 and ends.
    obs = np.zeros((2, 1))
    transitions = [obs, np.array([0, 1]), np.array([1.0, 3.0]), obs, np.array([False, True])]
    _, values, visits = action_values(transitions, 3, 0.5)
    assert values.tolist() == [[2.5, 3, 0]]
    assert visits.tolist() == [[1, 1, 0]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["factory"], "exactly one agent"),
        (["island"], "levels or modes"),
        (["village", "--set", "agents.ems.observe.net.window=5"], "at most 4 observed values"),
    ],
)
def test_the_tree_refuses_what_it_does_not_suit(cli, arguments, cause):
    status, _, error = cli("evaluate", *arguments, "-c", "tree")
    assert status == 2 and cause in error
