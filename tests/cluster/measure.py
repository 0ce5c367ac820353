"""CPU time and bytes in one round on three test hosts, and a projection. As root: `python -m tests.cluster.measure`."""

import json
import math
import sys
import time
from importlib import import_module
from pathlib import Path
from statistics import pstdev

from tests.cluster.hosts import ADDRESS, ray_cluster

WARM_UP, IDLE_SECONDS = 2, 15
LINK_KB_PER_MS, DELAY_MS = 1250, 1.0
"""Assumed for the projection: 10 Gbit/s, and the time in which a call and its data get to another host."""


def meters():
    """This process's CPU milliseconds, the local raylet's, and the kilobytes that have entered and left this host."""
    psutil = import_module("psutil")  # Ray ships it.
    own = 1e3 * time.process_time()
    raylet = sum(sum(p.cpu_times()[:2]) for p in psutil.process_iter() if p.name() == "raylet")
    counts = next(line.split() for line in Path("/proc/net/dev").read_text().splitlines() if "eth0" in line)
    return {"cpu_ms": own, "raylet_ms": 1e3 * raylet, "in_kb": int(counts[1]) / 1e3, "out_kb": int(counts[9]) / 1e3}


def read_worker(worker):
    """A worker's meters. From the first reading on, they include the CPU time of its own shares."""
    from tests.cluster.measure import meters

    if not hasattr(worker, "shares_ms"):
        worker.shares_ms, work = 0.0, worker._replica.work

        def timed(round_):
            started = time.thread_time()
            share = work(round_)
            worker.shares_ms += 1e3 * (time.thread_time() - started)
            return share

        worker._replica.work = timed
    return meters() | {"shares_ms": worker.shares_ms}


def measure(label, site, rounds, workers=0):
    """Means over the rounds, for the main process and for the first worker, which is the top of the tree.

    What Ray uses in the same time while idle is taken off, or a busy machine's long rounds would seem to cost more.
    """
    import ray

    from marl_grid.rl.problem import Problem
    from marl_grid.rl.registry import build
    from marl_grid.rl.worker_group import WorkerGroup

    group = WorkerGroup(workers, 1, main_works=False) if workers else None
    algo, times = build(Problem.of(site), 0, group), []

    def read():
        first = {"first worker": ray.get(group.actors[0].__ray_call__.remote(read_worker))} if group else {}
        found = {f"{who} {key}": x for who, own in ({"main": meters()} | first).items() for key, x in own.items()}
        return time.monotonic(), found

    if group:
        group.wait_for_start()
    for _ in range(WARM_UP):
        algo.advance()
    start, before = read()
    for _ in range(rounds):
        started = time.thread_time()
        algo.advance()
        times.append(1e3 * (time.thread_time() - started))
    end, after = read()
    time.sleep(IDLE_SECONDS)
    last, idle = read()
    share = (end - start) / (last - end)
    figures = {key: (after[key] - before[key] - share * (idle[key] - after[key])) / rounds for key in after}
    figures |= {"steps": algo.steps / (WARM_UP + rounds), "spread_ms": pstdev(times)}
    assert not group or algo.curves["workers"] == workers
    print(label, json.dumps({key: round(value, 1) for key, value in figures.items()}))
    algo.stop()
    if group:
        group.stop()
    return figures


def project(alone, full):
    """Steps a second, as a multiple of one process's. `full` is a tree whose first worker has all of its branches."""
    from marl_grid.rl.worker import FAN_OUT

    link = (full["main in_kb"] + full["main out_kb"]) / LINK_KB_PER_MS
    main = full["main cpu_ms"] + full["main raylet_ms"] + link + 2 * DELAY_MS
    relay = full["first worker cpu_ms"] - full["first worker shares_ms"] + full["first worker raylet_ms"]
    level, work = relay + FAN_OUT * link + 2 * DELAY_MS, alone["main cpu_ms"]
    print(f"ms: work {work:.0f}, its spread {alone['spread_ms']:.0f}, main {main:.0f}, each level {level:.0f}")
    for cores in 8, 32, 128, 1000:
        levels = math.ceil(math.log((FAN_OUT - 1) * cores + 1, FAN_OUT))
        slowest = alone["spread_ms"] * math.sqrt(2 * math.log(cores))
        round_ms = work + slowest + main + levels * level
        print(f"{cores} cores, {levels} levels: {round_ms:.0f} ms a round, {cores * work / round_ms:.0f} times")


def on_head():
    import marl_grid as mg
    from marl_grid.cluster.connect import cluster

    site = mg.load("factory")
    alone = measure("one process", site, 10)
    with cluster(ADDRESS, cpus=5):
        measure("two workers", site, 6, workers=2)
        small = site.override({"training.ppo.worlds": 4, "training.ppo.horizon": 4})
        project(alone, measure("five workers with a small batch", small, 40, workers=5))


if __name__ == "__main__":
    if "--on-head" in sys.argv:
        on_head()
    else:
        with ray_cluster(cpus=(0, 3, 2)) as (head, *_):
            head.start(sys.executable, "-um", "tests.cluster.measure", "--on-head").wait()
