"""What `tune` searches over, and how."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from marl_grid.core.base import InputError, Spec


class Choice(Spec):
    """The values that a search may give to one field: a range from `low` to `high`, or the list `one_of`."""

    low: float | None = None
    """The lower end of the range."""
    high: float | None = None
    """The upper end of the range."""
    log: bool = False
    """If true, the draws from the range are spread evenly over orders of magnitude."""
    one_of: list[Any] | None = Field(None, min_length=2, max_length=100)
    """A list of values to choose from, in place of a range. Use it for whole numbers too."""

    @model_validator(mode="after")
    def _range_or_list(self) -> Self:
        if [self.low is None, self.high is None] != [self.one_of is not None] * 2:
            raise InputError("give either low and high, or one_of")
        if self.low is not None and self.high is not None and (self.low >= self.high or (self.log and self.low <= 0)):
            raise InputError("low must be below high, and with log above 0")
        return self


class SearchSpec(Spec):
    """The scenario's default settings for `marl-grid tune`, which searches for good hyperparameters."""

    method: Literal["asha", "pbt"] = "asha"
    """The search method. With `asha`, Optuna proposes trials and the weak ones are stopped early. `pbt` is
    population-based training."""
    space: dict[str, Choice] = Field({}, max_length=50)
    """The fields to search over, by dotted path, such as `training.ppo.lr`. The default is the algorithm's main
    settings."""
    steps: int | None = Field(None, ge=1)
    """The training budget of one trial, in environment steps. The default is `training.steps`. Without that, it is
    1,000,000 for PPO and 100,000 for other algorithms."""
    validations: int = Field(9, ge=2, le=1000)
    """The number of times that a trial is scored. After each, it may be stopped or replaced."""
    parallel: int = Field(8, ge=1, le=10_000)
    """The most `asha` trials that run at once, if there are enough workers. Trial n is proposed from the scores of
    trials 0 to n - `parallel`. So this field changes the search's result, while the number of workers does not."""
