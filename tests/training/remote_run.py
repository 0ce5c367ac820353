"""Trains with two runners and two learners on a local Ray, and prints what `test_ray` checks."""

import json

import numpy as np
import ray

from marl_grid.rl.registry import build
from marl_grid.rl.runner import BatchedEnvRunner
from tests.training.toys import toy


def main():
    algo = build(toy(runners=2, learners=2, steps=8192, validations=2))
    try:
        algo.validate()
        start = algo.get_state()
        opening = algo.sample(4)
        twins = [BatchedEnvRunner(config=algo.config, worker_index=i).sample(horizon=4, turn=1) for i in (1, 2)]
        while not algo.train()["done"]:
            pass
        first, *_, last = algo.budget.history

        def weights(results):
            return [np.concatenate([array.ravel() for array in state.values()]).tolist() for state in results]

        learners = weights(r.get() for r in algo.learner_group.foreach_learner(lambda it: it.net.get_state()))
        algo.set_state(start)
        algo.sample(1)
        runners = weights(algo.env_runner_group.foreach_env_runner(lambda it: it.module.get_state()))
        restored = weights(start["learner_group"]["learner"]["rl_module"].values())
        streams = np.split(opening.obs["dial"], 2, axis=1)
        facts = {
            "learned": last["score"] < 0.3 * first["score"],
            "streams differ": not np.isin(streams[0], streams[1]).any(),
            "streams repeat": all(np.array_equal(a, b.obs["dial"]) for a, b in zip(streams, twins, strict=True)),
            "learners in step": len(learners) == 2 and learners[0] == learners[1] != restored[0],
            "runners have restored weights": runners == restored * 2,
        }
        for runner in algo.runners.group._worker_manager.actors().values():
            ray.kill(runner)
        while algo.runners.hosts:
            algo.sample(1)
        facts["the main process stands in"] = algo.sample(3).t.shape == (3, 32) and algo.curves["runners"] == 0
        print(json.dumps(facts))
    finally:
        algo.stop()


if __name__ == "__main__":
    main()
