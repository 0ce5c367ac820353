"""Runs on the head: trains with two runners and two learners while hosts fail, and prints what it saw as JSON.

It asks the test for a fault by printing its name, and goes on when it reads a line.
"""

import json
import os
import sys
import time
from unittest.mock import patch

import numpy as np
import ray

import marl_grid as mg
from marl_grid.cluster.connect import cluster
from marl_grid.rl import remote
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build, configure
from marl_grid.rl.runner import BatchedEnvRunner
from tests.cluster.hosts import ADDRESS, IPS
from tests.cluster.tiny import STEPS


def flat(state):
    return np.concatenate([array.ravel() for array in state.values()]).tolist()


def ask(fault):
    print(f"fault {fault}", flush=True)
    sys.stdin.readline()


def advance(algo, times):
    """Train, and give the steps that each host added."""
    before = algo.runners.steps_by_host.copy()
    for _ in range(times):
        algo.advance()
    return dict(algo.runners.steps_by_host - before)


def wait_for_both_runners(algo):
    for _ in range(1500):
        if len(algo.runners.hosts) == 2:
            return
        time.sleep(0.2)
        algo.sample(1)


def finish(algo):
    while not algo.train()["done"]:
        pass
    return algo.budget.history[-1]["score"]


def healthy(algo, path):
    def on_runners(function):
        return algo.env_runner_group.foreach_env_runner(function, local_env_runner=False)

    def on_learners(function):
        return [result.get() for result in algo.learner_group.foreach_learner(function)]

    start, opening = algo.get_state(), algo.sample(4)
    twins = [BatchedEnvRunner(config=algo.config, worker_index=i).sample(horizon=4, turn=1) for i in (1, 2)]
    seen = {
        "runner hosts": sorted(algo.runners.hosts.values()),
        "learner hosts": sorted(on_learners(lambda _: ray.util.get_node_ip_address())),
        "runners see the files": on_runners(lambda _: os.access(path, os.F_OK)),
        "streams": [part.ravel().tolist() for part in np.split(opening.actions["ems"], 2, axis=1)],
        "streams repeated on the head": [twin.actions["ems"].ravel().tolist() for twin in twins],
        "first weights": flat(start["learner_group"]["learner"]["rl_module"]["default_policy"]),
    }
    advance(algo, 3)
    algo.sample(1)
    seen["learners' weights"] = on_learners(lambda learner: flat(learner.net.get_state()))
    seen["runners' weights"] = on_runners(lambda runner: flat(runner.module.get_state()))
    algo.set_state(start)
    algo.sample(1)
    return seen | {"runners' weights after a restore": on_runners(lambda runner: flat(runner.module.get_state()))}


def failing(algo):
    seen = {"before": advance(algo, 3)}
    ask("cut")
    with patch.object(remote, "LATE_SECONDS", 1):
        seen["while cut off"] = advance(algo, 3)
    ask("mend")
    wait_for_both_runners(algo)
    seen["mended"] = advance(algo, 3)
    updates = algo.get_state()["learner_group"]["learner"]["weights_seq_no"]
    ask("kill")
    seen["after the kill"] = advance(algo, 3)
    seen["updates after the kill"] = algo.get_state()["learner_group"]["learner"]["weights_seq_no"] - updates
    wait_for_both_runners(algo)
    return seen | {"restarted": advance(algo, 3)}


def main(path):
    site = mg.load(path, {"training.steps": STEPS})
    with cluster(ADDRESS, site.modules(), 4):
        config = configure(Problem.of(site.override({"training.runners": 2, "training.learners": 2})))
        config.custom_resources_per_learner = {"learner": 1}
        algo = config.algo_class(config)
        try:
            algo.validate()
            seen = healthy(algo, path)
            assert seen["runner hosts"] == [IPS["a"], IPS["b"]], seen["runner hosts"]
            seen |= failing(algo)
            seen |= {"untrained score": algo.budget.history[0]["score"], "score": finish(algo), "steps": algo.steps}
        finally:
            algo.stop()
    alone = Problem.of(site.override({"training.ppo.worlds": 64}))
    print(json.dumps(seen | {"usual scores": [finish(build(alone, seed)) for seed in range(3)]}))


if __name__ == "__main__":
    main(sys.argv[1])
