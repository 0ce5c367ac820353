"""The TorchRL example."""

import pytest
import torch

import marl_grid as mg

pytest.importorskip("torchrl")


def test_torchrl_accepts_the_environment_and_learns_on_it():
    from torchrl.envs import check_env_specs

    from examples.torchrl_mappo import Microgrid, train

    torch.manual_seed(0)
    env = Microgrid(mg.load("factory", {"episode": 1}), 64)
    check_env_specs(env)
    env.set_seed(0)
    rewards = train(env, iterations=5, horizon=8, epochs=2, minibatches=2)
    assert 0.9 * rewards[0] < rewards[-1] < 0, rewards
