import pytest

from marl_grid.bench import Benchmark
from marl_grid.bench.measure import meets_goal

RESULT = {"ratio": 2.5, "ours_peak_mb": 600, "baseline_peak_mb": 1000}


@pytest.mark.parametrize(
    ("goals", "more", "expected"),
    [
        ({}, {}, None),
        ({"goal": 2.5}, {}, True),
        ({"goal": 3}, {}, False),
        ({"goal": 2, "memory_goal": 1.5}, {}, True),
        ({"goal": 2, "memory_goal": 2}, {}, False),
        ({"goal": 2}, {"same_score": {"ratio": 1.2}}, True),
        ({"goal": 2}, {"same_score": {"ratio": 0.8}}, False),
    ],
)
def test_a_goal_covers_the_ratio_the_memory_and_the_time_to_a_score(goals, more, expected):
    assert meets_goal(Benchmark("a:b", "a:c", "seconds", **goals), RESULT | more) is expected
