"""How a scenario is trained: the algorithm, its budget and its settings."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, WithJsonSchema

from marl_grid.core.base import InputError, Spec, unknown
from marl_grid.core.plugins import IMPORT_PATH, resolve
from marl_grid.scenario.gradient import GradientSpec, Widths
from marl_grid.scenario.hardening import HardeningSpec
from marl_grid.scenario.offpolicy import DqnSpec, SacSpec, Td3Spec

ALGOS = ("mappo", "ppo", "td3", "sac", "dqn", "gradient")
MODELS = ("mlp", "gru", "lstm", "attention")


def _name_or_path(what: str, names: tuple[str, ...]) -> Any:
    def check(value: str) -> str:
        if value not in names and not IMPORT_PATH.fullmatch(value):
            raise InputError(f"{unknown(what, value, names)} Name your own as module:Class.")
        return value

    choices = {"anyOf": [{"enum": list(names)}, {"type": "string", "pattern": f"^{IMPORT_PATH.pattern}$"}]}
    return AfterValidator(check), WithJsonSchema(choices)


Algo = Annotated[str, *_name_or_path("algorithm", ALGOS)]
ModelName = Annotated[str, *_name_or_path("model", MODELS)]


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
    """The algorithm: `mappo`, `ppo`, `td3`, `sac`, `dqn`, `gradient`, or your own as `module:Class`."""
    algo_options: dict[str, Any] = {}
    """Values for the `options` that your own algorithm declares."""
    model: ModelName = "mlp"
    """The actors' network: `mlp`, `gru`, `lstm`, `attention`, or your own torch module as `module:Class`."""
    model_options: dict[str, Any] = {}
    """Keyword arguments for the model: `memory` for `gru` and `lstm`, and `heads` and `neighbours` for `attention`."""
    sequence: int | None = Field(None, ge=1, le=4096)
    """The steps through which a recurrent model's gradients flow back. By default up to 16."""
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
    plain_paths: list[Literal["adam", "tape", "tracer"]] = []
    """Fast paths to replace with plain code: the fused Adam, the recorded updates, and the one-world tracer."""
    start_from: str | None = Field(None, min_length=1)
    """A controller that the agents imitate before they train: a name such as `rule` or `mpc`, or an earlier run."""
    imitation_steps: int = Field(30_000, ge=100, le=10_000_000)
    """The steps of that controller that they are shown. They do not count toward the budget."""
    harden: bool = False
    """Trains under the scenario's stressors, sensor faults and the worst cases found, and validates under stress."""
    hardening: HardeningSpec = HardeningSpec()
    """The settings of `harden`."""
    ppo: PpoSpec = PpoSpec()
    """The settings of `mappo` and `ppo`."""
    td3: Td3Spec = Td3Spec()
    """The settings of `td3`."""
    sac: SacSpec = SacSpec()
    """The settings of `sac`."""
    dqn: DqnSpec = DqnSpec()
    """The settings of `dqn`."""
    gradient: GradientSpec = GradientSpec()
    """The settings of `gradient`."""

    @property
    def block(self) -> str:
        """The name of the chosen algorithm's block of settings. Your own algorithm is imported to find it."""
        if self.algo in ALGOS:
            return "ppo" if self.algo == "mappo" else self.algo
        if (block := getattr(resolve(self.algo), "block", None)) not in ALGOS[1:]:
            raise InputError(f"training.algo: {self.algo} is not a subclass of one of marl_grid.rl's algorithms")
        return str(block)

    @property
    def settings(self) -> Any:
        """The chosen algorithm's block."""
        return getattr(self, self.block)

    @property
    def teacher(self) -> str | None:
        """The controller that the agents imitate before they train."""
        return self.start_from or (self.hardening.start_from if self.harden else None)

    def import_paths(self) -> list[str]:
        """The user's own algorithm and model."""
        return [name for name in (self.algo, self.model) if ":" in name]

    @property
    def remote_cpus(self) -> int:
        """The CPUs that the runners and learners take from Ray."""
        return self.runners + self.learners * (self.threads or 1)
