from pathlib import Path

import pandas as pd
import pytest

import marl_grid as mg
from experiments.unseen import run


@pytest.mark.slow
def test_the_quick_run_writes_its_table(tmp_path):
    run.main(["--quick", "--out", str(tmp_path)])
    cost = pd.read_csv(tmp_path / "costs.csv", index_col="controller")["none"]
    assert cost["mpc-learned"] < cost["idle"] and cost[["gradient-0", "hardened-0", "rule-tuned"]].is_unique

    # With the stores at rest, the bill is the imports at their prices, and 25 for each kW of the highest import.
    trace = mg.evaluate(mg.load(Path(run.__file__).with_name("scenario.yaml"), run.QUICK), "idle").trace("idle")
    import_kw = (trace["series.load"] - trace["series.pv"] - trace["series.wind"]).clip(lower=0)
    assert cost["idle"] == pytest.approx(import_kw @ trace["series.price"] + 25 * import_kw.max(), rel=1e-4)
    assert [mg.load(tmp_path / "runs" / f"{arm}-0").training.harden for arm in ("gradient", "hardened")] == [
        False,
        True,
    ]
