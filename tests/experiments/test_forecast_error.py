import pandas as pd

from experiments.forecast_error.run import main


def test_the_quick_run_compares_three_ways_to_take_the_error(public_data, tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    costs = pd.read_csv(tmp_path / "costs.csv").pivot(index="controller", columns="peak_price", values="cost")
    planners = costs.filter(like="mpc", axis=0)
    assert planners.nunique().tolist() == [3, 3]
    assert (planners > costs.loc["optimum"]).all(axis=None)
    assert (costs[10] > costs[0]).all()
    assert planners[0].idxmax() == "mpc, errors to the grid"
