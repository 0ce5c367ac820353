"""Losses, limits, islands, switches and collapses, on a street of three buses."""

import numpy as np
import pytest

import marl_grid as mg
from tests.network.feeders import BATTERY, assert_conserved, step, street

DIESEL = {"type": "generator", "max_kw": 40, "linear_cost": 0.5}


def row(site, stressor, controller="rule"):
    return mg.stress(site, controller, [stressor]).records()[-1]


def test_the_grid_supplies_the_losses_and_is_paid_for_them():
    signals = step(street())
    loss = signals["network"]["loss_kw"].item()
    assert 1 < loss < 3 and signals["bus"]["cost"].item() == pytest.approx(0.3 * (50 + loss))
    assert signals["grid"]["reactive_kvar"].item() > -signals["shop"]["reactive_kvar"].item() > 9


def test_an_import_limit_holds_with_the_losses():
    signals = step(street({"components.grid.max_import_kw": 50.5}))
    assert signals["grid"]["power_kw"].item() == pytest.approx(50.5, abs=1e-7)
    assert signals["bus"]["unserved_kw"].item() == pytest.approx(signals["network"]["loss_kw"].item() - 0.5)
    helped = step(
        street({"components.grid.max_import_kw": 50.5, "bus.order": ["grid", "set"]}, set=DIESEL | {"bus": "c"})
    )
    assert helped["bus"]["unserved_kw"].item() == 0 and helped["grid"]["power_kw"].item() <= 50.5 + 1e-7


def test_a_surplus_that_cannot_be_exported_does_not_flow():
    signals = step(street({"components.grid.max_export_kw": 0}, pv={"type": "source", "bus": "c", "profile": 200}))
    assert signals["grid"]["power_kw"].item() == pytest.approx(0, abs=1e-6)
    assert signals["bus"]["surplus_kw"].item() > 145 and signals["network"]["max_loading"].item() < 0.2


def test_a_part_without_a_grid_forming_unit_goes_dark():
    site = street(pv={"type": "source", "bus": "c", "profile": 50}, store=BATTERY | {"bus": "c", "grid_forming": False})
    signals = step(site, mg.Command({"store": np.array([[10.0]])}), "trip bc")
    assert signals["pv"]["power_kw"].item() == signals["store"]["power_kw"].item() == 0
    assert signals["pv"]["curtailed_kw"].item() == 50 and not signals["homes"]["voltage_pu"].any()
    assert signals["network"]["unserved_kw"].tolist() == [[0, 0, 0, 30]]
    assert signals["network"]["min_voltage_pu"].item() > 0.95 and signals["network"]["voltage_violated"].item() == 0


def test_saidi_saifi_and_the_energy_not_served():
    found = row(street(), "trip bc at 0:00 for 1h + trip trafo at 2:00 for 2h")
    assert found["unserved_kwh"] == pytest.approx(30 + 2 * 50)
    assert (found["saidi_hours"], found["saifi"]) == pytest.approx((3 / 4 + 2, 3 / 4 + 1))
    assert row(street({"network.buses.b.customers": 9}), "trip bc for 2h")["saidi_hours"] == pytest.approx(2 * 3 / 12)


def test_each_island_is_balanced_by_its_own_units():
    site = street(store=BATTERY | {"bus": "b"}, set=DIESEL | {"bus": "c", "max_kw": 25})
    signals = step(site, stressor="trip ab + trip bc")
    assert [signals[name]["power_kw"].item() for name in ("store", "set")] == pytest.approx([20, 25])
    assert signals["grid"]["power_kw"].item() == pytest.approx(0.3, rel=1e-3)
    assert signals["store"]["reactive_kvar"].item() == pytest.approx(-signals["shop"]["reactive_kvar"].item())
    assert signals["network"]["interrupted"][0] == pytest.approx([0, 0, 0, 5 / 30])


@pytest.mark.parametrize("controller", ["idle", "rule"])
def test_a_battery_carries_an_outage_of_the_grid_until_it_is_empty(controller):
    site = street(store=BATTERY | {"bus": "a", "start_kwh": 120})
    trace = mg.stress(site, controller, ["outage grid"]).trace(controller, "outage grid")
    assert trace["store.power_kw"].sum() == pytest.approx(120, abs=1e-6) and not trace["grid.power_kw"].any()
    assert trace["bus.unserved_kw"].sum() == pytest.approx(200 - 120 + trace["network.loss_kw"].sum())
    assert trace["network.energised"].tolist() == [1, 1, 1, 0]


