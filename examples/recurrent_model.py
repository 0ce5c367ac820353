"""A recurrent model of your own, on a task that needs memory: `python examples/recurrent_model.py [STEPS]`."""

import sys
import tempfile
from pathlib import Path

import torch
from torch import nn

import marl_grid as mg


class Elman(nn.Module):
    """The simplest recurrent network. Every tensor has the axes (worlds, agents, numbers)."""

    def __init__(self, inputs, outputs, memory=16):
        super().__init__()
        self.state_size = memory  # This makes it recurrent. The state is zero when an episode starts.
        self.update = nn.Linear(inputs + memory, memory)
        self.head = nn.Sequential(nn.Linear(memory, 32), nn.Tanh(), nn.Linear(32, outputs))

    def forward(self, obs, state):
        state = torch.tanh(state + self.update(torch.cat([obs, state], dim=-1)))
        return self.head(state), state


def main(steps=30_000):
    site = mg.load(Path(__file__).with_name("announcement.yaml"))
    own = {"training.model": "recurrent_model:Elman", "training.model_options": {"memory": 24}}
    with tempfile.TemporaryDirectory() as run:
        mg.train(site, steps=steps, overrides=own, out=run)
        recurrent = mg.load_policy(run)  # It is stored as ONNX, so this needs neither the class nor torch.
    controllers = {"elman": recurrent, "mlp": mg.train(site, steps=steps), "optimum": "optimum"}
    costs = mg.evaluate(site, controllers).summary().set_index("controller")["cost"]
    print(costs)
    return costs


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
