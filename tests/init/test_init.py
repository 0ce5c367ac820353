import datetime as dt
import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.scenario.builtins import builtins
from marl_grid.scenario.init.days import episode_days, split
from marl_grid.scenario.init.draft import lowest_import
from marl_grid.scenario.yaml_file import parse_yaml, read_text

BASES = {"site": "374613c50525", "site-peak": "c1fc56d8515f", "site-off-grid": "399313918afa"}
BASES |= {"site-2": "f3e85751b331", "site-peak-2": "21afa77a2cdf"}
BASES |= {"site-tariff": "58f470ac6165", "site-tariff-peak": "d5de14283b63"}


def series(site, name, split="test"):
    """A series as the simulator sees it, by local time."""
    line = site.timeline(split)
    return pd.Series(line.tables[name][0], line.stamps).iloc[np.delete(np.arange(len(line.stamps)), line.run_end)]


def assert_reads(site, name, expected):
    found = series(site, name)
    np.testing.assert_allclose(found, expected.tz_localize(None)[found.index], atol=1e-9)


def assert_runs(site):
    env = mg.gym_env(site)
    env.reset(seed=0)
    observation, reward, *_ = env.step(env.action_space.sample())
    assert np.abs(observation).max() < 20 and np.isfinite(reward)


@pytest.mark.parametrize("size", [0.4, 3000])
def test_the_guesses(init, days, size):
    days(size=size).to_csv("meter.csv")
    site, printed = init("meter.csv")
    battery = site.components["battery"]
    assert (battery.capacity_kwh, battery.max_kw) == pytest.approx((12 * size, 6 * size))
    assert (battery.charge_efficiency, battery.discharge_efficiency) == (0.95, 0.95)
    assert series(site, "buy")[:24].tolist() == [0.2] * 7 + [0.3] * 14 + [0.2] * 3
    assert set(series(site, "sell")) == {0.06}
    lines = Path("site.yaml").read_text().splitlines()
    guessed = [line.split(":")[0].strip() for line in lines if "GUESS:" in line]
    assert guessed == ["battery_kwh", "battery_kw", "efficiency", "buy", "sell"]
    assert len(lines) < 30 and "marl-grid train site.yaml" in printed
    assert_runs(site)


def test_options_replace_the_guesses(init, days):
    days().to_csv("meter.csv")
    site, _ = init(
        *("meter.csv", "--battery-kwh", 8, "--battery-kw", 3, "--tariff", "6=0,41, 22:00=0.15", "--currency", "chf"),
        *("--export-price", 0, "--peak-price", 9, "--generator-kw", 2, "--fuel-price", 0.7),
    )
    parts = site.components
    assert (parts["battery"].capacity_kwh, parts["battery"].max_kw, parts["grid"].peak_price) == (8, 3, 9)
    assert (parts["generator"].max_kw, parts["generator"].linear_cost, site.currency) == (2, 0.7, "CHF")
    assert (site.series["buy"].daily, site.series["sell"].daily) == ({6: 0.41, 22: 0.15}, {0: 0})
    assert Path("site.yaml").read_text().count("GUESS:") == 2
    assert_runs(site)


@pytest.mark.parametrize("flags", [[], ["--peak-price", 5], ["--off-grid"]], ids=["plain", "peak", "off-grid"])
def test_every_controller_meets_every_stressor_on_the_fewest_days(init, days, flags):
    days(3).to_csv("meter.csv")
    site, _ = init("meter.csv", *flags)
    assert ("grid" in site.components) == (flags != ["--off-grid"])
    cost = mg.stress(site, ["idle", "rule", "mpc", "optimum"]).summary().pivot(columns="controller", index="stressor")
    assert len(cost) == 1 + len(site.stressors) >= 5
    assert (cost["cost"].min(axis=1) >= cost["cost", "optimum"] - 0.01).all()
    assert_runs(site)


@pytest.mark.parametrize(("kwh", "kw", "expected"), [(4, 20, 8), (100, 3, 7), (8, 20, 6)])
def test_the_import_that_a_battery_can_hold(days, kwh, kw, expected):
    hour = days().index.hour
    net_kw = pd.Series(np.where((hour == 17) | (hour == 18), 10.0, 1.0), days().index)
    assert lowest_import(net_kw, 1, kwh, kw) == pytest.approx(expected, abs=1e-3)


