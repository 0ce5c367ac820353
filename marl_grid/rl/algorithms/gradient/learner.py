"""The update of `gradient`: roll the worlds forward on tensors, and backpropagate their rewards into the actors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_grid.rl.algorithms.gradient.critic import SlopeCritic
from marl_grid.rl.algorithms.gradient.probe import naming_the_cause, state_signals
from marl_grid.rl.algorithms.gradient.soft_clip import soft_clip
from marl_grid.rl.algorithms.gradient.tensor_array import tensor_of
from marl_grid.rl.algorithms.gradient.worlds import TensorVectorEnv
from marl_grid.rl.learner import BatchedLearner
from marl_grid.rl.soap import Soap

_BETAS = 0.9, 0.97
"""Adam's memories are short, because a training has few updates and each gradient is accurate."""
_WARM_UP = 0.05
"""The share of the budget in which the actors' learning rate rises, so that the critic has a head start."""
_CRITIC_LR, _CRITIC_LEAST_SHARE = 2e-3, 0.2
_CLOCK = ("day_sin", "day_cos", "year_sin", "year_cos", "weekend")


class GradientLearner(BatchedLearner):
    """Holds its own worlds, so only gradients travel between learners."""

    shares_gradients = True

    def configure_optimizers(self) -> None:
        s, self.scenario = self.settings, self.config.problem.train_scenario
        self.actor_adam = self.adam("actors", self.net.parameters(), s.lr, _BETAS, Soap)
        self.worlds = TensorVectorEnv(self.scenario, s.worlds, self.device, s.softness)
        self.keys = state_signals(self.scenario)
        self._length = self.scenario.timeline("train").steps
        scored = self.scenario.timeline("validation").episodes().length.mean()
        self._goes_on = 0.0 if self.scenario.finite else max(0.0, 1 - self._length / scored)
        """The chance that a scored episode goes on where a training episode ends."""
        self._memory: list[Tensor] = []
        self._over: Any = None
        self.critic: SlopeCritic | None = None
        if s.critic and self.keys:
            obs: Any = self.worlds.reset(np.arange(s.worlds))
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.config.run_seed)
                states = [value.shape[1] for value in self.worlds.values(self.keys)]
                self.critic = SlopeCritic(self._critic_inputs(obs), states, s.critic_hidden).to(self.device)
            self.critic_adam = self.adam("critic", self.critic.parameters(), _CRITIC_LR, _BETAS, Soap)

    def learn(self, columns: dict[str, Tensor], **context: Any) -> dict[str, float]:
        s, worlds, progress = self.settings, self.worlds, context["progress"]
        worlds.set_cases(context["cases"])
        obs = self._restart()
        start, seen = worlds.watch(self.keys if self.critic else []), self._critic_inputs(obs)
        with naming_the_cause(self.scenario):
            returns, rewards, steps = self._roll_out(obs, s.noise * (1 - (1 - s.final_noise_share) * progress))
        params = self.actor_adam.params
        grads = torch.autograd.grad(self.loss(returns), [*params, *start], materialize_grads=True)
        share = 1 - (1 - s.final_lr_share) * progress
        lr = s.lr * share * min(0.02 + progress / _WARM_UP, 1)
        self.take_step(_unit_length(grads[: len(params)]), self.actor_adam, lr=lr)
        for param in params if s.weight_decay else ():
            param.detach().mul_(max(1 - lr * s.weight_decay, 0))
        figures = {"reward": rewards, "steps": steps}
        if self.critic:
            slopes = [-grad * len(grad) for grad in grads[len(params) :]]
            figures["critic_loss"] = loss = self.critic.loss(seen, slopes)
            self.descend(loss, self.critic_adam, lr=_CRITIC_LR * max(share, _CRITIC_LEAST_SHARE))
        worlds.detach()
        return {name: float(value.detach()) for name, value in figures.items()}

    def shared_tensors(self) -> list[Tensor]:
        return super().shared_tensors() + (list(self.critic.buffers()) if self.critic else [])

    def loss(self, returns: Tensor) -> Tensor:
        """What is minimised, from each world's return over the horizon, (worlds,)."""
        return -returns.mean()

    def _restart(self) -> dict[str, Tensor]:
        """Start a new episode where one has ended. The first episodes begin part of the way through."""
        worlds, s = self.worlds, self.settings
        seeds = self.rng.integers(2**62, size=worlds.n)
        if self._over is None:
            worlds.reset(seeds)
            worlds.skip(self.rng.integers(-(-self._length // s.horizon), size=worlds.n) * s.horizon)
            sizes = [(len(t.policies), worlds.n, t.agents, net.state_size) for t, net in self._actors()]
            self._memory = [torch.zeros(size, device=self.device) for size in sizes]
        elif self._over.any():
            worlds.reset(seeds, self._over)
            self._memory = [state * ~tensor_of(self._over, self.device)[:, None, None] for state in self._memory]
        return worlds.observe()

    def _actors(self) -> Any:
        return zip(self.net.stacks, self.net.actor_nets, strict=True)

    def _roll_out(self, obs: dict[str, Tensor], noise: float) -> tuple[Tensor, Tensor, Tensor]:
        """Each world's discounted return with the worth of its last state, the mean reward, and the steps taken."""
        s, worlds = self.settings, self.worlds
        networks = [net.bound() for net in self.net.actor_nets]
        left = self._length - worlds.t
        alive = torch.ones(worlds.n, dtype=torch.bool, device=self.device)
        rewards, counted, worth = [], [], torch.zeros(worlds.n, dtype=torch.float64, device=self.device)
        for at in range(1, (horizon := min(s.horizon, left.max())) + 1):
            obs, reward, terminated = worlds.advance(self._act(networks, obs, noise))
            rewards.append(reward)
            counted.append(alive)
            alive = alive & ~terminated
            if at == horizon or at in left:
                goes_on = np.where(left == at, self._goes_on, at == horizon)
                if self.critic and goes_on.any():
                    worth = worth + self._worth(obs) * (alive * tensor_of(goes_on * s.gamma**at, self.device))
                alive = alive & tensor_of(left > at, self.device)
        self._over, self._memory = ~alive.numpy(force=True), [state.detach() for state in self._memory]
        earned = torch.where(mask := torch.stack(counted), torch.stack(rewards), 0.0)
        returns = tensor_of(s.gamma ** np.arange(horizon), self.device) @ earned + worth
        return returns, earned.sum() / mask.sum(), mask.sum()

    def _act(
        self, networks: list[Callable[[Tensor], Tensor]], obs: dict[str, Tensor], noise: float
    ) -> dict[str, Tensor]:
        actions: dict[str, Tensor] = {}
        for at, (stack, network) in enumerate(zip(self.net.stacks, networks, strict=True)):
            x, state = stack.gather(obs), self._memory[at]
            if recurrent := state.shape[3]:
                x = torch.cat([x, state, torch.zeros_like(state[..., :1])], 3)
            outputs = network(x.flatten(1, 2)).unflatten(1, x.shape[1:3])
            if recurrent:
                outputs, self._memory[at] = outputs.split([stack.outputs, recurrent], 3)
            draws = torch.randn(outputs.shape, generator=self.generator, device=self.device)
            wanted = outputs.add(draws, alpha=noise).double()
            if softness := self.settings.softness:
                wanted = soft_clip(wanted, wanted.clamp(-1, 1), 2 * softness)
            actions |= stack.scatter(wanted)
        return actions

    def _worth(self, obs: dict[str, Tensor]) -> Tensor:
        """A function of the state that is zero here, and has the critic's slope."""
        assert self.critic is not None
        with torch.no_grad():
            slopes = self.critic(self._critic_inputs(obs))
        pairs = zip(slopes, self.worlds.values(self.keys), strict=True)
        return torch.stack([(slope * (value - value.detach())).sum(1) for slope, value in pairs]).sum(0)

    def _critic_inputs(self, obs: dict[str, Tensor]) -> list[Tensor]:
        """All agents' observations, the true state and inputs, and the calendar, each (worlds, units, numbers)."""
        signals = self.worlds.sim.signals
        clock = [("clock", key) for key in (*_CLOCK, *["progress"] * (not self._goes_on))]
        values = self.worlds.values([*self.keys, *clock, *(("now", name) for name in signals["now"])])
        month = signals["clock"]["month"].astype(int).astype("datetime64[M]")
        values.append(tensor_of(signals["clock"]["day"] - month.astype("datetime64[D]").astype(int), self.device))
        return [x.detach() for x in (*obs.values(), *(value[..., None] for value in values))]

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The worlds of a remote learner are left out. They start new episodes when the state is restored."""
        state = super().get_state(*args, **kwargs)
        if self.critic:
            state["critic"] = {name: value.numpy(force=True).copy() for name, value in self.critic.state_dict().items()}
        if self._over is not None and not self.spec.learners:
            memory = [each.numpy(force=True).copy() for each in self._memory]
            state["worlds"] = self.worlds.get_state(), self._over.copy(), memory
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if self.critic:
            self.critic.load_state_dict({name: torch.tensor(value) for name, value in state["critic"].items()})
        self._over = None
        if "worlds" in state and not self.spec.learners:
            worlds, self._over, memory = state["worlds"]
            self.worlds.set_state(worlds)
            self._memory = [torch.tensor(each, device=self.device) for each in memory]


def _unit_length(grads: Sequence[Tensor]) -> list[Tensor]:
    """Every update's gradient counts the same, whatever the unit of the rewards and however rare its events."""
    length = torch.stack([grad.double().norm() for grad in grads]).norm().clamp_(min=1e-30)
    return [grad / length for grad in grads]
