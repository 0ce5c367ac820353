import pandas as pd
import pytest

from experiments.island.run import main


@pytest.mark.slow
def test_the_quick_run_writes_its_tables(tmp_path, public_data):
    main(["--quick", "--out", str(tmp_path)])
    for name, learners in (("residential", 2), ("cigre", 3)):
        table = pd.read_csv(tmp_path / f"{name}.csv", index_col="controller")
        assert table["cost"].idxmin() == "optimum" and {"rule-tuned", "mpc-learned"} <= set(table.index)
        assert (table["steps"] > 0).sum() == learners
        assert (tmp_path / f"efficiency-{name}.png").read_bytes().startswith(b"\x89PNG")
    study = pd.read_csv(tmp_path / "study.csv", index_col=["system", "trained_on", "year"]).sort_index()
    assert len(study) == 2 * 2 * 3
    assert study[["charge_efficiency", "discharge_efficiency"]].stack().dropna().between(0, 1).all()
    bound = pd.read_csv(tmp_path / "study-baselines.csv", index_col=["controller", "year"]).loc["optimum", "cost"]
    assert (study.loc["residential", "cost"].sub(bound, level="year") > 0).all()
