import json
import tracemalloc

import numpy as np
import pytest

import marl_grid as mg
from tests.resilience.hand import site
from tests.sites import Script, everything, random_policy

DAYS = {"episode": 24, "splits.test.max_episodes": None}
YEAR = {"episode": None, "series.load.values": [3] * 24 * 365, "splits.test.max_episodes": None}
HOLD = Script(battery=[0] * 200)


def stressed(result):
    return [row for row in result.records() if row["stressor"]]


def test_samples_give_the_chance_of_a_blackout():
    # The battery lasts two hours, so an outage of one to four hours loses load half the time.
    result = mg.stress(site(DAYS), HOLD, "outage grid at random for 1h..4h", samples=4000)
    (row,) = stressed(result)
    assert (row["episodes"], row["worst5_unserved_kwh"]) == (4000, 4)
    assert (row["blackout_probability"], row["unserved_kwh"]) == pytest.approx((0.5, 1.5), abs=0.06)
    low, high = row["intervals"]["blackout_probability"]
    assert 0.25 < low < 0.5 < high < 0.75  # eight days cannot speak for all others
    assert result.episodes().start.nunique() == 8


def test_samples_share_out_fixed_stressors_and_move_their_start(caplog):
    lines = {"a": "add load 1 at 3 for 2h + trip pv at 4 for 2h", "b": "scale price 2"}
    result = mg.stress(site(DAYS | {"stressors": lines}), "idle", samples=301)
    assert [(row["stressor"], row["episodes"]) for row in result.records()] == [(None, 301), ("a", 150), ("b", 151)]
    drawn = result.episodes().query("stressor == 'a'")
    assert set(drawn.stress_at_hours) == set(range(22))
    assert set(drawn.stress2_at_hours - drawn.stress_at_hours) == {1}
    assert [row["cost_rise"] for row in stressed(result)] == [2, 24]
    assert "a (add load 1 at 00:00..21:00 for 2h + trip pv at 01:00..22:00 for 2h)" in caplog.text
    assert caplog.text.count("varied within these ranges") == 1 and "same episode without the stressor" in caplog.text


