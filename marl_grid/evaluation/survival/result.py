"""The tables of a survival study."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.core.records import strict
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.survival.adequacy import FIGURES
from marl_grid.evaluation.survival.outages import Outages

PROBABILITY = "survival_probability"
METRICS = (PROBABILITY, f"{PROBABILITY}_low", "survival_hours")


class Outcome(NamedTuple):
    """How one controller did."""

    foresight: str
    survived: Array
    """The steps of each outage before critical load was first lost."""
    causes: Array
    adequacy: Mapping[str, tuple[float, float, float]]


@dataclass(frozen=True)
class Survival:
    """How the critical load survives outages of some `hours`. Each table has a column `controller`.

    `NAME_low` and `NAME_high` are the ends of the 95% interval of the column `NAME`, or NaN if it has none.
    """

    title: str
    hours: float
    summary: pd.DataFrame
    """A row for each controller: `foresight`, `outage_hours`, `starts`, `samples`, `survival_probability`, the mean
    `survival_hours`, `lole_hours_per_year`, `eens_kwh_per_year`, and those two with `critical_` before them."""
    curve: pd.DataFrame
    """The `survival_probability` of an outage of each whole number of `hours`."""
    map: pd.DataFrame
    """The `survival_probability` and the `samples` by the `month` (1 to 12) and the `hour` in which outages start."""
    causes: pd.DataFrame
    """Each `cause` of a loss, the likeliest first: its `failures`, its `probability` in an outage, its `share` of all
    failures, and the mean `survival_hours` before it."""
    outages: pd.DataFrame
    """Each outage's `start`, whether it was `survived`, its `survival_hours`, and else its `cause`."""
    notes: Sequence[str]
    """Sentences on how the figures were found."""
    requirements: Sequence[Requirement]

    def records(self) -> list[dict[str, Any]]:
        """What `--json` prints: an object for each controller."""
        found = []
        for row in strict(self.summary.to_dict("records")):
            name, ranged = row["controller"], [key for key in (PROBABILITY, *FIGURES) if key in row]
            ends = {key: [row.pop(f"{key}_low"), row.pop(f"{key}_high")] for key in ranged}
            row["intervals"] = {key: None if None in pair else pair for key, pair in ends.items()}
            for key, table in {"curve": self.curve, "map": self.map, "causes": self.causes}.items():
                row[key] = strict(table[table["controller"] == name].drop(columns="controller").to_dict("records"))
            if self.requirements:
                row["unmet"] = [str(need) for who, need, _ in self._unmet() if who == name]
            found.append(row | {"notes": list(self.notes)})
        return found

    def unmet(self) -> list[str]:
        """A sentence for each requirement that a controller fails."""
        return [f"{name} has {need.metric} {value:.6g}, but {need} is required" for name, need, value in self._unmet()]

    def _unmet(self) -> Iterator[tuple[str, Requirement, float]]:
        for need in self.requirements:
            for name, value in zip(self.summary["controller"], self.summary[need.metric], strict=True):
                if need.fails(value):
                    yield name, need, value


def tabulate(
    *,
    title: str,
    outcomes: Mapping[str, Outcome],
    outages: Outages,
    times: pd.DatetimeIndex,
    steps: int,
    step_hours: float,
    exact: bool,
    requirements: Sequence[Requirement],
    notes: Sequence[str],
) -> Survival:
    """The tables of some outcomes. They are `exact` if nothing was drawn at random."""
    hours, weight = round(steps * step_hours, 9), outages.weight
    marks = np.union1d(np.ceil(np.arange(1, hours) / step_hours - 1e-6), [steps]).astype(int)
    tables: dict[str, list[pd.DataFrame]] = {key: [] for key in ("summary", "curve", "map", "causes", "outages")}
    for name, outcome in outcomes.items():
        each = pd.DataFrame({"start": times, "survived": outcome.survived == steps})
        each["survival_hours"], each["cause"] = outcome.survived * step_hours, outcome.causes
        lasted = np.cumsum(np.bincount(outcome.survived, weight, steps + 1)[::-1])[::-1]
        curve = pd.DataFrame(
            {"hours": (marks * step_hours).round(9)} | _estimate(lasted[marks] / lasted[0], weight, exact)
        )
        summary: dict[Any, Any] = {"foresight": outcome.foresight, "outage_hours": hours}
        summary |= {"starts": outages.starts, "samples": len(outages)} | curve.iloc[-1].drop("hours").to_dict()
        summary["survival_hours"] = round(float(weight @ each["survival_hours"]), 9)
        for key, values in outcome.adequacy.items():
            summary |= dict(zip((key, f"{key}_low", f"{key}_high"), values, strict=True))
        found = {"summary": pd.DataFrame([summary]), "curve": curve, "outages": each}
        for key, table in (found | {"map": _map(each, weight), "causes": _causes(each, weight)}).items():
            table.insert(0, "controller", name)
            tables[key].append(table)
    joined = {key: pd.concat(parts, ignore_index=True) for key, parts in tables.items()}
    return Survival(title, hours, notes=notes, requirements=requirements, **joined)


def _estimate(share: Array, weight: Array, exact: bool) -> dict[str, Array]:
    """Shares with Clopper and Pearson's interval, at Kish's effective number of samples.

    The samples are spread evenly over the starts, which can only make the true interval narrower.
    """
    from scipy.special import betaincinv

    low = high = share = share.round(12)
    if not exact:
        samples = 1 / (weight @ weight)
        held, lost = share * samples, (1 - share) * samples
        low = np.where(held > 0, betaincinv(np.maximum(held, 1e-9), lost + 1, 0.025), 0.0)
        high = np.where(lost > 0, betaincinv(held + 1, np.maximum(lost, 1e-9), 0.975), 1.0)
    return {PROBABILITY: share, f"{PROBABILITY}_low": low, f"{PROBABILITY}_high": high}


def _map(outages: pd.DataFrame, weight: Array) -> pd.DataFrame:
    cells = pd.DataFrame({"month": outages["start"].dt.month, "hour": outages["start"].dt.hour, "samples": 1})
    sums = cells.assign(weight=weight, held=weight * outages["survived"]).groupby(["month", "hour"]).sum()
    return pd.DataFrame(
        {PROBABILITY: (sums["held"] / sums["weight"]).round(12), "samples": sums["samples"]}
    ).reset_index()


def _causes(outages: pd.DataFrame, weight: Array) -> pd.DataFrame:
    return ranked_causes(outages.assign(failures=1, probability=weight)[~outages["survived"]])


def ranked_causes(losses: pd.DataFrame, runs: int = 1) -> pd.DataFrame:
    """`Survival.causes` of one controller, from rows that may repeat a cause. They come from so many `runs`."""
    weighted = losses.assign(survival_hours=losses["survival_hours"] * losses["probability"])
    sums = weighted.groupby("cause")[["failures", "probability", "survival_hours"]].sum()
    sums["survival_hours"] /= sums["probability"]
    sums.insert(2, "share", sums["probability"] / sums["probability"].sum())
    sums["probability"] /= runs
    return sums.sort_values("probability", ascending=False, kind="stable").round(12).reset_index()
