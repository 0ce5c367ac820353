"""Runs exported agents inside CityLearn, and prints the figures of its own `evaluate()` as JSON.

It needs the environment that `make citylearn` sets up, and nothing of marl-grid. The agents get only what CityLearn's
observations hold.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

START, HOUR = datetime(2016, 8, 1), timedelta(hours=1)
CAPACITY_KWH = 6.4
"""An action is a share of the present capacity. That is not observed, so the new one stands for it."""
PREDICTED = {
    "price": "electricity_pricing",
    "temperature": "outdoor_dry_bulb_temperature",
    "diffuse": "diffuse_solar_irradiance",
    "direct": "direct_solar_irradiance",
}
"""The scenario's series that CityLearn predicts, with their names there."""


class Meters:
    """Turns the observations of one hour after another into the export's inputs.

    CityLearn predicts 6, 12 and 24 hours ahead. Remembering those predictions fills in the hours between.
    """

    def __init__(self) -> None:
        self._known: dict[str, dict[int, float]] = {name: {} for name in PREDICTED}

    def read(self, hour: int, homes: Sequence[Mapping[str, float]]) -> dict[str, Any]:
        load, pv, net, soc = (
            [home[key] for home in homes]
            for key in (
                "non_shiftable_load",
                "solar_generation",
                "net_electricity_consumption",
                "electrical_storage_soc",
            )
        )
        values = {
            "series.load": load,
            "series.pv": pv,
            "series.carbon": homes[0]["carbon_intensity"],
            "battery.soc": soc,
        }
        values["battery.power_kw"] = [used - made - drawn for used, made, drawn in zip(load, pv, net, strict=True)]
        for name, key in PREDICTED.items():
            known, course = self._known[name], [homes[0][key]]
            known |= {hour + lead: homes[0][f"{key}_predicted_{lead}h"] for lead in (6, 12, 24)}
            for later in range(hour + 1, hour + 25):
                course.append(known.get(later, course[-1]))
            values |= {f"series.{name}": course[0], f"now.{name}": course[1], f"forecast.{name}": course[1:]}
        return values


def judge(export: Path, phase: Path, hours: int | None = None) -> dict[str, float]:
    """The challenge's score and its parts, and the number of decisions that fell back because of a problem."""
    sys.path.insert(0, str(export))
    from citylearn.citylearn import CityLearnEnv
    from marl_grid_runtime import Agent

    schema = json.loads((phase / "schema.json").read_text()) | {"root_directory": str(phase)}
    if hours:
        schema["simulation_end_time_step"] = hours - 1
    env, meters = CityLearnEnv(schema), Meters()
    names = [building.active_observations for building in env.buildings]
    agents = [Agent(export, "home", unit=at) for at in range(len(names))]
    observations, problems = env.reset(), 0
    while not env.done:
        homes = [dict(zip(*home, strict=True)) for home in zip(names, observations, strict=True)]
        inputs = meters.read(env.time_step, homes)
        decisions = [agent.step(inputs, START + (env.time_step + 1) * HOUR) for agent in agents]
        problems += sum(decision.problem is not None for decision in decisions)
        observations = env.step([[-each.setpoints["battery.power_kw"] / CAPACITY_KWH] for each in decisions])[0]
    parts = dict(zip(("cost_ratio", "carbon_ratio", "grid_ratio"), map(float, env.evaluate()), strict=True))
    return {"challenge_score": sum(parts.values()) / 3, **parts, "fallbacks": problems}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path, help="a folder that `marl-grid export` wrote")
    parser.add_argument("phase", type=Path, help="a folder of the data set, such as citylearn_challenge_2022_phase_2")
    parser.add_argument("--hours", type=int, help="stop after this many hours (default: the whole year)")
    print(json.dumps(judge(**vars(parser.parse_args()))))
