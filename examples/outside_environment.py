"""Train on a PettingZoo environment that is no microgrid: `python examples/outside_environment.py [STEPS]`.

In MPE's simple_spread, three agents must cover three landmarks without colliding. It needs `pip install mpe2`.
"""

import sys
import tempfile

from mpe2 import simple_spread_v4

import marl_grid as mg

SETTINGS = {
    "training.ppo": {"worlds": 32, "horizon": 50, "minibatch": 400, "epochs": 4, "gamma": 0.9, "lr": 0.003},
    "training.validations": 5,
}


def mean_return(act, episodes):
    """An agent's mean return, on seeds that validation does not use."""
    env, total = simple_spread_v4.parallel_env(), 0.0
    for seed in range(1000, 1000 + episodes):
        observations, _ = env.reset(seed=seed)
        while env.agents:
            observations, rewards, *_ = env.step(act(observations))
            total += sum(rewards.values()) / len(rewards)
    return total / episodes


def main(steps=200_000, episodes=100):
    with tempfile.TemporaryDirectory() as run:
        mg.train(simple_spread_v4.parallel_env, "mappo", steps=steps, overrides=SETTINGS, out=run)
        policy = mg.load_policy(run)
    trained, still = mean_return(policy.act, episodes), mean_return(lambda obs: dict.fromkeys(obs, 0), episodes)
    print(f"Mean return: {trained:.1f} when trained, and {still:.1f} when standing still.")
    return trained, still


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
