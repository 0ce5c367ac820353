import json
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

import marl_grid as mg
from tests.sites import everything, random_policy, site


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    random_policy(mg.load("factory")).save(folder)
    return folder


def test_a_stored_policy_acts_as_before(tmp_path):
    scenario = everything({"splits.test.max_episodes": 2})
    policy = random_policy(scenario)
    policy.save(tmp_path)
    first, second = mg.evaluate(scenario, {"a": policy, "b": tmp_path}).records()
    assert first == second | {"controller": "a"}
    env = mg.parallel_env(scenario)
    obs, _ = env.reset(seed=0)
    actions = mg.load_policy(tmp_path).act(obs)
    assert all(env.action_space(agent).contains(actions[agent]) for agent in env.agents)


def test_a_policy_earns_the_same_in_the_environment_as_in_an_evaluation(run):
    one_day = mg.load("factory", {"splits.test.periods": ["2016-06-07", "2016-06-07"]})
    policy, env, earned = mg.load_policy(run), mg.parallel_env(one_day, "test"), 0.0
    obs, _ = env.reset(seed=0)
    while env.agents:
        obs, rewards, *_ = env.step(policy.act(obs))
        earned += sum(rewards.values())
    assert earned == pytest.approx(mg.evaluate(one_day, run).records()[0]["reward"])


def test_baselines_environments_and_policies_need_neither_ray_nor_torch(run):
    code = f"""
import sys
sys.modules.update(ray=None, torch=None)
import marl_grid as mg
from marl_grid.cli import main
mg.gym_env("factory").reset(seed=0)
main(["evaluate", "factory", "--json", "--set", "splits.test.max_episodes=1", "-c", {str(run)!r}, "-c", "optimum"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert [row["controller"] for row in json.loads(done.stdout)] == [str(run), "optimum"]


@pytest.mark.parametrize(
    ("scenario", "field"),
    [
        (site(), r"components\.battery was absent there and is a battery here"),
        (mg.load("factory", {"step_minutes": 30}), "step_minutes was 15"),
        (mg.load("factory", {"components.bess.max_kw": 99}), r"components\.bess\.max_kw was 150"),
    ],
)
def test_a_run_from_another_scenario_is_refused(run, scenario, field):
    with pytest.raises(mg.InputError, match=f"another scenario, 'factory': {field}"):
        mg.evaluate(scenario, run)


def test_a_stored_policy_imports_nothing_that_the_scenario_does_not_name(tmp_path):
    policy = random_policy(site())
    agent = policy.agents["ems"]
    planted = agent.observe["soc"].model_copy(update={"signal": None, "function": "this:s"})
    policy.agents = {"ems": agent.model_copy(update={"observe": agent.observe | {"soc": planted}})}
    policy.save(tmp_path)
    with pytest.raises(mg.InputError, match="which this scenario does not name"):
        mg.evaluate(site(), tmp_path)
    assert "this" not in sys.modules


def test_a_missing_or_damaged_run_is_explained(run, tmp_path, cli):
    assert "is not a run folder" in cli("evaluate", "factory", "-c", tmp_path)[2]
    assert "there is no run folder" in cli("evaluate", "factory", "-c", tmp_path / "absent")[2]
    assert "Did you mean 'rule'" in cli("evaluate", "factory", "-c", "rules")[2]
    (tmp_path / "policy.safetensors").write_bytes((run / "policy.safetensors").read_bytes()[:-100])
    assert "is damaged" in cli("evaluate", "factory", "-c", tmp_path)[2]
    with pytest.raises(mg.InputError, match="agent 'pv' must be 20 finite numbers"):
        mg.load_policy(run).act({"pv": np.full(20, np.nan)})


def rewrite(folder, change):
    """Let `change` edit the description and the tensors of a stored policy."""
    path = folder / "policy.safetensors"
    with safetensors.safe_open(path, framework="np") as file:
        description = json.loads(file.metadata()["marl_grid"])
    tensors = safetensors.numpy.load(path.read_bytes())
    change(description, tensors)
    path.write_bytes(safetensors.numpy.save(tensors, {"marl_grid": json.dumps(description)}))


def test_zeroed_bytes_anywhere_in_a_policy_are_noticed(tmp_path):
    random_policy(site()).save(tmp_path)
    path = tmp_path / "policy.safetensors"
    whole = path.read_bytes()
    for at in range(0, len(whole), 8):
        path.write_bytes(whole[:at] + bytes(8) + whole[at + 8 :])
        with pytest.raises(mg.FileError, match="is damaged"):
            mg.load_policy(tmp_path)


def test_the_checksum_covers_the_description_and_a_file_without_one_opens(tmp_path):
    random_policy(site()).save(tmp_path)
    rewrite(tmp_path, lambda description, _: description["agents"]["ems"]["observe"]["soc"].update(scale=7))
    with pytest.raises(mg.FileError, match="does not match its checksum"):
        mg.load_policy(tmp_path)
    rewrite(tmp_path, lambda description, _: description.pop("sha256"))
    assert mg.load_policy(tmp_path).agents["ems"].observe["soc"].scale == 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: d.update(format=3), "needs a newer marl-grid"),
        (lambda d, t: d.update(format="1"), "damaged: format"),
        (lambda d, t: d.update(site=[]), "damaged: site"),
        (lambda d, t: d["site"].pop("name"), "lacks 'site.name'"),
        (lambda d, t: d.update(foresight=3), "damaged: foresight"),
        (lambda d, t: d.update(agents=[]), "damaged: agents"),
        (lambda d, t: d.update(actors={}), "lacks 'ems'"),
        (lambda d, t: d["actors"]["ems"].update(layers="2"), "damaged: actors.ems.layers"),
        (lambda d, t: d["actors"]["ems"].update(activation="sigmoid"), "damaged: actors.ems.activation"),
        (lambda d, t: d["actors"]["ems"].update(layers=1), "does not fit"),
        (lambda d, t: d["actors"]["ems"].update(levels=[3]), "does not fit"),
        (lambda d, t: d["agents"]["ems"]["observe"]["soc"].update(scale=None), "no offset or scale"),
        (lambda d, t: d["agents"]["ems"]["act"][0].update(range=None), "no range"),
        (lambda d, t: t.update({"ems/0/bias": np.full(8, np.nan, "f")}), "not finite"),
    ],
)
def test_a_wrong_field_is_named_without_a_checksum_too(tmp_path, change, message):
    random_policy(site()).save(tmp_path)
    rewrite(tmp_path, lambda description, tensors: (description.pop("sha256"), change(description, tensors)))
    with pytest.raises(mg.FileError, match=message):
        mg.load_policy(tmp_path)
