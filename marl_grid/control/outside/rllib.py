"""An RLlib checkpoint as a policy."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from marl_grid.control.base import Controller
from marl_grid.control.outside.policy import OutsidePolicy
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.storage import fetched
from marl_grid.scenario.loader import ScenarioLike


def from_rllib(checkpoint: Any, *, trained_on: ScenarioLike | None = None) -> Controller:
    """A controller for the checkpoint of an RLlib algorithm or of a Tune trial. It takes the greedy actions.

    A single-agent algorithm acts as in `gym_env`, and a multi-agent one as in `parallel_env`. Recurrent models and a
    `MeanStdFilter` work, and any other connector of your own is refused. Ray is not started. A checkpoint of
    one of marl-grid's own algorithms gives its best policy by validation.

    Opening a checkpoint runs code from it, so open only those that you trust.

    Args:
        checkpoint: The checkpoint's folder, or Tune's `Checkpoint` of a local one.
        trained_on: The scenario whose observations it expects, if that is not the one that is scored.
    """
    if not isinstance(given := getattr(checkpoint, "path", checkpoint), str | os.PathLike):
        raise InputError(f"{checkpoint!r:.80} is not the folder of a checkpoint. Save one with save_to_path")
    with fetched(given) as path:
        return _open(given, path.resolve(), trained_on)


def _open(given: str | os.PathLike[str], path: Path, trained_on: ScenarioLike | None) -> Controller:
    if not (path / "class_and_ctor_args.pkl").is_file():
        inside = sorted(each.name for each in path.glob("checkpoint_*"))
        hint = f". Name one of the checkpoints in it, such as {inside[-1]}" if inside else ""
        raise FileError(f"{given} is not a checkpoint of RLlib's new API stack{hint}")
    # These modules import ray and torch, and belong to a package above this one.
    if policy := import_module("marl_grid.rl.checkpoints").policy_of(path):
        if trained_on is not None:
            raise InputError("trained_on is not for marl-grid's own checkpoints, which hold their scenario")
        return policy
    return OutsidePolicy(import_module("marl_grid.rl.stock_policy").StockModel(path), trained_on)
