import pytest

import marl_grid as mg

SCENARIO, RULE = "experiments/citylearn/scenario.yaml", "experiments.citylearn.rule:ChallengeRule"
TRAINING_HOMES = {f"splits.train.{key}": None for key in ("set", "episode")} | {
    "parameters.homes": 5,
    "series.load.spread": None,
    "series.pv.spread": None,
}


@pytest.mark.parametrize(("split", "score"), [("train", 0.91319), ("validation", 0.90880), ("test", 0.98617)])
def test_the_challenges_rule_scores_as_in_citylearn(public_data, split, score):
    scenario = mg.load(SCENARIO, TRAINING_HOMES if split == "train" else {})
    assert mg.evaluate(scenario, RULE, split=split).records()[0]["challenge_score"] == pytest.approx(score, abs=5e-6)
