"""Every setting of RLlib's `AlgorithmConfig` takes effect, or is refused by name."""

import inspect
import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import ray
import torch
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.from_config import NotProvided

import marl_grid as mg
from marl_grid.control import from_rllib
from marl_grid.rl import PpoLearner, PpoModule, settings
from marl_grid.rl.compat import settings_of
from marl_grid.rl.runner import BatchedEnvRunner
from tests.sites import everything, site
from tests.training.own import Frozen
from tests.training.toys import weights

REPLAY = {"hidden": [8], "worlds": 4, "rollout_steps": 8, "warmup_steps": 32, "batch_size": 16}
SMALL = {
    "training.ppo": {"worlds": 8, "horizon": 8, "minibatch": 32, "hidden": [8], "critic_hidden": [8]},
    "training.td3": REPLAY,
    "training.sac": REPLAY,
    "training.steps": 128,
    "training.validations": 1,
}
METHODS = [
    *("api_stack", "callbacks", "checkpointing", "debugging", "env_runners", "environment", "evaluation"),
    *("experimental", "fault_tolerance", "framework", "learners", "multi_agent", "offline_data"),
    *("python_environment", "reporting", "resources", "rl_module", "training"),
]
LEARNING = {
    "lr": 0.03,
    "gamma": 0.5,
    "seed": 1,
    "num_envs_per_env_runner": 2,
    "rollout_fragment_length": 4,
    "train_batch_size": 32,
    "train_batch_size_per_learner": 32,
}
PPO = {
    "num_epochs": 3,
    "minibatch_size": 16,
    "grad_clip": 1e-3,
    "lambda_": 0.1,
    "clip_param": 1e-3,
    "entropy_coeff": 0.5,
}
OFF_POLICY = {"tau": 0.5, "n_step": 1}
TESTED_BELOW = {
    *("num_env_runners", "num_learners", "num_cpus_per_learner", "num_gpus_per_learner", "log_level", "log_sys_usage"),
    *("learner_class", "learner_config_dict", "rl_module_spec", "model_config", "env_runner_cls", "callbacks_class"),
    *settings.CALLBACKS,
    "custom_stats_cls_lookup",
}


def config(algo="mappo", **changes):
    return mg.rllib_config(site(SMALL | {"training.algo": algo} | changes))


def trained(made):
    algo = made.build_algo()
    algo.train()
    return algo


def flat(algo):
    return np.concatenate([array.ravel() for array in weights(algo).values()])


def arguments():
    return [
        (method, name)
        for method in METHODS
        for name, parameter in inspect.signature(getattr(AlgorithmConfig, method)).parameters.items()
        if parameter.default is NotProvided
    ]


def test_the_walk_covers_every_method_that_sets_something():
    setters = {
        name
        for name, method in vars(AlgorithmConfig).items()
        if inspect.isfunction(method)
        and any(p.default is NotProvided for p in inspect.signature(method).parameters.values())
    }
    assert setters == set(METHODS) and len(arguments()) > 200


@pytest.mark.parametrize("algo", ["mappo", "sac"])
def test_every_other_setting_is_refused_by_name(algo):
    """Each is given values until RLlib's own method accepts one and the config differs."""
    base, effective = config(algo), {*LEARNING, *(PPO if algo == "mappo" else OFF_POLICY), *TESTED_BELOW}
    before, untried = settings_of(base), []
    candidates = [7, True, False, "other", "complete_episodes", "agent_steps", "value", {"other": 1}, ["other"], print]
    for method, name in arguments():
        for value in candidates if name not in effective else ():
            made = base.copy()
            try:
                getattr(made, method)(**{name: value})
                if settings_of(made) == before:
                    continue
            except Exception:  # RLlib itself refuses this value.
                continue
            with pytest.raises(mg.InputError, match=name.strip("_")):
                made.build_algo()
            break
        else:
            untried += [name] * (name not in effective)
    assert not untried and not ray.is_initialized()


@pytest.mark.parametrize(("algo", "own"), [("mappo", PPO), ("td3", OFF_POLICY)])
def test_each_setting_of_the_learning_changes_what_is_learned(algo, own):
    base = config(algo)
    usual = flat(trained(base))
    np.testing.assert_equal(flat(trained(base)), usual)
    for name, value in (LEARNING | own).items():
        method = next((method for method, known in arguments() if known == name), "training")
        built = trained(getattr(base.copy(), method)(**{name: value}))
        assert not np.array_equal(flat(built), usual) and getattr(built.config, name) == value, name


def test_a_setting_is_the_scenarios_field_and_the_config_tells_the_truth():
    made = config()
    assert (made.lr, made.train_batch_size_per_learner, made.num_envs_per_env_runner) == (2e-3, 64, 8)
    by_name = made.copy().training(lr=0.02).debugging(seed=3)
    as_tune_does = made.algo_class(made.to_dict() | {"lr": np.float64(0.02), "seed": 3})
    as_tune_does.train()
    expected = flat(trained(mg.rllib_config(site(SMALL | {"training.ppo.lr": 0.02}), seed=3)))
    for found in trained(by_name), as_tune_does, trained(as_tune_does.config):
        np.testing.assert_equal(flat(found), expected)
    odd = made.copy().training(train_batch_size_per_learner=100).build_algo()
    odd.advance()
    assert odd.steps == 100


