import pandas as pd
import pytest

from experiments.hardening.run import main


@pytest.mark.slow
def test_the_quick_run_writes_its_tables(tmp_path, public_data):
    main(["--quick", "--out", str(tmp_path)])
    balance = pd.read_csv(tmp_path / "means.csv").pivot(index="stressor", columns="controller", values="balance_mae_kw")
    assert balance["gradient-hardened+guard"].count() == 13 and balance["mpc-learned"].count() == 2
    assert balance["rule"]["pv-high"] != balance["rule"]["none"]
