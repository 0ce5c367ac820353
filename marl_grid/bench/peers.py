"""The benchmark's site in another simulator: `python peers.py NAME SITE.json`, with the peer's own Python.

The peers need older libraries than marl-grid does, so this file imports nothing of it. For each line of seconds on
standard input it steps whole episodes for at least that long, and answers with a line of JSON.
"""

from __future__ import annotations

import contextlib
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Episode = Callable[[], float]
"""Runs the site's actions from a reset, and returns the bill."""


def citylearn(site: dict[str, Any], folder: Path) -> Episode:
    """One building with no thermal devices, from local files. Its battery neither ages nor derates."""
    from citylearn.citylearn import CityLearnEnv

    rows = len(site["pv"])
    unused = ["indoor_dry_bulb_temperature", "dhw_demand", "cooling_demand", "heating_demand"]
    building = {"month": 6, "hour": np.arange(rows) % 24 + 1, "day_type": 1, **dict.fromkeys(unused, 0.0)}
    building |= {"non_shiftable_load": site["load"], "solar_generation": site["pv"]}
    suffixes = ["", "_predicted_1", "_predicted_2", "_predicted_3"]
    air = ["outdoor_dry_bulb_temperature", "outdoor_relative_humidity"]
    sun = ["diffuse_solar_irradiance", "direct_solar_irradiance"]
    tables: dict[str, Any] = {
        "energy_simulation": building,
        "weather": {name + suffix: np.zeros(rows) for name in air + sun for suffix in suffixes},
        "pricing": {f"electricity_pricing{suffix}": site["price"] for suffix in suffixes},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    both_ways = site["efficiency"] ** 2
    battery = {"capacity": site["battery_kwh"], "nominal_power": site["battery_kw"], "initial_soc": 0.0}
    battery |= {"efficiency": both_ways, "power_efficiency_curve": [[0, both_ways], [1, both_ways]]}
    battery |= {"capacity_power_curve": [[0, 1], [1, 1]], "capacity_loss_coefficient": 0.0, "loss_coefficient": 0.0}
    devices = {
        "electrical_storage": {"type": "citylearn.energy_model.Battery", "attributes": battery},
        "pv": {"type": "citylearn.energy_model.PV", "attributes": {"nominal_power": 1000.0}},  # its data are W per kW
    }
    seen = ["hour", "electrical_storage_soc", "solar_generation", "non_shiftable_load"]
    seen += ["electricity_pricing", "net_electricity_consumption"]
    schema = {
        "root_directory": str(folder),
        "random_seed": 0,
        "central_agent": True,
        "simulation_start_time_step": 0,
        "simulation_end_time_step": rows - 1,
        "episode_time_steps": None,
        "rolling_episode_split": False,
        "random_episode_split": False,
        "seconds_per_time_step": 3600,
        "observations": {name: {"active": True, "shared_in_central_agent": False} for name in seen},
        "actions": {"electrical_storage": {"active": True}},
        "reward_function": {"type": "citylearn.reward_function.RewardFunction"},
        "buildings": {"site": {"include": True, **{name: f"{name}.csv" for name in tables}, **devices}},
    }
    env = CityLearnEnv(schema, offline=True)
    actions = [[[-action]] for action in site["actions"]]  # It counts charging as positive.

    def episode() -> float:
        env.reset()
        # Its own reward is minus the import, which is the cheapest that it has.
        return -sum(env.step(action)[1][0] * price for action, price in zip(actions, site["price"], strict=False))

    return episode


def python_microgrid(site: dict[str, Any], folder: Path) -> Episode:
    """Four modules with no forecasts. It commands the grid too, so that is set from the battery's room."""
    from pymgrid import modules
    from pymgrid.envs import ContinuousMicrogridEnv

    limit, efficiency, kw = 1000.0, site["efficiency"], site["battery_kw"]
    prices = np.column_stack([site["price"], np.zeros((len(site["price"]), 2))])
    # Its power limits are on the side of the cells.
    battery = modules.BatteryModule(0, site["battery_kwh"], kw * efficiency, kw / efficiency, efficiency, init_soc=0)
    env = ContinuousMicrogridEnv(
        [
            battery,
            modules.GridModule(limit, limit, prices, forecast_horizon=0),
            modules.LoadModule(np.array(site["load"]), forecast_horizon=0),
            modules.RenewableModule(np.array(site["pv"]), forecast_horizon=0),
        ]
    )
    (battery,) = env.modules.battery

    def episode() -> float:
        battery.soc, bill = 0.0, 0.0
        env.reset()
        for action, load, pv in zip(site["actions"], site["load"], site["pv"], strict=False):
            power = min(max(action * kw, -battery.max_consumption), battery.max_production)
            bill -= env.step(np.array([power, load - pv - power]), normalized=False)[1]
        return bill

    return episode


def main() -> None:
    name, path, answers = sys.argv[1], Path(sys.argv[2]), sys.stdout
    site = json.loads(path.read_text())
    with contextlib.redirect_stdout(sys.stderr):
        episode = {"citylearn": citylearn, "python-microgrid": python_microgrid}[name](site, path.parent)
        bill = float(episode())
        for line in sys.stdin:
            started, steps = time.process_time(), 0
            while (spent := time.process_time() - started) < float(line):
                episode()
                steps += len(site["actions"])
            print(json.dumps({"rate": steps / spent, "bill": bill}), file=answers, flush=True)


if __name__ == "__main__":
    main()
