"""What `tune` searches over, and how."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from marl_grid.core.base import InputError, Spec


class Choice(Spec):
    """The values that one field may take: a range, or a list."""

    low: float | None = None
    """The lower end of the range."""
    high: float | None = None
    """The upper end of the range."""
    log: bool = False
    """Spreads the draws evenly over orders of magnitude."""
    one_of: list[Any] | None = Field(None, min_length=2, max_length=100)
    """The list. Use it for whole numbers too."""

    @model_validator(mode="after")
    def _range_or_list(self) -> Self:
        if [self.low is None, self.high is None] != [self.one_of is not None] * 2:
            raise InputError("give either low and high, or one_of")
        if self.low is not None and self.high is not None and (self.low >= self.high or (self.log and self.low <= 0)):
            raise InputError("low must be below high, and with log above 0")
        return self


class SearchSpec(Spec):
    """The defaults of `marl-grid tune` for a scenario."""

    method: Literal["asha", "pbt"] = "asha"
    """`asha`: Optuna proposes trials, and weak ones are stopped early. `pbt`: population-based training."""
    space: dict[str, Choice] = Field({}, max_length=50)
    """The fields to search over, by dotted path. The default is the algorithm's main settings."""
    steps: int | None = Field(None, ge=1)
    """The budget of one trial. By default `training.steps`, or else 1,000,000 for PPO and 100,000 otherwise."""
    validations: int = Field(9, ge=2, le=1000)
    """How often a trial is scored, and can be stopped or replaced."""
    parallel: int = Field(8, ge=1, le=10_000)
    """How many `asha` trials can run at once, given the workers. Trial n is proposed from the scores of trials 0 to
    n - `parallel`, so this changes the search, and the number of workers does not."""
