"""Train Stable-Baselines3's PPO on a scenario, and stress-test the model beside the rule.

    pip install stable-baselines3
    python examples/sb3_stress_test.py

The saved model also runs from the command line: marl-grid stress campus -c sb3:sb3-run/model.zip -c rule
"""

import argparse
from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import marl_grid as mg

parser = argparse.ArgumentParser(description="Train PPO from Stable-Baselines3, and stress-test it.")
parser.add_argument("--scenario", default="campus")
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--out", type=Path, default=Path("sb3-run"))
arguments = parser.parse_args()

scenario = mg.load(arguments.scenario)

# The environments draw their episodes from the train split.
env = make_vec_env(lambda: mg.gym_env(scenario), n_envs=4, seed=0)
model = PPO("MlpPolicy", env, n_steps=128, batch_size=128, seed=0, device="cpu")
model.learn(arguments.steps)

# The model gets the observations of gym_env, for all episodes of the test split at once.
result = mg.stress(scenario, {"ppo": mg.control.from_sb3(model), "rule": "rule"})
print(result)
result.save(arguments.out)
model.save(arguments.out / "model.zip")
