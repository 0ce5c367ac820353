"""Training under stress, and scores that are measured under stress."""

import csv

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.registry import controller_for
from marl_grid.core.base import InputError
from marl_grid.evaluation.resilience import scores, varied
from marl_grid.evaluation.resilience.tally import TAILS
from marl_grid.evaluation.resilience.trial import PairedRollouts
from marl_grid.evaluation.validate import check_score, validate
from marl_grid.rl.hardening import Hardening
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.studies.search.space import space_of
from tests.sites import site as small_site
from tests.training.toys import finish, small_factory, through_a_checkpoint, weights

SHORT = {"step_minutes": 60, "splits.validation.max_episodes": 3}
CHEAP = {"harden": True, "hardening.searches": 3, "hardening.search_steps": 1}


def by_rule(site):
    return validate(site, controller_for("rule", site))


def hardening_of(site):
    problem = Problem.of(site.override({"training.harden": True}))
    return problem, Hardening(problem.scenario, problem.train_scenario, seed=0)


def test_every_resilience_score_is_the_mean_that_stress_gives_on_validation():
    site = mg.load("factory", SHORT | {"score": "objective + 2 * dip_area_kwh + stressed_balance_mae_kw"})
    table = mg.stress(site, "rule", split="validation").summary()
    calm, stressed, found = table.iloc[0], table.iloc[1:].mean(numeric_only=True), by_rule(site)
    for name in scores.ABSOLUTE | scores.PAIRED | {"objective_rise"}:
        assert found[name] == pytest.approx(stressed[name]), name
    assert found["worst5_dip_area_kwh"] == pytest.approx(table.worst5_dip_area_kwh.max())  # of 18 episodes
    assert TAILS.keys() <= found.keys() and stressed.dip_area_kwh > 0
    assert found["score"] == pytest.approx(calm.objective + 2 * stressed.dip_area_kwh + stressed.balance_mae_kw)


@pytest.mark.parametrize("name", ["critical_served", "critical_survived", "recovered", "survival_hours"])
def test_a_score_that_is_better_when_higher_ranks_the_right_way_round(name):
    alone, negated = (by_rule(mg.load("factory", SHORT | {"score": text})) for text in (name, f"-{name}"))
    assert alone["score"] == negated["score"] == -alone[name]
    with pytest.raises(InputError, match=f"higher {name}. Subtract it"):
        check_score(mg.load("factory", {"score": f"objective + 10 * {name}"}))
    check_score(mg.load("factory", {"score": f"objective + 10 * (1 - {name})"}))


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        ("factory", {"score": "dip_area_kwh", "stressors": None}, "under stressors, and the scenario has none"),
        ("campus", {"score": "survival_hours", "stressors.outage": None}, "no stressor is one"),
        ("campus", {"score": "inverse_resilience"}, "Use balance_rise_kw"),
        ("factory", {"training.hardening.set": {"training.ppo.lr": 0.1}}, "is no parameter"),
        ("factory", {"training.hardening.set": {"parameters.nope": 1}}, "hardening.set: unknown parameter"),
        ("factory", {"training.hardening.stressors": ["trip nope"]}, "hardening.stressors: .*unknown component"),
        ("factory", {"training.hardening.stressed": 1}, "add up to more than 1"),
    ],
)
def test_settings_that_could_not_work_are_refused(base, changes, message):
    with pytest.raises(InputError, match=message):
        Problem.of(mg.load(base, changes | {"training.harden": "score" not in changes}))


def test_a_hardened_score_is_the_mean_of_calm_and_stressed():
    site = mg.load("island", {"training.harden": True, "splits.validation.episode": "7d"})
    found = by_rule(site.override({"splits.validation.max_episodes": 1}))
    assert found["stressed_cost"] > found["cost"]
    assert found["score"] == pytest.approx((found["cost"] + found["stressed_cost"]) / 2)


def test_stressors_vary_in_start_length_and_size_and_like_ones_become_one():
    site = mg.load("factory")
    assert varied.lines_of(varied.varied(site, "train", site.stressors.values())) == [
        "scale pv 0.0375..0.9625 at random for 1.25h..7.5h",
        "scale consumer 0.5..0.9775 at random for 1.25h..7.5h",
    ]


@pytest.mark.parametrize("name", ["village", "tracker", "community", "campus"])
@pytest.mark.parametrize("named", [True, False])
def test_the_defaults_fit_sites_with_and_without_stressors(name, named):
    problem, hardening = hardening_of(mg.load(name, {} if named else {"stressors": None}))
    worlds = problem.batch(64)
    worlds.set_cases(hardening.cases)
    worlds.reset(np.arange(64))
    assert 0 < (worlds.sim.stress.choice >= 0).sum() < 64
    assert not any(part.target.startswith(("clock.", "now.buy")) for part in worlds.sim.stress.stressors)


