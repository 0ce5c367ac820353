"""Speed, memory and quality of one shared policy in communities of 5, 50 and 500 households."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from experiments.scaling.speed import measure

STEPS = {5: 100_000, 50: 100_000, 500: 20_000}
"""The training budget for each number of households. The middle one's policy also runs the other two."""
QUICK_STEPS = {2: 800, 4: 800, 8: 800}
QUICK = {"episode": "4d", "splits.test.max_episodes": 1, "splits.validation.max_episodes": 1, "training.validations": 1}
QUICK |= {"splits.validation.episode": "1d"}
BASELINES = ("idle", "rule", "optimum", "mpc")
ALGORITHMS = ("mappo", "ppo", "td3", "sac")
OTHER_STEPS = 30_000
"""The budget of the other algorithms."""


def speed(sizes: Sequence[int], quick: bool) -> pd.DataFrame:
    """Each size runs in a new process, so that its peak memory is its own."""
    rows = []
    for households in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows += pool.submit(measure, households, ALGORITHMS[: 1 if quick else None], 1 if quick else 3).result()
    return pd.DataFrame(rows)


def quality(site: mg.Scenario, controllers: dict[str, str | mg.Controller]) -> pd.DataFrame:
    """Each controller's test week per household, and its share of what `optimum` saves over `idle`."""
    households, rows = site.parameters["households"], []
    for name, controller in controllers.items():
        started = time.process_time()
        found = mg.evaluate(site, {name: controller}).records()[0]
        rows.append(
            {"households": int(households), "controller": name}
            | {key: found[key] / households for key in ("cost", "trading_cost", "overload_kwh", "traded_kwh")}
            | {key: found[key] for key in ("overload_hours", "car_energy_share")}
            | {"cpu_seconds": time.process_time() - started}
        )
    table = pd.DataFrame(rows)
    cost = table.set_index("controller").cost
    return table.assign(saving_share=(cost["idle"] - table.cost) / (cost["idle"] - cost["optimum"]))


def algorithms(experiment: Experiment, site: mg.Scenario) -> pd.DataFrame:
    """Short runs of the other algorithms, per household."""
    households, rows = int(site.parameters["households"]), []
    for algo in ALGORITHMS[1 : 2 if experiment.quick else None]:
        name = f"{algo}-{households}"
        policy = experiment.train(name, site, 800 if experiment.quick else OTHER_STEPS, algo=algo)
        found = mg.evaluate(site, {algo: policy}).records()[0]
        rows.append(
            {"algo": algo}
            | experiment.effort(name)
            | {key: found[key] / households for key in ("cost", "overload_kwh")}
            | {"car_energy_share": found["car_energy_share"]}
        )
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    quick = experiment.quick
    steps = QUICK_STEPS if quick else STEPS
    sites = {n: mg.load("community", {"parameters.households": n} | (QUICK if quick else {})) for n in steps}
    policies = {n: experiment.train(f"mappo-{n}", sites[n], steps[n]) for n in steps}
    experiment.table("training", pd.DataFrame([{"households": n} | experiment.effort(f"mappo-{n}") for n in steps]))

    _, middle, largest = steps
    tables, opponents = [], {n: experiment.opponents(site) for n, site in sites.items()}
    for n, site in sites.items():
        trained = {f"trained on {size}": policies[size] for size in (n, middle)}
        tables.append(quality(site, {**{name: name for name in BASELINES}, **opponents[n], **trained}))
    experiment.table("quality", pd.concat(tables))
    experiment.table("algorithms", algorithms(experiment, sites[middle]))

    rules = {"rule": "rule", "rule-tuned": opponents[middle]["rule-tuned"]}
    stressed = mg.stress(sites[middle], rules | {"agents": policies[middle]}).summary()
    columns = ["controller", "stressor", "cost", "overload_kwh", "unserved_kwh", "car_energy_share"]
    experiment.table("stress", stressed[columns].dropna(subset="stressor"))
    experiment.table("speed", speed([largest] if quick else list(steps), quick))


if __name__ == "__main__":
    main()
