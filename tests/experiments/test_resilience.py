import pandas as pd
import pytest

import marl_grid as mg
from experiments.resilience.run import HELD_OUT, HERE, main


def test_held_out_kinds_are_in_no_training_or_validation():
    for case, file in (("factory", "scenario.yaml"), ("island", "island.yaml")):
        site = mg.load(HERE / file)
        seen = [*site.splits.train.stressors, *site.splits.validation.stressors]
        trained, held_out = (
            {part.kind for line in lines for part in site.stressor(line)} for lines in (seen, HELD_OUT[case])
        )
        assert trained and not trained & held_out


@pytest.mark.slow
def test_the_quick_study_writes_its_tables(public_data, tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    tables = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    assert set(tables) == {"island", "factory", "june", "search", "runs"}
    for case in HELD_OUT:
        assert tables[case].notna().all(axis=None) and tables[case].held_out.sum() == 2 * 6  # metrics and stressors
        runs = (mg.load(tmp_path / "runs" / f"{case}-{arm}-0").splits.train for arm in ("plain", "stressed"))
        assert [bool(split.stressors) for split in runs] == [False, True]
    lost_kwh = tables["island"].set_index(["metric", "stressor"]).rule["unserved_kwh"]
    assert lost_kwh["scale pv 0.3 at random for 3d"] >= lost_kwh["none"]
    june, factory = tables["june"].set_index("controller"), tables["factory"].set_index(["metric", "stressor"])
    assert june.at["stressed-0", "pv-high"] == factory.at[("balance_mae_kw", "pv-high"), "stressed"]
    assert list(june.index) == ["plain-0", "stressed-0", "balance-0", "rule"]
