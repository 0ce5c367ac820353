"""On random sites with failures and real limits, the limits hold and the optimum's plan is exact."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import marl_grid as mg
from marl_grid.evaluation.metrics import metrics
from tests.random_sites import Erratic, on_many_sites, site_for
from tests.test_properties import run


def limited_site(seed):
    (source, stressor), rng = site_for(seed), np.random.default_rng(seed + 1)
    parts, tank = source["components"], {"capacity_litres": 3, "curve": [[0.2, 0.6], [0.6, 1.2], [1, 1.5]]}
    tank["deliveries"] = {"every": 3, "litres": 1}
    choices = [("battery", {"reserve_kwh": 3}), ("diesel", {"tank": tank, "ramp_kw": None})]
    choices += [(name, {"mean_hours_to_failure": 5, "mean_hours_to_repair": 2}) for name in ("diesel", "battery", "pv")]
    choices += [("grid", {"mean_hours_to_failure": 5}), ("load", {"priority": 1, "critical_share": 0.5})]
    choices += [("battery", {key: False}) for key in ("charges_from_grid", "exports_to_grid") if "grid" in parts]
    choices += [("battery", {"shared_inverter": {"source": "pv", "max_kw": 2.5}, "count": 1})]
    for name, fields in choices:
        if name in parts and rng.random() < 0.4:
            parts[name] |= fields
    releases_on_time = "grid" in parts or ("diesel" in parts and "tank" not in parts["diesel"])
    parts["battery"] |= {"nonlinear": None} | ({} if releases_on_time else {"reserve_kwh": 0})
    source["bus"]["unserved_price"] = 3
    return mg.Scenario.build(source), "scale pv 0.9" if stressor.startswith(("silent", "fallback")) else stressor


def check_limits(trace):
    store, signals = trace.scenario.components["battery"], trace.signals
    power = trace.units.get("battery", {}).get("power_kw", signals["battery"]["power_kw"][..., None])
    charging, discharging = (np.maximum(sign * power, 0).sum(axis=-1) for sign in (-1, 1))
    if inverter := store.shared_inverter:
        assert (abs(power[..., 0] + signals["pv"]["power_kw"]) <= inverter.max_kw + 1e-5).all()
        charging = charging - np.maximum(signals["pv"]["power_kw"] - inverter.max_kw, 0)
    if not store.charges_from_grid:
        assert (np.minimum(charging, signals["grid"]["import_kw"]) < 1e-5).all()
    if not store.exports_to_grid:
        assert (np.minimum(discharging, signals["grid"]["export_kw"]) < 1e-5).all()
    if store.reserve_kwh and store.count == 1:
        below = (signals["battery"]["stored_kwh"] < store.reserve_kwh - 1e-5) & (signals["bus"]["outage_hours"] == 0)
        assert not (below & (discharging > 1e-5)).any()
    whole = sum(signals[name]["power_kw"] for name in trace.scenario.components)
    np.testing.assert_allclose(whole, signals["bus"]["imbalance_kw"], atol=1e-6)


@on_many_sites(15)
@given(st.integers(0, 2**32))
def test_the_limits_hold_and_nothing_beats_the_optimum(seed):
    scenario, stressor = limited_site(seed)
    traces = [run(scenario, name, stressor) for name in ("optimum", "rule", "mpc")]
    traces.append(run(scenario, Erratic(), stressor, 32))
    best = {key: values[0] for key, values in metrics(traces[0]).items()}
    assert best["cost"] == pytest.approx(best["planned_cost"], abs=1e-4)
    for trace in traces:
        check_limits(trace)
        assert metrics(trace)["cost"].min() >= best["cost"] - best["optimality_gap"] - 1e-4
