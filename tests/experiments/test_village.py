import pandas as pd
import pytest

from experiments.village.run import main


@pytest.mark.slow
def test_the_quick_run_writes_its_tables(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    sets = pd.read_csv(tmp_path / "action-sets.csv")
    costs = sets.pivot(index="actions", columns="controller", values="cost")
    assert costs.shape == (2, 5)
    assert (costs.min(axis=1) == costs["optimum"]).all()
    assert (sets["decision_ms"] > 0).all()
    runs = pd.read_csv(tmp_path / "ablation-runs.csv")
    assert runs["variant"].tolist() == ["plain", "cer", "memc", "both"]
    assert (runs["stuck_episodes"] < runs["episodes"]).all()
    assert (tmp_path / "ablation.png").read_bytes().startswith(b"\x89PNG")
