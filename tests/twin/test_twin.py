"""The twin in the simulator."""

import numpy as np
import pytest
import rainflow

import marl_grid as mg
from marl_grid.components.battery import Battery
from marl_grid.physics import ageing
from marl_grid.sim.command import Command


def site(minutes=60, series=None, **battery):
    twin = {"type": "twin", "capacity_kwh": 10, "max_kw": 8, "min_kwh": 1} | battery
    components = {"b": twin, "grid": {"type": "grid"}}
    return mg.Scenario.build(
        {"step_minutes": minutes, "series": series or {}, "components": components, "bus": {"order": ["grid"]}}
    )


def begin(scenario, seeds, stressor=None):
    sim = scenario.simulator("train", len(seeds), [scenario.stressor(stressor)] if stressor else [])
    sim.reset(sim.timeline.draw(np.array(seeds)))
    return sim


def drive(sim, requests):
    """Each of the twin's signals at the start and after each step of `requests`, (steps, worlds, units)."""
    history = [sim.signals["b"]]
    for request in requests:
        sim.step(Command(power_kw={"b": request}))
        history.append(sim.signals["b"])
    return {key: np.array([signals[key] for signals in history]) for key in history[0]}


def noise(*shape):
    return np.random.default_rng(0).uniform(-10, 10, shape)


@pytest.mark.parametrize("minutes", [1, 15, 1440])
@pytest.mark.parametrize("ambient_c", [-30, 55])
def test_limits_hold_and_energy_is_conserved_as_capacity_fades(minutes, ambient_c):
    scenario = site(minutes, {"days": {"values": [0] * 200}}, ambient_c=ambient_c, random_start=True, max_charge_kw=6)
    requests = np.repeat(noise(20, 16, 1), 10, axis=0)
    run, hours = drive(begin(scenario, range(16)), requests), minutes / 60
    assert run["soc"].min() >= 0.1 and run["soc"].max() <= 1
    assert run["power_kw"].min() >= -6 and run["power_kw"].max() <= 8
    assert run["voltage_v"].min() >= 288 - 1e-9 and run["voltage_v"].max() <= 398.4 + 1e-9
    assert (np.diff(run["health"], axis=0) < 0).all()
    np.testing.assert_allclose(run["voltage_v"] * run["current_a"] / 1e3, run["power_kw"], atol=1e-9)

    # What leaves the store is the current at the open-circuit voltage, and the charge in the capacity that faded.
    ocv = scenario.components["b"].pack.lookup(run["temperature_c"][:-1], run["soc"][:-1])[0]
    faded = -np.diff(run["health"], axis=0) * run["soc"][1:] * 10
    drained = ocv * run["current_a"][1:] / 1e3 * hours
    np.testing.assert_allclose(-np.diff(run["stored_kwh"], axis=0), drained + faded, atol=1e-9)
    assert np.cumsum(run["loss_kw"], axis=0)[1:].min() > 0


def test_it_fills_and_empties_and_the_inverter_loses_its_share():
    def round_trip(**battery):
        run = drive(begin(site(start_kwh=1, **battery), [0]), np.repeat([-2.0, 2.0], 8)[:, None, None])
        assert run["soc"][8] == pytest.approx(1) and run["soc"][16] == pytest.approx(0.1)
        return -run["power_kw"][9:].sum() / run["power_kw"][:9].sum()

    assert 0.97 < round_trip() < 0.995
    assert round_trip(ambient_c=-10) < round_trip() - 0.01
    assert round_trip(charge_efficiency=0.9, discharge_efficiency=0.8) == pytest.approx(0.72 * round_trip(), rel=0.005)


def test_its_losses_warm_it_until_the_air_takes_them():
    run = drive(
        begin(site(capacity_kwh=21.024, start_kwh=20), [0]), np.append([8.0, 8.0], np.zeros(100))[:, None, None]
    )
    shed_kwh = (run["temperature_c"] - 20).sum() / 0.2055 / 1e3
    faded_kwh = (-np.diff(run["health"], axis=0) * run["soc"][1:]).sum() * 21.024
    assert shed_kwh == pytest.approx(run["loss_kw"].sum() - faded_kwh, rel=1e-3)
    assert run["temperature_c"].max() > 22


def test_its_health_is_that_of_the_whole_history_counted_at_once():
    scenario = site(ambient_c=25, start_health=0.98, pack={"thermal_resistance_k_per_w": 1e-12})
    run = drive(begin(scenario, [0]), noise(400, 1, 1) / 4)
    soc = run["soc"].ravel()
    damage = ageing.damage_at(0.98) + 4.14e-10 * 3600 * np.exp(1.04 * ((soc[1:] + soc[:-1]) / 2 - 0.5)).sum()
    for depth, mean, count, _, _ in rainflow.extract_cycles(soc):
        damage += count * np.exp(1.04 * (mean - 0.5)) / (1.4e5 * depth**-0.501 - 1.23e5)
    health = 0.0575 * np.exp(-121 * damage) + 0.9425 * np.exp(-damage)
    assert run["ageing_cost"].sum() == pytest.approx((0.98 - health) * 150 * 10 / 0.4, rel=1e-6)