def test_runners_learners_and_their_cpus_are_asked_of_tune():
    made = (
        config().env_runners(num_env_runners=2).learners(num_learners=1, num_cpus_per_learner=3, num_gpus_per_learner=1)
    )
    bundles = made.algo_class.default_resource_request(made.to_dict()).bundles
    assert bundles == [{"CPU": 1}, {"CPU": 1}, {"CPU": 1}, {"CPU": 3, "GPU": 1}]
    made.env_runners(num_cpus_per_env_runner=2, custom_resources_per_env_runner={"meter": 1})
    made.learners(custom_resources_per_learner={"fast": 1})
    bundles = made.algo_class.default_resource_request(made.to_dict()).bundles
    assert bundles[2:] == [{"CPU": 2, "meter": 1}, {"CPU": 3, "GPU": 1, "fast": 1}]


class Ends(RLlibCallback):
    def on_episode_end(self, **kwargs):
        pass


class StockLoss(PpoLearner):
    def compute_loss_for_module(self, **kwargs):
        pass


class Unlearned(PpoModule):
    def setup(self):
        super().setup()
        self.extra = torch.nn.Linear(1, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update_from_dict({"lrr": 0.1}), "lrr"),
        (lambda c: c.training(lr=[[0, 0.1], [9, 0.01]]), "^lr: "),
        (lambda c: c.training(tau=0.1), "tau"),
        (lambda c: c.training(kl_coeff=0.1), "kl_coeff"),
        (lambda c: c.training(lr=0.1).update_from_dict({"changes": {"training.ppo.lr": 0.2}}), "lr and changes"),
        (lambda c: c.update_from_dict({"changes": {"training.algo": "sac"}}), "training.algo"),
        (lambda c: c.training(train_batch_size=10).env_runners(num_envs_per_env_runner=4), "train_batch_size gives"),
        (lambda c: c.debugging(seed=-1), "seed"),
        (lambda c: c.learners(learner_class=PPOTorchLearner), "learner_class must be a subclass of PpoLearner"),
        (lambda c: c.learners(learner_class=StockLoss), "compute_loss_for_module"),
        (lambda c: c.learners(learner_config_dict={"a": 1}), "learner_config_dict"),
        (lambda c: c.env_runners(env_runner_cls=dict), "env_runner_cls"),
        (lambda c: c.callbacks(Ends), "on_episode_end"),
        (lambda c: c.rl_module(model_config={"conv_filters": [1]}), "conv_filters"),
        (lambda c: c.rl_module(model_config={"max_seq_len": 4}), "sequence"),
        (lambda c: c.rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs={})), "rl_module_spec"),
        (lambda c: c.rl_module(rl_module_spec=RLModuleSpec(inference_only=True)), "inference_only"),
        (lambda c: c.rl_module(rl_module_spec=RLModuleSpec(Unlearned)), "extra.weight"),
    ],
)
def test_a_value_that_cannot_take_effect_is_refused(change, message):
    with pytest.raises(mg.InputError, match=message):
        change(config()).build_algo()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_gpu_that_is_not_there_is_refused():
    with pytest.raises(mg.InputError, match="num_gpus_per_learner"):
        config().learners(num_gpus_per_learner=1).build_algo()


def test_classes_of_ones_own_are_used():
    class Module(PpoModule):
        def setup(self):
            super().setup()
            self.log_stds[0].data.fill_(self.model_config["log_std"])

    class Runner(BatchedEnvRunner):
        pass

    made = config(**{"training.ppo.entropy": 0}).learners(learner_class=Frozen, learner_config_dict={"weight": 0})
    made.rl_module(rl_module_spec=RLModuleSpec(Module, model_config={"log_std": -3})).env_runners(env_runner_cls=Runner)
    algo = trained(made)
    assert weights(algo)["log_stds.0"].item() == -3 and type(algo.env_runner) is Runner


@pytest.mark.parametrize("kind", [dict, DefaultModelConfig])
def test_model_config_chooses_the_network(kind):
    made = config().rl_module(model_config=kind(use_lstm=True, lstm_cell_size=5, max_seq_len=4, fcnet_hiddens=[7]))
    module = trained(made).get_module()
    assert module.sequence == 4 and module.get_initial_state()["ems"].shape == (10,)
    assert module.actor_nets[0].networks[0].model.cell.weight_ih.shape == (20, 7)