def test_the_bases_keep_their_meaning():
    """Users' files extend these. Do not update a digest: add a base with a new name, and let `init` write that."""
    sources = {name: json.dumps(parse_yaml(read_text(builtins()[name]))) for name in BASES}
    assert {name: hashlib.sha256(text.encode()).hexdigest()[:12] for name, text in sources.items()} == BASES


def test_no_import_is_self_consumption(init, days):
    class Neutral(mg.Controller):
        def command(self, sim):
            return mg.Command(power_kw={"grid": np.zeros((sim.n, 1))})

    days().to_csv("meter.csv")
    cost = mg.evaluate(init("meter.csv")[0], [Neutral(), "rule", "idle"]).summary()["cost"]
    assert cost[0] == pytest.approx(cost[1]) and cost[0] < cost[2]


@pytest.mark.parametrize("form", ["import and export", "signed", "signed the other way", "with PV", "with load"])
def test_a_grid_meter_gives_the_true_net_load(init, days, form):
    true = days()
    net = true.load_kw - true.pv_kw
    both = pd.DataFrame({"Import (kW)": net.clip(lower=0), "Export (kW)": (-net).clip(lower=0)})
    {
        "import and export": both,
        "signed": net.rename("Grid power (kW)"),
        "signed the other way": -net.rename("Grid power (kW)"),
        "with PV": both.join(true.pv_kw),
        "with load": true[["load_kw"]].assign(grid_kw=net),
    }[form].to_csv("meter.csv")
    site, _ = init("meter.csv")
    assert_reads(site, "load", true.load_kw if form.startswith("with") else net.clip(lower=0))
    assert_reads(site, "pv", true.pv_kw if form.startswith("with") else (-net).clip(lower=0))
    assert bool(site.timeline("train").models) == (form.startswith("with"))


def test_load_alone_and_pv_alone(init, days):
    true = days()
    true.load_kw.to_csv("load.csv")
    site, _ = init("load.csv")
    assert not series(site, "pv").any() and "dull-days" not in site.stressors
    assert_runs(site)
    true.pv_kw.to_csv("pv.csv")
    site, printed = init("pv.csv", out="pv.yaml")
    assert series(site, "load").to_numpy() == pytest.approx(true.pv_kw.mean(), rel=1e-3)
    assert "Guessed: load" in printed
    assert_runs(site)


def test_files_with_their_own_clocks_steps_and_units(init, days):
    true = days(12, zone="Europe/Vienna", start="2023-03-20")
    true.pv_kw.tz_convert("UTC").rename("output").to_csv("roof.csv")
    true.load_kw.resample("15min").ffill().mul(1000).rename("Load (W)")[96:].to_csv("house.csv")
    prices = pd.Series(100.0 + true.index.hour, true.index, name="Price (CHF/MWh)")
    prices.to_csv("prices.csv")
    site, _ = init("roof.csv", "house.csv", "--prices", "prices.csv", "--unit", "output=kW")
    assert (site.step_minutes, site.currency, site.splits.train.periods[0][0].day) == (15, "CHF", 21)
    for name, expected in {"pv": true.pv_kw, "load": true.load_kw, "buy": prices / 1000}.items():
        assert_reads(site, name, expected.resample("15min").ffill())
    assert site.series["buy"].known_ahead


def test_files_of_one_name_in_two_folders_are_cut_to_the_days_that_they_share(init, days):
    true = days(12)
    for folder, values in {"roof": true.pv_kw["2023-05-03":], "house": true.load_kw}.items():
        Path(folder).mkdir()
        values.to_csv(f"{folder}/export.csv")
    site, _ = init("roof/export.csv", "house/export.csv")
    assert site.splits.train.periods[0][0] == dt.date(2023, 5, 3)


