import pandas as pd

from experiments.search.run import main


def test_the_quick_search_accounts_for_its_trials(public_data, tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "search.csv", index_col="controller")
    assert list(table.index) == ["poor", "search", "retrained", "tuned"]
    assert table.steps["search"] > table.steps["poor"] > 0
    score = table.objective + table.balance_mae_kw
    assert score["search"] <= score["poor"] + 0.02
