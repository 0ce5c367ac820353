"""Reports and verdicts on a network."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.report.opening import Advice
from marl_grid.report.placement import positions
from tests.network.feeders import BATTERY, CABLE, street

SURGE = "scale homes 3 at 01:00 for 2h"


def test_a_violation_alone_fails_an_episode_and_is_explained():
    result = mg.stress(street(), "rule", SURGE)
    calm, row = result.records()
    assert (calm["violation_hours"], row["unserved_kwh"], row["violation_rise_hours"], row["broken"]) == (0, 0, 2, 1)
    cause = row["worst_episode"]["cause"]
    assert cause.startswith("From 01:00 to 03:00 the network was beyond its limits")
    assert f"c goes as low as {row['min_voltage_pu']:.3f} pu (limit 0.95)" in cause and "trafo is loaded" in cause
    assert "rule fails in 1 of 1 stressed episode" in str(result) and "max_loading" in str(result)
    assert "rule holds" in str(mg.stress(street(), "rule", SURGE, require="violation_hours<=2"))


def test_a_collapse_is_named():
    text = str(mg.stress(street(), "rule", "scale homes 40 at 01:00 for 1h"))
    assert "with a collapse in 1 step" in text and "the voltage collapsed, and 4 of 4 buses went dark" in text


def test_a_search_finds_the_mildest_stressor_that_breaks_a_limit():
    found = mg.stress(street(), "rule", SURGE, search=True, samples=32).records()[1]["search"]
    assert found["fails"] and found["metric"] == "violation_rise_hours"
    assert 1 < float(found["mildest"].split()[2]) < 3


def test_the_cheaper_controller_is_not_recommended_if_it_breaks_limits(tmp_path):
    site = street({"components.homes.profile": 30}, battery=BATTERY | {"bus": "c", "wear_price": 1})
    result = mg.evaluate(site, ["idle", "rule"])
    idle, rule = result.records()
    assert idle["cost"] < rule["cost"] and (idle["violation_hours"], rule["violation_hours"]) == (4, 0)
    assert "idle breaks the network's limits more often than rule (violation_hours: 4.000 against 0)" in str(result)
    page = result.to_html(tmp_path / "report.html").read_text()
    assert "Run the site with rule. It keeps the network&#39;s limits better than idle" in page
    assert "The worst episode of idle" in page


def test_the_page_draws_the_network_and_the_limits(browser_page, tmp_path):
    site = street({"components.homes.profile": 30})
    result = mg.stress(site, {"<i>rule</i>": "rule"}, contingencies=True, window="at 01:00 for 1h")
    browser_page.goto(result.to_html(tmp_path / "report.html").as_uri())
    assert "<i>rule</i>" in browser_page.inner_text("#contingencies h3")
    browser_page.click("#network button[value='no stressor']")
    drawing, calm = browser_page.locator("#network .figure:visible"), result.records()[0]
    marks = {trace["name"]: trace["x"] for trace in drawing.evaluate("box => box.data")}
    assert [len(marks[name]) for name in ("grid", "transformer", "open switch")] == [1, 1, 1] and "overloaded" in marks
    notes = drawing.locator(".annotation-text").all_text_contents()
    assert notes == [f"c: {calm['min_voltage_pu']:.3f} pu", f"trafo: {calm['max_loading']:.0%}"]
    shapes = browser_page.locator("#episode .figure").first.evaluate("box => box.layout.shapes")
    assert {(0.95, 1.05), (0, 100)} <= {(shape["y0"], shape["y1"]) for shape in shapes}


@pytest.mark.parametrize("longest_jump", [1, 4, 60])
def test_the_automatic_layout_gives_each_bus_its_own_place(longest_jump):
    rng, count = np.random.default_rng(0), 60
    parents = [max(at - rng.integers(1, longest_jump + 1), 0) for at in range(1, count)]
    lines = {f"l{at}": {"from_bus": f"b{parent}", "to_bus": f"b{at}", **CABLE} for at, parent in enumerate(parents, 1)}
    network = {"buses": {f"b{at}": {"kv": 0.4} for at in range(count)}, "lines": lines}
    site = mg.Scenario.build(
        {"step_minutes": 60, "network": network, "components": {"grid": {"type": "grid", "bus": "b0"}}}
    )
    xy = positions(site.build_network().layout, [0])
    assert len(np.unique(xy, axis=0)) == count
    assert (xy[1:, 0] - xy[parents, 0] == 1).all()


def test_components_that_nothing_can_supply_are_named_everywhere(tmp_path):
    site = street({"network.buses.e": {"kv": 0.4}}, pv={"type": "source", "bus": "e", "profile": 50})
    result = mg.evaluate(site, "rule")
    (warning,) = result.records()[0]["warnings"]
    assert warning.startswith("Nothing connects bus e to a grid or a grid-forming unit") and ": pv." in warning
    page = result.to_html(tmp_path / "report.html").read_text()
    assert warning in str(result) and warning in page and "PV or wind, at bus e" in page


def test_a_permanent_island_is_named_with_its_lost_load_but_one_behind_a_tie_is_not():
    cut, battery = {"network.lines.bc.in_service": False}, BATTERY | {"bus": "c", "start_kwh": 0}
    assert "warnings" not in mg.evaluate(street(cut), "rule").records()[0]
    site = street(cut | {"network.switches.tie.commandable": False}, battery=battery)
    (warning,) = mg.evaluate(site, "rule").records()[0]["warnings"]
    assert "bus c to a grid." in warning and "battery, homes" in warning and "120.0 kWh with rule" in warning


def test_a_pass_states_the_limits_and_their_origin():
    assert "limits are 0.95 to 1.05 pu, and the loading limit is 100%." in str(mg.evaluate(street(), "rule"))
    bus = {"kv": 0.4, "min_voltage_pu": 0.9, "max_voltage_pu": 1.1}
    file = {"buses": {"a": bus, "b": bus}, "lines": {"ab": {"from_bus": "a", "to_bus": "b", **CABLE}}}
    file["components"] = {"grid": {"type": "grid", "bus": "a"}, "shop": {"type": "load", "bus": "b", "profile": 5}}
    data = {"step_minutes": 60, "episode": 1, "network": {"imported": file}, "splits": {"test": {"max_episodes": 1}}}
    assert "0.9 to 1.1 pu (from the network's file)" in str(mg.evaluate(mg.Scenario.build(data), "idle"))
    own = mg.Scenario.build(data, {"network.min_voltage_pu": 0.8, "network.max_voltage_pu": 1.2})
    assert "limits are 0.8 to 1.2 pu, and" in str(mg.evaluate(own, "idle"))


def test_slips_in_a_transformer_are_pointed_out():
    with pytest.raises(mg.InputError, match=r"hv_bus mv has 20 kV.*400 V is 0\.4"):
        street({f"network.buses.{bus}.kv": 400 for bus in "abc"})
    text = str(mg.evaluate(street({"network.transformers.trafo.kva": 0.1}), "rule"))
    assert "transformer trafo, which can deliver at most 1.0 kW. Check its kva" in text


def test_the_report_owns_up_to_violations_without_a_stressor_and_to_discomfort():
    house = {"type": "heat-pump", "bus": "b", "max_kw": 0.1, "outside_c": -10, "loss_kw_per_k": 0.3}
    house |= {"capacity_kwh_per_k": 8, "discomfort_price": 1, "reheat_price": 0.15}
    result = mg.stress(street({"network.min_voltage_pu": 0.99}, house=house), "rule", SURGE)
    assert "has no effect: rule already breaks the network's limits" in str(result)
    assert "temperatures leave their bands" in dict(Advice(result._study).summary())["Risk"]
