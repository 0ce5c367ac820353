"""What `run.json` says of a training, and what a policy's user should know of that."""

from __future__ import annotations

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from marl_grid.core.records import Record
from marl_grid.scenario.training import Algo, ModelName

FILE, FORMAT, VERSION = "run.json", "marl-grid run", 1
UNTRAINED = "The best policy is the untrained one: none in {:,} steps scored better."


class RunBudget(Record):
    steps: PositiveInt | None
    minutes: PositiveFloat | None


class RunBest(Record):
    score: float | None
    steps: NonNegativeInt


class RunRecord(Record):
    """A run, as of its last save."""

    format: str
    version: int
    scenario: str
    algo: Algo
    model: ModelName = "mlp"
    code: dict[str, str] = {}
    """The SHA-256 of the code of the user's own algorithm and model, by import path."""
    seed: int = Field(ge=0, lt=2**63)
    budget: RunBudget
    steps: NonNegativeInt
    wall_seconds: NonNegativeFloat
    cpu_seconds: float
    ended_by: str | None
    """`steps`, `minutes`, `patience` or `interrupted`. It is None while the run goes on, and after a kill."""
    best: RunBest
    tables: list[str]
    versions: dict[str, str]

    @property
    def finished(self) -> bool:
        """Whether its budget or its patience ended it."""
        return self.ended_by not in (None, "interrupted")

    def warnings(self) -> list[str]:
        """A sentence for each thing that went wrong."""
        sentences, planned = [], self.budget.steps
        if self.best.steps == 0:
            sentences.append(UNTRAINED.format(self.steps))
        done = f"{self.steps:,} of {planned:,} steps" if planned else f"{self.steps:,} steps"
        if self.ended_by == "minutes" and planned and self.steps < planned:
            sentences.append(f"The time limit cut training short, after {done}.")
        if not self.finished and not (planned and self.steps >= planned):
            sentences.append(f"Training has not finished: it has run for {done}.")
        return sentences
