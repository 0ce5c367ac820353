import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import marl_grid as mg
from marl_grid.control.registry import controller_for
from marl_grid.evaluation.rollout import rollout
from tests.sites import random_policy


def community(households=4, **changes):
    """Two days in March."""
    small = {"parameters.households": households, "episode": "2d", "splits.test.max_episodes": 1, "stressors": None}
    return mg.load("community", small | changes)


def one_car(arrival="18:00", departure="06:00", energy=12, **changes):
    """A day with one car and a tariff."""
    car = {"arrival": [arrival] * 2, "departure": [departure] * 2, "energy_kwh": [energy] * 2}
    site = {
        "step_minutes": 60,
        "episode": 24,
        "series": {"tariff": {"daily": {"06:00": 0.3, "22:00": 0.1}}},
        "components": {
            "car": {"type": "car", "max_kw": 4, "missed_price": 3, **car},
            "grid": {"type": "market", "households": 1, "buy_price": "tariff", "transformer_kw": 3},
        },
        "bus": {"order": ["grid"], "unserved_price": 5},
        "splits": {"test": {"max_episodes": 1}},
    }
    return mg.Scenario.build(site, changes)


def run(scenario, controller, stressor=None, episodes=None):
    episodes = scenario.timeline("test").episodes() if episodes is None else episodes
    stressors = [scenario.stressor(stressor)] if stressor else []
    return rollout(scenario, controller_for(controller, scenario), episodes, "test", stressors, units=True)


def scores(scenario, *controllers):
    return mg.evaluate(scenario, list(controllers)).summary().set_index("controller")


class Unplugged(mg.Controller):
    def command(self, sim):
        return mg.Command(power_kw={"car": np.zeros((1, 1))})


@settings(max_examples=20, phases=[Phase.generate])  # shrinking whole simulations takes minutes
@given(
    households=st.integers(2, 7),
    minutes=st.sampled_from([30, 60, 120]),
    seller_share=st.floats(0, 1),
    sell=st.sampled_from([-0.1, 0.0, 0.08, 0.2]),
    rating=st.floats(0.1, 3),
    shared_battery=st.booleans(),
    stressor=st.sampled_from([None, "outage grid at 09:00 for 14h", "derate car 0.2", "scale driving 5"]),
    seed=st.integers(0, 1000),
)
def test_money_and_energy_add_up(households, minutes, seller_share, sell, rating, shared_battery, stressor, seed):
    changes = {
        "step_minutes": minutes,
        "components.grid.seller_share": seller_share,
        "components.grid.sell_price": sell,
        "components.grid.transformer_kw": rating * households,
        "splits.test.seed": seed,
        "agents.home.observe.sun": None,
    }
    if shared_battery:
        changes["components.hall"] = {"type": "battery", "capacity_kwh": 20, "max_kw": 1}
        changes["bus.order"] = ["hall", "grid", "car+"]
    scenario = community(households, **changes)
    trace, hours = run(scenario, random_policy(scenario, seed), stressor), minutes / 60
    site, each = trace.signals, trace.units
    grid, net, bill = site["grid"], each["grid"]["net_kw"], each["grid"]["bill"]

    def close(a, b):
        np.testing.assert_allclose(a, b, atol=1e-4)

    close(net.sum(axis=2), grid["power_kw"])
    close(np.maximum(net, 0).sum(axis=2), grid["import_kw"] + grid["traded_kw"])
    close(np.maximum(-net, 0).sum(axis=2), grid["export_kw"] + grid["traded_kw"])
    own = sum(each[name]["power_kw"] for name in ("pv", "load", "battery", "car"))
    shared = site["hall"]["power_kw"][..., None] / households if shared_battery else 0
    balanced = np.abs(site["bus"]["imbalance_kw"]) < 1e-9
    close(net[balanced], -(own + shared)[balanced])
    close(bill.sum(axis=2), grid["trading_cost"] + grid["overload_cost"])
    close(site["bus"]["cost"], bill.sum(axis=2) + site["car"]["missed_cost"] + site["bus"]["unserved_cost"])

    # Overloads apart, nobody does worse than by dealing with the grid alone.
    buy = site["series"]["tariff"]
    alone = net * np.where(net > 0, buy[..., None], sell) * hours
    assert (bill <= alone + 1e-4)[grid["overload_kw"] == 0].all()
    assert ((sell - 1e-9 <= grid["local_price"]) & (grid["local_price"] <= buy + 1e-9)).all()

    # Whatever the controller, the cars are due the same energy, and each kWh of it is either charged or missed.
    car, eager = each["car"], run(scenario, "idle", stressor).units["car"]
    close(car["charged_kwh"][-1], -car["power_kw"].sum(axis=0) * hours)
    close(car["charged_kwh"][-1] + car["missed_kwh"][-1], eager["charged_kwh"][-1] + eager["missed_kwh"][-1])
    assert not car["due_kwh"][-1].any() and not (car["power_kw"][1:] * (1 - car["plugged"][:-1])).any()