def test_utc_is_pointed_out_and_read_options_are_kept(init, days):
    true = days(zone="America/Denver")
    true.tz_convert("UTC").to_csv("meter.csv")
    assert "tariff hours are in UTC" in init("meter.csv", out="utc.yaml")[1]
    site, printed = init("meter.csv", "--timezone", "America/Denver")
    assert "tariff hours are in UTC" not in printed
    assert_reads(site, "pv", true.pv_kw)


def test_market_prices_of_another_year(init, days):
    days().to_csv("meter.csv")
    year = days(365, start="2021-01-01").index
    prices = pd.Series(10.0 * year.hour - 20 + year.month, year, name="Price (EUR/MWh)")
    prices.to_csv("prices.csv")
    site, _ = init("meter.csv", "prices.csv")
    assert series(site, "buy")[:2].tolist() == pytest.approx([-0.015, -0.005])
    assert series(site, "sell").equals(series(site, "buy"))
    assert site.resolved_agents()["ems"].act[0].range[0] == -site.components["battery"].max_kw


def test_choosing_between_files_and_columns(init, cli, days):
    true = days()
    true.to_csv("a.csv")
    (2 * true).assign(annex_kw=5.0).to_csv("b.csv")
    status, _, errors = cli("init", "a.csv", "b.csv", "--out", "site.yaml")
    assert status == 2 and "--pv FILE" in errors
    site, _ = init("a.csv", "b.csv", "--pv", "b.csv", "--load", "annex_kw")
    assert_reads(site, "pv", 2 * true.pv_kw)
    assert set(series(site, "load")) == {5}


@pytest.mark.parametrize(("step", "expected"), [(1, 15), (10, 15), (20, 30), (120, 60)])
def test_steps_gaps_and_partial_days(init, days, step, expected):
    true = days(9, step, start="2023-05-01 14:00")
    true.drop(true["2023-05-04 08:00":"2023-05-04 15:00"].index).to_csv("meter.csv")
    site, printed = init("meter.csv")
    used = {day for name in ("train", "validation", "test") for day in series(site, "load", name).index.day}
    assert (site.step_minutes, used) == (expected, {2, 3, 5, 6, 7, 8, 9})
    assert series(site, "pv").mean() == pytest.approx(true.pv_kw["2023-05-09"].mean())
    assert "left out: 1 of 8" in printed


@pytest.mark.parametrize("count", [3, 4, 30, 100, 125, 200, 340, 365, 3653])
@pytest.mark.parametrize("first", [dt.date(2020, 1, 1), dt.date(2020, 7, 17)])
def test_splits_share_out_every_day_once(count, first):
    dates = [first + dt.timedelta(days=n) for n in range(count)]
    own = {name: [d for d in dates if any(a <= d <= b for a, b in spans)] for name, spans in split(dates).items()}
    assert sorted(day for part in own.values() for day in part) == dates
    assert len(own["train"]) >= max(len(own["test"]), len(own["validation"]))
    assert 0 < len(own["test"]) <= 93 and own["validation"]
    if count >= 365:
        assert np.diff(sorted({day.month for day in own["test"]})).tolist() == [4, 4]


def test_training_episodes_fit_between_gaps():
    dates = [dt.date(2020, 1, 1) + dt.timedelta(days=n) for n in range(200)]
    assert episode_days(dates) == 14
    assert episode_days([day for n, day in enumerate(dates) if n < 20 or n % 4]) == 3


@pytest.mark.parametrize(
    "name", ["${price}", 'a "b" \\ #c: {d}', "two\nlines", "null", "1e3", "file", "<script>\N{LINE SEPARATOR}ü"]
)
def test_a_users_text_stays_text(init, days, name):
    true, file = days(3), Path("a ${b}", "it's: #1\nformat: 2.csv")
    file.parent.mkdir()
    true.rename(columns={"load_kw": name}).to_csv(file)
    shown = " ".join(name.split())
    site, _ = init(file, "--load", shown, "--unit", f"{shown}=kW")
    assert site.series["load"].column == shown
    assert_reads(site, "load", true.load_kw)


