"""How a scenario is trained: the algorithm, its budget and its settings."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field

from marl_grid.core.base import Spec
from marl_grid.scenario.offpolicy import DqnSpec, SacSpec, Td3Spec

Algo = Literal["mappo", "ppo", "td3", "sac", "dqn"]
Widths = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(min_length=1, max_length=8)]


class PpoSpec(Spec):
    """Proximal policy optimisation: the settings of both `mappo` and `ppo`."""

    worlds: int = Field(128, ge=1, le=65_536)
    """Worlds that each runner steps together."""
    horizon: int = Field(64, ge=1, le=65_536)
    """Steps of each world between two updates. Episodes carry on across updates."""
    epochs: int = Field(2, ge=1, le=1000)
    """Passes over each batch."""
    minibatch: int = Field(1024, ge=1)
    """Environment steps in one gradient step, about. Each holds all of its agents."""
    lr: float = Field(2e-3, gt=0, le=1)
    """Adam's learning rate at the start."""
    final_lr_share: float = Field(0.02, ge=0, le=1)
    """The share of `lr` that is left at the end of the budget. It falls in a straight line."""
    gamma: float = Field(0.99, ge=0, le=1)
    """The discount per step."""
    gae_lambda: float = Field(0.9, ge=0, le=1)
    """How far advantages rely on observed rewards (1) and not on the critic (0)."""
    clip: float = Field(0.2, gt=0)
    """The change in an action's probability, as a share, beyond which an update gains nothing."""
    entropy: float = Field(0.01, ge=0)
    """The weight of the entropy bonus at the start."""
    final_entropy_share: float = Field(0.0, ge=0, le=1)
    """The share of `entropy` that is left at the end of the budget. It falls in a straight line."""
    initial_std: float = Field(0.5, gt=0)
    """The starting noise on a continuous action, whose range is -1 to 1."""
    max_grad_norm: float = Field(0.5, gt=0)
    """The limit on the length of the actors' gradient, and on the critic's."""
    hidden: Widths = (64, 64)
    """The widths of each actor's hidden layers."""
    activation: Literal["tanh", "relu"] = "tanh"
    """The activation of all hidden layers."""
    critic: Literal["shared", "paper", "independent"] = "shared"
    """What `mappo` learns values from. `shared`: one network on all observations, with a head per agent. `paper`: a
    network per agent, on all observations and the others' actions. `independent`: a network per agent, on its own
    observation. `ppo` always uses `independent`."""
    critic_hidden: Widths = (64, 64)
    """The widths of the critic's hidden layers."""


class TrainingSpec(Spec):
    """The defaults of `marl-grid train` for a scenario."""

    algo: Algo = "mappo"
    """The algorithm."""
    steps: int | None = Field(None, ge=1)
    """The budget in environment steps, summed over worlds. Schedules follow it, so the run repeats exactly."""
    minutes: float | None = Field(None, gt=0)
    """The budget in wall time. Schedules follow it if `steps` is not given. With neither, it is 5."""
    validations: int = Field(30, ge=1, le=100_000)
    """How often the policy is scored on the validation split, at even intervals through the budget."""
    patience: int | None = Field(None, ge=1)
    """Stop after this many validations in a row without a new best score."""
    checkpoint_seconds: float = Field(60.0, ge=0)
    """The time between checkpoints."""
    threads: int | None = Field(None, ge=1, le=1024)
    """Threads of each learner. By default OMP_NUM_THREADS, or else one."""
    runners: int = Field(0, ge=0, le=10_000)
    """Ray processes that sample. With 0 the main process does."""
    learners: int = Field(0, ge=0, le=1000)
    """Ray processes that learn, each on a share of every batch. With 0 the main process does."""
    ppo: PpoSpec = PpoSpec()
    """The settings of `mappo` and `ppo`."""
    td3: Td3Spec = Td3Spec()
    """The settings of `td3`."""
    sac: SacSpec = SacSpec()
    """The settings of `sac`."""
    dqn: DqnSpec = DqnSpec()
    """The settings of `dqn`."""

    @property
    def settings(self) -> Any:
        """The chosen algorithm's block."""
        return self.ppo if self.algo == "mappo" else getattr(self, self.algo)

    @property
    def remote_cpus(self) -> int:
        """The CPUs that the runners and learners take from Ray."""
        return self.runners + self.learners * (self.threads or 1)
