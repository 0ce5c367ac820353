from types import SimpleNamespace

import pandas as pd

from experiments.feeder.run import METRICS, main, scores


def test_the_share_removed_is_against_uncontrolled_operation_under_the_same_stressor():
    rows = [("idle", None, 8.0), ("idle", "cold", 20.0), ("rule", None, 2.0), ("rule", "cold", 25.0)]
    summary = pd.DataFrame(rows, columns=["controller", "stressor", "violation_hours"])
    result = SimpleNamespace(summary=lambda: summary.reindex(columns=["controller", "stressor", *METRICS]))
    assert list(scores(result).removed[2:]) == [0.75, -0.25]


def test_the_quick_run_writes_its_tables(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    calm = pd.read_csv(tmp_path / "test.csv", index_col="controller").query("stressor == 'none'")
    assert calm.violation_hours["ieee1547"] < calm.violation_hours["idle"] and 0 < calm.removed["ieee1547"] <= 1
    gap = pd.read_csv(tmp_path / "bill-against-ieee1547.csv", index_col="stressor").difference["none"]
    assert abs(gap - (calm.trading_cost["agents-0"] - calm.trading_cost["ieee1547"])) < 0.02
