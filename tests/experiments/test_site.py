import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from experiments.site.run import QUICK, main


def bill_without_a_battery(meter, starts):
    """The mean bill of some episodes of 48 hours, at the prices that `init` guesses."""
    hours = pd.concat(meter[start:][:48] for start in starts)
    net_kw, buy = hours.load_kw - hours.pv_kw, np.where(hours.index.hour.isin(range(7, 21)), 0.3, 0.2)
    return (net_kw * np.where(net_kw > 0, buy, 0.06)).sum() / len(starts)


def test_the_quick_run_gives_the_bill_of_the_meter_data_and_savings_on_it(tmp_path, public_data):
    main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "savings.csv", index_col="controller")
    assert table["steps"]["agent-0"] == 7680
    assert table["share_of_saving"][["rule", "mpc", "mpc-learned"]].between(0.3, 1).all()
    assert table["cost"]["optimum"] == table["cost"].min() < table["cost"]["agent-0"] < table["cost"]["idle"]

    timeline = mg.load(tmp_path / "runs/household.yaml", QUICK).timeline("test")
    meter = pd.read_csv(tmp_path / "runs/household.csv", index_col="time", parse_dates=True)
    expected = bill_without_a_battery(meter, timeline.stamps[timeline.episodes().start])
    assert table["cost"]["idle"] == pytest.approx(expected, rel=1e-4)
