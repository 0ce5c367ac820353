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
    """The settings of proximal policy optimisation (PPO), for both `mappo` and `ppo`."""

    worlds: int = Field(128, ge=1, le=65_536)
    """The number of worlds, or copies of the site, that each runner simulates together."""
    horizon: int = Field(64, ge=1, le=65_536)
    """The number of steps that each world takes between two updates. Episodes carry on across updates."""
    epochs: int = Field(2, ge=1, le=1000)
    """The number of passes over each batch of experience."""
    minibatch: int = Field(1024, ge=1)
    """The approximate number of environment steps in one gradient step. Each holds the data of all agents."""
    lr: float = Field(2e-3, gt=0, le=1)
    """The learning rate of the Adam optimiser at the start of training."""
    final_lr_share: float = Field(0.02, ge=0, le=1)
    """The share of `lr` that is left at the end of the budget. The learning rate falls linearly."""
    gamma: float = Field(0.99, ge=0, le=1)
    """The discount factor per step."""
    gae_lambda: float = Field(0.9, ge=0, le=1)
    """The λ of generalised advantage estimation. With 1, advantages rely on the observed rewards, and with 0 on the
    critic."""
    clip: float = Field(0.2, gt=0)
    """PPO's clipping range: the relative change in an action's probability beyond which an update gains nothing."""
    entropy: float = Field(0.01, ge=0)
    """The weight of the entropy bonus, which encourages exploration, at the start of training."""
    final_entropy_share: float = Field(0.0, ge=0, le=1)
    """The share of `entropy` that is left at the end of the budget. The weight falls linearly."""
    initial_std: float = Field(0.5, gt=0)
    """The standard deviation of the noise on a continuous action at the start. Actions run from -1 to 1."""
    max_grad_norm: float = Field(0.5, gt=0)
    """The norm to which the actors' gradient and the critic's gradient are each clipped."""
    hidden: Widths = (64, 64)
    """The widths of each actor's hidden layers."""
    activation: Literal["tanh", "relu"] = "tanh"
    """The activation function of all hidden layers."""
    critic: Literal["shared", "paper", "independent"] = "shared"
    """The critic of `mappo`. `shared` is one network that sees all observations and has a head for each agent. `paper`
    is a network for each agent that sees all observations and the other agents' actions. `independent` is a network for
    each agent that sees only that agent's observation. `ppo` always uses `independent`."""
    critic_hidden: Widths = (64, 64)
    """The widths of the critic's hidden layers."""


class TrainingSpec(Spec):
    """The scenario's default settings for `marl-grid train`."""

    algo: Algo = "mappo"
    """The learning algorithm: `mappo`, `ppo`, `td3`, `sac`, `dqn`, `gradient`, or your own as `module:Class`."""
    algo_options: dict[str, Any] = {}
    """Values for the `options` that your own algorithm declares."""
    model: ModelName = "mlp"
    """The policy's neural network: `mlp`, `gru`, `lstm`, `attention`, or your own torch module as `module:Class`."""
    model_options: dict[str, Any] = {}
    """Keyword arguments for the model: `memory` for `gru` and `lstm`, and `heads` and `neighbours` for `attention`."""
    sequence: int | None = Field(None, ge=1, le=4096)
    """The number of steps through which a recurrent model's gradients flow back. By default, it is at most 16."""
    steps: int | None = Field(None, ge=1)
    """The training budget in environment steps, summed over all worlds. Schedules such as the learning rate's follow
    this budget, so the run can be repeated exactly."""
    minutes: float | None = Field(None, gt=0)
    """The training budget in minutes of wall time. Schedules follow it if `steps` is not given. With neither budget,
    training takes 5 minutes."""
    validations: int = Field(30, ge=1, le=100_000)
    """The number of times that the policy is scored on the validation split, at even intervals of the budget."""
    patience: int | None = Field(None, ge=1)
    """Training stops early after this many validations in a row without a new best score."""
    checkpoint_seconds: float = Field(60.0, ge=0)
    """The wall time between two checkpoints, in seconds."""
    threads: int | None = Field(None, ge=1, le=1024)
    """The number of CPU threads of each learner. The default is `OMP_NUM_THREADS` if that is set, and otherwise 1."""
    runners: int = Field(0, ge=0, le=10_000)
    """The number of Ray processes that simulate episodes to collect experience. With 0, the main process does so."""
    learners: int = Field(0, ge=0, le=1000)
    """The number of Ray processes that update the networks, each on a share of every batch. With 0, the main process
    does so."""
    plain_paths: list[Literal["adam", "tanh", "tape", "tracer"]] = []
    """The speed-ups to replace with plain code: `adam` is the fused Adam optimiser, `tanh` is PPO's quick form of that
    function, `tape` is the replay of recorded updates, and `tracer` is the generated code that steps a single world."""
    start_from: str | None = Field(None, min_length=1)
    """A controller that the agents imitate before they train: a name such as `rule` or `mpc`, or an earlier run."""
    imitation_steps: int = Field(30_000, ge=100, le=10_000_000)
    """The number of steps of the `start_from` controller that the agents imitate. They do not count toward the
    budget."""
    harden: bool = False
    """If true, the agents train under the scenario's stressors, sensor faults and the worst cases found so far, and are
    validated under stress."""
    hardening: HardeningSpec = HardeningSpec()
    """The settings that apply when `harden` is true."""
    ppo: PpoSpec = PpoSpec()
    """The settings of the algorithms `mappo` and `ppo`."""
    td3: Td3Spec = Td3Spec()
    """The settings of the algorithm `td3`."""
    sac: SacSpec = SacSpec()
    """The settings of the algorithm `sac`."""
    dqn: DqnSpec = DqnSpec()
    """The settings of the algorithm `dqn`."""
    gradient: GradientSpec = GradientSpec()
    """The settings of the algorithm `gradient`."""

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
