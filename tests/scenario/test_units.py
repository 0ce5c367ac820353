"""Series for each unit, their usual values, splits with other units, and metrics against a baseline."""

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.profiles.usual import Usual
from tests.sites import Steady, battery, grid, load, random_policy

DAYS = ["2024-01-01", "2024-01-06"]
HOURS = pd.date_range(DAYS[0], periods=24 * 6, freq="h", name="time")
HOMES = pd.DataFrame(
    np.random.default_rng(0).uniform(1, 3, (len(HOURS), 6)).round(3), HOURS, [f"{c} kW" for c in "abcdef"]
)


@pytest.fixture
def street(tmp_path):
    HOMES.to_csv(tmp_path / "homes.csv")

    def build(changes=None):
        splits = {name: {"periods": DAYS} for name in ("train", "validation", "test")} | {"held_out": "units"}
        splits["test"]["set"] = {"parameters.homes": 3, "series.load.each": ["c kW", "d kW", "e kW"]}
        watch = {"soon": "series.soon", "all": "mean(battery.soc)"}
        source = {
            "step_minutes": 60,
            "parameters": {"homes": 2},
            "series": {
                "load": {"file": str(tmp_path / "homes.csv"), "each": ["a kW", "b kW"]},
                "soon": {"usual": {"of": "load", "days": 2}},
            },
            "splits": splits,
            "components": {
                "load": load("load", count="${homes}"),
                "battery": battery(1000, 5, 500, count="${homes}"),
                "grid": grid(),
            },
            "bus": {"order": ["grid"], "unserved_price": 5},
            "agents": {"home": {"act": {"component": "battery"}, "observe": watch}},
        }
        return mg.Scenario.build(source, changes or {})

    return build


def outlook(scenario, split, worlds=1):
    sim = scenario.simulator(split, worlds)
    sim.reset(sim.timeline.draw(np.arange(worlds)))
    return sim.outlook(sim.timeline.steps, stressed=False).series


def test_each_unit_reads_its_column_and_one_policy_runs_on_every_split(street):
    site = street()
    np.testing.assert_allclose(outlook(site, "train")["load"][:, 0], HOMES.iloc[:, :2])
    np.testing.assert_allclose(outlook(site, "test")["load"][:, 0], HOMES.iloc[:, 2:5])
    idle, agents = mg.evaluate(site, {"idle": "idle", "agents": random_policy(site)}).records()
    assert idle["import_kwh"] == pytest.approx(HOMES.iloc[:, 2:5].sum(axis=None).sum())
    assert agents["battery_throughput_kwh"] > 0


def test_a_unit_may_have_a_file_beside_the_scenario(street, tmp_path):
    (HOMES[["f kW"]] * 2).to_csv(tmp_path / "shop.csv")
    (tmp_path / "street.yaml").write_text(street().to_yaml())
    (tmp_path / "more.yaml").write_text(
        "extends: street.yaml\nseries: {load: {each: [a kW, {file: shop.csv, column: f kW}]}}"
    )
    found = outlook(mg.load(tmp_path / "more.yaml"), "train")["load"][:, 0]
    np.testing.assert_allclose(found, HOMES[["a kW", "f kW"]] * [1, 2])


def test_a_spread_deals_more_units_than_there_are_columns(street):
    changes = {
        "parameters.homes": 5,
        "splits.train.episode": 24,
        "series.load.spread": {"steps": 1, "common_size": 0.5},
    }
    values = outlook(street(changes), "train", 20)["load"]
    pieces = np.lib.stride_tricks.sliding_window_view(HOMES.iloc[:, :2].to_numpy(), 24, axis=0)
    factors = values.transpose(1, 2, 0)[:, :, None, None] / pieces
    world, _, row, column = found = np.nonzero(factors.std(-1) < 1e-9)
    sizes = factors[found][:, 0].reshape(20, 5)
    assert len(world) == 100 and set(column) == {0, 1} and set(row % 24) == {23, 0, 1}
    assert np.ptp(sizes, axis=1).max() < 1e-9 and 0.5 <= sizes.min() < 0.8 and 1.2 < sizes.max() <= 1.5


@pytest.mark.parametrize(("ahead", "steps"), [(0, 1), (1, 1), (2, 3), (1, 4)])
def test_usual_values_come_from_the_days_before_and_skip_gaps(ahead, steps):
    values = np.random.default_rng(1).random(30)
    values[13] = np.nan
    found = Usual(of="x", days=3, ahead=ahead, steps=steps).values(values[None], np.arange(30), 4)[0]
    for t in np.flatnonzero(np.isfinite(values)):
        means = []
        for coming in range(t + ahead, t + ahead + steps):
            before = [at for at in (coming - 4, coming - 8, coming - 12) if at >= 0 and at != 13]
            assert max(before, default=0) <= t
            means.append(values[before].mean() if before else values[t])
        assert found[t] == pytest.approx(np.mean(means))


