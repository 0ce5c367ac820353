"""The settings of `gradient`, which learns by backpropagation through the simulator."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from marl_grid.core.base import Spec

Widths = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(min_length=1, max_length=8)]


class GradientSpec(Spec):
    """The settings of the algorithm `gradient`, which backpropagates the rewards through the simulator."""

    worlds: int = Field(256, ge=1, le=65_536)
    """The number of worlds, or copies of the site, that each learner simulates together."""
    horizon: int = Field(24, ge=1, le=10_000)
    """The number of steps between two updates, through which the gradient flows back. Episodes carry on across
    updates."""
    lr: float = Field(0.01, gt=0, le=1)
    """The actors' highest learning rate, which is reached after the first twentieth of the budget."""
    final_lr_share: float = Field(0.02, ge=0, le=1)
    """The share of `lr` that is left at the end of the budget. The learning rate falls linearly."""
    weight_decay: float = Field(0.0, ge=0, le=10)
    """Each update shrinks the actors' weights by this number times the learning rate, which reduces overfitting to
    single days."""
    gamma: float = Field(1.0, gt=0, le=1)
    """The discount factor per step."""
    noise: float = Field(0.02, ge=0)
    """The standard deviation of the noise on an action at the start of training. Actions run from -1 to 1."""
    final_noise_share: float = Field(0.0, ge=0, le=1)
    """The share of `noise` that is left at the end of the budget. The noise falls linearly."""
    softness: float = Field(0.02, ge=0)
    """How far a requested power may lie beyond a component's limit and still get a gradient, as a share of the
    component's range. With 0, a request beyond a limit gets no gradient."""
    hidden: Widths = (48, 48)
    """The widths of each actor's hidden layers."""
    critic: bool = True
    """If true, a critic estimates the value of the state at the end of the horizon. If false, that value is 0."""
    critic_hidden: Widths = (64, 64)
    """The widths of the critic's hidden layers."""
