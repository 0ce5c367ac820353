"""The base of every algorithm's networks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn

from marl_grid.control.actors import Actor, Squash, greedy
from marl_grid.core.base import Array, InputError
from marl_grid.envs.encoding import agent_names
from marl_grid.envs.spaces import action_space
from marl_grid.envs.vector import Group
from marl_grid.rl.models.factory import factory_of
from marl_grid.rl.models.model_stack import ModelStack, with_state
from marl_grid.rl.models.rl_module import RlModuleModel
from marl_grid.rl.models.stacked import StackedMLP, stacks
from marl_grid.scenario.training import MODELS, TrainingSpec

Explorer = Callable[[dict[str, Array], Array, np.random.Generator], tuple[dict[str, Array], dict[str, Array]]]
"""(observations by group, steps into each episode, generator) to (actions by group, extra columns), worlds first.
A recurrent group's next state is the extra column `state/GROUP`."""

_SEQUENCE = 16


def spaces_of(groups: tuple[Group, ...]) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
    """The observation and action spaces: those of a lone agent, or else a `Dict` by agent."""
    agents = [(name, group) for group in groups for name in agent_names(group.name, group.count)]
    observed = {group.name: spaces.Box(-np.inf, np.inf, (group.obs_size,)) for group in groups}
    acted = {group.name: action_space(group.levels) for group in groups}
    if len(agents) == 1:
        return observed[groups[0].name], acted[groups[0].name]
    first, second = (spaces.Dict([(name, of[group.name]) for name, group in agents]) for of in (observed, acted))
    return first, second


