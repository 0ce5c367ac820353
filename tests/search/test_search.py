"""Searches whose trials run in the test's own process. `test_on_ray.py` shows that Ray Tune gives the same."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.space import space_of
from tests.search.small import SMALL
from tests.sites import site

pytestmark = pytest.mark.usefixtures("without_ray")


def test_any_trial_is_a_policy_and_trains_again_and_resilience_can_rank_them(tmp_path, cli):
    scenario, out = tmp_path / "site.yaml", tmp_path / "search"
    scenario.write_text(
        site(SMALL | {"stressors": {"cut": "outage grid at 02:00 for 2h"}, "search.steps": 1024}).to_yaml()
    )
    status, *_ = cli("tune", scenario, "--out", out, "--trials", 3, "--score", "stressed_cost + dip_area_kwh")
    table = pd.read_csv(out / "trials.csv", dtype={"trial": str}, index_col="trial")
    assert status == 0 and table.score.is_monotonic_increasing
    assert table.loc["000"].tolist()[2:] == ["finished", 2e-3, 2, 0]  # the scenario's own settings

    stopped = table.index[table.state == "stopped"][0]
    run = out / "trials" / stopped
    assert "it has run for" in mg.load_policy(run).warnings[-1]
    (stressed,) = (row for row in mg.stress(scenario, run, split="validation").records() if row["stressor"])
    best_row = min(mg.load_policy(run).progress, key=lambda row: row["score"])
    assert stressed["cost"] + stressed["dip_area_kwh"] == pytest.approx(best_row["score"])
    assert stressed["dip_area_kwh"] > 0
    assert cli("export", run, "--out", tmp_path / "exported")[0] == 0

    assert cli("train", run / "scenario.yaml", "--seeds", 2, "--out", tmp_path / "again")[0] == 0
    curves = [[row["score"] for row in mg.load_policy(path).progress] for path in (run, tmp_path / "again/seed-0")]
    assert len(curves[0]) < len(curves[1]) == 5 and curves[0] == curves[1][: len(curves[0])]


@pytest.mark.slow
def test_a_search_that_was_killed_between_two_files_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    scenario = site(SMALL | {"search.method": "pbt", "search.steps": 768, "search.validations": 3})

    def search(name, **options):
        mg.tune(scenario, out=tmp_path / name, trials=2, progress=False, **options)
        return Ledger(tmp_path / name).trials()

    note = Ledger.note

    def die_before_the_record(ledger, trial):
        if len(trial.curve) == 2:
            raise KeyboardInterrupt
        note(ledger, trial)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Ledger, "note", die_before_the_record)
        search("killed")
    assert search("killed", resume=True) == search("unbroken")


@pytest.mark.slow
def test_a_search_in_which_nothing_trains_says_why_and_does_not_go_on(tmp_path):
    faulty = SMALL | {"training.algo": "tests.search.faulty:Faulty"}
    with pytest.raises(mg.InputError, match=r"8 trials failed\. The first: KeyError: 'a bug'"):
        mg.tune(site(faulty | {"training.algo_options.fault": "fail"}), out=tmp_path / "a", minutes=60)
    with pytest.raises(mg.InputError, match="no trial has a finite score"):
        mg.tune(site(faulty | {"training.algo_options.fault": "diverge"}), out=tmp_path / "b", trials=2)


@pytest.mark.parametrize(
    ("name", "value"),
    [("workers", 0), ("workers", 1.5), ("trials", 0), ("trials", 2.5), ("minutes", 0), ("seed", -1), ("seed", 0.5)],
)
def test_a_bad_argument_is_refused_by_name(tmp_path, name, value):
    with pytest.raises(mg.InputError, match=name):
        mg.tune(site(SMALL), out=tmp_path / "search", **{name: value})
    assert not (tmp_path / "search").exists()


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
    for name in ("best.yaml", "report.html", "trials.csv", "notes.txt"):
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
    ledger.note(Trial(0, point, curve))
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
def test_a_full_disk_ends_the_search(cut_off):
    (cut_off / "trials/000/.run.json.partial").symlink_to("/dev/full")
    with pytest.raises(mg.WriteError, match="No space left"):
        mg.tune(site(SMALL), out=cut_off, resume=True)
    assert len(Ledger(cut_off).trials()) == 1


def test_nulls_and_the_trials_at_once_do_not_count_when_a_search_resumes(tmp_path):
    Ledger(tmp_path).open({"scenario": "a: {b: 1}"}, resume=False, overwrite=False)
    Ledger(tmp_path).open({"scenario": "a: {b: 1, c: null}\nsearch: {parallel: 64}"}, resume=True, overwrite=False)
    with pytest.raises(mg.InputError, match=r"another scenario: its a\.c is not set, but here it is 2"):
        Ledger(tmp_path).open({"scenario": "a: {b: 1, c: 2}"}, resume=True, overwrite=False)


def test_a_search_says_which_training_settings_its_trials_do_not_use(tmp_path, caplog):
    best = mg.tune(site(SMALL | {"training.validations": 7, "search.steps": 1024}), out=tmp_path, trials=1)
    assert [row["steps"] for row in best.progress] == [0, 256, 512, 768, 1024]
    assert mg.load(tmp_path / "best.yaml").training.validations == 7
    assert "do not use training.validations (7)" in caplog.text
