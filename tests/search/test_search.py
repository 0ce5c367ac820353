import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import marl_grid as mg
from examples.own_tuner import main as own_tuner
from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.space import space_of
from tests.sites import site

SMALL = {
    "agents.ems.observe.next": "now.pv",
    "agents.ems.reward": {
        "cost": {"signal": "bus.cost", "weight": -1},
        "wear": {"signal": "abs(battery.power_kw)", "weight": 0},
    },
    "training.ppo": {"worlds": 16, "horizon": 16, "minibatch": 128, "hidden": [16], "critic_hidden": [16], "lr": 2e-3},
    "search": {
        "steps": 8192,
        "validations": 4,
        "space": {
            "training.ppo.lr": {"low": 2e-3, "high": 3e-2, "log": True},
            "training.ppo.epochs": {"one_of": [2, 4]},
            "agents.ems.reward.wear.weight": {"low": -0.02, "high": 0},
        },
    },
}


def test_a_search_survives_sigterm_and_leaves_a_run_a_scenario_and_a_page(tmp_path, cli, browser_page):
    scenario, out = tmp_path / "site.yaml", tmp_path / "search"
    scenario.write_text(site(SMALL).to_yaml())
    command = [sys.executable, "-m", "marl_grid", "tune", scenario, "--out", out, "--trials", "500"]
    with subprocess.Popen(command, start_new_session=True) as first:
        while len(Ledger(out).trials()) < 3 and first.poll() is None:
            time.sleep(0.1)
        assert "another command" in cli("tune", scenario, "--out", out, "--resume")[2]
        first.send_signal(signal.SIGTERM)
    assert first.returncode == 128 + signal.SIGTERM and (out / "best.yaml").exists()
    before = Ledger(out).trials()
    assert "--resume" in cli("tune", scenario, "--out", out)[2]
    assert "another seed" in cli("tune", scenario, "--out", out, "--resume", "--seed", 1)[2]

    wanted = max(len(before) + 2, 10)
    status, text, _ = cli("tune", scenario, "--out", out, "--trials", wanted, "--resume")
    trials = Ledger(out).trials()
    assert (status, len(trials)) == (0, wanted)
    for old, new in zip(before, trials, strict=False):
        assert new.folder != old.folder or (new.point == old.point and new.curve[: len(old.curve)] == old.curve)
    assert {trial.finished for trial in trials} == {True, False}  # ASHA stopped some
    best = min(trials, key=lambda trial: trial.score)
    assert f"{best.score:.5g}" in text
    assert best.score < 0.9 * mg.load_policy(out / "best").progress[0]["score"]
    assert mg.evaluate(scenario, out / "best", split="validation").records()[0]["cost"] == pytest.approx(best.score)
    assert mg.load(out / "best.yaml").training.ppo.lr == pytest.approx(best.point["training.ppo.lr"], rel=1e-3)

    browser_page.goto((out / "report.html").as_uri())
    assert f"Trial {best.folder.name} is the best" in browser_page.inner_text(".verdict")
    assert browser_page.locator("#trials tr").count() == wanted + 1
    assert browser_page.locator("#importance .js-plotly-plot").count() == 4


def test_population_based_training_replaces_weak_members(tmp_path):
    policy = mg.tune(site(SMALL | {"search.method": "pbt"}), out=tmp_path, trials=3, progress=False)
    trials = Ledger(tmp_path).trials()
    assert [trial.finished for trial in trials] == [True] * 3
    first_validations = {(trial.folder / "progress.csv").read_text().splitlines()[2] for trial in trials}
    assert len(first_validations) < 3  # to the millisecond: one took over another's past
    assert min(row["score"] for row in policy.progress[1:]) == min(trial.score for trial in trials)
    assert json.loads((tmp_path / "best" / "run.json").read_text())["steps"] == 8192
    assert not list(tmp_path.glob(".tune-*"))


def test_the_algorithms_work_in_a_users_own_tuner():
    assert own_tuner(36_864).config["changes"]["training.ppo.lr"] == 2e-3


@pytest.mark.parametrize("algo", ["mappo", "ppo", "gradient", "td3", "sac", "dqn"])
def test_each_algorithm_has_a_default_space(algo):
    space = space_of(site({"training.algo": algo}))
    assert len(space) >= 4 and all(path.startswith(f"training.{algo.removeprefix('ma')}.") for path in space)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"search.space": {"training.ppo.lrr": {"low": 0.1, "high": 0.2}}}, "Did you mean 'lr'"),
        ({"search.space": {"training.ppo.lr": {"low": 0, "high": 0.2}}}, "greater than 0"),
        ({"search.space": {"training.sac.lr": {"low": 0.1, "high": 0.2}}}, "not a setting of mappo"),
        ({"search.space": {"components.grid.buy_price": {"low": 0, "high": 1}}}, "it changes components"),
        ({"score": "-reward"}, "it changes the rewards"),
        ({"search.method": "pbt", "search.space": {"training.ppo.hidden": {"one_of": [[8], [9]]}}}, "cannot vary"),
    ],
)
def test_a_bad_space_is_refused_before_anything_runs(tmp_path, changes, message):
    with pytest.raises(mg.InputError, match=message):
        mg.tune(site(SMALL | changes), out=tmp_path / "search")
    assert not (tmp_path / "search").exists()


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "best").mkdir()
    with pytest.raises(mg.InputError, match="not a search folder"):
        mg.tune(site(SMALL), out=tmp_path, overwrite=True)
    assert (tmp_path / "best").exists()


