"""TorchRL's steps per CPU second on the factory, through `batched_env` and through `parallel_env`."""

from __future__ import annotations

import statistics
import time
from collections.abc import Sequence

import pandas as pd
import torch
from torchrl.envs import EnvBase, PettingZooWrapper

import marl_grid as mg
from examples import torchrl_mappo as mappo
from experiments.common import Experiment

HORIZON = 96


def collecting(env: EnvBase, batches: int) -> float:
    """The median rate at which TorchRL's collector runs the actors and the worlds. The first batch only warms up."""
    frames, times = HORIZON * env.numel(), []
    for _ in mappo.collector(env, mappo.networks(env)[0], frames, batches + 1):
        times.append(time.process_time())
    return frames / statistics.median(pd.Series(times).diff().dropna())


def training(env: EnvBase, iterations: int) -> float:
    """The rate of the example's whole loop, with its updates."""
    started = time.process_time()
    mappo.train(env, iterations, HORIZON)
    return HORIZON * env.numel() * iterations / (time.process_time() - started)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    torch.set_num_threads(1)
    single = mg.parallel_env("factory")
    envs = [("parallel_env", PettingZooWrapper(single, group_map={"agents": single.possible_agents}, seed=0))]
    envs += [("batched_env", mappo.Microgrid("factory", n)) for n in ([2] if experiment.quick else [64, 1024])]
    batches, iterations = (1, 1) if experiment.quick else (5, 2)
    rows = [(name, env.numel(), collecting(env, batches), training(env, iterations)) for name, env in envs]
    experiment.table("torchrl", pd.DataFrame(rows, columns=["environment", "worlds", "collecting", "training"]))


if __name__ == "__main__":
    main()