def test_an_island_releases_only_its_own_reserve():
    kept = BATTERY | {"count": 2, "bus": ["b", "c"], "reserve_kwh": 400}
    signals = step(street(store=kept), mg.Command({"store": np.full((1, 2), 30.0)}), "trip bc")
    assert signals["store"]["power_kw"][0] == pytest.approx([0, 30])


def test_an_island_sheds_by_priority_before_its_critical_load():
    loads = {
        f"load{rank}": {"type": "load", "bus": "c", "profile": 10, "critical_share": 0, "priority": rank}
        for rank in (1, 2)
    }
    signals = step(street(set=DIESEL | {"bus": "c", "max_kw": 36}, **loads), stressor="trip bc")
    assert [signals[name]["shed_kw"].item() for name in loads] == pytest.approx([4, 10])
    assert signals["bus"]["critical_unserved_kw"].item() == pytest.approx(0)


def test_a_tie_switch_restores_the_supply_in_the_worlds_that_close_it():
    signals = step(street(), mg.Command(closed={"tie": np.array([[0.0], [1.0], [0.0]])}), "trip ab", worlds=3)
    assert signals["bus"]["unserved_kw"][:, 0].tolist() == [50, 0, 50]
    assert signals["tie"]["closed"][:, 0].tolist() == signals["tie"]["operations"][:, 0].tolist() == [0, 1, 0]


def test_a_switch_holds_its_position_and_returns_to_it_after_a_trip():
    site = street()
    sim, seen = site.simulator("test", 1, [site.stressor("trip tie at 2:00 for 1h")]), []
    sim.reset(sim.timeline.episodes())
    for command in mg.Command(closed={"tie": 1.0}), *[mg.Command()] * 3:
        sim.step(command)
        seen.append((sim.signals["tie"]["closed"].item(), sim.signals["network"]["loading"][0, 2] > 0.01))
    assert seen == [(1, True), (1, True), (0, False), (1, True)]


def test_a_collapse_is_counted_and_leaves_other_parts_and_worlds_alone():
    site = street(pump={"type": "flexible-load", "bus": "b", "max_kw": 5000}, store=BATTERY | {"bus": "c"})
    signals = step(site, mg.Command({"pump": np.array([[0.0], [-5000.0]])}), "trip bc", worlds=2)
    assert (
        signals["network"]["collapsed"][:, 0].tolist()
        == signals["network"]["voltage_violated"][:, 0].tolist()
        == [0, 1]
    )
    assert signals["bus"]["unserved_kw"][:, 0].tolist() == [0, 20] and signals["store"]["power_kw"][1] == pytest.approx(
        30
    )
    found = mg.evaluate(street({"components.shop.profile": 5000}), "idle").records()[0]
    assert (found["collapses"], found["min_voltage_pu"], found["violation_hours"]) == (4, 0, 4)


def test_a_source_raises_its_voltage_with_reactive_power_within_its_inverter():
    site = street(pv={"type": "source", "bus": "c", "profile": 30, "inverter_kva": 50})
    signals = step(site, mg.Command(reactive_kvar={"pv": np.array([[-99.0], [0.0], [99.0]])}), worlds=3)
    assert signals["pv"]["reactive_kvar"][:, 0] == pytest.approx([-40, 0, 40])
    assert (np.diff(signals["pv"]["voltage_pu"][:, 0]) > 0.01).all()


def test_violations_are_measured_and_priced():
    prices = {"network.voltage_price": 100, "network.overload_price": 10, "network.meters": ["c", "ab"]}
    signals = step(street({"components.homes.profile": 32} | prices))
    own = signals["network"]
    assert own["voltage_excess_pu"].item() == pytest.approx(np.maximum(0.95 - own["voltage_pu"], 0).sum())
    assert own["overload"].item() == pytest.approx(own["trafo_loading"].item() - 1) and own["overloaded"].item() == 1
    assert own["c_voltage_pu"].item() == own["min_voltage_pu"].item() < 0.95 and own["ab_flow_kw"].item() > 116
    cost = 100 * own["voltage_excess_pu"].item() + 10 * own["overload"].item()
    assert signals["bus"]["cost"].item() == pytest.approx(cost + signals["grid"]["trading_cost"].item())


def test_an_inverter_that_holds_an_island_beyond_its_rating_is_an_overload():
    site = street({"components.shop.power_factor": 0.5}, store=BATTERY | {"bus": "b", "max_kw": 52, "inverter_kva": 52})
    assert step(site, stressor="trip ab")["network"]["overload"].item() == pytest.approx(
        np.hypot(50, 34.64) / 52 - 1, abs=0.01
    )


