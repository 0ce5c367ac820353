"""CPU time and bytes per iteration on three test hosts. As root: `python -m tests.cluster.measure`."""

import json
import sys
import time
from collections import Counter
from importlib import import_module
from pathlib import Path

from tests.cluster.hosts import ADDRESS, ray_cluster

ITERATIONS = 15


def meters():
    """This process's CPU milliseconds, the local raylet's, and the kilobytes that have entered and left this host."""
    psutil = import_module("psutil")  # Ray ships it.
    raylet = sum(sum(p.cpu_times()[:2]) for p in psutil.process_iter() if p.name() == "raylet")
    counts = next(line.split() for line in Path("/proc/net/dev").read_text().splitlines() if "eth0" in line)
    return {"raylet_ms": 1e3 * raylet, "in_kb": int(counts[1]) / 1e3, "out_kb": int(counts[9]) / 1e3}


def on_workers(algo):
    def read(_):
        import time

        from tests.cluster.measure import meters

        return meters() | {"process_ms": 1e3 * time.process_time()}

    if algo.runners:
        return algo.env_runner_group.foreach_env_runner(read, local_env_runner=False)
    return [result.get() for result in algo.learner_group.foreach_learner(read)] if algo.spec.learners else []


def per_iteration(algo, iteration, spent):
    for _ in range(5):
        iteration()
    spent.clear()
    before = [meters(), *on_workers(algo)]
    for _ in range(ITERATIONS):
        iteration()
    for number, (old, new) in enumerate(zip(before, [meters(), *on_workers(algo)], strict=True)):
        spent.update({f"{'workers' if number else 'head'} {key}": new[key] - old[key] for key in new})
    return {key: round(value / ITERATIONS, 1) for key, value in spent.items()}


def measure(label, site, **training):
    from marl_grid.rl.problem import Problem
    from marl_grid.rl.registry import build

    algo, spent = build(Problem.of(site.override({f"training.{k}": v for k, v in training.items()}))), Counter()

    def timed(name, function):
        def call(*args, **kwargs):
            started = time.process_time()
            result = function(*args, **kwargs)
            spent[f"main {name}_ms"] += 1e3 * (time.process_time() - started)
            return result

        return call

    algo.sample, algo.update = timed("sample", algo.sample), timed("update", algo.update)
    weights = sum(array.nbytes for array in algo.get_module().get_state().values()) / 1e3
    figures = per_iteration(algo, timed("iteration", algo.advance), spent)
    print(label, json.dumps({"steps": algo.steps // (ITERATIONS + 5), "weights_kb": weights} | figures))
    if algo.runners:
        print(f"{label}, one step", json.dumps(per_iteration(algo, lambda: algo.sample(1), spent)))
    algo.stop()


def on_head():
    import marl_grid as mg
    from marl_grid.cluster.connect import cluster

    site = mg.load("factory")
    measure("island, one process", mg.load("island"))
    measure("one process", site)
    with cluster(ADDRESS, cpus=2):
        measure("two runners", site, runners=2, **{"ppo.worlds": site.training.ppo.worlds // 2})
        measure("two learners", site, learners=2)


if __name__ == "__main__":
    if "--on-head" in sys.argv:
        on_head()
    else:
        with ray_cluster(cpus=(0, 1, 1)) as (head, *_):
            head.start(sys.executable, "-um", "tests.cluster.measure", "--on-head").wait()
