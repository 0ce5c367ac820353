import pandas as pd

from experiments.site.run import main


def test_the_quick_run_writes_its_table(tmp_path, public_data):
    main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "savings.csv", index_col="controller")
    share = table["share_of_saving"]
    assert (share["idle"], share["optimum"], table["steps"]["agent"]) == (0, 1, 8192)
    assert share[["rule", "mpc", "agent"]].between(0.3, 1).all()
