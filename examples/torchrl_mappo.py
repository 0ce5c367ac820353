"""TorchRL's MAPPO on the factory's five agents, with every world in one batched simulator.

Run it with `python examples/torchrl_mappo.py`, after `pip install torchrl`.
"""

import argparse
import time

import numpy as np
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import marl_grid as mg

OBSERVATION, ACTION, REWARD = ("agents", "observation"), ("agents", "action"), ("agents", "reward")
LOGITS, VALUE = ("agents", "logits"), ("agents", "state_value")
REWARD_SCALE = 0.1  # brings the factory's returns to about unit size


class Microgrid(EnvBase):
    """A `batched_env` for TorchRL. Its agents must have observations of one size, and one `Discrete` action space."""

    def __init__(self, scenario, num_envs):
        super().__init__(batch_size=[num_envs])
        self.worlds = mg.batched_env(scenario, num_envs, autoreset=False)  # TorchRL resets them, by mask
        first, shape = self.worlds.agents[0], (num_envs, len(self.worlds.agents))
        size, choices = self.worlds.single_observation_space(first).shape[0], self.worlds.single_action_space(first).n

        def per_agent(**specs):
            return Composite(agents=Composite(**specs, shape=shape), shape=self.batch_size)

        flag = Categorical(2, (num_envs, 1), dtype=torch.bool)
        self.observation_spec = per_agent(observation=Unbounded((*shape, size)))
        self.action_spec = per_agent(action=Categorical(int(choices), shape))
        self.reward_spec = per_agent(reward=Unbounded((*shape, 1)))
        self.done_spec = Composite(done=flag, terminated=flag.clone(), truncated=flag.clone(), shape=self.batch_size)

    def _set_seed(self, seed):
        self.worlds.reset(seed=seed)

    def _reset(self, tensordict):
        mask = tensordict["_reset"][:, 0].numpy() if tensordict is not None and "_reset" in tensordict else None
        observations, _ = self.worlds.reset(options={"reset_mask": mask})
        return TensorDict({"agents": self._stacked(observation=observations)}, self.batch_size)

    def _step(self, tensordict):
        actions = dict(zip(self.worlds.agents, tensordict[ACTION].numpy().T, strict=True))
        observations, rewards, terminated, truncated, _ = self.worlds.step(actions)
        agents = self._stacked(observation=observations, reward={name: own[:, None] for name, own in rewards.items()})
        flags = {"terminated": terminated, "truncated": truncated, "done": terminated | truncated}
        return TensorDict({"agents": agents} | {key: flag[:, None] for key, flag in flags.items()}, self.batch_size)

    def _stacked(self, **entries):
        arrays = {key: np.stack(list(named.values()), axis=1, dtype=np.float32) for key, named in entries.items()}
        return TensorDict(arrays, (*self.batch_size, len(self.worlds.agents)))


def networks(env):
    """An actor for each agent, which sees its own observation, and a critic for each, which sees them all."""
    agents, size = env.observation_spec[OBSERVATION].shape[-2:]

    def mlp(outputs, key, centralized):
        network = MultiAgentMLP(size, outputs, agents, centralized=centralized, share_params=False, num_cells=[64, 64])
        return TensorDictModule(network, [OBSERVATION], [key])

    logits = mlp(env.full_action_spec[ACTION].n, LOGITS, centralized=False)
    actor = ProbabilisticActor(
        logits, {"logits": LOGITS}, [ACTION], distribution_class=torch.distributions.Categorical, return_log_prob=True
    )
    return actor, mlp(1, VALUE, centralized=True)


def collector(env, actor, frames, batches):
    """Yields batches of `frames` steps, counted over all worlds."""
    return Collector(
        env, actor, frames_per_batch=frames, total_frames=frames * batches, auto_register_policy_transforms=False
    )


def train(env, iterations, horizon=96, epochs=4, minibatches=8):
    """Train, and return the mean reward of an agent's step in each iteration."""
    actor, critic = networks(env)
    loss = ClipPPOLoss(actor, critic, normalize_advantage=True, normalize_advantage_exclude_dims=(-2,))
    loss.set_keys(
        reward=REWARD, action=ACTION, value=VALUE, done=("agents", "done"), terminated=("agents", "terminated")
    )
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.9, lmbda=0.8)
    optimiser, frames, rewards = torch.optim.Adam(loss.parameters(), lr=2e-3), horizon * env.numel(), []
    for batch in collector(env, actor, frames, iterations):
        after = batch["next"]
        rewards.append(after[REWARD].mean().item())
        after[REWARD] = after[REWARD] * REWARD_SCALE
        for flag in ("done", "terminated"):
            after["agents", flag] = after[flag].unsqueeze(-1).expand_as(after[REWARD])
        with torch.no_grad():
            samples = loss.value_estimator(batch, params=loss.critic_network_params).reshape(-1)
        for _ in range(epochs):
            for rows in torch.randperm(frames).chunk(minibatches):
                terms = loss(samples[rows])
                optimiser.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimiser.step()
        print(f"{frames * len(rewards):>9,} steps: mean reward {rewards[-1]:.3f}")
    return rewards


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-envs", type=int, default=64)
    parser.add_argument("--iterations", type=int, default=30)
    arguments, started = parser.parse_args(), time.process_time()
    torch.manual_seed(0)
    factory = Microgrid("factory", arguments.num_envs)
    factory.set_seed(0)
    train(factory, arguments.iterations)
    print(f"{time.process_time() - started:.0f} CPU seconds")
