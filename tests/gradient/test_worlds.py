"""The simulator on tensors gives NumPy's values, and the gradients of finite differences."""

import numpy as np
import pytest
import torch

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.rl.algorithms.gradient.probe import state_signals
from marl_grid.rl.algorithms.gradient.worlds import TensorVectorEnv
from tests.random_sites import site_for
from tests.sites import everything, site

CPU, WORLDS = torch.device("cpu"), 6
OWN = "tests.gradient.own_parts"
FAULTS = ["derate cell 0.5 at 2 for 3 + noise packs.soc 0.1", "outage grid at 1 for 4 + delay bus.imbalance_kw 2"]


def continuous(scenario):
    """The scenario with free set-points in place of levels."""
    agents = {
        name: [a.model_dump(exclude_unset=True) | {"levels": 0} for a in agent.act]
        for name, agent in scenario.agents.items()
    }
    return scenario.override({f"agents.{name}.act": act for name, act in agents.items()})


def with_flywheel(kind):
    part = {"type": f"{OWN}:{kind}"}
    return site(
        {
            "components.wheel": part,
            "agents.wheel": {"act": {"component": "wheel"}, "observe": {"e": "wheel.energy_kwh"}},
        }
    )


def random_site(seed):
    source, stressor = site_for(seed, floating=True)
    source["bus"]["order"] = [entry for entry in source["bus"]["order"] if entry != "washer+"]  # it has no gradient
    left_alone = "source", "load", "grid", "appliance"
    commanded = [name for name, part in source["components"].items() if part["type"] not in left_alone]
    agents = {name: {"act": {"component": name}, "observe": {"own": f"{name}.power_kw"}} for name in commanded}
    return mg.Scenario.build(source | {"agents": agents}, {"splits.train": {"stressors": [stressor], "stressed": 0.7}})


SCENARIOS = {
    "everything": lambda: continuous(everything()),
    "stressed": lambda: continuous(everything({"splits.train": {"stressors": FAULTS}})),
    "own": lambda: with_flywheel("Flywheel"),
    "filter": lambda: site({"filters": [f"{OWN}:Cap"]}),
    **{name: lambda name=name: continuous(mg.load(name)) for name in ("factory", "community", "campus", "tracker")},
    **{name: lambda name=name: mg.load(name) for name in ("site-peak", "island-nonlinear", "household")},
    **{f"random-{seed}": lambda seed=seed: random_site(seed) for seed in range(8)},
}


def actions_for(scenario, steps):
    rng = np.random.default_rng(1)
    groups = ScenarioVectorEnv(scenario, 1).groups
    return {g.name: rng.uniform(-0.95, 0.95, (steps, WORLDS, g.count, len(g.levels))) for g in groups}


def on_arrays(scenario, actions):
    """The rewards, (steps, worlds), and each step's observations."""
    worlds = ScenarioVectorEnv(scenario, WORLDS)
    worlds.reset(np.arange(WORLDS))
    steps = [worlds.step(dict(zip(actions, each, strict=True))) for each in zip(*actions.values(), strict=True)]
    return np.array([np.hstack(list(step.rewards.values())).mean(1) for step in steps]), [step.obs for step in steps]


def on_tensors(scenario, actions, softness=0.0, device=CPU):
    worlds = TensorVectorEnv(scenario, WORLDS, device, softness)
    worlds.reset(np.arange(WORLDS))
    steps = [worlds.advance(dict(zip(actions, each, strict=True))) for each in zip(*actions.values(), strict=True)]
    return torch.stack([step.reward for step in steps]), [step.obs for step in steps]


def tensors(actions, device=CPU):
    return {name: torch.tensor(values, device=device, requires_grad=True) for name, values in actions.items()}


def test_the_start_of_an_appliance_is_refused_by_name():
    washer = {"type": "appliance", "cycle": [[1, 2]], "window": [0, 4], "missed_price": 1}
    scenario = site({"components.washer": washer, "agents.washer.act": {"component": "washer"}})
    with pytest.raises(mg.InputError, match="gradient cannot learn when a component of type appliance starts"):
        on_tensors(scenario, tensors(actions_for(scenario, 1)), 0.1)


