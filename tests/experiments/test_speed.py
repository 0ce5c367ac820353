import json
from pathlib import Path

import pandas as pd
import pytest

from experiments.speed import run
from marl_grid.bench import BENCHMARKS
from marl_grid.bench.race import RACES


@pytest.mark.slow
def test_the_quick_search_gives_both_sides_trials_and_finals(tmp_path):
    pytest.importorskip("stable_baselines3")
    run.main(["--quick", "--out", str(tmp_path)])
    for name in "trials", "finals":
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert len(table.groupby(["algo", "side"])) == 4
        assert list(table.settings.str.contains("normalise")) == list(table.side == "sb3")
    assert pd.read_csv(tmp_path / "sac-refined.csv").seeds.tolist() == [2, 2]


def test_no_tuning_uses_a_seed_of_the_benchmark():
    for algo, race in RACES.items():
        tuned = {*run.TRIAL_SEEDS, *run.FINAL_SEEDS[algo], *run.REFINING_SEEDS[0], *run.REFINING_SEEDS[1]}
        assert not tuned & set(race["seeds"]) and len(race["seeds"]) == BENCHMARKS[f"{algo}_time_vs_sb3"].rounds


def test_the_benchmark_has_the_winners_of_the_finals():
    finals = pd.read_csv(Path(run.__file__).with_name("results") / "finals.csv")
    winners = finals.sort_values("mean_seconds").groupby(["algo", "side"]).settings.first()
    assert len(winners) == 4
    for (algo, side), settings in winners.items():
        assert RACES[algo][side] == json.loads(settings)
    refined = pd.read_csv(Path(run.__file__).with_name("results") / "sac-refined.csv")
    assert RACES["sac"]["ours"] == json.loads(refined.settings[0])
