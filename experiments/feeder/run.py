"""The agents of `feeder` against uncontrolled operation, the curves of IEEE 1547 and the optimisers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.control import Ieee1547

SEEDS, STRESSOR = 3, "cold-spell"
TIGHTENED = Ieee1547([(0.95, 0.44), (0.99, 0), (1.03, 0), (1.06, -0.44)], [(1.02, 1), (1.045, 0)])
"""Of three sets of points for this feeder's limits, the one with the fewest violations on the validation split."""
SINGLE_DAYS = {"splits.test.episode": "1d", "splits.test.only": list(range(7, 90, 15))}
"""The middle day of each test period. The optimisers would take hours for the whole split."""
QUICK = {"episode": "2h", "splits.validation.max_episodes": 1, "splits.test.max_episodes": 1}
QUICK |= {"training.steps": 16, "training.validations": 1, "training.gradient.worlds": 2}
QUICK |= {f"stressors.{name}": None for name in ("cable-fault", "lost-link")}
METRICS = [
    *("violation_hours", "under_voltage_hours", "over_voltage_hours", "overload_hours", "collapses"),
    *("cost", "trading_cost", "violation_cost", "curtailed_kwh", "network_loss_kwh"),
    *("car_charged_kwh", "car_missed_kwh", "discomfort_kelvin_hours"),
]


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load("feeder", QUICK if experiment.quick else {})
    names = [f"agents-{seed}" for seed in range(1 if experiment.quick else SEEDS)]
    agents = {name: experiment.train(name, site, seed=seed) for seed, name in enumerate(names)}
    experiment.table("runs", experiment.efforts(names))

    controllers = {name: name for name in ("idle", "rule", "ieee1547")} | {"ieee1547-tightened": TIGHTENED} | agents
    result = mg.stress(site, controllers, STRESSOR)
    experiment.table("test", scores(result))
    gaps = {name: result.compare(name, "ieee1547", "trading_cost") for name in agents}
    experiment.table("bill-against-ieee1547", by_controller(gaps))
    if not experiment.quick:
        planners = {name: name for name in ("mpc", "optimum")}
        experiment.table("single-days", scores(mg.stress(site.override(SINGLE_DAYS), controllers | planners, STRESSOR)))


def scores(result: mg.Result) -> pd.DataFrame:
    """The means of an episode, and the share of uncontrolled operation's hours in violation that is `removed`."""
    table = result.summary().fillna({"stressor": "none"})[["controller", "stressor", *METRICS]]
    uncontrolled = table[table.controller == "idle"].set_index("stressor").violation_hours
    table.insert(2, "removed", 1 - table.violation_hours / table.stressor.map(uncontrolled))
    return table


def by_controller(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table of several, with their names in the first column."""
    return pd.concat(tables, names=["controller"]).reset_index(level=0).fillna({"stressor": "none"})


if __name__ == "__main__":
    main()
