"""The campus's four buildings on their cables: agents beside the rules and the planners, on days that none has seen."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment

BASELINES = ["idle", "rule", "ieee1547", "mpc", "mpc-perfect", "optimum"]
FAULTS = ["cable-a-fault", "cable-c-fault"]
COLUMNS = ["cost", "violation_cost", "violation_hours", "network_loss_kwh", "replay_gap", "voltage_error_pu"]
QUICK = {
    "splits.validation.max_episodes": 1,
    "splits.test.max_episodes": 1,
    "training.validations": 1,
    "training.gradient.worlds": 4,
}


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load("campus-feeder", QUICK if experiment.quick else {})
    agents = experiment.train("feeder", site, 96 if experiment.quick else None)
    controllers = {"agents": agents} | {name: name for name in BASELINES}
    runs = mg.stress(site, controllers, FAULTS[:1] if experiment.quick else FAULTS).summary().set_index("controller")
    faults = runs[runs.stressor.notna()].pivot(columns="stressor", values="unserved_kwh").add_prefix("unserved_kwh ")
    table = runs[runs.stressor.isna()][["foresight", *COLUMNS]].join(faults)
    table = table.join(pd.DataFrame([experiment.effort("feeder")], index=["agents"]).rename_axis("controller"))
    experiment.table("feeder", table.reset_index())


if __name__ == "__main__":
    main()