@pytest.mark.parametrize("size", [1e-3, 1e4])
def test_any_size_behaves_alike(size):
    usual = drive(begin(site(), [0]), noise(30, 1, 1))
    scaled = drive(begin(site(capacity_kwh=10 * size, max_kw=8 * size, min_kwh=size), [0]), noise(30, 1, 1) * size)
    for key, factor in {"soc": 1, "health": 1, "temperature_c": 1, "power_kw": size, "ageing_cost": size}.items():
        np.testing.assert_allclose(scaled[key] / factor, usual[key], rtol=1e-6, atol=1e-9)


def test_worlds_and_units_equal_single_runs():
    requests = noise(40, 3, 2)
    together = drive(begin(site(count=2), range(3)), requests)
    for world, unit in np.ndindex(3, 2):
        alone = drive(begin(site(), [world]), requests[:, world, unit, None, None])
        for key, values in alone.items():
            np.testing.assert_allclose(together[key][:, world, unit], values[:, 0, 0], rtol=1e-9, atol=1e-12)


def test_a_masked_reset_restores_everything_there_and_nothing_elsewhere():
    scenario = site(series={"air": {"values": [5, 15, 30]}}, ambient_c="air", random_start=True)
    requests = noise(20, 2, 1)
    fresh, onward = drive(begin(scenario, [7, 1]), requests[10:]), drive(begin(scenario, [0, 1]), requests)
    sim = begin(scenario, [0, 1])
    drive(sim, requests[:10])
    sim.reset(sim.timeline.draw(np.array([7])), np.array([True, False]))
    for key, values in drive(sim, requests[10:]).items():
        np.testing.assert_array_equal(values[:, 0], fresh[key][:, 0], key)
        np.testing.assert_array_equal(values[:, 1], onward[key][10:, 1], key)


def test_a_saved_state_carries_on_and_no_signal_is_changed_in_place():
    sim, other, requests = begin(site(), [0, 1]), begin(site(), [2, 3]), noise(40, 2, 1)
    drive(sim, requests[:20])
    for values in sim.signals["b"].values():
        values.flags.writeable = False
    other.set_state(sim.get_state())
    np.testing.assert_equal(drive(other, requests[20:]), drive(sim, requests[20:]))


def test_a_capacity_loss_lowers_the_ceiling_for_its_duration():
    sim = begin(site(start_kwh=10), [0], "capacity b 0.5 at 2h for 3h")
    soc = drive(sim, np.full((8, 1, 1), -8.0))["soc"].ravel()
    assert soc[[2, 3, 5, 8]] == pytest.approx([1, 0.55, 0.55, 1])


def test_linearised_loses_and_costs_what_the_twin_does_in_its_typical_cycle():
    scenario = site(start_kwh=1, start_health=0.9, charge_efficiency=0.95)
    plain = scenario.components["b"].linearised()
    assert type(plain) is Battery and (plain.capacity_kwh, plain.min_kwh, plain.max_kw) == pytest.approx((9, 0.9, 8))
    run = drive(begin(scenario, [0]), np.repeat([-1.065, 1.01, 0], 4)[:, None, None])
    taken, given = -run["power_kw"][:5].sum(), run["power_kw"][5:].sum()
    assert given / taken == pytest.approx(plain.charge_efficiency * plain.discharge_efficiency, abs=0.002)
    calendar = ageing.calendar_damage((run["soc"][1:] + run["soc"][:-1]) / 2, 3600).sum()
    calendar *= ageing.temperature_stress(20) * ageing.fade_rate(ageing.damage_at(0.9)) * 150 * 10 / 0.4
    assert run["ageing_cost"].sum() - calendar == pytest.approx(plain.wear_price * (taken + given), rel=0.1)


@pytest.mark.parametrize("name", ["factory", "island", "island-cigre", "island-nonlinear", "village", "campus"])
def test_a_built_in_battery_becomes_a_twin_by_its_type(name):
    scenario = mg.load(name)
    batteries = [key for key, part in scenario.components.items() if isinstance(part, Battery)]
    assert batteries
    scenario = scenario.override({f"components.{key}.type": "twin" for key in batteries})
    sim = scenario.simulator("test", 1)
    sim.reset(sim.timeline.episodes()[:1])
    sim.step(Command(power_kw=dict.fromkeys(batteries, np.array(-1.0))))
    assert np.isfinite(sim.signals["bus"]["cost"]).all()
    assert all((sim.signals[key]["ageing_cost"] > 0).all() for key in batteries)


@pytest.mark.parametrize(
    ("values", "cause"),
    [([280, 295], "kelvin"), ([35, 80], "Fahrenheit"), ([-20, 250], "tenths"), ([10, 12, -999], "missing values")],
)
def test_temperatures_in_an_unlikely_unit(values, cause):
    with pytest.raises(mg.InputError, match=f"components.b: ambient_c.*{cause}"):
        mg.evaluate(site(series={"air": {"values": values}}, ambient_c="air"), "idle")


def test_a_constant_in_kelvin_stops_the_command(cli):
    changes = ["--set", "components.bess.type=twin", "--set", "components.bess.ambient_c=298.15"]
    status, _, error = cli("evaluate", "factory", "-c", "idle", *changes)
    assert status == 2 and "kelvin" in error


def test_an_aged_twin_that_ends_at_its_starting_charge_has_no_shortfall():
    aged = site(start_health=0.8, start_kwh=6, end_kwh=6, shortfall_price=1).override({"episode": 2})
    held, drained = (drive(begin(aged, [0]), np.full((2, 1, 1), kw))["shortfall_cost"].sum() for kw in (0.0, 1.0))
    assert held == pytest.approx(0, abs=1e-9) and drained == pytest.approx(2, rel=0.05)