def test_after_an_ending_the_network_is_dark():
    found = mg.evaluate(street({"endings.late": "clock.hour > 1.5"}), "idle").records()[0]
    assert (found["saidi_hours"], found["saifi"]) == (2, 1) and found["min_voltage_pu"] > 0.9


def test_random_commands_conserve_energy_keep_limits_and_do_not_depend_on_the_batch():
    site = street(
        {
            "components.grid.max_import_kw": 45,
            "components.grid.max_export_kw": 10,
            "components.shop.critical_share": 0.5,
        },
        store=BATTERY | {"count": 2, "bus": ["b", "c"], "capacity_kwh": 30, "start_kwh": 10, "max_kw": 15},
        set=DIESEL | {"bus": "b", "min_kw": 12, "max_kw": 20},
        pv={"type": "source", "bus": "c", "profile": 45, "max_kw": 45},
    )
    stressors = [site.stressor(f"{text} at random for 2h") for text in ("trip ab", "trip bc", "outage grid", "trip pv")]
    many, one, rng = (
        site.simulator("test", 48, stressors),
        site.simulator("test", 1, stressors),
        np.random.default_rng(0),
    )
    many.reset(episodes := many.timeline.draw(np.arange(48)))
    one.reset(episodes[[5]])
    for _ in range(4):
        power = {
            "store": rng.uniform(-15, 15, (48, 2)),
            "set": rng.uniform(0, 20, (48, 1)),
            "pv": rng.uniform(0, 90, (48, 1)),
        }
        closed, stored = rng.integers(0, 2, (48, 1)), many.signals["store"]["stored_kwh"]
        many.step(mg.Command(power, closed={"tie": closed}))
        one.step(mg.Command({name: kw[[5]] for name, kw in power.items()}, closed={"tie": closed[[5]]}))
        assert_conserved(site, signals := many.signals)
        assert signals["grid"]["power_kw"].min() > -10 - 1e-6 and signals["grid"]["power_kw"].max() < 45 + 1e-6
        np.testing.assert_allclose(stored - signals["store"]["power_kw"], signals["store"]["stored_kwh"], atol=1e-6)
        np.testing.assert_allclose(
            one.signals["network"]["voltage_pu"][0], signals["network"]["voltage_pu"][5], atol=1e-8
        )


SECOND = {"type": "grid", "bus": "c"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"network": None}, "components.grid.bus: only a network acts on this"),
        ({"components.shop.bus": None}, "components.shop.bus: on a network, every component names its bus"),
        ({"components.shop.bus": "d"}, "components.shop.bus: unknown bus 'd'"),
        ({"components.homes.bus": ["a", "b"]}, "names 2 buses, but the count is 3"),
        ({"components.shop.grid_forming": True}, "only a grid, a generator or a store"),
        ({"components.grid": None}, "nothing holds its voltage"),
        (
            {"components.grid.line": {"base_kva": 1, "resistance_pu": 0, "reactance_pu": 0}},
            "the network sets the voltages",
        ),
        ({"components.other": SECOND | {"max_import_kw": 5}}, "neither can have an import or export limit"),
        ({"components.other": SECOND | {"bus": "mv", "voltage_pu": 1.02}}, "one bus at two voltages"),
        ({"components.tie": SECOND}, "a line, transformer or switch of that name"),
        ({"network.lines.ab.to_bus": "mv"}, "lines.ab: it joins 0.4 kV to 20 kV"),
        ({"network.switches.tie.branch": "ab"}, "ab is no line or transformer that ends at c"),
        ({"network.min_voltage_pu": 1.1}, "is not below max_voltage_pu"),
        ({"network.meters": "all", "network.buses.min": {"kv": 1}}, "two signals would be called min_voltage_pu"),
        ({"network.meters": ["nothing"]}, "unknown bus or line"),
        ({"network.builtin": "ieee34"}, "Did you mean 'ieee33'"),
        ({"network.buses": {f"b{at}": {"kv": 1} for at in range(1001)}}, "more than the limit of 1,000"),
        ({"objective": {"imbalance": 1}}, "on a network the slack takes that"),
        ({"stressors.x": "trip cb"}, "unknown component or line 'cb'"),
        ({"stressors.x": "derate ab 0.5"}, "trip it instead"),
        ({"agents.x": {"act": {"component": "tie", "channel": "closed"}, "observe": {"x": "tie.closed"}}}, "levels: 2"),
    ],
)
def test_what_does_not_fit_is_refused(changes, cause):
    with pytest.raises(mg.InputError, match=cause):
        street(changes)
