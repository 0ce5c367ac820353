"""Settings of the algorithms that learn from replay: TD3, SAC and double DQN."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from marl_grid.core.base import Spec

Share = Annotated[float, Field(ge=0, le=1)]


class OffPolicySpec(Spec):
    """What TD3, SAC and DQN share. A step is one step of one world."""

    hidden: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field((64, 64), min_length=1, max_length=8)
    """Widths of the hidden layers of every network."""
    lr: float = Field(1e-3, gt=0, le=1)
    """Adam's learning rate at the start."""
    lr_end_share: Share = 0.1
    """The learning rate falls linearly to this share of `lr` at the end of the budget."""
    gamma: Share = 0.99
    """The discount per step."""
    n_step: PositiveInt = 3
    """Rewards summed before the target bootstraps. More carries value further, as storage needs, but adds bias.
    A sum also stops at the end of a rollout, so keep `rollout_steps` several times larger."""
    tau: float = Field(0.01, gt=0, le=1)
    """The share by which a target network moves toward its network after an update."""
    batch_size: int = Field(256, ge=1, le=65_536)
    """Transitions per update."""
    updates_per_step: float = Field(0.125, gt=0, le=64)
    """Updates per sampled step. Raise it to learn more from each step, at more time per step."""
    worlds: int = Field(32, ge=1, le=65_536)
    """Worlds stepped together on each runner."""
    rollout_steps: int = Field(32, ge=1, le=65_536)
    """Steps that each world takes between two rounds of updates."""
    warmup_steps: int = Field(2048, ge=0)
    """Steps of uniformly random actions before the first update. It is cut to half of a budget of `steps`."""
    replay_steps: PositiveInt = 500_000
    """The most transitions that replay holds."""
    replay_mb: PositiveFloat = 256
    """The most megabytes that replay takes. With many agents it holds fewer than `replay_steps` transitions."""


class Td3Spec(OffPolicySpec):
    """TD3, for continuous actions. Noise is a standard deviation, on actions in [-1, 1]."""

    noise: float = Field(0.3, ge=0)
    """Exploration noise at the start."""
    noise_end: float = Field(0.05, ge=0)
    """Exploration noise at the end of the budget."""
    target_noise: float = Field(0.1, ge=0)
    """Noise that smooths the target's action."""
    target_noise_clip: float = Field(0.25, ge=0)
    """The largest size of that noise."""
    policy_delay: PositiveInt = 2
    """Critic updates per update of the actor and the targets."""


class SacSpec(OffPolicySpec):
    """Soft actor-critic, for continuous actions."""

    entropy_weight: PositiveFloat = 0.02
    """The weight of entropy against normalised rewards at the start. It is learned from there."""
    target_entropy: float = Field(-1.0, lt=0.69)
    """The entropy per action part that the weight steers to, in nats. Lower gives a more decided policy."""
    policy_delay: PositiveInt = 1
    """Critic updates per update of the actor and the entropy weight."""
    averaged_share: Share = 0.0
    """The policy that is validated and kept is the actor's average over about this last share of its updates so far.
    With 0 it is the actor itself."""


class DqnSpec(OffPolicySpec):
    """Double DQN, for discrete actions. Several agents learn independently."""

    epsilon: Share = 1.0
    """The chance of a random choice at the start."""
    epsilon_end: Share = 0.02
    """The chance of a random choice after the decay."""
    epsilon_decay_share: float = Field(0.3, gt=0, le=1)
    """The share of the budget over which that chance falls."""
    combined_replay: bool = False
    """Combined experience replay: every new transition goes into one of the next batches."""
    memory_counter: bool = False
    """MemC: explore at a step where episodes keep failing."""
    memory_episodes: int = Field(10, ge=2)
    """How many of the last episodes MemC remembers. Learning counts as stuck when all of them fail at one step."""
    memory_share: float = Field(0.8, ge=0, lt=1)
    """MemC acts at a step where more than this share of those episodes failed."""
    memory_epsilon: Share = 0.99
    """The chance of a random choice at such a step."""
