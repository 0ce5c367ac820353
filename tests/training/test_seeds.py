import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marl_grid as mg
from marl_grid.rl.problem import Diverged
from marl_grid.rl.registry import build
from marl_grid.runs import session
from marl_grid.studies.seeds.summary import summarise
from tests.resilience import hand
from tests.training.toys import small_factory

TINY = {
    "agents.ems.reward": {"money": {"signal": "bus.cost", "weight": -1}},
    "training": {"steps": 96, "validations": 2, "ppo": {"worlds": 8, "horizon": 6, "minibatch": 48, "hidden": [4]}},
}


def test_seeds_give_a_run_each_and_a_mean_with_its_interval(cli, tmp_path):
    site, out = tmp_path / "site.yaml", tmp_path / "runs"
    site.write_text(small_factory(steps=128).to_yaml())
    command = ["train", site, "--out", out, "--seed", 5, "--seeds"]
    assert cli(*command, 2)[0] == 0
    assert "already holds a run" in cli(*command, 3)[2]
    status, printed, _ = cli(*command, 3, "--resume")

    scores = [json.loads((out / f"seed-{seed}/run.json").read_text())["best"]["score"] for seed in (5, 6, 7)]
    summary = json.loads((out / "seeds.json").read_text())
    score = summary["metrics"]["score"]
    assert status == 0 and summary["seeds"] == [5, 6, 7] and score["values"] == scores and len(set(scores)) == 3
    assert score["interval"] == pytest.approx(stats.t.interval(0.95, 2, np.mean(scores), stats.sem(scores)))
    assert f"{np.mean(scores):.5g} ({score['interval'][0]:.5g} to" in printed
    assert min(row["score"] for row in mg.train(site, seed=6).progress) == scores[1]

    assert "not a folder of seeds" in cli("train", site, "--out", out / "seed-5", "--seeds", 2, "--overwrite")[2]
    assert cli("train", site, "--out", site, "--seeds", 2)[0] == cli(*command, 1)[0] == 2


def test_a_value_that_is_not_finite_has_no_mean():
    assert summarise([1.0, float("nan")]) == {"mean": None, "interval": None, "values": [1.0, None]}


def test_resuming_skips_finished_seeds_and_gives_new_ones_the_same_settings(tmp_path, monkeypatch, capsys):
    site, out = small_factory(steps=128), tmp_path / "runs"
    first = mg.train_seeds(site, "ppo", seeds=2, seed=3, steps=64, out=out)
    (out / "report.html").write_text("a report of these seeds")
    built = []
    monkeypatch.setattr(
        session, "build", lambda problem, seed, *more: built.append(seed) or build(problem, seed, *more)
    )
    again = mg.train_seeds(site, seeds=3, out=out, resume=True)
    record = json.loads((out / "seed-5/run.json").read_text())
    assert built == [5] and (record["algo"], record["budget"]["steps"]) == ("ppo", 64)
    assert again.summary["metrics"]["score"]["values"][:2] == first.summary["metrics"]["score"]["values"]
    assert "2 of the 3 seeds had finished before" in capsys.readouterr().err

    curve = out / "seed-4/progress.csv"  # As a kill leaves it that comes between the record and the curve.
    curve.write_text("".join(curve.read_text().splitlines(keepends=True)[:-1]))
    assert mg.train_seeds(site, seeds=2, out=out, resume=True).summary == again.summary and built == [5, 4]
    with pytest.raises(mg.InputError, match=r"seed-3: its training.algo is 'ppo'"):
        mg.train_seeds(site, "mappo", seeds=2, seed=8, out=out, resume=True)
    with pytest.raises(mg.InputError, match="cannot go with runners or learners"):
        mg.train_seeds(site, seeds=2, workers=2, runners=1)


def test_a_seed_that_diverges_does_not_stop_the_others(tmp_path, monkeypatch):
    def diverging(problem, seed, *more):
        if seed == 0:
            raise Diverged("training diverged")
        return build(problem, seed, *more)

    monkeypatch.setattr(session, "build", diverging)
    with pytest.raises(mg.InputError, match=r"1 of the 2 seeds failed\. Seed 0: training diverged"):
        mg.train_seeds(small_factory(steps=64), seeds=2, out=tmp_path)
    assert mg.load_policy(tmp_path / "seed-1").progress


@pytest.mark.slow
def test_compare_tabulates_algorithms_on_scenarios_and_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, price in ("cheap", 0.5), ("dear", 2):
        Path(f"{name}.yaml").write_text(hand.site(TINY | {"series.price.values": [price, price / 2, 1]}).to_yaml())
    command = ["compare", "cheap.yaml", "dear.yaml", "--algo", "ppo", "--algo", "mappo", "--seeds", 2, "--out", "t"]
    assert "dqn cannot take" in cli(*command, "--algo", "dqn")[2] and not Path("t").exists()
    status, printed, _ = cli(*command, "-c", "idle", "--json")
    table = pd.DataFrame(json.loads(printed)["iqm"]).query("controller == 'ppo'")
    rows = [json.loads(Path(f"t/{name}/summary.json").read_text()) for name in ("cheap", "dear")]
    costs = np.array([own[0]["seeds"]["metrics"]["cost"]["values"] for own in rows])
    rules = np.array([[own[2]["cost"]] for own in rows])
    assert status == 0 and table.scenario.tolist()[:2] == ["cheap", "dear"]
    assert table.iqm.tolist() == pytest.approx([*costs.mean(axis=1), stats.trim_mean(1 - costs / rules, 0.25, None)])
    assert (table.low <= table.iqm).all() and (table.iqm <= table.high).all()
    chances = pd.read_csv("t/chances.csv").query("controller == 'ppo' and other == 'idle'").probability_of_improvement
    assert chances.iloc[2] == chances.iloc[:2].mean()

    shutil.rmtree("t/dear/ppo/seed-1")
    del command[7:9]  # The folder's two seeds are remembered.
    _, again, notes = cli(*command, "-c", "idle", "--json", "--resume")
    assert again == printed and "7 of the 8 seeds had finished before" in notes
    assert "./dear/report.html" in Path("t/report.html").read_text()

    lines = [line for line in notes.splitlines() if line.startswith("Note:")]
    assert len(set(lines)) == len(lines) and "ppo on cheap, seed" not in "".join(lines)

    _, fewer, notes = cli("compare", "dear.yaml", "--algo", "ppo", "--out", "t", "--json", "--resume")
    assert json.loads(fewer)["left_out"] == ["cheap/mappo", "cheap/ppo", "dear/mappo"]
    assert "leave out cheap/mappo" in notes and "leave out cheap/mappo" in Path("t/report.html").read_text()
    assert "t/dear/mappo or t/dear/ppo" in cli("evaluate", "dear.yaml", "-c", "t/dear")[2]