def test_the_scenario_moves_with_its_data(init, days, monkeypatch):
    Path("project/data").mkdir(parents=True)
    days(3).to_csv("project/data/meter.csv")
    before = series(init("project/data/meter.csv", out="project/scenarios/site.yaml")[0], "load")
    shutil.move("project", "moved")
    monkeypatch.chdir("moved/data")
    assert series(mg.load("../scenarios/site.yaml"), "load").equals(before)


def test_nothing_is_overwritten_unasked(init, cli, days):
    days(3).to_csv("meter.csv")
    Path("site.yaml").write_text("mine")
    for out in (["site.yaml"], ["meter.csv", "--force"], [".", "--force"]):
        assert cli("init", "meter.csv", "--out", *out)[0] == 2
    assert Path("site.yaml").read_text() == "mine"
    assert init("meter.csv", "--force")[0].name == "site"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "there is no file absent.csv"),
        ("short.csv", "need 3 complete days, and there are 2"),
        ("holes.csv", "--max-gap-minutes"),
        ("daily.csv", "every 24 hours"),
        ("bare.csv", "--unit kW"),
        ("meter.csv --prices bare.csv", "found no price in bare.csv"),
        ("meter.csv --load lod_kw", "Did you mean 'load_kw'"),
        ("meter.csv --tariff 25:00=1", "--tariff: cannot read"),
        ("meter.csv --tariff cheap", "--tariff: cannot read"),
        ("meter.csv --tariff 30", "in cents"),
        ("meter.csv --battery-kwh nan", "--battery-kwh must be a positive number"),
        ("meter.csv --off-grid --peak-price 3", "--peak-price needs a grid"),
        ("meter.csv --fuel-price 1", "--fuel-price needs"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cli, days, arguments, message):
    true = days(8)
    files = {"meter": true, "short": true[:48], "holes": true[true.index.hour > 4], "daily": true.resample("D").mean()}
    for name, frame in (files | {"bare": true.set_axis(["a", "b"], axis=1)}).items():
        frame.to_csv(f"{name}.csv")
    status, _, errors = cli("init", *arguments.split(), "--out", "site.yaml")
    assert status == 2 and message in errors
    assert not Path("site.yaml").exists()


def test_training_mixes_real_days_with_days_fitted_to_the_training_days_alone(init, days):
    true = days(20)
    true.to_csv("meter.csv")
    site, _ = init("meter.csv")
    sim = site.override({"splits.train.set": None}).simulator("train", 200)  # without the spread of the PV
    sim.reset(episodes := sim.timeline.draw(np.arange(200)))
    for name, values in sim.outlook(sim.timeline.steps, stressed=False).series.items():
        real = np.isin(values[..., 0], sim.timeline.tables[name]).all(axis=0)
        assert (real == (~episodes.synthetic | (name in ("buy", "sell")))).all()
        assert values[:, episodes.synthetic].mean() == pytest.approx(sim.timeline.tables[name].mean(), rel=0.1)
    assert 20 < episodes.synthetic.sum() < 60 and not site.timeline("test").models

    true.loc[str(site.splits.validation.periods[0][0]) :] *= 5
    true.to_csv("other.csv")
    assert init("other.csv", out="other.yaml")[0].timeline("train").models == sim.timeline.models


@pytest.mark.parametrize(
    ("name", "outcome"),
    {
        "enedis_linky": 7302.599 / 365 / 2,
        "enphase": 10014.152 / 679 / 2,
        "fluvius": 18.192 / 20 / 2,
        "homewizard": 1356.427 / 30 / 2,
        "sma_5min": 600.5 / 14 / 2,
        "prices_spring": "found no PV or load",
        "pvgis_hourly": "found no PV or load",
        "typical_year": "need 3 complete days",
    }.items(),
)
def test_real_exports(cli, public_data, name, outcome):
    if not (file := public_data.parent / "meters" / f"{name}.csv").is_file():
        pytest.skip("the meter exports are not beside the public data sets")
    status, _, errors = cli("init", file, "--out", "site.yaml")
    if isinstance(outcome, str):
        assert status == 2 and outcome in errors
    else:
        assert mg.load("site.yaml").components["battery"].capacity_kwh == pytest.approx(outcome, rel=0.01)
        assert_runs(mg.load("site.yaml"))
