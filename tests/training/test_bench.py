import json

import numpy as np
import pytest
import torch

from marl_grid.bench.measure import Figure, same_score
from marl_grid.bench.plain_ppo import PlainPpo
from marl_grid.cli import main
from tests.training.toys import small_factory


@pytest.mark.slow
def test_bench_prints_only_json_with_both_sides_their_spread_and_memory(capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["bench", "--json", "--quick", "--only", "ppo_vs_plain_torch"])
    (result,) = json.loads(capfd.readouterr().out)
    assert result["name"] == "ppo_vs_plain_torch" and result["ratio"] == result["ours"] / result["baseline"]
    for side in "ours", "baseline":
        low, high = result[f"{side}_range"]
        assert 0 < low <= result[side] <= high and f"{side}_peak_mb" in result


def test_an_unknown_benchmark_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", "--only", "ppo_vs_plain"])
    assert "Did you mean 'ppo_vs_plain_torch'" in capsys.readouterr().err


def test_the_plain_baseline_really_learns():
    torch.manual_seed(0)
    plain = PlainPpo(small_factory(**{"ppo.worlds": 32, "ppo.horizon": 96, "ppo.hidden": [32], "ppo.minibatch": 256}))
    step, rewards = plain.env.step, []

    def recorded(actions):
        result = step(actions)
        rewards.append(sum(reward.mean() for reward in result.rewards.values()))
        return result

    plain.env.step = recorded
    for _ in range(12):
        plain.iterate()
    assert np.mean(rewards[:96]) < 1.5 * np.mean(rewards[-96:]) < 0


def test_two_trainings_race_to_the_best_score_that_both_reach():
    ours, baseline = Figure(1, curve=[(5, 90), (20, 14), (30, 12)]), Figure(1, curve=[(3, 90), (30, 11), (60, 10)])
    assert same_score(ours, baseline) == {"score": 12, "ours_seconds": 30, "baseline_seconds": 30, "ratio": 1}
    assert same_score(ours._replace(curve=[(5, 90), (20, 9), (30, 12)]), baseline)["ratio"] == 3
