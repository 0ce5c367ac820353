import pandas as pd

from experiments.unseen.run import main


def test_the_quick_run_writes_its_table(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    cost = pd.read_csv(tmp_path / "costs.csv", index_col="controller")["none"]
    assert cost[["gradient-0", "hardened-0", "rule-tuned"]].gt(0).all() and cost["mpc-learned"] < cost["idle"]
