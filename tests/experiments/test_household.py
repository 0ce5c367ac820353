import pandas as pd
import pytest

import marl_grid as mg
from experiments.household import run


@pytest.mark.slow
def test_the_quick_run_makes_every_table(public_data, tmp_path):
    run.main(["--quick", "--out", str(tmp_path)])
    comparison, households, paired, sweeps = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("comparison", "households", "paired", "sweeps")
    )
    cost = comparison.set_index("controller").cost
    assert list(cost.index) == [*run.RULES, "capped", "rule-tuned", "mpc-learned", *run.LEARNERS]
    assert list(comparison.trading_cost + comparison.ageing_cost) == pytest.approx(list(cost), abs=1e-3)
    assert len(households) == 8 and list(households[cost.index].mean()) == pytest.approx(list(cost), abs=1e-3)
    assert list(paired.saving) == pytest.approx(list(cost[paired.against] - cost["ppo"]), abs=1e-3)
    assert (tmp_path / "costs.png").stat().st_size and (tmp_path / "sweeps.png").stat().st_size

    # The rules' costs in the sweeps are scaled, and must equal simulated ones.
    assert list(sweeps.parameter) == list(run.SWEEPS)
    for row in sweeps.itertuples():
        site = mg.load(run.HERE / "scenario.yaml", run.QUICK | {f"parameters.{row.parameter}": row.value})
        assert row.rule == pytest.approx(mg.evaluate(site, "rule").records()[0]["cost"], rel=1e-3)


def test_the_paired_interval():
    row = run.paired(pd.DataFrame({"ppo": [9.0, 18, 27], "idle": [10.0, 20, 30]})).iloc[0]
    half = 4.3027 / 3**0.5  # Student's t for two degrees of freedom
    assert (row.saving, row.low, row.high, row.percent) == pytest.approx((2, 2 - half, 2 + half, 10), abs=1e-4)
    assert row.households_won == 3
