"""The recurrent and the attention model. They keep the same contract as a user's own: see docs/methods.md."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from marl_grid.core.base import InputError

_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}


def _perceptron(sizes: Sequence[int], activation: str, last_gain: float | None = None) -> nn.Sequential:
    """Layers with orthogonal weights. With `last_gain`, the last one has that gain and no activation."""
    layers: list[nn.Module] = []
    for at, (inputs, outputs) in enumerate(pairwise(sizes), 2):
        gain = last_gain if at == len(sizes) else None
        linear = nn.Linear(inputs, outputs)
        nn.init.orthogonal_(linear.weight, gain or 2**0.5)
        nn.init.zeros_(linear.bias)
        layers += [linear] if gain else [linear, _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers)


def _size(name: str, value: object) -> int:
    if type(value) is not int or not 1 <= value <= 4096:
        raise InputError(f"training.model_options.{name} must be a whole number from 1 to 4096, not {value!r}")
    return value


class Gru(nn.Module):
    """The first hidden layer feeds a gated recurrent unit. The other layers see both that layer and the memory."""

    cell_class: type[nn.GRUCell | nn.LSTMCell] = nn.GRUCell

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int], activation: str, memory: int = 32) -> None:
        super().__init__()
        self.memory = self.state_size = _size("memory", memory)
        self.encoder = _perceptron([inputs, hidden[0]], activation)
        self.cell = self.cell_class(hidden[0], memory)
        self.head = _perceptron([hidden[0] + memory, *hidden[1:], outputs], activation, 0.01)

    def forward(self, obs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        encoded = self.encoder(obs)
        state = self.remember(encoded.flatten(0, 1), state.flatten(0, 1)).reshape(state.shape)
        return self.decide(encoded, state), state

    def remember(self, encoded: Tensor, state: Tensor) -> Tensor:
        """The next state, (rows, state_size). This alone has to go step by step."""
        return self.cell(encoded, state)

    def decide(self, encoded: Tensor, state: Tensor) -> Tensor:
        return self.head(torch.cat([encoded, state[..., : self.memory]], -1))


class Lstm(Gru):
    """The same with a long short-term memory. The state is its output and then its cell."""

    cell_class = nn.LSTMCell

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int], activation: str, memory: int = 32) -> None:
        super().__init__(inputs, outputs, hidden, activation, memory)
        self.state_size = 2 * memory

    def remember(self, encoded: Tensor, state: Tensor) -> Tensor:
        return torch.cat(self.cell(encoded, (state[:, : self.memory], state[:, self.memory :])), -1)


class Attention(nn.Module):
    """Each agent attends to the agents that share its policy: all of them, or `neighbours` on either side by number.

    The work grows with the square of the number of agents, and with `neighbours` only in proportion to it.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        hidden: Sequence[int],
        activation: str,
        heads: int = 2,
        neighbours: int | None = None,
    ) -> None:
        super().__init__()
        width, self.heads = hidden[0], _size("heads", heads)
        self.neighbours = None if neighbours is None else _size("neighbours", neighbours)
        if width % heads:
            raise InputError(f"training.model_options.heads ({heads}) must divide the first hidden width ({width})")
        self.encoder = _perceptron([inputs, width], activation)
        self.query, self.key, self.value = (nn.Linear(width, width) for _ in range(3))
        self.head = _perceptron([2 * width, *hidden[1:], outputs], activation, 0.01)

    def forward(self, obs: Tensor) -> Tensor:
        encoded = self.encoder(obs)
        query, key, value = (  # each (worlds, heads, agents, width of a head)
            layer(encoded).reshape(obs.shape[0], obs.shape[1], self.heads, -1).transpose(1, 2)
            for layer in (self.query, self.key, self.value)
        )
        if self.neighbours is None:
            heard = scaled_dot_product_attention(query, key, value)
        else:
            agents, offsets = obs.shape[1], torch.arange(-self.neighbours, self.neighbours + 1, device=obs.device)
            near = torch.arange(agents, device=obs.device)[:, None] + offsets
            exists = (near >= 0) & (near < agents)
            near = near * exists
            scores = (query[:, :, :, None] * key[:, :, near]).sum(-1) * (self.key.out_features / self.heads) ** -0.5
            heard = (scores.masked_fill(~exists, -1e30).softmax(-1)[..., None] * value[:, :, near]).sum(-2)
        return self.head(torch.cat([encoded, heard.transpose(1, 2).flatten(2)], -1))


MODELS: dict[str, type[nn.Module]] = {"gru": Gru, "lstm": Lstm, "attention": Attention}