@pytest.mark.parametrize(
    "model_config",
    [{"fcnet_hiddens": [6]}, {"fcnet_hiddens": [6], "use_lstm": True, "lstm_cell_size": 4, "max_seq_len": 4}],
)
def test_a_stock_rl_module_is_the_actor(model_config, tmp_path):
    made = config().rl_module(rl_module_spec=RLModuleSpec(DefaultPPOTorchRLModule, model_config=model_config))
    start, algo = weights(made.build_algo()), trained(made)
    assert any(".module.pi." in name and (start[name] != now).any() for name, now in weights(algo).items())
    algo.best_policy().save(tmp_path)
    assert mg.evaluate(site(), tmp_path, split="validation").records()[0]["cost"] == pytest.approx(algo.best.score)


def test_callbacks_are_called_and_their_metrics_reported(tmp_path):
    seen = []

    class Counting(RLlibCallback):
        def on_sample_end(self, *, metrics_logger, samples, **kwargs):
            metrics_logger.log_value("sampled", samples.t.size, reduce="sum")

        def on_train_result(self, *, result, **kwargs):
            result["marked"] = True

    functions = {name: lambda name=name, **kwargs: seen.append(name) for name in settings.CALLBACKS}
    algo = config().callbacks(Counting, **functions).build_algo()
    result = algo.train()
    assert result["sampled"] == 128 and result["marked"]
    algo.restore(algo.save(str(tmp_path)))
    assert set(seen) == set(settings.CALLBACKS) and seen.count("on_checkpoint_loaded") == 1


def test_the_logging_settings_take_effect():
    import logging

    level = logging.getLogger("ray.rllib").level
    quiet = config().debugging(log_level="ERROR", log_sys_usage=False).build_algo()
    found = logging.getLogger("ray.rllib").level
    logging.getLogger("ray.rllib").setLevel(level)
    assert found == logging.ERROR and quiet._monitor.stopped
    made = config()
    lookup = made.stats_cls_lookup | {"total": made.stats_cls_lookup["sum"]}
    assert "total" in made.reporting(custom_stats_cls_lookup=lookup).build_algo().metrics.stats_cls_lookup


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: site(SMALL),
        lambda: site(SMALL | {"training.algo": "sac", "training.model": "gru"}),
        lambda: site(SMALL | {"training.algo": "dqn", "agents.ems.act.levels": 3, "components.battery.count": 2}),
        lambda: everything(SMALL),
    ],
)
def test_the_module_has_the_environments_spaces_and_infers_the_policys_actions(scenario):
    algo, env = mg.rllib_config(scenario()).build_algo(), mg.parallel_env(scenario())
    module, policy, lone = algo.get_module(), algo.best_policy(), len(env.possible_agents) == 1
    (obs, _), state = env.reset(seed=0), None
    state_in = {name: torch.tensor(value)[None] for name, value in module.get_initial_state().items()}
    for _ in range(3):
        tensors = {name: torch.tensor(x)[None] for name, x in obs.items()}
        batch = {"obs": next(iter(tensors.values())) if lone else tensors, "state_in": state_in}
        result, explored = module.forward_inference(batch), module.forward_exploration(batch)
        expected, state = policy.predict(obs, state)
        for name in env.agents:
            space, observed, *both = (
                x if lone else x[name]
                for x in (module.action_space, module.observation_space, result["actions"], explored["actions"])
            )
            assert space == env.action_space(name) and obs[name] in observed
            greedy, drawn = (tuple(p[0].numpy() for p in x) if isinstance(x, tuple) else x[0].numpy() for x in both)
            assert drawn in space
            np.testing.assert_allclose(
                np.hstack([*np.atleast_1d(greedy)] if not isinstance(greedy, tuple) else greedy),
                np.hstack(expected[name]) if isinstance(greedy, tuple) else expected[name],
                atol=1e-5,
            )
        obs, state_in = env.step(expected)[0], result.get("state_out")


@pytest.mark.parametrize("changes", [{}, {"training.model": "gru"}])
def test_a_checkpoint_holds_plain_data_and_restores_with_its_settings(changes, tmp_path):
    stress = {
        "splits.train.stressors": ["noise battery.soc 0.1 at 01:00 for 2h"],
        "agents.ems.observe.pv": {"signal": "series.pv", "window": 2},
    }
    algo = trained(config("td3", **changes, **stress).training(lr=0.01).debugging(seed=4))
    algo.save_to_path(tmp_path)
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}:{name}")
            return super().find_class(module, name)

    for file in tmp_path.glob("*.pkl"):
        Noting(io.BytesIO(file.read_bytes())).load()
    assert {name for name in named if not name.startswith("numpy")} == {"marl_grid.rl:Td3"}
    restored = Algorithm.from_checkpoint(str(tmp_path))
    assert (restored.config.lr, restored.config.run_seed, restored.steps) == (0.01, 4, 128)
    cost = mg.evaluate(site(stress), from_rllib(tmp_path), split="validation").records()[0]["cost"]
    assert cost == pytest.approx(algo.best.score)


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_rllib_opens_the_releases_checkpoints(name, tmp_path):
    run = shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1" / name, tmp_path / "run")
    algo = Algorithm.from_checkpoint(str(run / "checkpoints" / "000000000500"))
    assert algo.steps == 500 and algo.evaluate()["score"] == pytest.approx(mg.load_policy(run).progress[-1]["score"])
