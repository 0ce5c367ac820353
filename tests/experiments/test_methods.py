import pandas as pd

from experiments.methods.run import main


def test_the_quick_run_writes_its_tables(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    memory, speed, spread = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("memory", "speed", "simple_spread"))
    assert list(memory.model) == ["mlp", "gru"] and memory.cost[0] > 0.8 - 1e-6
    assert speed.steps_per_cpu_second.item() > 0
    assert spread["return"].between(-100, 0).all() and spread["return"].is_unique
