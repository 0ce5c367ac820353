"""Speed beside a baseline, in one run. To add a benchmark, add a line to `BENCHMARKS`."""

from __future__ import annotations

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


def two_workers(contender: str, unit: str = "wall-clock seconds", higher_is_better: bool = False) -> Benchmark:
    """A job with two workers beside the same job with one. See `scaling.timed` for the usual contender."""
    return Benchmark(contender, contender, f"{unit}, two workers beside one", higher_is_better, 3, (2, 1))


class Absent(Exception):
    """A contender cannot run here. The message says what is missing."""


PEERS = "MARL_GRID_PEERS"
"""The environment variable that names the folder with the other simulators' venvs and the first release."""

_STEPS, _SECONDS = "environment steps per CPU second", "CPU seconds to the same validation score"
_WALL_STEPS = "environment steps per wall-clock second"
BENCHMARKS = {
    "batched_vs_peers": Benchmark("simulators:batched", "simulators:peers", _STEPS),
    "one_world_vs_peers": Benchmark("simulators:one_world", "simulators:peers", _STEPS),
    "ppo_vs_stock_rllib": Benchmark("ppo:ours", "stock_ppo:stock", _STEPS),
    "ppo_vs_plain_torch": Benchmark("ppo:ours", "plain_ppo:plain", _STEPS),
    "dqn_vs_stock_rllib": Benchmark("offpolicy:dqn", "offpolicy:stock_dqn", "updates per CPU second"),
    "td3_vs_sb3": Benchmark("offpolicy:td3", "offpolicy:sb3_td3", "updates per CPU second"),
    "sac_vs_sb3": Benchmark("offpolicy:sac", "offpolicy:sb3_sac", "updates per CPU second"),
    "td3_time_vs_sb3": Benchmark("race:td3", "race:sb3_td3", _SECONDS, higher_is_better=False, rounds=3),
    "sac_time_vs_sb3": Benchmark("race:sac", "race:sb3_sac", _SECONDS, higher_is_better=False, rounds=9),
    "power_flow_vs_power_grid_model": Benchmark(
        "power_flow:ours", "power_flow:power_grid_model", "flows per CPU second"
    ),
    "twin_vs_plain_battery": Benchmark("simulators:twin", "simulators:plain_battery", _STEPS, rounds=3),
    "optimum_with_export_cap": Benchmark("optimum:capped", "optimum:uncapped", "CPU seconds", False),
    "stress_vs_release": Benchmark("release:stress", "release:released_stress", "CPU seconds", False, rounds=3),
    "meters_vs_release": Benchmark("release:meters", "release:released_meters", "CPU seconds", False, rounds=3),
    "ppo_workers_factory": two_workers("training:factory", _WALL_STEPS, True)._replace(rounds=1),
    "ppo_workers_community": two_workers("training:community", _WALL_STEPS, True)._replace(rounds=1),
    "stress_workers": two_workers("scaling:stress"),
    "tune_workers": two_workers("scaling:tune"),
    "seeds_workers": two_workers("scaling:seeds"),
}
