import pandas as pd
import pytest

from experiments.factory.run import main


@pytest.mark.slow
def test_the_quick_study_writes_the_papers_tables(public_data, tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    tables = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    assert sorted(int(name.split("-")[1]) for name in tables if name.startswith("table")) == list(range(5, 13))
    assert (len(tables["table-5-single-day"]), len(tables["table-7-single-day-stressed"])) == (9, 6)
    days = tables["table-8-generalised"].groupby("controller").balance_mae_kw.mean()
    reliability = tables["table-12-reliability"].set_index("controller").inverse_reliability_kw
    assert reliability["rule"] == pytest.approx(days["rule"], rel=1e-3)
    assert tables["june"].set_index("controller").objective.idxmin() == "optimum"
