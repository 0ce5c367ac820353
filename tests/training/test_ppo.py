from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from marl_grid.core.base import InputError
from marl_grid.envs.vector import Group
from marl_grid.rl.algorithms.ppo import learner
from marl_grid.rl.registry import build
from tests.training.toys import CONTINUOUS, DISCRETE, MIXED, Copycat, finish, toy, weights

CRITICS = ["shared", "paper", "independent"]


@pytest.mark.parametrize("critic", CRITICS)
def test_every_kind_of_agent_learns(critic):
    first, *_, last = finish(toy(ppo={"critic": critic})).budget.history
    for group in MIXED:
        assert first[group.name] > 0.45
        assert last[group.name] < (0.06 if group.name == "dial" else 0.23)


def test_the_scale_of_rewards_changes_nothing():
    small, large = (finish(toy(scale=scale, steps=2048)) for scale in (2.0**-20, 2.0**20))
    np.testing.assert_allclose(small.actors()["home"].layers[0][0], large.actors()["home"].layers[0][0], atol=1e-6)


def test_advantages_stop_at_an_episodes_end():
    rewards, values, following = np.array([1.0, 2, 3]), np.array([10.0, 20, 30]), np.array([20.0, 50, 40])
    errors = [1 + 10 - 10, 2 + 25 - 20, 3 + 20 - 30]
    found = learner.advantages(rewards, values, following, np.array([False, True, False]), gamma=0.5, lam=0.5)
    np.testing.assert_allclose(found, [errors[0] + 0.25 * errors[1], errors[1], errors[2]])


class Salary(Copycat):
    """Pays 1 a step for two steps. Observations show the step, or whether the episode is about to start."""

    def __init__(self, terminates, n):
        super().__init__(DISCRETE, 1.0, n)
        self.terminates = terminates

    def observe(self):
        return {"switch": np.broadcast_to(np.float32(self.t > 0)[:, None, None], (self.n, 1, 3)).copy()}

    def step(self, actions):
        step = super().step(actions)
        ended = self.t >= 2
        rewards = {"switch": np.where(ended, 1.0, 0.0)[:, None]}
        return step._replace(
            rewards=rewards, terminated=ended & self.terminates, truncated=ended & (not self.terminates)
        )


@pytest.mark.parametrize("critic", ["shared", "paper"])
@pytest.mark.parametrize(("terminates", "value"), [(True, 1.0), (False, 2.0)])
def test_values_bootstrap_from_the_final_observation_of_a_truncation_only(critic, terminates, value):
    # Bootstrapping from the next episode's first observation would give 4/3.
    problem = toy(DISCRETE, steps=4000, ppo={"critic": critic, "horizon": 5})
    algo = finish(replace(problem, batch=partial(Salary, terminates)))
    with torch.no_grad():
        (found,) = algo.learner_group._learner._values([torch.ones(1, 1, 1, 3)], [torch.zeros(1, 1, 1, 1)])
    assert float(found) == pytest.approx(value, abs=0.1)


def test_the_learner_finds_the_probabilities_that_the_runner_drew_with():
    algo = finish(toy(steps=2048))
    rollout, module = algo.sample(4), algo.get_module()
    obs = {name: torch.from_numpy(x[:-1]).flatten(0, 1) for name, x in rollout.obs.items()}
    for i, stack in enumerate(module.stacks):
        drawn, logp = (
            torch.from_numpy(rollout.extras[f"{x}/{i}"]).flatten(0, 1).swapaxes(0, 1) for x in ("drawn", "logp")
        )
        torch.testing.assert_close(module.assess(i, stack.gather(obs), drawn)[0], logp, atol=1e-4, rtol=0)
    assert np.abs(rollout.actions["dial"]).max() == 1


def test_choices_are_drawn_with_their_probabilities():
    module = build(toy(DISCRETE)).get_module()
    shares = np.array([0.05, 0.4, 0.1, 0.25, 0.2])
    module.actor_nets[0].biases[-1].data[0, :5, 0] = torch.from_numpy(np.log(shares))
    actions, _ = module.explorer()({"switch": np.zeros((20_000, 1, 3), np.float32)}, None, np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(actions["switch"].astype(int).ravel()) / 20_000, shares, atol=0.01)


@pytest.mark.parametrize(
    ("algo", "critic", "sees_observations", "sees_actions"),
    [("mappo", "paper", True, True), ("mappo", "shared", True, False), ("ppo", "shared", False, False)],
)
def test_what_each_critic_sees_of_the_others_and_never_its_own_action(algo, critic, sees_observations, sees_actions):
    module = build(toy(algo=algo, ppo={"critic": critic})).get_module()

    def values(changed=None):
        inputs = {
            "obs": {g.name: torch.zeros(1, g.count, g.obs_size) for g in MIXED},
            "action": {g.name: torch.zeros(1, g.count, len(g.levels)) for g in MIXED},
        }
        if changed:
            inputs[changed[0]][changed[1]] += 1
        found = module.critic(*([stack.gather(x) for stack in module.stacks] for x in inputs.values()))
        return {name: x for stack, v in zip(module.stacks, found, strict=True) for name, x in stack.scatter(v).items()}

    def sees(agent, *changed):
        return not torch.allclose(values()[agent], values(changed)[agent], atol=1e-7)

    for agent, other in [("switch", "lever"), ("shop", "homes"), ("dial", "shop"), ("shop", "dial")]:
        assert sees(agent, "obs", agent) and not sees(agent, "action", agent)
        assert (sees(agent, "obs", other), sees(agent, "action", other)) == (sees_observations, sees_actions)


@pytest.mark.parametrize("critic", CRITICS)
def test_work_is_linear_in_the_number_of_like_agents_and_weights_do_not_depend_on_it(critic):
    costs = []
    for count in 50, 500:
        algo = build(toy((Group("homes", count, 4, (3,), "home"),), ppo={"critic": critic, "worlds": 2, "horizon": 2}))
        with FlopCounterMode(display=False) as counter:
            algo.advance()
        costs.append((counter.get_total_flops(), sum(p.numel() for p in algo.get_module().parameters())))
    assert 5 < costs[1][0] / costs[0][0] <= 10
    assert costs[1][1] == costs[0][1]


def test_a_minibatch_in_chunks_takes_the_same_step(monkeypatch):
    whole = weights(finish(toy(steps=512)))
    monkeypatch.setattr(learner, "_CHUNK", 300)
    for name, array in weights(finish(toy(steps=512))).items():
        np.testing.assert_allclose(array, whole[name], atol=1e-4)


def test_the_learning_rate_follows_the_budget():
    algo = build(toy(CONTINUOUS, steps=2048, validations=4, ppo={"lr": 0.01, "final_lr_share": 0.2}))
    assert [algo.train()["learner"]["lr"] for _ in range(4)] == pytest.approx([0.01, 0.008, 0.006, 0.004])


def test_rewards_that_are_not_finite_are_reported():
    with pytest.raises(InputError, match="diverged"):
        finish(toy(CONTINUOUS, scale=np.nan))
