"""What a run says of its training, and what is done with one that is incomplete, damaged or too large."""

import json
import shutil
from pathlib import Path

import pytest

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.rl import memory
from marl_grid.rl.algorithms.ppo.algorithm import Ppo
from tests.sites import site

STORED = Path(__file__).parents[1] / "stored" / "format-1" / "run"
SMALL = {"training.ppo": {"worlds": 8, "horizon": 8}, "training.validations": 2}
UNLEARNABLE = SMALL | {"score": "0"}
UNTRAINED = "The best policy is the untrained one: none in 128 steps scored better."


@pytest.fixture
def run(tmp_path):
    """A run of the first release."""
    return shutil.copytree(STORED, tmp_path / "run")


def edit(folder, **fields):
    (folder / "run.json").write_text(json.dumps(json.loads((folder / "run.json").read_text()) | fields))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("ended_by", ["steps", "interrupted", None])
@pytest.mark.parametrize("same", [True, False])
def test_a_trained_policy_without_checkpoints_is_not_resumed_over(run, ended_by, same):
    shutil.rmtree(run / "checkpoints")
    edit(run, ended_by=ended_by)
    before = contents(run)
    with pytest.raises(mg.FileError, match="checkpoints are missing, and starting again would replace the policy"):
        mg.train(run / "scenario.yaml" if same else site(), out=run, resume=True)
    assert contents(run) == before


@pytest.mark.parametrize(("killed_at", "starts_at"), [(64, 0), (192, 128)])
def test_a_run_that_is_killed_early_starts_again_or_has_a_checkpoint(tmp_path, monkeypatch, killed_at, starts_at):
    steps, step = [], Ppo.training_step

    def dying_once(algo):
        steps.append(algo.steps)
        if len(steps) == killed_at // 64 + 1:
            raise KeyboardInterrupt
        step(algo)

    monkeypatch.setattr(Ppo, "training_step", dying_once)
    with pytest.raises(KeyboardInterrupt):
        mg.train(site(SMALL), out=tmp_path, steps=256)
    mg.train(site(SMALL), out=tmp_path, resume=True)
    assert steps[killed_at // 64 + 1 :] == list(range(starts_at, 256, 64))


@pytest.mark.parametrize(
    "field", ["algo", "seed", "budget", "steps", "cpu_seconds", "ended_by", "best", "tables", "versions", "version"]
)
@pytest.mark.parametrize("value", [[[]], -1e999, {"steps": "many"}])
def test_a_wrongly_typed_field_is_named_and_the_policy_still_opens(run, cli, field, value):
    edit(run, **{field: {"steps": 1} if field == "versions" else value})
    before = contents(run)
    status, _, error = cli("train", run / "scenario.yaml", "--out", run, "--resume")
    assert status == 2 and field in error.partition("run.json")[2] and contents(run) == before
    (warning,) = mg.load_policy(run).warnings
    assert f"run.json is damaged: {field}" in warning


def test_a_run_with_a_wrong_field_can_be_overwritten(run):
    edit(run, tables=5, seed="one")
    mg.train(site(SMALL), out=run, steps=64, overwrite=True)
    assert json.loads((run / "run.json").read_text())["steps"] == 64


def test_a_runs_table_does_not_replace_a_reports(run):
    (run / "episodes.csv").write_text("of a report")
    before = contents(run)
    with pytest.raises(mg.WriteError, match=r"episodes\.csv is not the earlier run's"):
        mg.train(site({"agents.ems.act.levels": 3}), "dqn", out=run, steps=64, overwrite=True)
    assert contents(run) == before


def test_an_untrained_best_policy_is_told_and_the_warning_travels_with_it(tmp_path, caplog):
    assert mg.train(site(UNLEARNABLE), steps=128).warnings == [UNTRAINED]
    assert [(record.name, record.message) for record in caplog.records] == [("marl_grid", UNTRAINED)]
    mg.train(site(UNLEARNABLE), steps=128, out=tmp_path / "run")
    mg.load_policy(tmp_path / "run").save(tmp_path / "copy")
    assert mg.load_policy(tmp_path / "run").warnings == mg.load_policy(tmp_path / "copy").warnings == [UNTRAINED]


def test_the_command_notes_each_seeds_warnings(tmp_path, cli):
    (tmp_path / "site.yaml").write_text(site(UNLEARNABLE).to_yaml())
    notes = cli("train", tmp_path / "site.yaml", "--out", tmp_path / "runs", "--steps", 128, "--seeds", 2)[2]
    assert f"Note: Seed 0: {UNTRAINED}" in notes and f"Note: Seed 1: {UNTRAINED}" in notes


def test_a_time_limit_that_cuts_the_steps_short_is_told_until_they_are_done(tmp_path, caplog):
    cut = "The time limit cut training short, after 64 of 1,280 steps."
    assert cut in mg.train(site(SMALL), out=tmp_path, steps=1280, minutes=1e-6).warnings
    assert cut in caplog.text and cut in mg.load_policy(tmp_path).warnings
    mg.train(site(SMALL), out=tmp_path, steps=1280, resume=True)
    assert "time limit" not in str(mg.load_policy(tmp_path).warnings)
    assert "time limit" not in str(mg.train(site(SMALL), minutes=1e-6).warnings)


def test_a_time_limit_that_the_start_uses_up_gives_a_warning(caplog):
    mg.train(site(SMALL), steps=128, minutes=60)
    assert "little time to learn" not in caplog.text
    mg.train(site(SMALL), minutes=1e-6)
    assert "little time to learn" in caplog.text


@pytest.mark.parametrize(
    ("fields", "warnings"),
    [
        ({}, []),
        ({"ended_by": "patience", "budget": {"steps": 9000, "minutes": None}}, []),
        ({"best": {"score": 3, "steps": 0}}, [UNTRAINED.replace("128", "2,048")]),
        (
            {"ended_by": "minutes", "budget": {"steps": 9000, "minutes": 1}},
            ["The time limit cut training short, after 2,048 of 9,000 steps."],
        ),
        (
            {"ended_by": "interrupted", "budget": {"steps": 9000, "minutes": None}},
            ["Training has not finished: it has run for 2,048 of 9,000 steps."],
        ),
    ],
)
def test_a_released_runs_record_gives_the_warnings(run, fields, warnings):
    edit(run, **fields)
    assert mg.load_policy(run).warnings == warnings


@pytest.mark.parametrize(
    ("algo", "settings", "named"),
    [
        ("mappo", {"worlds": 65536, "horizon": 65536}, r"ppo.worlds \(65536\) or training.ppo.horizon \(65536\)"),
        ("ppo", {"hidden": [4096] * 8}, "ppo.hidden"),
        ("td3", {"worlds": 65536, "rollout_steps": 65536, "batch_size": 8}, "td3.worlds .* training.td3.rollout_steps"),
        ("dqn", {"worlds": 65536, "rollout_steps": 65536}, "dqn.rollout_steps"),
        ("sac", {"replay_mb": 1e9, "replay_steps": 10**15}, "sac.replay_mb"),
        ("td3", {"batch_size": 65536, "updates_per_step": 64}, "td3.updates_per_step .* training.td3.batch_size"),
        ("sac", {"batch_size": 65536, "hidden": [4096]}, "sac.batch_size .* training.sac.hidden"),
    ],
)
def test_a_training_that_cannot_fit_in_memory_is_refused_by_name(tmp_path, monkeypatch, algo, settings, named):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)
    changes = {"training": {"algo": algo, algo[-3:]: settings}} | (
        {"agents.ems.act.levels": 3} if algo == "dqn" else {}
    )
    for start in mg.train, mg.tune:
        with pytest.raises(mg.InputError, match=f"GB of memory, and there are 2.0 GB.* lower .*{named}"):
            start(site(changes), out=tmp_path / "new")
    assert not list(tmp_path.iterdir())