class BatchedModule(TorchRLModule):
    """All networks of all agents, in one module. A subclass builds them in `setup`, with torch seeded.

    `forward_inference` and `forward_exploration` take `{"obs": ...}`: a tensor (batch, numbers) for a lone agent, or a
    dictionary of those by agent. They give `actions` and `action_dist_inputs` in the same form. A recurrent module
    also takes `state_in` and gives `state_out`, as dictionaries by agent, for one step at a time.
    """

    squash: ClassVar[Squash] = "tanh"
    perceptron: ClassVar[type[StackedMLP]] = StackedMLP

    def __init__(self, *, model_config: dict[str, Any], **kwargs: Any) -> None:
        self.groups: tuple[Group, ...] = model_config["groups"]
        self.spec: TrainingSpec = model_config["spec"]
        self.settings = self.spec.settings
        self.stacks = stacks(self.groups)
        self.sequence = 1
        """The steps that stand together, in order, in a batch that is learned from."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(model_config["seed"])
            super().__init__(model_config=model_config, **kwargs)

    def make_actors(self, activation: Any, out_gain: float, heads: int = 1, basis: Any = lambda levels: None) -> Any:
        """A network of the chosen model for each stack, with `heads` outputs for each choice or number.

        Call it first in `setup`: if the model is recurrent, `groups` and `stacks` then include its state.
        """
        spec, plain = self.spec, self.model_config.get("actor_module")
        nets: Any = nn.ModuleList()
        for stack in self.stacks:
            outputs = heads * stack.outputs
            if plain:
                make: Any = partial(RlModuleModel, plain, stack)
                nets.append(ModelStack(stack, outputs, make, plain.module_class.__name__, self._sequence()))
            elif spec.model == "mlp":
                sizes = [stack.obs_size, *self.settings.hidden, outputs]
                k = len(stack.policies)
                nets.append(self.perceptron(k, sizes, activation, stack.features, out_gain, basis(stack.levels)))
            else:
                own = basis(stack.levels) if spec.model in MODELS else None
                nets.append(ModelStack(stack, outputs, factory_of(spec, activation), spec.model, self._sequence(), own))
        sizes_by_policy = {
            p: net.state_size for stack, net in zip(self.stacks, nets, strict=True) for p in stack.policies
        }
        if any(sizes_by_policy.values()):
            self.groups = tuple(with_state(group, sizes_by_policy[group.policy]) for group in self.groups)
            self.stacks = tuple(stack.of(self.groups) for stack in self.stacks)
            self.sequence = self._sequence()
        elif spec.sequence:
            raise InputError(f"training.sequence is for recurrent models, and {spec.model} has no state")
        return nets

    def _sequence(self) -> int:
        s, given = self.settings, self.spec.sequence
        if self.spec.block == "gradient":
            return 1
        key = "horizon" if self.spec.block == "ppo" else "rollout_steps"
        steps, learners = getattr(s, key), max(self.spec.learners, 1)
        if given and given > steps:
            raise InputError(f"training.sequence ({given}) is longer than training.{self.spec.block}.{key} ({steps})")
        if self.spec.block == "ppo":
            return given or min(_SEQUENCE, steps)
        return given or max(n for n in range(1, min(_SEQUENCE, steps) + 1) if s.batch_size // learners % n == 0)

    def acting_networks(self) -> Any:
        """The networks, one for each stack, whose greedy actions are the policy."""
        raise NotImplementedError

    def learning_networks(self) -> Any:
        """The networks that an update changes, if the acting ones are only a copy of them."""
        return self.acting_networks()

    def take_over_actors(self) -> None:
        """The learning networks were changed from outside, by imitation. Bring any copies of them up to date."""

    def explorer(self, **context: Any) -> Explorer:
        """The function that acts while sampling, with the weights as they are now."""
        raise NotImplementedError

    def actors(self) -> dict[str, Actor]:
        """The greedy actor of each policy."""
        pairs = zip(self.acting_networks(), self.stacks, strict=True)
        return {policy: actor for net, stack in pairs for policy, actor in net.actors(stack, self.squash).items()}

    def dist_inputs(self, stack_index: int, outputs: Tensor) -> Tensor:
        """RLlib's `action_dist_inputs` for a stack's outputs, (k, rows, m, outputs)."""
        return outputs

    def get_initial_state(self) -> dict[str, Array]:
        return {
            name: np.zeros(group.state_size, np.float32)
            for group in self.groups
            for name in agent_names(group.name, group.count)
            if group.state_size
        }

    def _forward(self, batch: dict[str, Any], explore: bool = False, **kwargs: Any) -> dict[str, Any]:
        names = {group.name: agent_names(group.name, group.count) for group in self.groups}
        lone = not isinstance(self.observation_space, spaces.Dict)
        obs = self._gather({self.groups[0].name: batch[Columns.OBS]} if lone else batch[Columns.OBS], batch, names)
        inputs: dict[str, Any] = {}
        actions: dict[str, Any] = {}
        states: dict[str, Any] = {}
        for at, (net, stack) in enumerate(zip(self.acting_networks(), self.stacks, strict=True)):
            x = stack.gather(obs)
            outputs = net.step(x.flatten(1, 2)).unflatten(1, x.shape[1:3])
            outputs, state = outputs.split([outputs.shape[-1] - net.state_size, net.state_size], -1)
            inputs |= stack.scatter(self.dist_inputs(at, outputs))
            states |= stack.scatter(state) if net.state_size else {}
            actions |= stack.scatter(greedy(outputs.numpy(force=True), stack.levels, self.squash))
        if explore:
            arrays, rng = {name: x.numpy(force=True) for name, x in obs.items()}, np.random.default_rng()
            actions = self.explorer()(arrays, np.zeros(x.shape[1], dtype=int), rng)[0]
        actions = {g.name: _as_space(torch.tensor(actions[g.name], device=x.device), g.levels) for g in self.groups}

        def by_agent(by_group: dict[str, Any]) -> dict[str, Any]:
            return {name: _unit(value, at) for key, value in by_group.items() for at, name in enumerate(names[key])}

        result = {Columns.ACTIONS: by_agent(actions), Columns.ACTION_DIST_INPUTS: by_agent(inputs)}
        result = {key: value[self.groups[0].name] for key, value in result.items()} if lone else result
        return result | ({Columns.STATE_OUT: by_agent(states)} if states else {})

    def _forward_exploration(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        with torch.no_grad():
            return self._forward(batch, explore=True)

    def _gather(self, obs: Any, batch: dict[str, Any], names: dict[str, list[str]]) -> dict[str, Tensor]:
        """Observations by group, (batch, count, ...), with any state."""
        device, joined = next(self.parameters()).device, {}

        def stacked(by_agent: Any, what: str, agents: list[str], size: int) -> Tensor:
            if not isinstance(by_agent, dict) or not by_agent.keys() >= set(agents):
                raise InputError(f"{what} must be a dictionary that holds the agents {', '.join(agents[:5])}")
            x = torch.stack([torch.as_tensor(by_agent[name], dtype=torch.float32, device=device) for name in agents], 1)
            if x.shape[2:] not in ((size,), (1, size)):
                raise InputError(f"{what} of agent {agents[0]!r} must have the shape (batch, {size})")
            return x.flatten(2)

        for group in self.groups:
            agents, size = names[group.name], group.state_size
            x = stacked(obs, "obs", agents, group.obs_size - size - bool(size))
            if size:
                state = stacked(batch.get(Columns.STATE_IN), "state_in", agents, size)
                x = torch.cat([x, state, torch.zeros_like(x[..., :1])], -1)
            joined[group.name] = x
        return joined

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        """Exact copies. RLlib's own would round doubles and share memory with the live weights."""
        return {name: value.numpy(force=True).copy() for name, value in self.state_dict().items()}

    def set_state(self, state: dict[str, Array]) -> None:
        try:
            self.load_state_dict({name: torch.tensor(value) for name, value in state.items()})
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()[:300]
            raise InputError(f"the stored weights are not those of the model {self.spec.model}: {cause}") from None


def _as_space(parts: Tensor, levels: tuple[int, ...]) -> Any:
    """Actions (batch, count, parts) as `action_space(levels)` holds them."""
    if all(levels):
        return parts.long()[..., 0] if len(levels) == 1 else parts.long()
    if not any(levels):
        return parts.float()
    return tuple(_as_space(part, (n,)) for part, n in zip(parts.split(1, -1), levels, strict=True))


def _unit(value: Any, at: int) -> Any:
    return tuple(part[:, at] for part in value) if isinstance(value, tuple) else value[:, at]
