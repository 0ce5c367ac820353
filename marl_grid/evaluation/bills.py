"""What the grid connections bill, by episode, calendar month and item."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from marl_grid.components.base import Component
from marl_grid.components.grid import Grid
from marl_grid.control.base import Controller
from marl_grid.control.seeds import Seeds
from marl_grid.core.base import Array
from marl_grid.evaluation.rollout import rollouts
from marl_grid.evaluation.trace import Trace

if TYPE_CHECKING:
    from marl_grid.evaluation.study import Study

LABELS = ("controller", "episode", "month")
QUANTITIES = ("days", "import_kwh", "export_kwh", "peak_kw")
"""The columns that are no money. The items and their `total` follow them."""
_TITLES = {
    "energy": "Energy",
    "exports": "Exports",
    "demand": "Demand",
    "fixed": "Fixed charge",
    "minimum": "Top-up to the minimum",
    "credit": "Credit carried over or paid out",
    "co2": "Emissions",
    "total": "Total",
}


def monthly_bills(study: Study) -> pd.DataFrame:
    """A row for each controller, unstressed episode and month, such as `2025-07`. Without a grid there is none."""
    frames = []
    for name, controller in study.controllers.items() if _grids(study.scenario.components) else ():
        if (bills := study.run(name).bills) is None:
            each = controller.policies.values() if isinstance(controller, Seeds) else [controller]
            bills = mean_bills([_replayed(study, one) for one in each])
        frames.append(pd.DataFrame({"controller": name} | {key: bills[key].to_numpy() for key in bills}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=[*LABELS, *QUANTITIES, "total"])


def _replayed(study: Study, controller: Controller) -> pd.DataFrame:
    pieces, first = [], 0
    for trace in rollouts(study.scenario, controller, study.episodes, study.split):
        pieces.append(bills_of(trace, first + np.arange(len(trace.episodes))))
        first += len(trace.episodes)
    return pd.concat(pieces)


def mean_bills(bills: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean of several seeds' bills for the same episodes."""
    if len(bills) == 1 or bills[0].empty:
        return bills[0]
    return pd.concat(bills).groupby(["episode", "month"], sort=False).mean().reset_index()


def has_tariff(study: Study) -> bool:
    """Whether a grid has a tariff. Only then do the records and the saved files hold the bills."""
    return any(grid.tariff for grid in _grids(study.scenario.for_split(study.split).components).values())


def title(item: str) -> str:
    """An item's name for a reader."""
    if item.startswith("demand_"):
        return f"Demand, {item.removeprefix('demand_').replace('_', ' ')}"
    return _TITLES.get(item) or item.replace("_", " ").capitalize()


def bills_of(trace: Trace, numbers: Array) -> pd.DataFrame:
    """The bills of all grids together, in the episodes of a trace, which have these `numbers`."""
    if not (grids := _grids(trace.scenario.components)):
        return pd.DataFrame()
    valid, hours = trace.valid.T, trace.scenario.hours
    episode, month = np.nonzero(valid)[0], trace.signals["clock"]["month"].T[valid].astype(int)
    firsts = np.flatnonzero(np.diff(episode, prepend=-1) | np.diff(month, prepend=0))

    def monthly(values: Array, how: np.ufunc = np.add) -> Array:
        return how.reduceat(values.T[valid], firsts) + 0.0

    bought, sold = (np.sum([trace.signals[name][key] for name in grids], axis=0) for key in ("import_kw", "export_kw"))
    items: dict[str, Array] = defaultdict(lambda: np.zeros(len(firsts)))
    for name, grid in grids.items():
        for item, values in _items(trace, name, grid):
            items[item] = items[item] + monthly(values)
    labels = {"episode": numbers[episode[firsts]], "month": month[firsts].astype("datetime64[M]").astype(str)}
    amounts = monthly(trace.valid * 1.0) * hours / 24, monthly(bought) * hours, monthly(sold) * hours
    quantities = dict(zip(QUANTITIES, (*amounts, monthly(bought, np.maximum)), strict=True))
    return pd.DataFrame(labels | quantities | items | {"total": sum(items.values())})


def _grids(components: Mapping[str, Component]) -> dict[str, Grid]:
    return {name: part for name, part in components.items() if isinstance(part, Grid)}


def _items(trace: Trace, name: str, grid: Grid) -> Iterator[tuple[str, Array]]:
    """Parts of a grid's items in each step. Together they are all its costs."""
    own, tariff = trace.signals[name], grid.tariff
    sell_price = trace.signals["series"][grid.sell_price] if isinstance(grid.sell_price, str) else grid.sell_price
    revenue = own["export_kw"] * sell_price * trace.scenario.hours
    yield from (("energy", revenue), ("exports", -revenue))
    renamed = {"trading": "energy", "export": "exports", "peak": "demand"}
    unused = {"co2": not grid.co2_price}
    if tariff:
        unused |= {"demand": len(tariff.demand) != 1, "fixed": not tariff.fixed, "minimum": not tariff.minimum}
        unused["credit"] = tariff.metering == "net_billing"
        for charge in tariff.demand if len(tariff.demand) > 1 else ():  # After an ending only the costs are at zero.
            yield f"demand_{charge}", own[f"{charge}_charge"] * (own["demand_cost"] != 0)
    for key, values in own.items():
        if key.endswith("_cost") and not unused.get(item := key.removesuffix("_cost")):
            yield renamed.get(item, item), values