def test_long_histories_in_many_worlds_count_toward_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)
    changes = {"agents.ems.observe.soc": {"signal": "battery.soc", "lag": 9000}, "training.ppo.worlds": 65536}
    with pytest.raises(mg.InputError, match="The most goes to the worlds"):
        mg.train(site(changes))


def test_an_experiment_reuses_only_the_run_that_it_asks_for(tmp_path, monkeypatch):
    experiment, scenario = Experiment(True, tmp_path, tmp_path), site(SMALL)
    first = experiment.train("a", scenario, 128)
    before = contents(tmp_path)
    assert experiment.train("a", scenario, 128).progress == first.progress
    for arguments, message in [
        ((scenario.override({"components.grid.buy_price": 1}), 128), "buy_price is 0.3, but here it is 1"),
        ((scenario, 256, 1), "training.steps is 128, but here it is 256; its seed is 0, but here it is 1"),
        ((scenario, 128, 0, "ppo"), "training.algo is 'mappo', but here it is 'ppo'"),
    ]:
        with pytest.raises(mg.InputError, match=f"cannot reuse .*{message}"):
            experiment.train("a", *arguments)
    monkeypatch.setattr(mg, "__version__", "99")
    with pytest.raises(mg.InputError, match=r"version of marl-grid is .*, but here it is 99"):
        experiment.train("a", scenario, 128)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("price", [0, 10])
def test_training_says_first_when_unserved_load_is_free(caplog, price):
    short = site(SMALL | {"components.grid.max_import_kw": 1, "bus.unserved_price": price})
    mg.train(short, steps=64, progress=False)
    assert any("costs nothing" in message for message in caplog.messages[:1]) == (price == 0)
