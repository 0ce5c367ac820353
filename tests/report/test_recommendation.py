"""The short verdict: what it recommends, in how many lines, and in which words."""

import math

import pytest

import marl_grid as mg
from marl_grid.core.text import wrapped
from marl_grid.evaluation.seeds.statistics import Figure
from marl_grid.report.brief import short_name
from marl_grid.report.comparison import _against
from tests.report.test_verdicts import CLOUD, PATIENT, TARIFF, Sheds, steady
from tests.resilience.hand import site

OUTAGE = "outage grid at 1 for 2h"


def verdict(result):
    return result._brief().split("\n\n")[1]


def test_folders_of_seeds_get_a_recommendation_in_a_few_lines():
    scenario = site(TARIFF | {"splits.test.max_episodes": 4})
    shares = {"runs/table/island/first": (0.3, 0.31, 0.32), "runs/table/island/second": (0.1, 0.11, 0.12)}
    named = {name: mg.Seeds({at: steady(scenario, it) for at, it in enumerate(own)}) for name, own in shares.items()}
    text = verdict(mg.stress(scenario, named | {"rule": "rule"}, [CLOUD, OUTAGE]))
    assert text.startswith("Recommended: runs/table/island/first") and text.count("runs/table") == 1
    assert "4 episodes are too few" in text and "is real" not in text
    assert sum(len(wrapped(line, "  ").splitlines()) for line in text.splitlines()) <= 6


def test_the_runner_up_is_named_and_one_episode_gives_no_interval():
    scenario = site(TARIFF | {"splits.test.max_episodes": 1})
    text = verdict(mg.evaluate(scenario, {"idle": "idle", "second": steady(scenario, 1 / 3), "first": PATIENT}))
    first = text.splitlines()[0]
    assert first.startswith("Recommended: first, ahead of second on cost")
    assert first.endswith("With one episode, no interval exists.") and "chance" not in text


def test_a_dearer_controller_is_recommended_with_its_reason():
    text = verdict(mg.evaluate(site(TARIFF | {"bus.unserved_price": 0.01}), {"rule": "rule", "sheds": Sheds()}))
    assert text.startswith("Recommended: rule. Although sheds has a lower cost")
    assert "it leaves more load unserved (8.000 against 0 kWh)" in text


@pytest.mark.parametrize(
    ("names", "require", "reason"),
    [
        (["optimum"], (), "a controller that knows the future cannot run on site"),
        (["rule", "optimum"], (), "rule has no rival here that could run on site"),
        (["rule", "idle"], "cost<=0", "no controller that could run on site meets the requirements"),
    ],
)
def test_it_says_why_nothing_can_be_recommended(names, require, reason):
    result = mg.evaluate(site(), names, require=require)
    assert all(f"Nothing can be recommended: {reason}." in text for text in (verdict(result), str(result)))


def test_what_misses_a_requirement_is_not_recommended():
    scenario = site(TARIFF | {"metrics.stored": {"signal": "battery.soc"}})
    named = {"rule": "rule", "patient": PATIENT}
    limit = mg.evaluate(scenario, named).summary().stored.mean()
    assert "Recommended: rule. No other" in verdict(mg.evaluate(scenario, named, require=f"stored<={limit}"))


def test_a_long_path_is_cut_to_an_end_that_is_its_own():
    names = ["runs/table/island/mappo", "runs/table/village/mappo", "runs/table/island/rule", "rule", "runs/site"]
    assert [short_name(it, names) for it in names] == ["island/mappo", "village/mappo", "island/rule", *names[3:]]
    mix = "battery=runs/table/island/ppo+rule"
    assert short_name(mix, [mix]) == mix


def test_a_worst_stressor_is_named_only_where_an_episode_fails():
    assert "worst" not in mg.stress(site(), "rule", [CLOUD, "scale price 2"])._brief()
    text = mg.stress(
        site({"bus.tolerance_kw": 0.1}), "idle", [CLOUD, OUTAGE], require="beyond_tolerance_kwh<=0"
    )._brief()
    assert "The worst episode misses a requirement by most" in text and "accepts at any time: 0.1 kW" in text


@pytest.mark.parametrize(
    ("saving", "words"),
    [
        (Figure(-0.003, -0.007, 0.001), "It does worse than rule by 0.3% (-0.1% to 0.7%), which may be chance."),
        (Figure(0.05, math.nan, math.nan), "Its saving over rule is 5.0%."),
    ],
)
def test_a_saving_below_zero_is_called_worse(saving, words):
    assert _against(saving, "rule") == words