@pytest.mark.parametrize("name", SCENARIOS)
def test_tensors_give_the_values_of_numpy_and_the_slopes_of_finite_differences(name):
    scenario = SCENARIOS[name]()
    actions = actions_for(scenario, min(8, scenario.timeline("train").steps))
    expected, seen = on_arrays(scenario, actions)
    for softness in 0.1, 0.0:
        rewards, obs = on_tensors(scenario, leaves := tensors(actions), softness)
        np.testing.assert_allclose(rewards.detach(), expected, rtol=1e-6, atol=1e-9)
        for ours, theirs in zip(obs, seen, strict=True):
            for agent in theirs:
                np.testing.assert_allclose(ours[agent].detach(), theirs[agent], rtol=1e-5, atol=1e-5)

    rewards.sum().backward()
    rng, step = np.random.default_rng(2), 1e-7
    direction = {agent: rng.normal(size=values.shape) for agent, values in actions.items()}
    slopes = sum((leaves[agent].grad.numpy() * direction[agent]).sum((0, 2, 3)) for agent in actions)
    up, down = (
        on_arrays(scenario, {agent: actions[agent] + sign * step * direction[agent] for agent in actions})[0].sum(0)
        for sign in (1, -1)
    )
    np.testing.assert_allclose(slopes, (up - down) / (2 * step), rtol=1e-4, atol=1e-5)
    assert name.startswith("random") or np.abs(slopes).max() > 1e-4


def test_the_gradient_of_an_observation_reaches_the_action_behind_it():
    scenario = site({"agents.ems.observe": {"soc": {"signal": "battery.soc", "window": 2, "block": 2, "scale": 1}}})
    actions = torch.full((3, WORLDS, 1, 1), -0.1, dtype=torch.float64, requires_grad=True)
    on_tensors(scenario, {"ems": actions})[1][-1]["ems"][0, 0, 1].backward()
    np.testing.assert_allclose(actions.grad[:, 0].ravel(), [-0.6, -0.6, -0.3], rtol=1e-6)


@pytest.mark.parametrize("name", ["factory", "site-peak", "everything", "community"])
def test_a_step_never_reads_a_tensor_that_is_off_the_host(name):
    """Tensors on torch's `meta` device have no values, so any reading of one raises an error."""
    scenario, device = SCENARIOS[name](), torch.device("meta")
    rewards, obs = on_tensors(scenario, leaves := tensors(actions_for(scenario, 3), device), 0.1, device)
    rewards.sum().backward()
    assert all(x.is_meta for x in (*obs[-1].values(), *(leaf.grad for leaf in leaves.values())))


def test_a_request_beyond_a_limit_gets_a_gradient_only_from_softness():
    slopes = []
    for softness in 0.0, 0.1:
        actions = torch.full((1, WORLDS, 1, 1), 0.2, dtype=torch.float64, requires_grad=True)  # The battery is empty.
        on_tensors(site(), {"ems": actions}, softness)[0][0, 0].backward()
        slopes.append(float(actions.grad[0, 0]))
    faded, pull = np.exp(-1), 0.03 / WORLDS
    assert slopes == [0, pytest.approx(0.3 * 3 * (faded + pull))]


def test_the_state_is_found():
    assert state_signals(with_flywheel("Flywheel")) == [("battery", "stored_kwh"), ("wheel", "energy_kwh")]


@pytest.mark.parametrize(
    ("kind", "cause"), [("Looping", "plain number"), ("Exotic", "np.sinc"), ("Writing", "plain array")]
)
def test_code_without_a_gradient_is_refused_by_name(kind, cause):
    with pytest.raises(mg.InputError, match=f"components.wheel .*{kind}.*{cause}"):
        state_signals(with_flywheel(kind))


def test_rewards_that_only_jump_are_refused():
    with pytest.raises(mg.InputError, match="change smoothly"):
        state_signals(site({"agents.ems.reward": {"full": "battery.soc > 0.5"}}))