def test_two_households_trade_at_the_middle_price():
    street = {"type": "load", "count": 2, "profile": "need"}
    changes = {"series.need": {"values": [2], "spread": {"size": 0.9}}, "components.load": street}
    changes |= {"components.pv": {"type": "source", "count": 2, "profile": 2}, "components.car": None}
    changes |= {"components.grid.households": 2, "components.grid.sell_price": 0.02, "splits.test.max_episodes": 8}
    trace = run(one_car(**changes), "idle")
    net, bill = (trace.units["grid"][key][12] for key in ("net_kw", "bill"))
    trading = net.prod(axis=1) < 0
    assert trading.any()
    for (sold, bought), paid in zip(np.sort(net[trading]), np.sort(bill[trading]), strict=True):
        local = min(-sold, bought)
        assert paid == pytest.approx([-0.16 * local + 0.02 * (sold + local), 0.16 * local + 0.3 * (bought - local)])


def test_a_stay_that_the_episode_cuts_is_due_its_share():
    """Half of the night's stay lies at each end of the day."""
    power = -run(one_car(), "idle").signals["car"]["power_kw"][:, 0]
    assert list(power) == [4, 2, *[0] * 16, 4, 2, 0, 0, 0, 0]
    assert mg.evaluate(one_car(), "idle").records()[0]["overload_kwh"] == 2


def test_the_rule_spreads_a_car_over_the_cheap_hours():
    assert list(-run(one_car(), "rule").signals["car"]["power_kw"][:, 0]) == [*[1] * 6, *[0] * 16, 3, 3]
    overflowing = -run(one_car(energy=24), "rule").signals["car"]["power_kw"][18:, 0]
    assert list(overflowing) == [1, 1, 1, 1, 4, 4]


def test_energy_is_missed_once_it_no_longer_fits():
    car = run(one_car("08:00", "14:00", 10), Unplugged()).signals["car"]
    assert list(car["slack_hours"][7:11, 0]) == [3.5, 2.5, 1.5, 0.5]
    assert list(car["missed_cost"][8:15, 0]) == [0, 0, 0, 2 * 3, 4 * 3, 4 * 3, 0]


def test_a_car_is_never_due_more_than_its_stay_allows():
    found = mg.evaluate(one_car("08:30", "11:45", 50), "idle").records()[0]
    assert (found["car_charged_kwh"], found["car_missed_kwh"]) == (8, 0)


def test_the_optimum_weighs_an_overload_against_a_dearer_hour():
    """Of 8 kWh in the evening, 6 fit below the rating in the two cheap hours. The morning's 8 are all cheap."""
    for price, overload, cost in ((0.1, 2, 1.6 + 0.2), (1, 0, 1.4 + 0.6)):
        found = scores(one_car(energy=16, **{"components.grid.overload_price": price}), "optimum").iloc[0]
        assert (found.overload_kwh, found.cost) == pytest.approx((overload, cost), abs=1e-6)


