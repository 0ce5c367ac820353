import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.genetic import Genetic
from marl_grid.evaluation.rollout import rollout


def shop(**changes):
    """Four steps a day. Charging by 2 kW in the two cheap steps covers the dear ones, for a bill of 4.8."""
    day = {"periods": ["2024-01-01", "2024-01-01"]}
    source = {
        "step_minutes": 360,
        "episode": "24h",
        "series": {"price": {"values": [0.1, 0.1, 0.5, 0.5]}},
        "splits": {"in_sample": True, "train": day, "validation": day, "test": day},
        "components": {
            "load": {"type": "load", "profile": 2},
            "battery": {"type": "battery", "capacity_kwh": 48, "start_kwh": 0, "max_kw": 4},
            "grid": {"type": "grid", "buy_price": "price"},
        },
        "bus": {"order": ["grid"], "unserved_price": 10},
        "agents": {"owner": {"act": {"component": "battery"}, "observe": {"charge": "battery.soc"}}},
    }
    return mg.Scenario.build(source, changes)


def searched(site, generations=40, **options):
    return mg.evaluate(site, Genetic(32, generations), **options).records()[0]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"agents.owner.act.levels": 5},
        {"agents.owner.act": {"component": "battery", "kind": "increment", "step": 4}},
        {"components.battery.count": 2, "agents.owner.reward": {"half": "-bus.cost / 2"}},
    ],
    ids=["set-points", "choices", "increments", "like agents"],
)
def test_it_finds_the_known_optimum_and_the_replay_earns_what_was_planned(changes):
    found = searched(shop(**changes), 80)
    assert found["cost"] == pytest.approx(4.8, rel=0.01)
    assert found["reward"] == pytest.approx(found["planned_reward"])
    assert found["foresight"] == "full"


def test_it_follows_the_reward_and_not_the_cost():
    found = searched(shop(**{"agents.owner.reward": {"full": "battery.soc"}}))
    assert found["reward"] == pytest.approx(3.5, rel=0.01)


def test_it_foresees_a_stressor():
    calm, cheap = mg.stress(shop(), Genetic(32, 60), "scale price 0.1 at 12:00").records()
    assert (calm["cost"], cheap["cost"]) == pytest.approx((4.8, 3.6), rel=0.01)


def test_it_does_not_end_an_episode_to_escape_its_costs():
    found = searched(shop(endings={"overload": "grid.import_kw > 5"}))
    assert found["completed"] == 1


def test_a_plan_depends_on_its_episodes_seed_alone():
    site = mg.load("campus")
    episodes, reseeded = site.timeline("test").episodes(0), site.timeline("test").episodes(1)

    def last_plan(some):
        return rollout(site, Genetic(8, 3), some).signals["battery"]["power_kw"][:, -1]

    assert np.array_equal(last_plan(episodes[:3]), last_plan(episodes[[2]]))
    assert not np.array_equal(last_plan(episodes[[2]]), last_plan(reseeded[[2]]))


def test_episodes_may_differ_in_length():
    days = mg.evaluate(shop(episode="18h"), Genetic(16, 5)).episodes()
    assert days.reward.tolist() == pytest.approx(days.planned_reward.tolist())
    assert len(days) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": {}}, "genetic: .*no agents"),
        ({"step_minutes": 1}, "genetic: an episode of 1,440 steps .* at most 500"),
        ({"step_minutes": 1, "episode": None}, "an episode of 1,440 steps"),
    ],
)
def test_it_refuses_what_it_does_not_suit(changes, message):
    with pytest.raises(mg.InputError, match=message):
        mg.evaluate(shop(**changes), "genetic")


def test_it_needs_a_population():
    with pytest.raises(mg.InputError, match="must be at least 1, not 0 and 5"):
        Genetic(0, 5)
