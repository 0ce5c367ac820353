import pandas as pd

from experiments.feeder.run import main


def test_the_quick_run_writes_its_tables(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    calm = pd.read_csv(tmp_path / "test.csv", index_col="controller").query("stressor == 'none'")
    assert calm.removed["idle"] == 0 < calm.removed["ieee1547"]
    gap = pd.read_csv(tmp_path / "bill-against-ieee1547.csv", index_col="stressor").difference["none"]
    assert abs(gap - (calm.trading_cost["agents-0"] - calm.trading_cost["ieee1547"])) < 0.02
