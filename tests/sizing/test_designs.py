"""From `--vary` and `economics` to the scenarios of the designs, and their prices."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.rules import rule_for
from marl_grid.evaluation import money
from marl_grid.evaluation.rollout import rollout
from marl_grid.studies.sizing import designs
from marl_grid.studies.sizing.values import fields_of
from tests.sizing.hand import site


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("20,40,60", [20, 40, 60]),
        (" 20, 40 ,20,", [20, 40]),
        ("[20, 40]", [20, 40]),
        ("0,20..65:20", [0, 20, 40, 60]),
        ("20:60:20", [20, 40, 60]),
        ("0.1..0.3:0.1", [0.1, 0.2, 0.3]),
        ("20..100", [20, 40, 60, 80, 100]),
        ("1..3", [1, 2, 3]),
        ("true,false,null", [True, False, None]),
        ("../a.json,18:30:00", ["../a.json", "18:30:00"]),
        ("[a, b],[b]", [["a", "b"], ["b"]]),
    ],
)
def test_lists_and_ranges(given, values):
    assert fields_of([f"a.b={given}"]) == {"a.b": values}


def test_values_from_python():
    assert fields_of({"a": np.arange(2), "b": range(2), "c": 5}) == {"a": [0, 1], "b": [0, 1], "c": [5]}


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        (["a.b"], "write it as a.b=20,40,60"),
        (["a=1", "a=2"], "twice"),
        (["a=60..20"], "must rise"),
        (["a=1..2:0"], "must rise"),
        (["a=0..1e30:1"], "limit of 2,000"),
        (["a=1..50:1", "b=1..50:1"], "2,500 designs"),
        (["a={1"], "--vary a"),
        ({"a": []}, "at least one value"),
        ([], "name a field"),
    ],
)
def test_what_cannot_be_read(vary, cause):
    with pytest.raises(mg.InputError, match=cause):
        fields_of(vary)


@pytest.mark.parametrize("name", ["factory", "village", "campus", "community", "household", "island", "site-peak-2"])
def test_any_battery_or_generator_can_be_left_out(name):
    whole = mg.load(name, {"splits.test.episode": "2h", "splits.test.max_episodes": 1})
    bought = [key for key, part in whole.components.items() if part.storage or part.bus_role == "generator"]
    assert bought
    for key in bought:
        design = designs.design(whole, {f"components.{key}.count": 0})
        assert list(design.components) == [other for other in whole.components if other != key]
        trace = rollout(design, rule_for(design.for_split("test")), design.timeline("test").episodes())
        assert key not in trace.signals and design.for_split("train")
        assert name != "village" or key != "battery" or not design.endings


def test_a_size_of_zero_through_a_parameter():
    assert "battery" not in designs.design(mg.load("site-peak-2"), {"parameters.battery_kwh": 0}).components


def test_a_price_counts_each_size_of_each_unit():
    capital = {
        "battery": {"per": {"capacity_kwh": 500, "max_kw": 100, "count": 7}, "fixed": 1000},
        "pv": {"per": {"series.sun.scale": 900}, "fixed": 50},
    }
    own = site({"economics.capital": capital, "components.battery.count": 2})
    assert own.economics.prices(own) == {"battery": 1000 + 2 * (4000 + 1000 + 7), "pv": 950}
    none = own.override({"series.sun.scale": 0})
    assert none.economics.prices(none)["pv"] == 0


def test_present_costs_are_those_of_the_cash_flows():
    own = site({"economics.capital.battery.lifetime_years": 4, "economics.capital.battery.upkeep": 0.02})
    own = own.override({"economics.price_growth": 0.03})
    flows = np.array([0, *(100 * 1.03**year + 80 for year in range(10))])
    flows[[0, 4, 8]] += 4000
    flows[10] -= 2000  # The third battery has half its life left.
    assert money.costs(own, 100, own.economics).present_cost == pytest.approx(flows @ 1.05 ** -np.arange(11.0))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"economics.discount_rate": 6}, "looks like a percentage.*0.06"),
        ({"economics.capital.batery": {"fixed": 1}}, "Did you mean 'battery'"),
        ({"economics.capital.battery.per": {"capacity": 1}}, "Did you mean 'capacity_kwh'"),
        ({"economics.capital.pv.per": {"max_kw": 1}}, "max_kw is not set"),
    ],
)
def test_slips_in_economics(change, cause):
    with pytest.raises(mg.InputError, match=cause):
        site(change)
