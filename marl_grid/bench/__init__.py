"""Speed beside a baseline, in one run. To add a benchmark, add a line to `BENCHMARKS`."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple


class Benchmark(NamedTuple):
    """Two contenders, each named `module:function`, with modules in this package.

    A contender is a generator that takes `quick: bool`. It sets up and warms up, then yields one measurement each time
    it is asked, for ever: a number or a `Figure`. It runs in its own process, on one thread.
    It raises `Absent` if what it measures is not installed.
    """

    ours: str
    baseline: str
    unit: str
    higher_is_better: bool = True
    rounds: int = 5
    workers: tuple[int, int] | None = None
    """If given, each side's contender also takes its own of these numbers."""
    goal: float | None = None
    """The least ratio that the project aims for."""
    memory_goal: float | None = None
    """The same for the baseline's peak memory divided by ours."""


class Absent(Exception):
    """A contender cannot run here. The message says what is missing."""


PEERS = "MARL_GRID_PEERS"
"""The environment variable that names the folder with the other simulators' venvs and the first release."""

_steps = partial(Benchmark, unit="environment steps per CPU second")
_updates = partial(Benchmark, unit="updates per CPU second")
_seconds = partial(Benchmark, unit="CPU seconds", higher_is_better=False)
_race = partial(_seconds, unit="CPU seconds to the same validation score")


def _command_on_workers(contender: str) -> Benchmark:
    unit = "wall-clock seconds, two workers beside one"
    return Benchmark(contender, contender, unit, higher_is_better=False, rounds=3, workers=(2, 1), goal=1.7)


def _training_on_workers(contender: str) -> Benchmark:
    unit = "environment steps per wall-clock second, two workers beside one"
    return Benchmark(contender, contender, unit, rounds=3, workers=(2, 1), goal=1.5)


BENCHMARKS = {
    "batched_vs_peers": _steps("simulators:batched", "simulators:peers", goal=1000),
    "one_world_vs_peers": _steps("simulators:one_world", "simulators:peers", goal=4),
    "ppo_vs_stock_rllib": _steps("ppo:ours", "stock_ppo:stock", goal=40),
    "ppo_vs_plain_torch": _steps("ppo:ours", "plain_ppo:plain", goal=0.85),
    "dqn_vs_stock_rllib": _updates("offpolicy:dqn", "offpolicy:stock_dqn"),
    "td3_vs_sb3": _updates("offpolicy:td3", "offpolicy:sb3_td3"),
    "sac_vs_sb3": _updates("offpolicy:sac", "offpolicy:sb3_sac"),
    "td3_time_vs_sb3": _race("race:td3", "race:sb3_td3", rounds=3, goal=3),
    "sac_time_vs_sb3": _race("race:sac", "race:sb3_sac", rounds=9, goal=10),
    "power_flow_vs_power_grid_model": Benchmark(
        "power_flow:ours", "power_flow:power_grid_model", "flows per CPU second", goal=3
    ),
    "twin_vs_plain_battery": _steps("simulators:twin", "simulators:plain_battery", rounds=3),
    "optimum_with_export_cap": _seconds("optimum:capped", "optimum:uncapped", goal=0.5),
    "stress_vs_release": _seconds("release:stress", "release:released_stress", rounds=3, goal=3),
    "distinct_stress_vs_release": _seconds("release:distinct", "release:released_distinct", rounds=3),
    "meters_vs_release": _seconds("release:meters", "release:released_meters", rounds=3, goal=2, memory_goal=2),
    "ppo_workers_factory": _training_on_workers("training:factory"),
    "ppo_workers_community": _training_on_workers("training:community"),
    "stress_workers": _command_on_workers("scaling:stress"),
    "tune_workers": _command_on_workers("scaling:tune"),
    "seeds_workers": _command_on_workers("scaling:seeds"),
}