def test_overwriting_leaves_no_result_of_the_earlier_search(tmp_path):
    Ledger(tmp_path).open({"seed": 0}, resume=False, overwrite=False)
    (tmp_path / "best").mkdir()
    for name in ("best.yaml", "report.html", "notes.txt"):
        (tmp_path / name).touch()
    Ledger(tmp_path).open({"seed": 1}, resume=False, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"search.json", "notes.txt"}


@pytest.fixture
def cut_off(tmp_path):
    """A search whose only trial was stopped half way."""
    scenario = site(SMALL)
    ledger = Ledger(tmp_path)
    ledger.open({"scenario": scenario.to_yaml(), "seed": 0}, resume=False, overwrite=False)
    policy = mg.train(scenario, out=tmp_path / "trials" / "000", steps=512, progress=False)
    point = {"training.ppo.lr": 2e-3, "training.ppo.epochs": 0, "agents.ems.reward.wear.weight": 0.0}
    curve = [(row["steps"], row["score"]) for row in policy.progress[1:]]
    ledger.note(Trial(tmp_path / "trials" / "000", "first", point, curve, finished=False))
    shutil.copytree(tmp_path / "trials" / "000", tmp_path / "best")
    return tmp_path


def edit_trial(folder, **fields):
    path = folder / "trials" / "000" / "trial.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda out: shutil.rmtree(out / "trials/000/checkpoints"), "checkpoints of trial 000 are missing"),
        (lambda out: shutil.rmtree(out / "trials"), "the run in best, which would be replaced"),
        (lambda out: edit_trial(out, curve=[[1, "low"]]), "trial.json is damaged: curve"),
        (lambda out: edit_trial(out, point={"training.ppo.lr": 1}), "not in the search space"),
        (lambda out: (out / "search.json").write_text("[1]"), "search.json is damaged"),
    ],
)
def test_an_incomplete_or_damaged_search_is_not_resumed_over(cut_off, damage, message):
    damage(cut_off)
    before = {path: path.read_bytes() for path in cut_off.rglob("*") if path.is_file()}
    with pytest.raises(mg.FileError, match=message):
        mg.tune(site(SMALL), out=cut_off, resume=True)
    assert {path: path.read_bytes() for path in cut_off.rglob("*") if path.is_file()} == before


def test_a_search_says_when_time_ran_out_and_when_nothing_was_learned(cut_off, caplog):
    record = json.loads((path := cut_off / "trials/000/run.json").read_text())
    path.write_text(json.dumps(record | {"best": {"score": 0, "steps": 0}}))
    mg.tune(site(SMALL), out=cut_off, trials=5, minutes=1e-6, resume=True, progress=False)
    assert "The time limit cut the search short, after 1 of 5 trials." in caplog.text
    assert "Best trial: The best policy is the untrained one" in caplog.text


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_in_a_trial_ends_the_search_without_a_traceback(cut_off, tmp_path_factory):
    (scenario := tmp_path_factory.mktemp("site") / "site.yaml").write_text(site(SMALL).to_yaml())
    record = json.loads((cut_off / "search.json").read_text())
    (cut_off / "search.json").write_text(json.dumps(record | {"scenario": mg.load(scenario).to_yaml()}))
    (cut_off / "trials/000/.run.json.partial").symlink_to("/dev/full")
    done = subprocess.run(
        [sys.executable, "-m", "marl_grid", "tune", scenario, "--out", cut_off, "--resume"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "No space left" in done.stderr and "Traceback" not in done.stderr
    assert len(Ledger(cut_off).trials()) < 10


def test_a_null_is_the_same_as_no_value_when_a_search_resumes(tmp_path):
    Ledger(tmp_path).open({"scenario": "a: {b: 1}"}, resume=False, overwrite=False)
    Ledger(tmp_path).open({"scenario": "a: {b: 1, c: null}"}, resume=True, overwrite=False)
    with pytest.raises(mg.InputError, match="another scenario"):
        Ledger(tmp_path).open({"scenario": "a: {b: 1, c: 2}"}, resume=True, overwrite=False)
