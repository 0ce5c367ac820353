import calendar
import json

import pytest

import marl_grid as mg
from tests.resilience.hand import MODES, proportional, site

# Eight episodes import 2 kW, but for one hour of 8 kW in the last.
PEAK = {"series.load.values": [3] * 47 + [9], "series.sun.values": [1] * 48, "splits.test.max_episodes": None}
MONTHS = [[f"2023-{n:02}-01", f"2023-{n:02}-{calendar.monthrange(2023, n)[1]}"] for n in range(1, 13)]
WEEKS = [["2023-01-02", "2023-01-08"], ["2023-01-09", "2023-01-15"]]


def periods(days, episode=None):
    others = {f"splits.{name}.periods": ["2022-01-01", "2022-01-02"] for name in ("train", "validation")}
    return site(others | {"episode": episode, "splits.test": {"periods": days, "max_episodes": None}})


def test_a_policys_warnings_are_shown_as_text(browser_page, tmp_path, caplog):
    policy = proportional(site())
    policy.warnings = ["The best policy is the <b>untrained</b> one.", "Time ran out.\x1b[2J"]
    result = mg.evaluate(site(), {"mine": policy, "rule": "rule"})
    browser_page.goto(result.to_html(tmp_path / "report.html").as_uri())
    for text in (str(result), caplog.text, browser_page.inner_text("#warnings")):
        assert "mine: The best policy is the <b>untrained</b> one." in text
        assert "mine: Time ran out." in text and "\x1b[2J" not in text


def test_twelve_months_that_become_one_episode_are_pointed_out(cli, tmp_path):
    (tmp_path / "site.yaml").write_text(periods(MONTHS).to_yaml())
    _, out, error = cli("evaluate", tmp_path / "site.yaml", "-c", "idle", "--json", "--out", tmp_path)
    assert json.loads(out)[0]["episode_hours"] == {"mean": 8760, "min": 8760, "max": 8760}
    for text in (error, (tmp_path / "report.html").read_text()):
        assert "12 adjacent periods of the test split are joined into one episode of 365 days" in text
        assert "leave out a day between them" in text


def test_the_advice_gives_one_episode_for_each_period():
    assert "set splits.test.episode=7d" in str(mg.evaluate(periods(WEEKS), "idle"))
    weeks = str(mg.evaluate(periods(WEEKS).override({"splits.test.episode": "7d"}), "idle"))
    assert "means per episode of 7 days, on 2 episodes" in weeks and "Warning" not in weeks
    apart = mg.evaluate(periods([["2023-01-01", "2023-01-30"], MONTHS[1]]), "idle")
    assert "means per episode of 28 days to 30 days, on 2 episodes" in str(apart) and "Warning" not in str(apart)
    assert apart.episodes().episode_hours.tolist() == [30 * 24, 28 * 24]
    assert apart.records()[0]["episode_hours"] == {"mean": 29 * 24, "min": 28 * 24, "max": 30 * 24}


def test_a_week_across_the_end_of_a_month_is_no_cause_for_a_warning():
    assert "Warning" not in str(mg.evaluate(periods(MONTHS[:2], "7d"), "idle"))


def test_the_length_of_an_episode_gives_way_to_a_users_metric():
    result = mg.evaluate(site({"metrics.episode_hours": {"signal": "2"}}), "idle")
    assert result.records()[0]["episode_hours"] == result.episodes().episode_hours[0] == 12
    assert "means per episode of 6 hours" in str(result)


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_a_mean_that_hides_a_peak_is_pointed_out(mode, tmp_path, caplog):
    result = mg.stress(site(PEAK), "idle", "scale price 2 at 1 for 2h", require="peak_import_kw<=7", **mode)
    for text in (str(result), caplog.text, result.to_html(tmp_path / "report.html").read_text().replace("&lt;", "<")):
        assert "idle meets peak_import_kw<=7 on average, but an unstressed episode has 8." in text


@pytest.mark.parametrize(
    ("need", "warned"),
    [
        ("low>=-5", True),
        ("longest_loss_hours<=0.5", True),
        ("dip_depth_kw<=0.5", True),
        ("low>=-12", False),
        ("low>=0", False),
        ("worst:low>=-5", False),
        ("unserved_kwh<=0.5", False),
    ],
)
def test_only_an_extreme_whose_mean_passes_gives_the_warning(need, warned):
    scenario = site(PEAK | {"metrics.low": {"signal": "-grid.import_kw", "reduce": "min"}})
    result = mg.stress(scenario, "idle", "scale load 1.3 at 5", require=need)
    assert ("To limit every episode" in str(result)) == ("but not in every episode" in str(result)) == warned


def test_an_infinite_metric_is_named():
    result = mg.evaluate(site({"metrics.m": {"signal": "1 / battery.power_kw"}}), "idle")
    assert "Warning: m is infinite in an episode of idle" in str(result)


@pytest.mark.parametrize(("at", "warned"), [("3d", True), ("3h", False)])
def test_an_episode_that_ends_before_its_stressor_is_pointed_out(at, warned):
    result = mg.stress(periods([["2023-01-02", "2023-01-09"]], "7d"), "rule", f"outage grid at {at} for 2h")
    assert ("starts after the end of 1 of the 2 episodes" in str(result)) == warned


@pytest.mark.parametrize(("episode", "warned"), [("7d", True), (None, False)])
def test_a_demand_charge_that_each_part_of_a_month_pays_is_pointed_out(episode, warned):
    charged = periods(MONTHS[:1], episode).override({"components.grid.peak_price": 10})
    assert ("more than the real bills" in str(mg.evaluate(charged, "idle"))) == warned
