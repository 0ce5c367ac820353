"""The inverter curves of IEEE 1547, against fixed points that are worked without the simulator."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import marl_grid as mg
from marl_grid.control import Ieee1547
from marl_grid.control.registry import controller_for
from marl_grid.evaluation.rollout import rollout
from tests.network.feeders import BATTERY, street

KVA = 100
PV = {"type": "source", "bus": "c", "profile": 90, "inverter_kva": KVA}


def cable(sun_kw, load_kw, r_ohm, x_ohm):
    """An inverter and a load at the end of one cable from a stiff grid."""
    line = {"from_bus": "a", "to_bus": "c", "r_ohm_per_km": r_ohm, "x_ohm_per_km": x_ohm}
    return mg.Scenario.build(
        {
            "step_minutes": 15,
            "episode": 1,
            "network": {"buses": {"a": {"kv": 0.4}, "c": {"kv": 0.4}}, "lines": {"ac": line}},
            "components": {
                "grid": {"type": "grid", "bus": "a"},
                "pv": PV | {"profile": sun_kw},
                "load": {"type": "load", "bus": "c", "profile": load_kw},
            },
        }
    )


def on_the_curves(volts, sun_kw):
    """The standard's defaults, written out."""
    kvar = 0.44 * KVA * (min(max(0.98 - volts, 0), 0.06) - min(max(volts - 1.02, 0), 0.06)) / 0.06
    return min(sun_kw, KVA * min(max((1.10 - volts) / 0.04, 0), 1), math.sqrt(KVA**2 - kvar**2)), kvar


def worked(sun_kw, load_kw, r_ohm, x_ohm, bias=0.0):
    """The voltage, kW and kvar at which |V^2 - Z conj(S)| = V, which is the power flow of two buses."""

    def mismatch(volts):
        kw, kvar = on_the_curves(volts + bias, sun_kw)
        return abs(volts**2 - complex(r_ohm, x_ohm) / 160 * complex(kw - load_kw, -kvar)) - volts

    volts = brentq(mismatch, 0.8, 1.3, xtol=1e-12)
    return volts, *on_the_curves(volts + bias, sun_kw)


def run(site, controller="ieee1547", stressor=None):
    stressors = [site.stressor(stressor)] if stressor else []
    episodes = site.timeline("test").episodes()[:1]
    return rollout(site, controller_for(controller, site), episodes, stressors=stressors, units=True)


def state(trace):
    return np.hstack([trace.signals["pv"][key] for key in ("voltage_pu", "power_kw", "reactive_kvar")])


@pytest.mark.parametrize(
    "case",
    [
        pytest.param((20, 15, 0.1, 0.05), id="dead band"),
        pytest.param((0, 80, 0.1, 0.05), id="under-voltage"),
        pytest.param((0, 150, 0.12, 0.05), id="beyond the curve"),
        pytest.param((70, 0, 0.1, 0.05), id="volt-var"),
        pytest.param((100, 0, 0.1, 0.05), id="reactive power first"),
        pytest.param((100, 0, 0.25, 0.05), id="volt-watt"),
        pytest.param((100, 0, 0.9, 0.4), id="a loop gain of about 15"),
    ],
)
def test_every_step_is_at_the_fixed_point(case):
    np.testing.assert_allclose(state(run(cable(*case))), [worked(*case)] * 4, rtol=2e-5, atol=2e-3)


def test_it_follows_its_own_sensor():
    site = cable(*(case := (70, 0, 0.1, 0.05)))
    biased = state(run(site, stressor="bias pv.voltage_pu 0.02"))
    np.testing.assert_allclose(biased, [worked(*case, bias=0.02)] * 4, rtol=2e-5, atol=2e-3)
    frozen = state(run(site, stressor="freeze pv.voltage_pu at 30min + scale pv 0.5 at 30min"))
    np.testing.assert_allclose(frozen[2:, 1:], [(35, worked(*case)[2])] * 2, atol=2e-3)


def test_inverters_at_several_buses_each_settle_on_their_own_voltage():
    site = street(pv=PV | {"count": 3, "bus": ["a", "b", "c"]}, battery=BATTERY | {"bus": "b", "inverter_kva": KVA})
    trace = run(site)
    volts, kw, kvar = (trace.units["pv"][key].ravel() for key in ("voltage_pu", "power_kw", "reactive_kvar"))
    np.testing.assert_allclose(np.column_stack([kw, kvar]), [on_the_curves(v, 90) for v in volts], atol=5e-3)
    assert np.ptp(kvar[:3]) > 5
    np.testing.assert_allclose(trace.signals["battery"]["reactive_kvar"][:, 0], kvar[1::3], atol=5e-3)


@pytest.mark.parametrize("stressor", ["trip pv", "trip bc"])
def test_an_inverter_that_is_off_gives_nothing(stressor):
    assert not state(run(street(pv=PV), stressor=stressor))[:, 1:].any()


@pytest.mark.parametrize(
    ("controller", "stressor"), [("pv=ieee1547+idle", None), ("ieee1547+guard", None), ("ieee1547", "fallback pv")]
)
def test_the_curves_act_in_a_mix_behind_a_filter_and_without_commands(controller, stressor):
    site = cable(*(case := (100, 0, 0.25, 0.05)))
    np.testing.assert_allclose(state(run(site, controller, stressor)), [worked(*case)] * 4, rtol=2e-5, atol=2e-3)


def test_the_points_can_be_set():
    flat = Ieee1547(volt_var=[(1, -0.2)], volt_watt=[(1, 0.5)])
    np.testing.assert_allclose(state(run(cable(100, 0, 0.1, 0.05), flat))[:, 1:], [(50, -20)] * 4)


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        ({"volt_var": [0.92, 0.44]}, "list of points"),
        ({"volt_var": []}, "list of points"),
        ({"volt_watt": [(1.06, 1), (1.1, float("nan"))]}, "list of points"),
        ({"volt_watt": [(244, 1), (253, 0)]}, "in pu"),
        ({"volt_watt": [(1.1, 1), (1.06, 0)]}, "must rise"),
        ({"volt_var": [(0.9, -0.4), (1.1, 0.4)]}, "not rise"),
        ({"volt_var": [(0.9, 44), (1.1, -44)]}, "between -1 and 1"),
    ],
)
def test_bad_points_are_refused(curves, message):
    with pytest.raises(mg.InputError, match=message):
        Ieee1547(**curves)


def test_it_needs_a_network_and_an_inverter():
    with pytest.raises(mg.InputError, match="ieee1547: its curves need the voltages of a network"):
        mg.evaluate("factory", "ieee1547")
    with pytest.raises(mg.InputError, match="no source or store has an inverter_kva"):
        mg.evaluate(street(), "ieee1547")


def test_reports_compare_with_it_before_the_plain_rule():
    result = mg.stress(street(pv=PV), ["idle", "rule", "ieee1547"], "trip bc for 1h")
    assert result._study.rule == "ieee1547"