def test_cars_follow_the_seed_and_their_ranges():
    scenario = community(200, **{"splits.test.max_episodes": 2})
    episodes = scenario.timeline("test").episodes()
    both, second = (run(scenario, "idle", episodes=e).units["car"]["hours_left"] for e in (episodes, episodes[[1]]))
    assert (both[:, 1] == second[:, 0]).all() and (both[:, 0] != both[:, 1]).any()
    evening = both[12:24, 0]
    comes = evening.any(axis=0)
    first = (evening > 0).argmax(axis=0)[comes] + 13
    assert comes.mean() == pytest.approx(0.8, abs=0.1) and set(first) == {17, 18, 19, 20}
    assert set(first + evening.max(axis=0)[comes] - 24) == {6, 7, 8}


def test_the_controllers_rank_as_they_should():
    found = scores(community(20), "idle", "rule", "mpc", "optimum")
    assert found.cost.is_monotonic_decreasing
    assert found.battery_throughput_kwh["idle"] == 0 and found.overload_kwh["idle"] > 5 * found.overload_kwh["rule"]
    assert list(found.car_energy_share) == pytest.approx([1] * 4)
    assert found.planned_cost["optimum"] == pytest.approx(found.cost["optimum"])


def test_missing_a_car_costs_more_than_any_energy():
    scenario = mg.load("community")
    dearest = max(scenario.series["tariff"].daily.values()) + scenario.components["grid"].overload_price
    assert scenario.components["car"].missed_price > dearest
    found = mg.evaluate(community(), {"never": Unplugged()}).records()[0]
    assert found["car_energy_share"] == 0 and found["missed_cost"] == pytest.approx(3 * found["car_missed_kwh"])


def test_mpc_knows_nothing_of_cars_that_have_not_arrived():
    """Two seeds give the same site and other cars. These come at 16:00 at the earliest, and leave by midnight."""
    alike = {"series.pv.spread": None, "series.load": {"daily": {"00:00": 0.5}, "spread": None}, "episode": "1d"}
    alike |= {"components.car.departure": ["22:00", "24:00"], "components.battery.capacity_kwh": 30}
    sites = [community(**alike, **{"splits.test.seed": seed}) for seed in (0, 1)]
    for controller, foresees in (("mpc", False), ("optimum", True)):
        first, second = (run(site, controller).signals["battery"]["power_kw"] for site in sites)
        assert np.allclose(first[:16], second[:16]) != foresees and not np.allclose(first, second)


def test_every_stressor_runs_and_nothing_beats_the_optimum():
    scenario = mg.load("community", {"parameters.households": 4, "episode": "4d", "splits.test.max_episodes": 1})
    table = mg.stress(scenario, ["rule", "mpc", "optimum"]).summary().fillna({"stressor": "none"})
    cost, gap = (table.pivot(index="stressor", columns="controller", values=key) for key in ("cost", "optimality_gap"))
    assert set(cost.index) == {"none", *scenario.stressors}
    assert (cost.optimum - gap.optimum <= cost[["rule", "mpc"]].min(axis=1) + 1e-6).all()
    assert (gap.optimum.drop("lost-link") < 1e-3).all()
    assert (cost.rule[["dull-days", "cold-snap", "weak-transformer", "lost-link"]] > cost.rule["none"]).all()


def test_cars_stop_charging_in_a_blackout():
    site = run(community(), "idle", "outage grid at 20:00 for 3h").signals
    assert not site["car"]["power_kw"][20:23].any() and site["car"]["power_kw"][23] < 0
    np.testing.assert_allclose(site["bus"]["unserved_kw"][20:23], site["bus"]["net_load_kw"][20:23])


def test_a_policy_runs_any_number_of_households():
    policy = random_policy(community(5))
    few, many = (mg.evaluate(community(n), {"policy": policy}).records()[0]["cost"] / n for n in (100, 500))
    assert many == pytest.approx(few, rel=0.2)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("car.arrival", ["20:00", "16:00"], "arrival must run from an earlier"),
        ("car.departure", ["06:00", "25:00"], "departure must run"),
        ("car.departure", ["06:00", "17:00"], "overlap"),
        ("car.energy_kwh", [9, 3], "energy_kwh must run"),
        ("car.missed_price", 0, "missed_price"),
        ("grid.seller_share", 1.5, "seller_share"),
        ("grid.transformer_kw", 0, "transformer_kw must be above 0"),
    ],
)
def test_bad_settings_are_refused(field, value, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.evaluate(community(**{f"components.{field}": value}), "idle")
