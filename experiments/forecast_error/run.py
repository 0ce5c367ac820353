"""Who should take the error of `mpc`'s forecast: the grid, the battery, or each in turn as `mpc` decides?"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.control import Mpc

PEAK_PRICES = (0, 10)
ORDERS = {"grid": ["grid"], "battery": ["battery", "grid"]}
"""The balancing order that leaves every error to each of the two, as far as its limits allow."""
QUICK = {"step_minutes": 60, "splits.test.periods": ["2019-05-01", "2019-05-04"]}


def compare(site: mg.Scenario) -> pd.DataFrame:
    """`mpc` between `rule` and `optimum`, and the same planner with a fixed balancing order."""
    tables = [mg.evaluate(site, ["rule", "mpc", "optimum"]).summary()]
    for taker, order in ORDERS.items():
        fixed = {f"mpc, errors to the {taker}": Mpc(balancing=False)}
        tables.append(mg.evaluate(site.override({"bus.order": order}), fixed).summary())
    return pd.concat(tables)[["controller", "cost", "peak_import_kw"]]


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load(Path(__file__).with_name("scenario.yaml"), QUICK if experiment.quick else {})
    tables = [
        compare(site.override({"components.grid.peak_price": price})).assign(peak_price=price) for price in PEAK_PRICES
    ]
    experiment.table("costs", pd.concat(tables)[["peak_price", "controller", "cost", "peak_import_kw"]])


if __name__ == "__main__":
    main()
