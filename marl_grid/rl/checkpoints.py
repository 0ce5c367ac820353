"""The policy in an RLlib checkpoint of one of our algorithms, such as a user's own Tune script leaves."""

from __future__ import annotations

import os
import pickle
from pathlib import Path

from marl_grid.control.policy import Policy
from marl_grid.control.run_record import UNTRAINED
from marl_grid.rl.algorithm import BatchedAlgorithm
from marl_grid.rl.budget import Budget


def policy_of(path: str | os.PathLike[str]) -> Policy | None:
    """The checkpoint's best policy by validation, or None if it is another algorithm's. Unpickling it runs code."""
    folder = Path(path)
    if not (file := folder / BatchedAlgorithm.CLASS_AND_CTOR_ARGS_FILE_NAME).is_file():
        return None
    made = pickle.loads(file.read_bytes())
    if not issubclass(made["class"], BatchedAlgorithm):
        return None
    problem = made["class"].get_default_config().restored(made["ctor_args_and_kwargs"][0][0]).problem
    budget = Budget(problem.spec)
    budget.set_state(pickle.loads((folder / f"{BatchedAlgorithm.STATE_FILE_NAME}.pkl").read_bytes())["budget"])
    policy = problem.policy(budget.best.actors)
    policy.progress = budget.history
    if budget.steps and not budget.best.steps:
        policy.warnings = [UNTRAINED.format(budget.steps)]
    return policy
