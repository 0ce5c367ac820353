"""Models and algorithms as a user would write them, right and wrong."""

import torch
from torch import nn

from marl_grid.rl import Ppo, PpoLearner, Td3, Td3Learner


class Linear(nn.Linear):
    def __init__(self, inputs, outputs, gain=1.0):
        super().__init__(inputs, outputs)
        self.gain = gain

    def forward(self, obs):
        return self.gain * super().forward(obs)


class TorchLstm(nn.Module):
    state_size = 8

    def __init__(self, inputs, outputs):
        super().__init__()
        self.lstm, self.norm, self.head = nn.LSTM(inputs, 4), nn.LayerNorm(4), nn.Linear(4, outputs)

    def forward(self, obs, state):
        halves = tuple(half.contiguous() for half in state.reshape(1, -1, 8).chunk(2, -1))
        output, halves = self.lstm(obs.reshape(1, -1, obs.shape[-1]), halves)
        return self.head(self.norm(output)).reshape(*obs.shape[:2], -1), torch.cat(halves, -1).reshape(state.shape)


class Transformer(nn.Sequential):
    def __init__(self, inputs, outputs):
        layer = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
        super().__init__(nn.Linear(inputs, 8), layer, nn.Linear(8, outputs))


class WrongShape(Linear):
    def forward(self, obs):
        return super().forward(obs)[:, 0]


class MixesWorlds(Linear):
    def forward(self, obs):
        return super().forward(obs + obs.mean(0))


class Forgetful(Linear):
    state_size = 3


class Normed(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs))


class Frozen(PpoLearner):
    def policy_loss(self, batch, ratio, outputs):
        return self.options["weight"] * super().policy_loss(batch, ratio, outputs)


class Weighted(Ppo):
    learner_class = Frozen
    options = {"weight": 1.0}


class Mismatched(Td3):
    learner_class = Frozen


class Counting(Td3Learner):
    calls = 0

    def update_once(self, batch, whole):
        self.calls += 1
        return super().update_once(batch, whole) | {"calls": torch.tensor(float(self.calls))}


class CountingTd3(Td3):
    learner_class = Counting
