import pandas as pd
import pytest

import marl_grid as mg
from experiments.search.run import main


@pytest.mark.slow
def test_the_quick_search_sets_its_best_trial_against_the_built_in_settings(public_data, tmp_path, without_ray):
    main(["--quick", "--out", str(tmp_path)])
    trials, test = (pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in ("trials", "test"))
    assert list(test.index) == ["defaults-seed-3", "searched-seed-3", "rule"]
    assert test.score.tolist() == pytest.approx((test.stressed_cost + 10 * test.dip_area_kwh).tolist(), rel=1e-3)
    assert test.steps.iloc[0] == test.steps.iloc[1]
    built_in = mg.load("island-cigre")
    defaults, searched = (mg.load(tmp_path / "runs" / name / "scenario.yaml") for name in test.index[:2])
    assert (defaults.parameters, defaults.training.td3.lr) == (built_in.parameters, built_in.training.td3.lr)
    assert searched.training.td3.lr == trials["training.td3.lr"][1] != defaults.training.td3.lr