def learned(values, day=24):
    return Usual(of="x", learned=True, days=30).values(values, np.arange(values.shape[1]), day)


def habits(days, day=24):
    """Two homes with one daily shape. The deviations of the first last, and those of the second turn round."""
    noise = np.random.default_rng(0).normal(0, 0.2, (2, days * day))
    for t in range(1, noise.shape[1]):
        noise[:, t] += [0.9, -0.7] * noise[:, t - 1]
    return 3 + np.sin(np.arange(days * day) * 2 * np.pi / day) + noise


@pytest.mark.parametrize("day", [12, 24, 48])
def test_a_learned_forecast_finds_each_units_own_habit(day):
    values = habits(50, day)
    error = (learned(values, day)[:, :-1] - values[:, 1:])[:, -20 * day :]
    assert (error.std(axis=1) < 0.23).all()  # The noise alone is 0.2, and the daily shape alone leaves 0.46 and 0.28.


def test_a_learned_forecast_reads_nothing_ahead_scales_with_its_series_and_outlasts_gaps():
    values = habits(8)
    found, changed = learned(values), values.copy()
    changed[0, 100:], changed[1, 100:130] = 0, np.nan
    np.testing.assert_array_equal(learned(changed)[:, :100], found[:, :100])
    assert np.isfinite(learned(changed)).all() and learned(changed)[0].min() == 0
    np.testing.assert_allclose(learned(values * 1000), found * 1000, rtol=1e-6)
    assert not learned(0 * values).any()
    with pytest.raises(ValueError, match="leave out ahead and steps"):
        Usual(of="x", learned=True, steps=2)


def test_usual_values_follow_each_units_draws(street):
    spread = {"days": 1, "steps": 2, "size": 0.5}
    series = outlook(street({"splits.train.episode": "3d", "series.load.spread": spread}), "train", 4)
    np.testing.assert_allclose(series["soon"][47:-1], (series["load"][:24] + series["load"][24:48]) / 2)


def test_metrics_with_baselines_blocks_and_units(street):
    metrics = {
        "ramping": {"signal": "grid.import_kw", "baseline": "bus.net_load_kw", "reduce": "variation"},
        "peaky": {"signal": "bus.net_load_kw", "reduce": "peakiness", "block": "100h"},
        "drawn": {"signal": "pos(series.load - battery.power_kw)", "baseline": "series.load", "by_unit": True},
        "both": {"of": "half + drawn"},
        "half": {"of": "ramping / 2"},
        "undefined": {"signal": "grid.import_kw", "baseline": "bus.unserved_kw"},
    }
    (found,) = mg.evaluate(street({"metrics": metrics}), {"c": Steady(battery=2)}).records()
    homes = HOMES.iloc[:, 2:5].to_numpy()
    net = homes.sum(axis=1)
    ramping = abs(np.diff(np.maximum(net - 6, 0))).sum() / abs(np.diff(net)).sum()
    drawn = np.maximum(homes - 2, 0).sum() / homes.sum()
    peaky = np.mean([1 - block.mean() / block.max() for block in (net[:100], net[100:])])
    assert [found[key] for key in ("ramping", "drawn", "peaky")] == pytest.approx([ramping, drawn, peaky], rel=1e-5)
    assert found["both"] == pytest.approx(ramping / 2 + drawn, rel=1e-5) and found["undefined"] is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.homes": 3}, "values for 2 units, but components.load has a count of 3"),
        ({"series.load.each": ["a kW", "c kW"]}, "'c kW' of series.load is in both train and test"),
        ({"splits.held_out": "days"}, "in_sample"),
        ({"series.load.column": "a kW"}, "each does not go with column"),
        ({"series.soon.usual.of": "lod"}, "load"),
        ({"series.soon.usual.of": "soon"}, "no measured past"),
        ({"series.soon.usual.ahead": 25}, "at most a day"),
        ({"series.soon.known_ahead": True}, "known_ahead does not go with usual"),
        ({"metrics": {"a": {"of": "b"}, "b": {"of": "a"}}}, "is made of itself"),
        ({"metrics": {"a": {"of": "cots"}}}, "cots"),
        ({"metrics": {"a": {"of": "cost", "reduce": "max"}}}, "reduce applies to a signal"),
        ({"metrics": {"a": {"signal": "bus.cost", "baseline": "bus.nothing"}}}, "bus.nothing"),
        ({"metrics": {"a": {"signal": "bus.cost", "block": "1min"}}}, "at least one step"),
    ],
)
def test_mistakes_are_refused_by_name(street, changes, message):
    with pytest.raises(mg.InputError, match=message):
        mg.evaluate(street(changes), "idle")
