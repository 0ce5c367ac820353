"""A Stable-Baselines3 model as a policy."""

from __future__ import annotations

import os
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marl_grid.control.base import Controller
from marl_grid.control.outside.policy import JOINED, Model, OutsidePolicy, Spaces, check_spaces
from marl_grid.core.base import Array, InputError
from marl_grid.core.errors import FileError
from marl_grid.core.storage import fetched
from marl_grid.scenario.loader import ScenarioLike


def from_sb3(model: Any, *, vec_normalize: Any = None, trained_on: ScenarioLike | None = None) -> Controller:
    """A controller for a Stable-Baselines3 model that was trained on `gym_env`. It takes the deterministic actions.

    Opening a `.zip` file or the file of a `VecNormalize` runs code from it, so open only files that you trust.

    Args:
        model: The model, or the path of the file that its `save` wrote. Recurrent models work too.
        vec_normalize: The `VecNormalize` that it was trained behind, or the path of its file. A model that still has
            its environment brings its own.
        trained_on: The scenario whose observations it expects, if that is not the one that is scored.
    """
    if isinstance(model, str | os.PathLike):
        with fetched(model, only=()) as path:
            label, (policy, normalised) = os.fspath(model), _open(model, path)
    elif hasattr(model, "predict") and hasattr(model, "get_vec_normalize_env"):
        label, policy, normalised = type(model).__name__.lower(), model, model._last_original_obs is not None
        vec_normalize = model.get_vec_normalize_env() if vec_normalize is None else vec_normalize
    else:
        raise InputError(f"{model!r:.80} is neither a Stable-Baselines3 model nor the path of one")
    if isinstance(vec_normalize, str | os.PathLike):
        try:
            with fetched(vec_normalize, only=()) as path:
                vec_normalize = pickle.loads(path.read_bytes())
        except Exception as error:  # A damaged pickle can raise anything.
            raise FileError(f"cannot open the VecNormalize in {vec_normalize}: {error}") from None
    if vec_normalize is None and normalised:
        raise InputError(f"{label} was trained behind a VecNormalize. Pass that as from_sb3(..., vec_normalize=...)")
    if vec_normalize is not None and not hasattr(vec_normalize, "normalize_obs"):
        raise InputError(f"vec_normalize must be a VecNormalize, not {vec_normalize!r:.80}")
    return OutsidePolicy(_Sb3(label, policy, vec_normalize), trained_on)


def _open(given: str | os.PathLike[str], path: Path) -> tuple[Any, bool]:
    """A file's policy, whichever algorithm trained it, and whether its observations were normalised."""
    if not zipfile.is_zipfile(path):
        raise FileError(f"{given} is not the .zip file of a Stable-Baselines3 model")
    try:
        from stable_baselines3.common.save_util import load_from_zip_file
    except ImportError:
        raise InputError(f"opening {given} needs Stable-Baselines3: pip install stable-baselines3") from None
    try:
        data: Any
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        options = data["policy_kwargs"] | ({"use_sde": True} if data.get("use_sde") else {})
        policy = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **options)
        policy.load_state_dict(parameters["policy"])
    except Exception as error:  # A damaged pickle can raise anything.
        raise FileError(f"cannot open {given} as a Stable-Baselines3 model: {error!r:.300}") from None
    return policy, data.get("_last_original_obs") is not None


class _Sb3(Model):
    def __init__(self, label: str, policy: Any, vec_normalize: Any) -> None:
        self.label, self._policy, self._vec_normalize = label, policy, vec_normalize

    def check(self, spaces: Mapping[str, Spaces]) -> None:
        check_spaces(self.label, JOINED, spaces[JOINED], self._policy.observation_space, self._policy.action_space)

    def predict(self, obs: dict[str, Array], state: Any, first: Array) -> tuple[Mapping[str, Any], Any]:
        seen = obs[JOINED] if self._vec_normalize is None else self._vec_normalize.normalize_obs(obs[JOINED])
        action, state = self._policy.predict(seen, state=state, episode_start=first, deterministic=True)
        return {JOINED: action}, state
