import json

import numpy as np
import pytest
from scipy import stats

import marl_grid as mg
from marl_grid.studies.seeds import summarise
from tests.training.toys import small_factory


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
