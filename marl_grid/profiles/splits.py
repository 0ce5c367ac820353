"""Which days belong to training, validation and test, and how they are cut into episodes."""

from __future__ import annotations

import dataclasses
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator, model_validator

from marl_grid.core.base import Array, InputError, Spec
from marl_grid.core.times import Hours
from marl_grid.profiles.series import SeriesSpec

SPLITS = ("train", "validation", "test")
MAX_DAYS = 20 * 366


class SplitSpec(Spec):
    """The days of one split and how its episodes are drawn. `train`, `validation` and `test` all take these fields."""

    periods: list[tuple[dt.date, dt.date]] = Field([], max_length=2000)
    """The split's periods, each given by its first and last day, both included. If no split has periods, training,
    validation and test take 60, 20 and 20% of the data."""
    episode: Hours | None = None
    """The duration of an episode in this split. The default is the scenario's `episode`."""
    start: Literal["midnight", "any"] = "midnight"
    """Whether a randomly drawn episode starts at midnight or at any step."""
    synthetic: float = Field(0, ge=0, le=1)
    """The share of episodes that are synthetic. In those, each series that has a generator comes from it."""
    max_episodes: int | None = Field(None, ge=1)
    """The most episodes that an evaluation scores. They are spread evenly over the split."""
    only: list[NonNegativeInt] = []
    """The numbers, from 0, of the only episodes that an evaluation scores. A saved worst case uses this field to name
    its episode."""
    shift_days: int = Field(0, ge=-MAX_DAYS, le=MAX_DAYS)
    """The days by which an evaluation's episodes start later. A saved worst case uses this field if it spans the
    boundary between two of the usual episodes."""
    seed: int = Field(0, ge=0, lt=2**40)
    """A number that is added to the seed of an evaluation on this split."""
    stressors: list[str] = []
    """The stressors that the environments apply in this split, as names or as lines such as `trip battery`. Each
    stressed episode draws one of them."""
    stressed: float = Field(0.5, ge=0, le=1)
    """The share of episodes that draw one of `stressors`."""
    set: dict[str, Any] = {}
    """The fields of the scenario that differ in this split, as a mapping from dotted paths, such as `bus.order`, to
    values."""

    @field_validator("periods", mode="before")
    @classmethod
    def _single_period(cls, value: Any) -> Any:
        single = isinstance(value, list) and len(value) == 2 and not isinstance(value[0], list | tuple)
        return [value] if single else value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for first, last in self.periods:
            if last < first:
                raise InputError(f"the period {first} to {last} ends before it starts")
            if not 1900 <= first.year <= last.year <= 2200:
                raise InputError(f"the period {first} to {last} is not within the years 1900 to 2200")
        if self.periods and (max(p[1] for p in self.periods) - min(p[0] for p in self.periods)).days > MAX_DAYS:
            raise InputError(f"the periods span more than the limit of {MAX_DAYS} days")
        return self


class Splits(Spec):
    """The three sets of days on which policies are trained, selected and tested."""

    train: SplitSpec = SplitSpec()
    """The split from which training draws its episodes."""
    validation: SplitSpec = SplitSpec()
    """The split that selects the best policy of a run, and decides when training stops early."""
    test: SplitSpec = SplitSpec()
    """The split that `marl-grid evaluate` and `marl-grid stress` score by default."""
    in_sample: bool = False
    """If true, test days may also be training or validation days. Reports then say so."""
    held_out: Literal["days", "units"] = "days"
    """What the test must not share with training and validation. With `days`, it has its own days. With `units`, the
    splits may share days, but each series with `each` or `one_of` must have different columns in the test."""

    @model_validator(mode="after")
    def _apart(self) -> Self:
        empty = [name for name in SPLITS if not getattr(self, name).periods]
        if 0 < len(empty) < 3:
            raise InputError(f"{empty[0]} has no periods: give them for all three splits, or for none")
        for name in () if self.in_sample or self.held_out == "units" else ("train", "validation"):
            for first, last in getattr(self, name).periods:
                if any(first <= end and start <= last for start, end in self.test.periods):
                    raise InputError(
                        f"{name} period {first} to {last} overlaps the test split. If you mean it, set in_sample: true"
                    )
        return self


def check_held_out(series: Mapping[str, Mapping[str, SeriesSpec]]) -> None:
    """Refuse a test split that shares a column with training or validation. `series` holds each split's series."""
    held_out = {column for spec in series["test"].values() for column in spec.columns}
    if not held_out:
        raise InputError("splits.held_out: with units, a series must name them in each or one_of")
    for split in ("train", "validation"):
        for name, spec in series[split].items():
            if shared := [column for source, column in spec.columns if (source, column) in held_out]:
                raise InputError(
                    f"splits.held_out: the column {shared[0]!r} of series.{name} is in both {split} and test. "
                    "Give each split its own under `set`"
                )


@dataclass(frozen=True)
class Episodes:
    """Everything that decides a batch of episodes. Each field has the world axis first."""

    seed: Array
    start: Array
    """The first row, in the split's timeline."""
    length: Array
    variant: Array
    """Which of a series' `one_of` columns."""
    synthetic: Array
    knobs: Array | None = None
    """Where each stressor falls within its ranges, (worlds, stressors, 3) in [0, 1]. None draws them from the seed."""
    choice: Array | None = None
    """Which combination of stressors each world meets, or -1 for none. None draws that from the seed."""

    def __len__(self) -> int:
        return len(self.seed)

    @classmethod
    def joined(cls, batches: Sequence[Episodes]) -> Episodes:
        """Several batches end to end. Either all of them have `knobs` or a `choice`, or none has."""
        given = [key for key, values in vars(batches[0]).items() if values is not None]
        return cls(**{key: np.concatenate([getattr(batch, key) for batch in batches]) for key in given})

    def with_knobs(self, knobs: Array) -> Episodes:
        """The same episodes, with their stressors at given places within their ranges."""
        return dataclasses.replace(self, knobs=knobs)

    def __getitem__(self, index: Any) -> Episodes:
        return dataclasses.replace(self, **{key: each[index] for key, each in vars(self).items() if each is not None})
