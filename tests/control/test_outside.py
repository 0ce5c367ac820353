"""Functions, ONNX files and Stable-Baselines3 models score as they do in the environments."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import onnx
import onnx.parser
import pytest

import marl_grid as mg
from marl_grid.control import from_function, from_onnx, from_sb3
from tests.control.pair import by_hand, pair, reward_of

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored" / "format-1"
WEIGHTS = np.random.default_rng(0).normal(size=(8, 3)).astype(np.float32)


def linear(obs):
    return np.tanh(obs @ WEIGHTS)


def test_a_function_scores_as_in_gym_env():
    expected = by_hand(pair(), lambda obs, _: (linear(obs), None))
    assert reward_of(pair(), linear) == pytest.approx(expected)
    assert reward_of(pair(), from_function(lambda obs: list(linear(obs)), batched=False)) == pytest.approx(expected)
    assert mg.evaluate(pair(), linear).records()[0]["controller"] == "linear"


@pytest.mark.parametrize("batched", [True, False])
def test_a_function_with_state_and_mixed_actions(batched):
    def predict(observation, state, episode_start):
        assert (state is None) == episode_start.all()
        state = linear(observation) + (0 if state is None else state / 2)
        return ((state[..., 0] > 0) * 2, state[..., 1:2], state[..., 2:]), state

    expected = by_hand(pair((3, 0)), lambda obs, state: predict(obs, state, np.array(state is None)))
    assert reward_of(pair((3, 0)), from_function(predict, batched=batched)) == pytest.approx(expected)


@pytest.mark.parametrize("batched", [True, False])
def test_a_function_of_each_agent_scores_as_in_parallel_env(batched):
    def act(obs):
        return {
            name: np.sin(own.sum(axis=-1, keepdims=True) + len(name) + (name == "home_1")) for name, own in obs.items()
        }

    expected = by_hand(pair(), lambda obs, _: (act(obs), None), multi_agent=True)
    assert reward_of(pair(), from_function(act, multi_agent=True, batched=batched)) == pytest.approx(expected)


def test_observations_come_in_batches_and_are_cut_to_their_bounds():
    seen = []
    mg.stress(pair(), lambda obs: seen.append(obs) or linear(obs), "scale load 1000")
    assert {obs.shape for obs in seen} == {(3, 8)} and seen[0].dtype == np.float32
    assert np.max(seen, axis=(0, 1))[-1] == mg.gym_env(pair()).observation_space.high[-1]


def test_it_can_keep_the_scales_of_the_scenario_it_was_trained_on():
    def first_load(scenario, **options):
        seen = []
        mg.evaluate(scenario, from_function(lambda obs: seen.append(obs) or linear(obs), **options))
        return seen[0][0, -1]

    other = pair(changes={"series.load.values": [2, 9, 9, 9]})
    assert first_load(other, trained_on=pair()) == first_load(pair()) != first_load(other)
    with pytest.raises(mg.InputError, match=r"components\.battery\.max_kw was 3"):
        first_load(pair(changes={"components.battery.max_kw": 2}), trained_on=pair())


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (lambda obs: np.zeros((3, 2)), r"lambda: .*shape \(3, 3\), one row for each world, not \(3, 2\)"),
        (lambda obs: np.zeros(9), r"not \(9,\)"),
        (lambda obs: "up", "not 'up'"),
        (lambda obs: np.full((3, 3), np.nan), "NaN"),
        (lambda obs: np.full((3, 3), 0.5), "whole number from 0 to 2"),
        (lambda obs, state: np.zeros((3, 3)), r"must return \(action, state\)"),
        (from_function(lambda obs: np.zeros(3), multi_agent=True), "by agent"),
        (from_function(lambda obs: dict.fromkeys([*obs, "home_2"], np.zeros(3)), multi_agent=True), "unknown agent"),
        (from_function(lambda obs: {"ems": np.zeros(3), "home_0": np.zeros(3)}, multi_agent=True), "'home_1' has no"),
        (mg.control.Idle, "is not a controller"),
        (7, "is not a controller"),
    ],
)
def test_wrong_answers_are_refused(controller, words):
    with pytest.raises(mg.InputError, match=words):
        mg.evaluate(pair((3, 0)), controller)


def graph(path, text, weights=WEIGHTS):
    model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": 17]> policy {text}')
    model.graph.initializer.append(onnx.numpy_helper.from_array(weights, "w"))
    onnx.save(model, path)
    return path


def plain(path, rows="N", weights=WEIGHTS):
    size, parts = weights.shape
    text = f"(float[{rows}, {size}] x) => (float[{rows}, {parts}] y) {{ h = MatMul(x, w) y = Tanh(h) }}"
    return graph(path, text, weights)


@pytest.mark.parametrize("rows", ["N", 1])
def test_an_onnx_file_scores_as_its_function(tmp_path, cli, rows):
    (tmp_path / "site.yaml").write_text(pair().to_yaml())
    status, printed, _ = cli("evaluate", tmp_path / "site.yaml", "-c", plain(tmp_path / "m.onnx", rows), "--json")
    assert status == 0 and json.loads(printed)[0]["reward"] == pytest.approx(reward_of(pair(), linear), 1e-5)


def test_an_onnx_file_with_state(tmp_path):
    text = (
        "(float[N, 8] x, float[N, 3] h) => (float[N, 3] y, float[N, 3] g) { a = MatMul(x, w) g = Add(a, h) y = Sin(g) }"
    )

    def act(obs, state):
        state = obs @ WEIGHTS + (0 if state is None else state)
        return np.sin(state), state

    assert reward_of(pair(), graph(tmp_path / "m.onnx", text)) == pytest.approx(by_hand(pair(), act), 1e-3)


def test_an_onnx_file_for_each_agent(tmp_path):
    own = {"ems": WEIGHTS[:2, :1].copy(), "home": WEIGHTS[2:5, 1:2].copy()}
    files = {name: plain(tmp_path / f"{name}.onnx", weights=weights) for name, weights in own.items()}

    def act(obs, _):
        return {name: np.tanh(each @ own[name.split("_")[0]]) for name, each in obs.items()}, None

    assert reward_of(pair(), from_onnx(files)) == pytest.approx(by_hand(pair(), act, multi_agent=True), 1e-5)
    for given, words in (
        (files["ems"], r"shape \('N', 2\), but gym_env gives \(rows, 8\)"),
        (from_onnx({"ems": files["ems"]}), "'home_0' has no ONNX file"),
        (from_onnx(files | {"hom": files["ems"]}), "unknown agent 'hom'"),
    ):
        with pytest.raises(mg.InputError, match=words):
            mg.evaluate(pair(), given)


def test_exported_files_score_as_their_run():
    scenario, files = STORED / "run" / "scenario.yaml", {path.stem: path for path in (STORED / "export").glob("*.onnx")}
    assert reward_of(scenario, from_onnx(files)) == pytest.approx(reward_of(scenario, STORED / "run"), 1e-5)


def test_a_format_that_runs_code_needs_its_prefix(tmp_path, cli):
    for name in ("model.zip", "bad.onnx", "checkpoint/class_and_ctor_args.pkl"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("not a model")
    for given, words in {
        f"{tmp_path}/model.zip": f"runs code when it is opened. If you trust it, write sb3:{tmp_path}/model.zip",
        f"{tmp_path}/checkpoint": f"write rllib:{tmp_path}/checkpoint",
        f"{tmp_path}/bad.onnx": "is not an ONNX model",
        f"sb3:{tmp_path}/model.zip": "is not the .zip file",
        f"rllib:{tmp_path}": "is not a checkpoint",
        "sb3:absent.zip": "there is no file or folder absent.zip",
        "absent.onnx": "there is no file absent.onnx",
    }.items():
        status, _, error = cli("evaluate", "village", "-c", given)
        assert status == 2 and words in error


@pytest.mark.parametrize(("algorithm", "levels"), [("PPO", (3, 3)), ("SAC", (0, 0)), ("TD3", (0, 0))])
def test_a_stable_baselines3_model_and_its_file(tmp_path, algorithm, levels):
    import stable_baselines3

    scenario, options = pair(levels), {} if algorithm == "PPO" else {"buffer_size": 1}
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", mg.gym_env(scenario), seed=0, device="cpu", **options)
    model.save(tmp_path / "model.zip")
    expected = by_hand(scenario, lambda obs, _: model.predict(obs, deterministic=True))
    for controller in (from_sb3(model), f"sb3:{tmp_path}/model.zip"):
        assert reward_of(scenario, controller) == pytest.approx(expected, 1e-5)
    with pytest.raises(mg.InputError, match="gives actions in"):
        mg.evaluate(pair((5, 5)), from_sb3(model))


def test_normalised_observations_are_never_dropped(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = VecNormalize(DummyVecEnv([lambda: mg.gym_env(pair())]))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0, device="cpu").learn(8)
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "env.pkl")
    expected = by_hand(pair(), lambda obs, _: model.predict(env.normalize_obs(obs), deterministic=True))
    assert expected != pytest.approx(by_hand(pair(), lambda obs, _: model.predict(obs, deterministic=True)), 1e-5)
    for controller in (from_sb3(model), from_sb3(tmp_path / "model.zip", vec_normalize=tmp_path / "env.pkl")):
        assert reward_of(pair(), controller) == pytest.approx(expected, 1e-6)
    with pytest.raises(mg.InputError, match="behind a VecNormalize"):
        from_sb3(tmp_path / "model.zip")


def test_the_example_trains_and_stress_tests(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["sb3_stress_test.py", "--steps", "256"])
    runpy.run_path(ROOT / "examples" / "sb3_stress_test.py", run_name="__main__")
    printed = capsys.readouterr().out
    assert "ppo" in printed and "rule" in printed and (tmp_path / "sb3-run" / "report.html").is_file()
