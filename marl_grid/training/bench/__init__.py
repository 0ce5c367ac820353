"""Speed beside a baseline, in one run. To add a benchmark, add a line to `BENCHMARKS`."""

from __future__ import annotations

from typing import NamedTuple


class Benchmark(NamedTuple):
    """Two contenders, each named `module:function`, with modules in this package.

    A contender is a generator that takes `quick: bool`. It sets up and warms up, then yields one measurement each time
    it is asked, for ever: a number, or a number and a note on how it was set up. It runs in its own process, on one
    thread. It raises `Absent` if what it measures is not installed.
    """

    ours: str
    baseline: str
    unit: str
    higher_is_better: bool = True
    rounds: int = 5


class Absent(Exception):
    """A contender cannot run here. The message says what is missing."""


BENCHMARKS = {
    "ppo_vs_stock_rllib": Benchmark("ppo:ours", "stock_ppo:stock", "environment steps per CPU second"),
    "ppo_vs_plain_torch": Benchmark("ppo:ours", "plain_ppo:plain", "environment steps per CPU second"),
    "dqn_vs_stock_rllib": Benchmark("offpolicy:dqn", "offpolicy:stock_dqn", "updates per CPU second"),
    "td3_vs_sb3": Benchmark("offpolicy:td3", "offpolicy:sb3_td3", "updates per CPU second"),
    "sac_vs_sb3": Benchmark("offpolicy:sac", "offpolicy:sb3_sac", "updates per CPU second"),
    "twin_vs_plain_battery": Benchmark("twin:twin", "twin:plain", "environment steps per CPU second", rounds=3),
}
