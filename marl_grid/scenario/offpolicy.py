"""Settings of the algorithms that learn from replay: TD3, SAC and double DQN."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from marl_grid.core.base import Spec
from marl_grid.scenario.gradient import Widths

Share = Annotated[float, Field(ge=0, le=1)]


class OffPolicySpec(Spec):
    """What TD3, SAC and DQN share. A step is one step of one world."""

    hidden: Widths = (64, 64)
    """The widths of the hidden layers of every network."""
    lr: float = Field(1e-3, gt=0, le=1)
    """The learning rate of the Adam optimiser at the start of training."""
    lr_end_share: Share = 0.1
    """The learning rate falls linearly to this share of `lr` at the end of the budget."""
    gamma: Share = 0.99
    """The discount factor per step."""
    n_step: PositiveInt = 3
    """The number of rewards that are summed before the target uses the critic's estimate. A higher number carries value
    further back, as storage needs, but adds bias. A sum also stops at the end of a rollout, so keep `rollout_steps`
    several times larger."""
    tau: float = Field(0.01, gt=0, le=1)
    """The Polyak factor: the share by which a target network moves toward the trained network after an update."""
    batch_size: int = Field(256, ge=1, le=65_536)
    """The number of transitions in each update."""
    updates_per_step: float = Field(0.125, gt=0, le=64)
    """The number of updates for each environment step. A higher number learns more from each step, and takes more
    time."""
    worlds: int = Field(32, ge=1, le=65_536)
    """The number of worlds, or copies of the site, that each runner simulates together."""
    rollout_steps: int = Field(32, ge=1, le=65_536)
    """The number of steps that each world takes between two rounds of updates."""
    warmup_steps: int = Field(2048, ge=0)
    """The number of steps with uniformly random actions before the first update. It is cut to half of `training.steps`,
    if that is less."""
    replay_steps: PositiveInt = 500_000
    """The most transitions that the replay buffer holds."""
    replay_mb: PositiveFloat = 256
    """The most memory that the replay buffer takes, in megabytes. With many agents, this limit is reached before
    `replay_steps`."""


class Td3Spec(OffPolicySpec):
    """The settings of TD3, for continuous actions. All noise is on actions that run from -1 to 1."""

    noise: float = Field(0.3, ge=0)
    """The standard deviation of the exploration noise at the start of training."""
    noise_end: float = Field(0.05, ge=0)
    """The standard deviation of the exploration noise at the end of the budget."""
    target_noise: float = Field(0.1, ge=0)
    """The standard deviation of the noise that smooths the target policy's action."""
    target_noise_clip: float = Field(0.25, ge=0)
    """The largest absolute value of the noise on the target policy's action."""
    policy_delay: PositiveInt = 2
    """The number of critic updates for each update of the actor and the target networks."""


class SacSpec(OffPolicySpec):
    """The settings of soft actor-critic (SAC), for continuous actions."""

    entropy_weight: PositiveFloat = 0.02
    """The weight of the entropy against the normalised rewards at the start. Training then adjusts it."""
    target_entropy: float = Field(-1.0, lt=0.69)
    """The entropy for each action part, in nats, toward which `entropy_weight` is adjusted. A lower target gives a less
    random policy."""
    policy_delay: PositiveInt = 1
    """The number of critic updates for each update of the actor and the entropy weight."""
    averaged_share: Share = 0.0
    """The share of the latest updates over which the actor's weights are roughly averaged, to give the policy that is
    validated and kept. With 0, that policy is the latest actor."""


class DqnSpec(OffPolicySpec):
    """The settings of Double DQN, for discrete actions. Several agents learn independently of each other."""

    epsilon: Share = 1.0
    """The chance of a random action at the start of training."""
    epsilon_end: Share = 0.02
    """The chance of a random action after the decay."""
    epsilon_decay_share: float = Field(0.3, gt=0, le=1)
    """The share of the budget over which the chance of a random action falls to `epsilon_end`."""
    combined_replay: bool = False
    """If true, every new transition is put into one of the next batches (combined experience replay)."""
    memory_counter: bool = False
    """If true, the agents explore more at a step of the episode at which they keep failing. This is the memory counter
    method (MemC)."""
    memory_episodes: int = Field(10, ge=2)
    """The number of recent episodes that the memory counter remembers. Learning counts as stuck when all of them fail
    at the same step."""
    memory_share: float = Field(0.8, ge=0, lt=1)
    """The memory counter raises exploration at a step where more than this share of the remembered episodes failed."""
    memory_epsilon: Share = 0.99
    """The chance of a random action at a step where the memory counter raises exploration."""
