"""The settings of `gradient`, which learns by backpropagation through the simulator."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from marl_grid.core.base import Spec

Widths = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(min_length=1, max_length=8)]


class GradientSpec(Spec):
    """Backpropagation of the rewards through the simulator: the settings of `gradient`."""

    worlds: int = Field(256, ge=1, le=65_536)
    """Worlds that each learner steps together."""
    horizon: int = Field(24, ge=1, le=10_000)
    """Steps between two updates, through which the gradient flows back. Episodes carry on across updates."""
    lr: float = Field(0.01, gt=0, le=1)
    """The actors' learning rate. It rises to this over the first twentieth of the budget."""
    final_lr_share: float = Field(0.02, ge=0, le=1)
    """The share of `lr` that is left at the end of the budget. It falls in a straight line."""
    weight_decay: float = Field(0.0, ge=0, le=10)
    """Each update shrinks the actors' weights by this times the learning rate, so that they fit single days less."""
    gamma: float = Field(1.0, gt=0, le=1)
    """The discount per step."""
    noise: float = Field(0.02, ge=0)
    """The standard deviation of the noise on an action, whose range is -1 to 1, at the start."""
    final_noise_share: float = Field(0.0, ge=0, le=1)
    """The share of `noise` that is left at the end of the budget. It falls in a straight line."""
    softness: float = Field(0.02, ge=0)
    """How far beyond a limit a power still gets a gradient, as a share of its range. With 0 it gets none."""
    hidden: Widths = (48, 48)
    """The widths of each actor's hidden layers."""
    critic: bool = True
    """Whether a critic estimates what the state at the end of the horizon is worth. Without one it is worth nothing."""
    critic_hidden: Widths = (64, 64)
    """The widths of the critic's hidden layers."""