def test_samples_depend_on_the_seed_alone():
    first, again, other = (
        mg.stress(site(DAYS), "rule", "add load 0..5 at random for 2h", samples=20, seed=seed).records()
        for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(("random_start", "most_bytes"), [(True, 250), (False, 330)], ids=["differ", "repeat"])
def test_memory_grows_by_a_few_numbers_for_each_sample(random_start, most_bytes):
    """Samples that repeat each other are sorted into their pieces, which takes a copy of their episodes."""

    def peak(samples):
        tracemalloc.start()
        mg.stress(scenario, "rule", "outage grid at random for 3h", samples=samples).records()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    scenario = site(DAYS | {"components.battery.random_start": random_start})
    peak(100)  # The first study imports modules.
    assert (peak(40_000) - peak(20_000)) / 20_000 < most_bytes


def test_a_sweep_finds_the_breaking_point_of_a_fixed_stressor():
    # The rule has emptied the battery by 02:00, so any outage from then on loses 2 kW.
    (row,) = stressed(
        mg.stress(site({"components.load.critical_share": 1}), "rule", "outage grid at 1 for 2h", sweep=True)
    )
    found = row["sweep"]
    assert (found["severities"], found["starts"][:3]) == (["1h", "2h", "3h", "4h"], ["00:00", "01:00", "02:00"])
    assert [cells[:3] for cells in found["values"]] == [[0, 0, 2], [0, 2, 4], [2, 4, 6], [4, 6, 8]]
    assert found["fails"] == (np.array(found["values"]) > 0).tolist()
    assert found["breaking_point"] == "outage grid at 02:00 for 1h"


def test_a_sweep_runs_from_mild_to_severe_and_any_cell_fails_a_requirement():
    result = mg.stress(site(), "idle", "scale pv 0.5 at 1 for 2h", sweep=True, require="cost<=6.65")
    found = stressed(result)[0]["sweep"]
    assert found["severities"] == ["0.9", "0.8", "0.7", "0.6", "0.5", "0.4", "0.3", "0.2", "0.1", "0"]
    assert found["breaking_point"] == "scale pv 0.3 at 00:00 for 2h"
    assert stressed(result)[0]["cost"] < 6.65
    assert result.unmet() == ["idle fails cost<=6.65 under scale pv 0.5 at 1 for 2h in its worst cell, with 7."]


def test_a_sweep_that_breaks_nothing_shows_the_cost():
    found = stressed(mg.stress(site(), "idle", "scale price 2 at 1 for 2h", sweep=True))[0]["sweep"]
    assert (found["breaking_point"], found["metric"], found["values"][-1][0]) == (None, "cost_rise", 4)


def test_a_search_finds_the_worst_and_shrinks_it():
    # The grid gives 10 kW of a net load of 2, so a surge breaks the site from 8 kW on.
    (row,) = stressed(mg.stress(site(), "idle", "add load 12 at 1 for 3h", search=True, samples=512))
    assert (row["unserved_kwh"], row["episodes"], row["search"]["episodes_tried"]) == (12, 1, 512)
    assert row["search"]["worst"].startswith("add load 12 at")
    _, _, value, _, _, _, hours = row["search"]["mildest"].split()
    assert (8 < float(value) < 8.05, hours) == (True, "1h")


def test_a_search_keeps_to_stated_bounds_and_drops_a_part_that_is_not_needed():
    line = "outage grid at 2..3 for 2h..3h + scale price 2..3 at 0 for 1h"
    found = stressed(mg.stress(site(), "idle", line, search=True, samples=128))[0]["search"]
    assert found["worst"].endswith("for 3h + scale price 3 at 00:00 for 1h")
    assert found["mildest"] in ("outage grid at 02:00 for 2h", "outage grid at 03:00 for 2h")


@pytest.mark.parametrize(("limit", "fails"), [(100, False), (1, True)])
def test_there_is_no_mildest_if_nothing_fails_or_everything_does(limit, fails):
    result = mg.stress(site(), "idle", "scale price 2", search=True, samples=16, require=f"cost<={limit}")
    found = stressed(result)[0]["search"]
    assert (found["fails"], found["fails_unstressed"], found["mildest"]) == (fails, fails, None)


class Flawed(mg.Controller):
    """Drops the grid if the load first jumps at 13:00, and by 2.3 to 2.4 kW: a thousandth of the bounds below."""

    foresight = "present"

    def start(self, scenario, sim):
        self._before = 3.0

    def command(self, sim):
        load = sim.measured["now"]["load"]
        jump, self._before = load - self._before, load
        flawed = (sim.t == 13) & (jump > 2.3) & (jump < 2.4)
        return mg.Command(modes=[["grid"], []], mode=flawed.astype(int))


@pytest.mark.parametrize("seed", range(5))
def test_a_search_finds_a_narrow_planted_weakness(seed):
    result = mg.stress(site(DAYS), Flawed(), "add load 0..5 at random for 1h..3h", search=True, seed=seed)
    found = stressed(result)[0]["search"]
    assert found["fails"]
    assert found["mildest"].startswith("add load 2.3")
    assert found["mildest"].endswith("at 13:00 for 1h")


@pytest.mark.slow
def test_a_search_is_at_least_as_bad_as_sampling_at_equal_episodes():
    factory, line, wins = mg.load("factory"), "scale pv 0..1 at random for 15min..5h", 0
    for seed in range(10):
        found = stressed(mg.stress(factory, "rule", line, search=True, samples=200, seed=seed, require="objective<99"))
        sampled = mg.stress(factory, "rule", line, samples=200, seed=seed).episodes()
        wins += found[0]["objective"] >= sampled.objective.max()
    assert wins >= 9


def test_a_saved_case_replays_exactly(cli, tmp_path):
    # The series, the starting charge and the noise all depend on the episode's seed.
    scenario = everything({"stressors": {"old": "trip diesel"}, "splits.train.stressors": ["old"]})
    random_policy(scenario).save(tmp_path / "run")
    (tmp_path / "site.yaml").write_text(scenario.to_yaml())
    line = "outage grid at 10 for 5h + noise packs.soc 0.2 at 9 for 3h + ramp load 2 at 8 for 9h"
    options = ("-c", tmp_path / "run", "--split", "validation", "--json")
    search = ("--stressor", line, "--search", "--samples", 32, "--seed", 7, "--out", tmp_path / "out")
    _, found = json.loads(cli("stress", tmp_path / "site.yaml", *options, *search)[1])
    (saved,) = (tmp_path / "out").glob("worst-*.yaml")
    _, worst, mildest = json.loads(cli("stress", saved, *options)[1])
    numbers = [key for key, value in found.items() if isinstance(value, int | float)]
    assert {key: worst[key] for key in numbers} == {key: found[key] for key in numbers}
    assert (worst["line"], mildest["line"]) == (found["search"]["worst"], found["search"]["mildest"])
    assert 0 < mildest["dip_area_kwh"] == found["search"]["mildest_value"] < worst["dip_area_kwh"]


@pytest.mark.parametrize("mode", [{"samples": 200}, {"sweep": True}, {"search": True, "samples": 64}])
def test_a_year_is_cut_into_short_episodes(mode, caplog, tmp_path):
    result = mg.stress(site(YEAR), HOLD, "outage grid at 200d 18:00 for 3h", **mode)
    assert "Long episodes are cut to 4 days" in caplog.text
    assert result.records()[0]["cost"] == 96
    assert result.episodes().start.dt.month.nunique() == 12
    assert stressed(result)[0]["unserved_kwh"] > 0
    if "search" in mode:
        result.save(tmp_path)
        replay = mg.stress(next(tmp_path.glob("*.yaml")), HOLD, "worst")
        assert replay.episodes().start[0] == result.episodes().start.iloc[-1]
        assert stressed(replay)[0]["cost"] == stressed(result)[0]["cost"]


@pytest.mark.parametrize("name", ["factory", "island", "village", "campus", "household"])
@pytest.mark.parametrize("mode", [{}, {"sweep": True}, {"search": True}])
def test_the_stressors_of_built_in_scenarios_can_be_explored(name, mode):
    scenario = mg.load(name, {"splits.test.max_episodes": 2})
    first = next(iter(scenario.stressors))
    result = mg.stress(scenario, "rule", first, samples=16, **mode)
    rows = json.loads(json.dumps(result.records(), allow_nan=False))
    assert [(row["controller"], row["stressor"]) for row in rows] == [("rule", None), ("rule", first)]
    assert rows[1]["affected"] > 0
    assert first in str(result)
