"""RLlib's own PPO on the PettingZoo view: a policy and a critic for each agent, sampled in the main process."""

from __future__ import annotations

import time
from collections.abc import Iterator

from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune import register_env

from marl_grid.bench.measure import Figure, rates, stock_algorithm
from marl_grid.bench.ppo import factory
from marl_grid.cluster.local import local_ray
from marl_grid.envs.parallel import parallel_env
from marl_grid.scenario.schema import Scenario

_ENVIRONMENTS = (16, 64, 256)


def stock_config(scenario: Scenario, environments: int) -> PPOConfig:
    """Stock PPO with the scenario's layers, batch and epochs. Ray must be running."""
    s = scenario.training.ppo
    register_env("marl-grid", lambda _: ParallelPettingZooEnv(parallel_env(scenario)))
    return (
        PPOConfig()
        .environment("marl-grid", disable_env_checking=True)
        .env_runners(num_env_runners=0, num_envs_per_env_runner=environments)
        .multi_agent(policies=set(parallel_env(scenario).possible_agents), policy_mapping_fn=lambda agent, *_: agent)
        .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=list(s.hidden), fcnet_activation=s.activation))
        .training(
            train_batch_size_per_learner=s.worlds * s.horizon,
            minibatch_size=min(s.minibatch, s.worlds * s.horizon),
            num_epochs=s.epochs,
            lr=s.lr,
            gamma=s.gamma,
            lambda_=s.gae_lambda,
            use_kl_loss=False,
        )
    )


def _sampling_rate(scenario: Scenario, environments: int) -> float:
    config = stock_config(scenario, environments)
    runner = MultiAgentEnvRunner(config=config, worker_index=0)
    runner.sample(num_timesteps=environments)
    started = time.process_time()
    episodes = runner.sample(num_timesteps=config.train_batch_size_per_learner)
    return sum(episode.env_steps() for episode in episodes) / (time.process_time() - started)


def stock(quick: bool) -> Iterator[Figure]:
    """At the number of environments that samples fastest. The CPU time of Ray's other processes is not charged."""
    scenario = factory(quick)
    with local_ray(1):
        best = 64 if quick else max(_ENVIRONMENTS, key=lambda count: _sampling_rate(scenario, count))
        with stock_algorithm(stock_config(scenario, best)) as algo:
            for rate in rates(lambda: algo.train()["env_runners"]["num_env_steps_sampled"]):
                yield Figure(rate, f"stock RLlib at {best} environments")
