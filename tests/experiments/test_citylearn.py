import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from experiments.citylearn.run import LEARNERS, QUICK, main
from experiments.citylearn.setpoints import SetPointsOnly
from marl_grid.control import Filtered

SCENARIO, RULE = "experiments/citylearn/scenario.yaml", "experiments.citylearn.rule:ChallengeRule"
TRAINING_HOMES = {f"splits.train.{key}": None for key in ("set", "episode")} | {
    "parameters.homes": 5,
    "series.load.spread": None,
    "series.pv.spread": None,
}


@pytest.mark.parametrize(("split", "score"), [("train", 0.91319), ("validation", 0.90880), ("test", 0.98617)])
@pytest.mark.slow
def test_the_challenges_rule_scores_as_in_citylearn(public_data, split, score):
    scenario = mg.load(SCENARIO, TRAINING_HOMES if split == "train" else {})
    assert mg.evaluate(scenario, RULE, split=split).records()[0]["challenge_score"] == pytest.approx(score, abs=5e-6)


@pytest.mark.slow
def test_the_quick_run_writes_its_tables(public_data, tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    scores = pd.read_csv(tmp_path / "comparison.csv").set_index("controller")["challenge_score"]
    assert {*LEARNERS, "mpc-learned on set-points", "published: winning method"} <= set(scores.index)
    assert scores.drop(scores.filter(like="published").index).idxmin() == "perfect foresight, at the best efficiency"
    assert scores["rule on set-points"] > scores["rule, seeing the hour's load"]
    stress = pd.read_csv(tmp_path / "stress.csv").set_index(["controller", "stressor"])
    assert stress.loc["agents", "challenge_score"].nunique() == 6
    assert stress.loc[("idle", "evening-outages"), "unserved_kwh"] > 0
    if (judged := tmp_path / "in-citylearn.csv").exists():  # In so few days, the first hour's action shows.
        table = pd.read_csv(judged)
        assert table["fallbacks"].sum() == 0
        assert (table.groupby("agents")["challenge_score"].agg(np.ptp) < 0.01).all()


def test_a_rule_on_set_points_cannot_answer_the_hours_load(public_data):
    scenario = mg.load(SCENARIO, QUICK)
    controllers = {"seeing": "rule", "blind": Filtered("rule", SetPointsOnly())}
    result = mg.stress(scenario, controllers, surge := "add load 2 at 1d 17:00 for 1h", split="validation")
    answer_kw = {
        name: (result.trace(name, surge)["battery.power_kw"] - result.trace(name)["battery.power_kw"]).iloc[41]
        for name in controllers
    }
    assert answer_kw["blind"] == 0 and answer_kw["seeing"] > 0.5
