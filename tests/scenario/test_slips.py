"""What people mistype is read rightly or refused."""

import pytest
from pytest import approx

import marl_grid as mg
from marl_grid.core.times import to_hours
from marl_grid.scenario.metric_names import taken_names
from tests.sites import Steady, day, figures, grid, load, site


def plain(fields=None):
    return day(fields={"step_minutes": 15, "episode": 72} | (fields or {}), load=load(1), grid=grid())


@pytest.mark.parametrize(
    ("hours", "texts"),
    [
        (
            2.5,
            [
                "2h30",
                "2h 30",
                "2 h 30",
                "2h30m",
                "2h30min",
                "2H30",
                "2:30",
                "2.5",
                "2.5 h",
                "150 min",
                "2 hours 30 minutes",
            ],
        ),
        (6.25, ["6h15", "06h15", "6:15:00", "6.25"]),
        (54, ["2d 06:00", "2d 6h", "2d6h", "2d 6", "2 days 6 hrs", "2d 6h00"]),
    ],
)
def test_times_as_people_write_them(hours, texts):
    assert [to_hours(text) for text in texts] == approx([hours] * len(texts))


@pytest.mark.parametrize(
    "text",
    ["2h3", "2h75", "1 30", "1.5h30", "5min30", "1h 1h", "10:00 10:00", "2m", "6pm", "1,5h", "18.30", "7.3", "h", ""],
)
def test_a_time_that_could_mean_two_things_is_refused(text):
    with pytest.raises(mg.InputError, match=r"cannot read|could be"):
        to_hours(text)


@pytest.mark.parametrize("line", ["outage grid at 1h15 for 2h30", "outage  grid for 2.5 h\tat 01:15"])
def test_a_stressor_lasts_as_it_is_written(line):
    assert figures(plain(), "idle", "unserved_kwh", line) == approx([2.5])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("outage grid for 1..2d", "both ends"),
        ("outage grid for 1h for 2h", "two durations"),
        ("outage grid for 1h..1e99h", "limit"),
        ("outage grid " + "at for " * 280 + "\n.", "two start times"),
        ("outage grid " + "at for " * 2000, "at most 2,000 characters"),
    ],
    ids=lambda text: text[:30],
)
def test_a_malformed_stressor_is_refused(line, words):
    with pytest.raises(mg.InputError, match=words):
        plain().stressor(line)


@pytest.mark.parametrize("table", [{"07:00": 0.3, "7:00": 0.5}, {7: 0.3, "7h00": 0.5}])
@pytest.mark.parametrize("key", ["daily", "weekend"])
def test_a_tariff_gives_each_time_once(key, table):
    with pytest.raises(mg.InputError, match=rf"series\.buy\.{key}: .* the same time"):
        plain({"series.buy": {"daily": {0: 1}} | {key: table}})


@pytest.mark.parametrize("text", ["1/0", "10**400", "(-1)**0.5", "sqrt(-1)", "pi * (2 / (1 - 1))"])
@pytest.mark.parametrize("field", ["metrics.m.signal", "score", "endings.e"])
def test_arithmetic_that_gives_no_number_is_refused(field, text):
    with pytest.raises(mg.InputError, match=rf"{field.partition('.')[0]}.*finite number"):
        plain({field: text})


@pytest.mark.parametrize("name", ["cost", "import_kwh", "trading_cost", "broken", "worst5_cost", "controller"])
def test_a_metric_may_not_replace_a_released_one(name):
    with pytest.raises(mg.InputError, match=rf"metrics\.{name}: .*already"):
        plain({f"metrics.{name}.signal": "load.demand_kw"})


@pytest.mark.parametrize("name", ["objective", "generated_kwh", "dumped_kwh"])
def test_a_name_that_this_site_does_not_use_is_free(name):
    assert figures(plain({f"metrics.{name}": {"signal": "load.demand_kw", "reduce": "max"}}), "idle", name) == [1]


@pytest.mark.parametrize(
    "scenario", [site(), mg.load("factory", {"splits.test.max_episodes": 1})], ids=["grid", "factory"]
)
def test_every_figure_is_either_protected_or_gives_way(scenario):
    def record(changes):
        return mg.stress(scenario.override(changes), ["optimum", "rule"], "scale pv 0.5").records()[1]

    main = "objective" if scenario.objective else "cost"
    taken = taken_names(scenario, scenario.agents, scenario._derived["signals"], main)
    later = record({}).keys() - taken - scenario.metrics.keys()
    found = record({f"metrics.{name}": {"signal": "7", "reduce": "max"} for name in later | {"mine"}})
    assert {found[name] for name in later | {"mine"}} == {7}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("components:\n  grid:\n    buy_price:\n", r"grid\.buy_price"),
        ("components: {grid: {buy_price}}", r"grid\.buy_price"),
        ("components: {ev: {type: car, max_kw: 3, missed_price: 1, arrival: [18.30, 19]}}", "18.30 as 18:30"),
        ("stressors: {cut: {kind: outage, target: grid, at: 6.30}}", "6.30 as 6:30"),
    ],
)
def test_a_blank_value_or_a_dotted_time_is_refused(tmp_path, text, words):
    (tmp_path / "site.yaml").write_text(f"extends: campus\n{text}")
    with pytest.raises(mg.InputError, match=words):
        mg.load(tmp_path / "site.yaml")


def test_a_written_null_and_a_blank_section_still_remove(tmp_path):
    (tmp_path / "site.yaml").write_text("extends: campus\nstressors:\ncomponents: {grid: {buy_price: null}}")
    scenario = mg.load(tmp_path / "site.yaml")
    assert (scenario.stressors, scenario.components["grid"].buy_price) == ({}, 0)
    with pytest.raises(mg.InputError, match=r"a\.b=null"):
        mg.load("campus", ["components.grid.buy_price="])


@pytest.mark.parametrize("controller", [Steady(gird=1), Steady({"order": ["gird+"]})])
def test_a_command_for_an_unknown_component_is_refused(controller):
    with pytest.raises(mg.InputError, match=r"'gird'\. Did you mean 'grid'"):
        mg.evaluate(plain(), controller)
