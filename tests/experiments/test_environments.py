import pandas as pd
import pytest


@pytest.mark.slow
def test_the_quick_run_times_both_environments(tmp_path):
    pytest.importorskip("torchrl")
    from experiments.environments.run import main

    main(["--quick", "--out", str(tmp_path)])
    rates = pd.read_csv(tmp_path / "torchrl.csv").set_index("environment")
    assert rates["worlds"].to_dict() == {"parallel_env": 1, "batched_env": 2}
    assert (rates[["collecting", "training"]] > 0).all(axis=None)
