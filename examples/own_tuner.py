"""marl-grid's algorithms in your own Ray Tune script: `python examples/own_tuner.py [STEPS]`."""

import sys
import tempfile

from ray import tune

import marl_grid as mg


def main(steps=300_000):
    config = mg.rllib_config(mg.load("factory", {"training.steps": steps, "training.validations": 3}))
    config.changes = {
        "training.ppo.lr": tune.grid_search([1e-5, 2e-3]),
        "parameters.absorption": tune.uniform(0.1, 0.4),
    }
    # `local_ray` keeps Ray on this machine. On a cluster, call `ray.init(address)` and use shared storage instead.
    with mg.local_ray(), tempfile.TemporaryDirectory() as storage:
        results = tune.Tuner(
            config.algo_class,
            param_space=config,
            tune_config=tune.TuneConfig(metric="best_score", mode="min"),
            run_config=tune.RunConfig(storage_path=storage, verbose=0),
        ).fit()
        best = results.get_best_result()
    print(f"Best score {best.metrics['best_score']:.4g}, with {best.config['changes']}")
    return best


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
