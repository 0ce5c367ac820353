"""Recurrent, attention and users' own models and algorithms, from training to export."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import marl_grid as mg
from marl_grid.deploy.folder import export_run
from marl_grid.deploy.runtime import Agent, Team
from marl_grid.envs.vector import Group
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from tests.sites import site
from tests.training.toys import CONTINUOUS, DISCRETE, MIXED, finish, through_a_checkpoint, toy, weights

ANNOUNCEMENT = Path(__file__).parents[2] / "examples" / "announcement.yaml"
OWN = "tests.training.own"
REPLAY = {"hidden": (8,), "worlds": 4, "rollout_steps": 8, "warmup_steps": 32, "batch_size": 16}
SMALL = {"training.ppo": {"worlds": 8, "horizon": 6, "hidden": [8], "lr": 0.03}, "training.validations": 2}
CROWD = SMALL | {
    "components.battery.count": 3,
    "components.battery.random_start": True,
    "components.other": {"type": "battery", "capacity_kwh": 9, "max_kw": 2, "random_start": True},
    "agents.ems.policy": "store",
    "agents.shop": {
        "act": {"component": "other"},
        "observe": {"soc": "other.soc", "pv": "series.pv"},
        "policy": "store",
    },
}


def short(algo, model, **training):
    if algo == "ppo":
        return toy(MIXED[2:], model=model, steps=480, validations=3, ppo={"worlds": 8, "horizon": 20}, **training)
    groups = DISCRETE if algo == "dqn" else CONTINUOUS
    return toy(groups, algo=algo, model=model, steps=192, validations=3, **{algo: REPLAY}, **training)


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 15_000), ("dqn", 8000)])
def test_a_gru_learns_what_no_policy_without_memory_can(algo, steps):
    changes = {"agents.ems.act.levels": 2}
    policy = mg.train(ANNOUNCEMENT, algo, overrides=changes | {"training.model": "gru", "training.steps": steps})
    assert mg.evaluate(mg.load(ANNOUNCEMENT, changes), policy).records()[0]["cost"] < 0.5  # Without memory, 0.8.


@pytest.mark.parametrize(
    ("algo", "model"),
    [("ppo", "gru"), ("ppo", "attention"), ("td3", "lstm"), ("sac", "gru"), ("dqn", f"{OWN}:TorchLstm")],
)
def test_a_resumed_run_equals_the_unbroken_one_and_every_weight_learns(algo, model, tmp_path):
    unbroken, stopped = finish(short(algo, model)), build(short(algo, model))
    start = weights(stopped)
    resumed = through_a_checkpoint(stopped, tmp_path)
    np.testing.assert_equal(weights(resumed), weights(unbroken))
    learned = [name for name in start if ".model." in name and "weight" in name and "lever" not in name]
    still = [name for name in learned if np.array_equal(start[name], weights(unbroken)[name])]
    assert (
        learned and all(".query." in name or ".key." in name for name in still) and len(still) <= 2
    )  # A lone agent's.
    with pytest.raises(mg.InputError, match=r"training\.model"):
        build(short(algo, "mlp")).restore_from_path(tmp_path)


@pytest.mark.parametrize("model", ["gru", f"{OWN}:TorchLstm"])
def test_the_learner_finds_the_probabilities_of_the_runner_along_sequences_that_cross_episodes(model):
    algo = finish(short("ppo", model, sequence=7))
    rollout, module = algo.sample(20), algo.get_module()
    assert (rollout.t[1:] == 0).any()
    rows = algo.learner_group._learner._sequences(20, 8).flatten()
    assert set(rows.tolist()) == set(range(160))
    obs = {name: torch.from_numpy(x[:-1]).flatten(0, 1)[rows] for name, x in rollout.obs.items()}
    for i, stack in enumerate(module.stacks):
        drawn, logp = (
            torch.from_numpy(rollout.extras[f"{x}/{i}"]).flatten(0, 1)[rows].swapaxes(0, 1) for x in ("drawn", "logp")
        )
        torch.testing.assert_close(module.assess(i, stack.gather(obs), drawn)[0], logp, atol=1e-4, rtol=0)


def test_attention_reaches_exactly_the_neighbours():
    groups = (Group("homes", 6, 3, (0,), "home"),)
    actor = build(toy(groups, model="attention", model_options={"neighbours": 1})).actors()["home"]
    obs = np.random.default_rng(0).normal(size=(1, 9, 3))
    changed = obs + (np.arange(9) == 0)[:, None] + (np.arange(9) == 5)[:, None]
    assert np.flatnonzero(actor(obs) != actor(changed)).tolist() == [0, 1, 4, 5, 6]


@pytest.mark.parametrize(
    "model", ["gru", "attention", f"{OWN}:Linear", pytest.param(f"{OWN}:Transformer", marks=pytest.mark.slow)]
)
def test_scoring_predict_and_the_export_act_alike(model, tmp_path):
    scenario = site(CROWD | {"training.model": model})
    mg.train(scenario, steps=96, out=tmp_path / "run", progress=False)
    export_run(tmp_path / "run", tmp_path / "export")
    policy, joint = mg.load_policy(tmp_path / "run"), "tention" in model or "Transformer" in model
    assert json.loads((tmp_path / "run" / "run.json").read_text())["model"] == model
    names = {"ems_0": "ems", "ems_1": "ems", "ems_2": "ems", "shop": "shop"}
    with pytest.raises(ValueError, match=r"Run (them with Team|it with Agent)"):
        (Agent if joint else Team)(tmp_path / "export", "ems")
    team = Team(tmp_path / "export", "shop") if joint else None
    alone = {} if joint else {unit: Agent(tmp_path / "export", name) for unit, name in names.items()}

    env, state = mg.parallel_env(scenario, signals=["battery.soc"]), None
    obs, _ = env.reset(seed=1)
    sim = scenario.simulator("train", 1)
    sim.set_state(env._worlds.sim.get_state())
    policy.start(scenario, sim)
    for _ in range(4):
        actions, state = policy.predict(obs, state)
        command, signals = policy.command(sim), sim.signals
        wanted = np.hstack([command.power_kw["battery"], command.power_kw["other"]])[0]
        assert wanted == pytest.approx(np.hstack(list(actions.values())) * [3, 3, 3, 2], abs=1e-5)
        socs = [("battery.soc", soc) for soc in signals["battery"]["soc"][0]] + [("other.soc", signals["other"]["soc"])]
        given = {
            unit: {key: soc, "series.pv": signals["series"]["pv"]} for unit, (key, soc) in zip(names, socs, strict=True)
        }
        decisions = team.step(given) if joint else {unit: alone[unit].step(given[unit]) for unit in names}
        sim.step(command)
        done = np.hstack([sim.signals[name]["setpoint_kw"] for name in ("battery", "other")])[0]
        assert [value for d in decisions.values() for value in d.setpoints.values()] == pytest.approx(done, abs=1e-4)
        obs = env.step(actions)[0]
    if joint:
        decisions = team.step({unit: given[unit] for unit in ("ems_0", "ems_2", "shop")})
        assert [unit for unit, decision in decisions.items() if decision.problem] == ["ems_1"]


def test_a_stored_recurrent_policy_is_stressed_without_torch_or_its_class(tmp_path):
    scenario = site(SMALL | {"training.model": f"{OWN}:TorchLstm", "stressors.dark": "scale pv 0 at 01:00 for 1h"})
    policy = mg.train(scenario, steps=48, out=tmp_path, progress=False)
    code = (
        "import sys, marl_grid as mg; print(mg.stress('scenario.yaml', '.').records()[1]['cost']);"
        f"assert not {{'torch', 'ray', '{OWN}'}} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE, check=True)
    assert float(done.stdout) == pytest.approx(mg.stress(scenario, policy).records()[1]["cost"])
    with pytest.raises(mg.InputError, match="predict"):
        policy.act({"ems": np.zeros(2)})


@pytest.mark.parametrize(
    ("training", "message"),
    [
        ({"model": "grue"}, "Did you mean 'gru'"),
        ({"model": "absent:Net"}, "cannot import absent:Net"),
        ({"model": "json:JSONDecoder"}, "not a subclass of torch.nn.Module"),
        ({"model": f"{OWN}:WrongShape"}, "gave the shapes"),
        ({"model": f"{OWN}:Forgetful"}, r"forward\(obs, state\)"),
        ({"model": f"{OWN}:MixesWorlds"}, "in a batch than alone"),
        ({"model": torch.nn.Linear}, "name Linear by its import path"),
        ({"algo": f"{OWN}:Mismatched"}, "subclass of Td3Learner"),
        ({"model": f"{OWN}:Normed"}, "BatchNorm1d"),
        ({"model": "gru", "model_options": {"memry": 4}}, "Did you mean 'memory'"),
        ({"model": "gru", "model_options": {"memory": 0}}, "model_options.memory"),
        ({"model_options": {"memory": 4}}, "mlp has none"),
        ({"model": "attention"}, "needs like agents"),
        ({"sequence": 4}, "has no state"),
        ({"model": "gru", "sequence": 7}, "longer than training.ppo.horizon"),
        ({"model": "gru", "algo": "td3", "sequence": 7}, "must divide"),
        ({"algo": "ray.rllib.algorithms.ppo:PPO"}, "not a subclass"),
        ({"algo": f"{OWN}:Weighted", "algo_options": {"wait": 1}}, "unknown option"),
        ({"algo_options": {"weight": 1}}, "unknown option of mappo"),
    ],
)
def test_what_cannot_work_is_refused_by_name(training, message):
    with pytest.raises(mg.InputError, match=message):
        build(Problem.of(site(SMALL | {f"training.{key}": value for key, value in training.items()})))


def test_an_own_loss_and_its_options_take_effect():
    def moved(weight):
        algo = build(toy(CONTINUOUS, algo=f"{OWN}:Weighted", algo_options={"weight": weight}, ppo={"entropy": 0}))
        before = weights(algo)["actor_nets.0.weights.0"]
        algo.advance()
        return np.abs(weights(algo)["actor_nets.0.weights.0"] - before).max()

    assert moved(0.0) == 0 < moved(1.0)


def test_a_loss_that_is_not_finite_is_named():
    algo = build(toy(CONTINUOUS, algo=f"{OWN}:Weighted", algo_options={"weight": np.nan}))
    with pytest.raises(mg.InputError, match="any loss of your own"):
        algo.advance()


def test_python_in_an_own_update_runs_every_time():
    algo = finish(toy(CONTINUOUS, algo=f"{OWN}:CountingTd3", steps=128, td3=REPLAY))
    assert algo.curves["calls"] == algo.updates > 2


def test_a_run_never_resumes_silently_with_another_method(tmp_path, cli, caplog):
    (file := tmp_path / "site.yaml").write_text(site(SMALL).to_yaml())
    start = ["train", file, "--out", tmp_path / "run", "--steps"]
    model = ["--set", f"training.model={OWN}:Linear"]
    assert cli(*start, 48, "--algo", f"{OWN}:Weighted", *model)[0] == 0
    for other, named in [
        ([], "model"),
        ([*model, "--algo", "ppo"], "algo"),
        ([*model, "--set", "training.algo=ppo"], "algo"),
    ]:
        status, _, errors = cli(*start, 96, "--resume", *other)
        assert status == 2 and f"its training.{named} is '{OWN}:" in errors
    status, _, errors = cli(*start, 96, "--resume", *model)
    assert status == 0 and "has changed" not in errors + caplog.text
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    assert (record["algo"], record["steps"]) == (f"{OWN}:Weighted", 96)
    record["code"][f"{OWN}:Linear"] = "other code"
    (tmp_path / "run" / "run.json").write_text(json.dumps(record))
    assert f"code of {OWN}:Linear has changed" in cli(*start, 144, "--resume", *model)[2] + caplog.text
