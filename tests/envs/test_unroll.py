"""One world runs on floats. It must give what the arrays give."""

import copy

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.core.expression import FUNCTIONS, parse
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.envs.unroll import Unrolled
from marl_grid.scenario.builtins import builtins
from tests.sites import everything, random_actions, site

ON_ARRAYS = {
    "campus-feeder",
    "community",
    "feeder",
    "household",
}  # networks and many units; look-up tables and cycle counting


def one_equals_first_of_two(scenario, steps=60):
    """Step both through several episodes, and say whether the lone world ran on floats."""
    one, two, rng = ScenarioVectorEnv(scenario, 1), ScenarioVectorEnv(scenario, 2), np.random.default_rng(0)
    ended, close = True, 1e-7 if scenario.network else 1e-12  # a batch iterates a power flow until all have converged
    for _ in range(steps):
        if ended:
            seeds = rng.integers(2**62, size=2)
            one.reset(seeds[:1]), two.reset(seeds)
        actions = random_actions(two.groups, 2, rng)
        alone, both = one.step({name: action[:1] for name, action in actions.items()}), two.step(actions)
        pairs = [(alone.terminated, both.terminated), (alone.truncated, both.truncated)]
        pairs += [(alone.obs[name], both.obs[name]) for name in both.obs]
        pairs += [(alone.rewards[name], both.rewards[name]) for name in both.rewards]
        pairs += [(one.sim.signals[owner][key], x) for owner, own in two.sim.signals.items() for key, x in own.items()]
        for first, second in pairs:
            np.testing.assert_allclose(first, second[:1], rtol=close, atol=close, strict=True)
        ended = both.terminated[0] or both.truncated[0]
    return bool(getattr(one._outcome, "on_floats", None))


@pytest.mark.parametrize("name", builtins())
def test_every_builtin_scenario(name):
    calm = {"splits.train.stressors": None} if name == "factory-continuous" else {}  # They come later in the day.
    scenario = mg.load(name, {"splits.train.episode": 24 * mg.load(name).hours} | calm)
    assert one_equals_first_of_two(scenario) == (name not in ON_ARRAYS)


def test_many_units_stay_on_arrays():
    assert not one_equals_first_of_two(everything())


@pytest.mark.parametrize(
    ("stressor", "on_floats"),
    [
        ("scale pv 0..1 at random for 2h", True),
        ("noise battery.soc 0.1", True),
        ("outage grid at random for 1h", False),
        ("capacity battery 0.2..0.9", False),
        ("silent ems at random for 1h", False),
    ],
)
def test_stressors_that_differ_by_episode(stressor, on_floats):
    assert one_equals_first_of_two(site({"splits.train.stressors": [stressor]})) == on_floats


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}({', '.join('aba'[:count])})" for name, (count, _) in FUNCTIONS.items()),
        *("a / b", "a ** b", "a ** 2 - -b", "not a", "a < b or a == 1", "a >= b and a != 1", "where(a > b, 2, b)", "3"),
    ],
)
def test_every_expression_also_at_zero_infinity_and_nan(text):
    function = parse(text).evaluate
    unrolled, values = Unrolled(function), [1.0, -2.5, 0.0, 1e308, np.inf, np.nan]
    for a in values:
        for b in values:
            given = {"a": np.array([[a]]), "b": np.array([[b]])}
            np.testing.assert_allclose(unrolled(given), function(given), rtol=1e-15, strict=True)
    assert unrolled.on_floats


def test_a_branch_is_not_frozen():
    unrolled = Unrolled(lambda x: x * 2 if x > 0 else x - 1)
    assert [unrolled(np.array([[x]])).item() for x in (1.0, 3.0, -1.0, 2.0)] == [2, 6, -2, 4]
    assert unrolled.on_floats


def test_a_look_up_is_not_frozen():
    unrolled = Unrolled(lambda x: np.array([5.0, 7.0])[x.astype(int)])
    assert [unrolled(np.array([[x]])).item() for x in (0.0, 1.0, 0.0)] == [5, 7, 5]


def test_a_bad_action_is_still_refused_and_a_copy_runs_on_its_own():
    env = mg.gym_env(site())
    env.reset(seed=0)
    env.step([-1.0])
    with pytest.raises(mg.InputError, match="NaN"):
        env.step([np.nan])
    twin = copy.deepcopy(env)
    assert [twin.step([x])[1] for x in (-1.0, 1.0)] == [env.step([x])[1] for x in (-1.0, 1.0)]


def test_a_lone_car_draws_random_numbers_and_stays_on_arrays():
    assert not one_equals_first_of_two(mg.load("community", {"parameters.households": 1}), steps=200)
