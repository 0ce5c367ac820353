"""The cause of a worst episode, on days that can be worked out by hand."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Filtered
from tests.sites import Steady, battery, day, grid, load, source

DIESEL = {"type": "generator", "max_kw": 10}


class Cistern(mg.Component):
    """Pumps with any surplus, until it holds 4 kWh. Its size is a private signal."""

    limit_words = ("full to the brim", "dry")
    signal_units = {"level_kwh": "kWh"}

    def ranges(self):
        return {"power_kw": (-3.0, 0.0)}

    def start(self, context):
        return {"level_kwh": 0.0, "_size_kwh": 4.0}

    def limits(self, own, context):
        return -np.minimum(3.0, own["_size_kwh"] - own["level_kwh"]), 0.0

    def advance(self, own, context, power_kw):
        return {"level_kwh": own["level_kwh"] - power_kw}


class Wordless(Cistern):
    limit_words = None


def worst(scenario, controller="rule", stressor=None):
    result = mg.stress(scenario, {"c": controller}, stressor) if stressor else mg.evaluate(scenario, {"c": controller})
    return result.records()[-1]["worst_episode"]


def test_an_empty_battery_and_a_generator_at_its_ramp_limit():
    scenario = day(["battery", "diesel"], load=load(4), battery=battery(20, 5, 12), diesel=DIESEL | {"ramp_kw": 1})
    found = worst(scenario)
    assert found["cause"] == (
        "From 03:00 to 06:00 the site was short by up to 3.000 kW: the battery was empty from 03:00, and the diesel "
        "was at its ramp limit."
    )
    assert [(part["component"], part["state"], part.get("since", "")[11:16]) for part in found["components"]] == [
        ("battery", "empty", "03:00"),
        ("diesel", "at its ramp limit", ""),
    ]


@pytest.mark.parametrize(
    ("stressor", "causes"),
    [
        (
            "outage grid at 02:00 for 2h",
            "the grid was out of service from 02:00, and the battery was at its full power",
        ),
        ("scale load 3 at 02:00 for 2h", "the grid was at its import limit, and the battery was at its full power"),
        ("derate grid 0.2 at 02:00 for 2h", "the grid was derated, and the battery was at its full power"),
    ],
)
def test_what_stressors_do_is_named(stressor, causes):
    scenario = day(["grid", "battery"], load=load(4), battery=battery(50, 2, 25), grid=grid(max_import_kw=5))
    assert worst(scenario, Steady(), stressor)["cause"].endswith(f"kW: {causes}.")


def test_power_that_the_controller_left_unused():
    scenario = day([], load=load(4), diesel=DIESEL | {"count": 2})
    assert worst(scenario, Steady(diesel=0.5))["cause"].endswith(
        "could have covered up to 3.000 kW but was not told to."
    )


def test_a_sudden_change_is_not_blamed_on_the_controller():
    scenario = day([], fields={"bus.tolerance_kw": 1}, load=load(4), diesel=DIESEL)
    cause = worst(scenario, Steady(diesel=4), "scale load 2 at 05:00 for 1h")["cause"]
    assert cause.endswith("short by 4.000 kW: the load rose by 4.000 kW in one step at 05:00.")


@pytest.mark.parametrize(
    ("kind", "words"), [("Cistern", "full to the brim"), ("Wordless", "at the lowest power that it could have")]
)
def test_a_users_component_is_explained_by_its_limits(kind, words):
    scenario = day(["tank"], fields={"objective": {"imbalance": 1}}, pv=source(2), tank={"type": f"{__name__}:{kind}"})
    assert worst(scenario, Steady())["cause"].endswith(f"had up to 2.000 kW too much: the tank was {words}.")


def test_without_a_shortfall_it_names_the_cost_that_rose():
    scenario = day(["battery", "grid"], load=load(2), battery=battery(10, 5, 10), grid=grid(0.5))
    assert worst(scenario) is None
    assert worst(scenario, stressor="scale load 2 at 08:00 for 2h")["cause"] == (
        "The grid's trading cost rose by 2.000 EUR, most of all from 08:00 to 10:00, by 2.000 EUR: the battery was "
        "empty from 05:00."
    )


def test_an_ending_is_named():
    scenario = day(fields={"endings": {"late": "clock.hour > 5"}}, load=load(2), grid=grid())
    assert worst(scenario)["cause"] == "At 05:00 the episode met the ending late, and nothing was served after that."


def test_the_page_gives_the_causes_and_shows_the_guard(browser_page, tmp_path):
    scenario = day(["grid"], load=load(4), battery=battery(8, 5, 8), grid=grid())
    stressor = "outage grid at 02:00 for 4h + bias battery.soc 30 at 03:00 for 3h"
    result = mg.stress(scenario, {"<i>c</i>": Filtered(Steady(battery=0), "guard")}, stressor)
    browser_page.goto(result.to_html(tmp_path / "report.html").as_uri())
    for text in (str(result), browser_page.inner_text("#damage"), browser_page.inner_text("#causes")):
        assert "the battery was empty from 04:00" in text and "The guard rejected battery.soc" in text
    assert f"<i>c</i>\t{stressor}\t3.000" in browser_page.inner_text("#guard")
    lines = browser_page.locator("#episode .figure").first.evaluate("box => box.data")
    marks = next(line["y"] for line in lines if line["name"] == "battery.soc rejected")
    assert [step for step, mark in enumerate(marks) if mark] == [3, 4, 5]
