"""Fitting the actors to another controller before training, for `training.start_from`.

It is DAgger, after Ross et al., "A Reduction of Imitation Learning and Structured Prediction to No-Regret Online
Learning": the teacher drives in the first round, and in later ones it says what it would do where the actors drive.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, smooth_l1_loss

from marl_grid.control.demonstrations import demonstrate
from marl_grid.control.registry import controller_for
from marl_grid.core import draws
from marl_grid.rl.module import BatchedModule
from marl_grid.rl.soap import Soap
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario

_ROUNDS, _FEWEST_WORLDS = 3, 8
_UPDATES, _BATCH, _LR = 300, 512, 1e-2
"""Of one round: the gradient steps, the agents' steps in each, and the learning rate at first."""
_SEQUENCE = 16
"""The steps that a recurrent model learns from at a time."""
_SMOOTHING = 0.05
"""The probability that is left for choices which the teacher does not make, so that training still tries them."""


def imitate(module: BatchedModule, scenario: Scenario, seed: int) -> None:
    """Fit the module's actors, in place."""
    spec, timeline = scenario.training, scenario.timeline("train")
    with at("training.start_from"):
        teacher = controller_for(str(spec.teacher), scenario)
    follows_a_plan = teacher.foresight == "full"  # It would not react to where the actors take it.
    length = min(timeline.steps, max(spec.imitation_steps // (_ROUNDS * _FEWEST_WORLDS), 1))
    worlds = np.arange(max(spec.imitation_steps // (_ROUNDS * length), 1))
    device, rng = next(module.parameters()).device, np.random.default_rng([seed, 3])
    learned = (parameter for parameter in module.learning_networks().parameters() if parameter.requires_grad)
    optimizer = Soap(learned, _LR, "adam" not in spec.plain_paths, (0.9, 0.97))
    lessons = []
    for turn in range(_ROUNDS):
        episodes = timeline.draw(draws.derive(seed, f"imitation/{turn}", worlds))
        episodes = replace(episodes, length=np.full(len(worlds), min(length, episodes.length.min())))
        student = module.actors() if turn and not follows_a_plan else None
        with at("training.start_from"):
            lessons.append(demonstrate(scenario, teacher, episodes, student))
        steps = min(len(each) for lesson in lessons for each in lesson.obs.values())
        obs, actions = (
            {
                name: torch.tensor(np.hstack([each[name][:steps] for each in part])).float().to(device)
                for name in part[0]
            }
            for part in zip(*lessons, strict=True)
        )
        for update in range(_UPDATES):
            optimizer.lr.fill_(_LR * (1 - update / _UPDATES) / (turn + 1))
            loss = _loss(module, obs, actions, rng)
            optimizer.apply(torch.autograd.grad(loss, optimizer.params, materialize_grads=True))
        module.take_over_actors()


def _loss(
    module: BatchedModule, obs: dict[str, Tensor], actions: dict[str, Tensor], rng: np.random.Generator
) -> Tensor:
    """The error of all actors on a random batch."""
    steps, worlds = next(iter(obs.values())).shape[:2]
    losses = []
    for stack, net in zip(module.stacks, module.learning_networks(), strict=True):
        span = min(_SEQUENCE, steps) if net.state_size else 1
        rows = max(_BATCH // (stack.agents * span), 4)
        first, world = rng.integers(steps - span + 1, size=rows), rng.integers(worlds, size=rows)
        state = next(net.parameters()).new_zeros(len(stack.policies), rows * stack.agents, net.state_size)
        for t in range(span):
            x, wanted = (
                stack.gather({g.name: each[g.name][first + t, world] for groups in stack.members for g in groups})
                for each in (obs, actions)
            )
            x = x.flatten(1, 2)
            outputs = net.step(torch.cat([x, state, torch.zeros_like(x[..., :1])], 2) if net.state_size else x)
            outputs, state = outputs.split([outputs.shape[2] - net.state_size, net.state_size], 2)
            parts = outputs[..., : stack.outputs].flatten(0, 1).split([n or 1 for n in stack.levels], 1)
            pairs = zip(parts, wanted.flatten(0, 2).unbind(1), strict=True)
            losses += [_error(scores, target, module.squash) / span for scores, target in pairs]
    return torch.stack(losses).sum()


def _error(scores: Tensor, target: Tensor, squash: str) -> Tensor:
    """Of one action part. A number learns the median, which suits a teacher that sees more than the agent does."""
    if scores.shape[1] > 1:
        return cross_entropy(scores, target.long(), label_smoothing=_SMOOTHING)
    if squash == "tanh":
        return smooth_l1_loss(scores[:, 0].tanh(), target.clamp(-0.995, 0.995), beta=0.02)
    at_the_limit = (target.abs() == 1) & (scores[:, 0] * target > 1) & (scores[:, 0].abs() < 1.1)
    return smooth_l1_loss(torch.where(at_the_limit, target, scores[:, 0]), target, beta=0.02)
