import numpy as np
import pytest
from pvlib import pvsystem, temperature

import marl_grid as mg
from marl_grid.physics import diode

SUN, AIR = (grid.ravel() for grid in np.meshgrid([1.0, 20, 200, 600, 1000, 1400], [-30.0, 0, 20, 45]))
DEFAULT = {"light_a": 11.4, "dark_a": 1.6e-11, "series_ohm": 0.18, "shunt_ohm": 600, "thermal_v": 1.8}
WORN = {"light_a": 5.1, "dark_a": 8e-10, "series_ohm": 1.1, "shunt_ohm": 90, "thermal_v": 2.6}


def pvlib_parameters(module):
    cells = temperature.ross(SUN, AIR, noct=45)
    order = ("thermal_v", "light_a", "dark_a", "shunt_ohm", "series_ohm")
    return pvsystem.calcparams_desoto(SUN, cells, 0.004, *(module[key] for key in order))


def site(sun, air=(20,), minutes=60, **array):
    """The tracker for one day of made-up weather."""
    day = {"periods": ["2024-01-01", "2024-01-01"]}
    changes = {
        "step_minutes": minutes,
        "series": {"sun": {"values": list(sun)}, "air": {"values": list(air)}},
        "splits": {"in_sample": True, "train": day, "validation": day, "test": day},
    }
    return mg.load("tracker", changes | {f"components.array.{key}": value for key, value in array.items()})


@pytest.mark.parametrize("module", [DEFAULT, WORN])
def test_the_module_matches_pvlib(module):
    rated = diode.Diode(*(1 / value if key == "shunt_ohm" else value for key, value in module.items()))
    ours = diode.at_conditions(rated, 0.004, SUN, diode.cell_temperature_c(AIR, SUN, 45))
    theirs = pvsystem.singlediode(*pvlib_parameters(module), method="brentq")
    assert diode.open_circuit_v(ours) == pytest.approx(np.array(theirs["v_oc"]), rel=1e-7)
    assert diode.best_voltage_v(ours) == pytest.approx(np.array(theirs["v_mp"]), rel=1e-7)
    volts = np.linspace(0, 1.1, 12)[:, None] * np.array(theirs["v_oc"])
    assert diode.current_a(volts, ours) == pytest.approx(pvsystem.i_from_v(volts, *pvlib_parameters(module)), abs=1e-7)


def test_the_array_matches_pvlib_and_its_cost_is_the_energy_missed():
    result = mg.evaluate(site(SUN, AIR, start_duty=0.4), ["idle", "optimum"])
    parameters, modules = pvlib_parameters(DEFAULT), 12 * 38
    held_kw = 40 * pvsystem.i_from_v(40, *parameters).clip(0) * modules / 1000  # 0.6 * 800 V over 12 modules
    best_kw = np.array(pvsystem.singlediode(*parameters)["p_mp"]) * modules / 1000
    assert result.trace("idle")["array.power_kw"].to_numpy() == pytest.approx(held_kw, abs=1e-6)
    assert result.trace("optimum")["array.power_kw"].to_numpy() == pytest.approx(best_kw, abs=1e-6)
    assert result.summary().cost.tolist() == pytest.approx([(best_kw - held_kw).sum(), 0], abs=1e-5)


@pytest.mark.parametrize("start_duty", [0.0, 0.9])
def test_the_rule_finds_the_maximum_from_open_circuit_and_from_near_short_circuit(start_duty):
    last = mg.evaluate(site([800], minutes=5, start_duty=start_duty), "rule").trace("rule").tail(20)
    assert (last["array.power_kw"] > 0.999 * last["array.available_kw"]).all()


def test_the_rule_stays_in_place_in_the_dark():
    trace = mg.evaluate(site([0, -3], start_duty=0.4), "rule").trace("rule")
    assert (abs(trace["array.setting"] - 0.4) < 0.004).all()
    assert np.allclose(trace[["array.power_kw", "array.voltage_v", "bus.cost"]], 0)


def test_the_rule_still_runs_a_battery_beside_the_array():
    both = site([800]).override({"components.battery": {"type": "battery", "capacity_kwh": 100, "max_kw": 10}})
    trace = mg.evaluate(both, "rule").trace("rule")
    assert trace["battery.soc"].iloc[-1] == 1
    assert trace["array.setting"].nunique() > 1


def test_the_rule_takes_more_than_a_fixed_duty_cycle_on_the_test_days():
    idle, rule = mg.evaluate("tracker", ["idle", "rule"]).records()
    assert rule["cost"] < 0.002 * rule["available_kwh"] < idle["cost"]


@pytest.mark.parametrize(
    ("sun", "air", "message"),
    [([0, 0.9], [20], "irradiance peaks at 0.9"), ([9e4], [20], "W/m²"), ([800], [293], "the air's in °C")],
)
def test_weather_in_another_unit_is_refused(sun, air, message):
    with pytest.raises(mg.InputError, match=f"components.array: .*{message}"):
        mg.evaluate(site(sun, air), "idle")
