import pandas as pd

from experiments.site.run import main


def test_the_quick_run_writes_its_table(tmp_path, public_data):
    main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "savings.csv", index_col="controller")
    assert table["steps"]["agent-0"] == 7680
    assert table["share_of_saving"][["rule", "mpc", "mpc-learned"]].between(0.3, 1).all()
    assert table["cost"]["agent-0"] < table["cost"]["idle"]