def test_episodes_are_dealt_in_the_stated_shares_and_replay_the_worst_cases():
    settings = {"stressed": 0.4, "sensor_faults": 0.1, "worst_cases": 0.2, "stressors": [], "search_steps": 1000}
    problem, hardening = hardening_of(mg.load("factory", SHORT | {"training.hardening": settings}))
    site = problem.scenario
    hardening.search(controller_for("rule", site), steps=7, progress=0.5)
    worst, timeline = hardening.cases.worst, problem.train_scenario.timeline("train")
    dealt = hardening.cases.deal(timeline, np.arange(20_000))
    replayed = np.isin(dealt.seed, worst.seed)
    shares = [part.mean() for part in (replayed, ~replayed & np.isin(dealt.choice, (0, 1)), dealt.choice > 1)]
    assert shares == pytest.approx([0.2, 0.4, 0.1], abs=0.01)

    # A listed case does the listed harm, on a day of the train split.
    table, days = hardening.table(), timeline.draw(worst.seed)
    assert {start[5:7] for start in table["start"]} <= {"04", "07", "08"}
    trial = PairedRollouts(site, "train", controller_for("rule", site), days)
    again = trial.under(site.stressor(table["stressor"][0]), np.array([0]))["dip_area_kwh"]
    assert again == pytest.approx(table["dip_area_kwh"].max()) and again > 0


def test_hardening_changes_the_training_rewards_alone():
    problem, _ = hardening_of(mg.load("factory", {"training.hardening.set": {"parameters.production": 9}}))
    weight = {
        split: problem.train_scenario.for_split(split).agents["fcp"].reward["production"].weight
        for split in ("train", "validation")
    }
    assert weight == pytest.approx({"train": -0.09, "validation": -0.0045})


@pytest.mark.parametrize("algo", ["mappo", "dqn"])
def test_a_hardened_run_resumes_exactly(algo, tmp_path):
    dqn = {"worlds": 8, "rollout_steps": 8, "warmup_steps": 64, "batch_size": 16, "hidden": [8]}
    problem = Problem.of(small_factory(algo=algo, steps=512, dqn=dqn, **CHEAP).override(SHORT))
    whole, resumed = finish(problem), through_a_checkpoint(build(problem), tmp_path)
    np.testing.assert_equal(weights(whole), weights(resumed))
    np.testing.assert_equal(whole.all_tables()["cases"], resumed.all_tables()["cases"])
    assert set(whole.all_tables()["cases"]["steps"]) == {128, 256, 384}
    assert (whole.env_runner.env.sim.stress.choice >= 0).any()


def test_the_flag_lists_the_cases_and_need_not_be_repeated_on_resuming(cli, tmp_path):
    site, run = tmp_path / "site.yaml", tmp_path / "run"
    site.write_text(small_factory(**{"hardening.search_steps": 1}).override(SHORT).to_yaml())
    assert cli("train", site, "--harden", "--steps", 128, "--out", run)[0] == 0
    rows = list(csv.DictReader((run / "cases.csv").read_text().splitlines()))
    assert rows and all(mg.load(site).stressor(row["stressor"]) for row in rows)
    assert cli("train", site, "--steps", 192, "--out", run, "--resume")[0] == 0
    status, _, errors = cli("train", site, "--no-harden", "--out", run, "--resume")
    assert status == 2 and "its training.harden is True" in errors


@pytest.mark.parametrize(
    ("steps", "changes", "cause"),
    [
        (48, {}, "the budget ended before its first search"),
        (96, {}, "its searches found none"),
        (48, {"training.hardening.worst_cases": 0}, None),
    ],
)
def test_a_run_that_finds_no_worst_case_says_why(steps, changes, cause, tmp_path, caplog):
    training = {"harden": True, "ppo": {"worlds": 8, "horizon": 6}, "hardening": {"search_steps": 1, "stressors": []}}
    harmless = small_site({"training": training, "stressors": {"sunny": "scale pv 1.2"}} | changes)
    policy = mg.train(harmless, steps=steps, out=tmp_path, progress=False)
    for told in caplog.text, str(policy.warnings), str(mg.load_policy(tmp_path).warnings):
        assert f"no worst cases: {cause}" in told if cause else "no worst cases" not in told


def test_tune_may_vary_the_shares_but_not_what_ranks_its_trials():
    def space(path, choice):
        return space_of(mg.load("factory", {"training.harden": True, "search.space": {path: choice}}))

    assert space("training.hardening.stressed", {"low": 0.1, "high": 0.5})
    with pytest.raises(InputError, match="and so the score that ranks"):
        space("training.hardening.score", {"one_of": ["cost", "objective"]})
