"""Stable-Baselines3 as a baseline: its algorithms with our settings, and its networks in our form."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.bench import Absent
from marl_grid.control.actors import MlpActor
from marl_grid.scenario.training import TrainingSpec


def stable_baselines3() -> Any:
    """The package, which is optional."""
    try:
        import stable_baselines3
    except ImportError:
        raise Absent("stable-baselines3 is not installed") from None
    return stable_baselines3


def sb3_model(spec: TrainingSpec, env: Any, seed: int = 0) -> Any:
    """Stable-Baselines3's form of the spec's algorithm, with the same settings wherever it has them."""
    sb3, s = stable_baselines3(), spec.settings
    shared = {
        "policy_kwargs": {"net_arch": list(s.hidden)},
        "learning_rate": lambda left: s.lr * (s.lr_end_share + (1 - s.lr_end_share) * left),
        "gamma": s.gamma,
        "n_steps": s.n_step,
        "batch_size": s.batch_size,
        "buffer_size": s.replay_steps,
        "learning_starts": s.warmup_steps,
        "train_freq": s.rollout_steps,
        "gradient_steps": round(s.worlds * s.rollout_steps * s.updates_per_step),
        "seed": seed,
        "device": "cpu",
    }
    if spec.algo == "sac":
        own = {"tau": s.tau, "ent_coef": f"auto_{s.entropy_weight}"}
        own["target_entropy"] = s.target_entropy * env.action_space.shape[0]
    elif spec.algo == "td3":
        parts = env.action_space.shape
        noise = sb3.common.noise.NormalActionNoise(np.zeros(parts), np.full(parts, (s.noise + s.noise_end) / 2))
        own = {"tau": s.tau, "action_noise": noise, "policy_delay": s.policy_delay}
        own |= {"target_policy_noise": s.target_noise, "target_noise_clip": s.target_noise_clip}
    else:  # Its target cannot move within a round of updates, so it is copied once for each round.
        own = {"target_update_interval": s.worlds * s.rollout_steps, "exploration_initial_eps": s.epsilon}
        own |= {"exploration_final_eps": s.epsilon_end, "exploration_fraction": s.epsilon_decay_share}
    return getattr(sb3, spec.algo.upper())("MlpPolicy", env, **shared, **own)


def sb3_actor(model: Any) -> MlpActor:
    """The greedy actor of a TD3 or SAC model."""
    actor = model.actor
    layers = [*actor.latent_pi, actor.mu] if hasattr(actor, "latent_pi") else actor.mu
    weights = [
        (x.weight.numpy(force=True).T.copy(), x.bias.numpy(force=True).copy()) for x in layers if hasattr(x, "bias")
    ]
    return MlpActor(tuple(weights), (0,) * model.action_space.shape[0], "relu", "tanh")
