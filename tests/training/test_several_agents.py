"""Every algorithm with several agents, on the real simulator."""

import numpy as np
import pytest

import marl_grid as mg
from tests.sites import site

SMALL = {
    "parameters.households": 6,
    "episode": "2d",
    "stressors": None,
    "splits.validation.max_episodes": 4,
    "training.validations": 3,
}
FAST = {"worlds": 8, "warmup_steps": 256, "batch_size": 32, "updates_per_step": 0.125, "lr": 0.003}
QUICK_PPO = {"worlds": 32, "horizon": 8, "minibatch": 64, "lr": 0.01, "gamma": 0.5, "hidden": [16], "entropy": 0}


def validated(scenario, *controllers):
    named = {str(at): controller for at, controller in enumerate(controllers)}
    return mg.evaluate(scenario, named, split="validation").records()


def learns_the_community(algo, steps, changes, of_idle=0.7):
    scenario = mg.load("community", SMALL | changes)
    policy = mg.train(scenario, algo, steps=steps, progress=False)
    trained, idle = validated(scenario, policy, "idle")
    assert list(policy.actors) == ["home"]
    assert trained["cost"] < 0.9 * policy.progress[0]["score"] and trained["cost"] < of_idle * idle["cost"]
    assert trained["car_energy_share"] > 0.95


@pytest.mark.parametrize("algo", ["mappo", "ppo"])
def test_ppo_learns_the_community(algo):
    learns_the_community(algo, 12_000, {})


@pytest.mark.parametrize("algo", ["td3", "sac"])
def test_centralised_critics_learn_the_community(algo):
    """Untrained, these agents charge no car: the middle of their range is zero."""
    changes = {f"training.{algo}.{key}": value for key, value in FAST.items()}
    learns_the_community(algo, 4_000, changes | {"agents.home.act.2.range": [-3.7, 3.7]}, of_idle=1)


def test_independent_dqn_learns_the_community():
    acts = [{"component": "battery", "kind": "share", "levels": 2}, {"component": "car", "levels": 3}]
    dqn = FAST | {"hidden": [32, 32], "gamma": 0.95}
    learns_the_community("dqn", 4_000, {"agents.home.act": acts, "training.dqn": dqn})


def mixed_site(levels=0, **changes):
    """The price swings either side of zero, and each of four components is an agent that is paid for its own power."""

    def agent(component, **more):
        act = {"component": component, "levels": levels} | more.pop("act", {})
        reward = {"sales": f"{component}.power_kw * series.price"}
        return {"act": act, "observe": {"price": "now.price"}, "reward": reward, **more}

    battery = {"type": "battery", "capacity_kwh": 100, "max_kw": 2}
    return site(
        {
            "series.price": {"values": [0.3, -0.3], "known_ahead": True},
            "series.pv.values": [4],
            "components.pv.max_kw": 4,
            "components.battery": None,
            "components.east": battery,
            "components.west": battery,
            "components.pump": {"type": "flexible-load", "max_kw": 3},
            "components.grid": {"buy_price": "price", "sell_price": "price", "type": "grid"},
            "splits.validation.max_episodes": 1,
            "agents": {
                "sun": agent("pv"),
                "pump": agent("pump", act={"levels": 2}),
                "east": agent("east", policy="store"),
                "west": agent("west", policy="store"),
            },
            "training": {"validations": 2, "ppo": QUICK_PPO, "dqn": FAST | {"hidden": [16], "gamma": 0.5}},
        }
        | changes
    )


@pytest.mark.parametrize(
    ("algo", "levels", "steps", "sharing"), [("mappo", 0, 6000, 0), ("ppo", 0, 6000, 0.5), ("dqn", 3, 2000, 0)]
)
def test_pv_a_flexible_load_and_two_batteries_each_learn_their_part(algo, levels, steps, sharing):
    """With PPO, the pump's discrete action mixes with the others' continuous ones."""
    scenario = mixed_site(levels, reward_sharing=sharing)
    policy = mg.train(scenario, algo, steps=steps, progress=False)
    assert set(policy.actors) == {"sun", "pump", "store"} and policy.actor("east") is policy.actor("west")
    frame = mg.evaluate(scenario, {"agents": policy}).trace("agents")
    dear = frame["series.price"] > 0
    for name, (selling, buying) in {"pv": (4, 0), "pump": (0, -3), "east": (2, -2), "west": (2, -2)}.items():
        np.testing.assert_allclose(frame[f"{name}.power_kw"], np.where(dear, selling, buying), atol=0.5, err_msg=name)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"agents.west.act.component": "east"}, "east has two agents, east and west"),
        ({"agents.pump.policy": "store"}, "agents pump and east cannot share the policy 'store'"),
    ],
)
def test_agents_that_do_not_fit_are_refused_by_name(changes, cause):
    with pytest.raises(mg.InputError, match=cause):
        mixed_site().override(changes)
