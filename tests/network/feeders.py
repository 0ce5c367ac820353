"""Small networks for tests."""

import numpy as np

import marl_grid as mg

CABLE = {"length_km": 0.2, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.1, "max_a": 200}
BATTERY = {"type": "battery", "capacity_kwh": 400, "max_kw": 60, "start_kwh": 400}


def street(overrides=None, **components):
    """Four hours on grid - mv - trafo - a - ab - b - bc - c, with loads at b and c, and an open tie from c to a."""
    network = {
        "buses": {"mv": {"kv": 20}, **{name: {"kv": 0.4} for name in "abc"}},
        "transformers": {
            "trafo": {"hv_bus": "mv", "lv_bus": "a", "kva": 100, "vk_percent": 4, "vkr_percent": 1, "iron_loss_kw": 0.3}
        },
        "lines": {ends: {"from_bus": ends[0], "to_bus": ends[1], **CABLE} for ends in ("ab", "bc", "ca")},
        "switches": {"tie": {"bus": "c", "branch": "ca", "closed": False}},
    }
    usual = {
        "grid": {"type": "grid", "bus": "mv", "buy_price": 0.3},
        "shop": {"type": "load", "bus": "b", "profile": 20, "power_factor": 0.9},
        "homes": {"type": "load", "bus": "c", "count": 3, "profile": 10},
    }
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": 4,
            "network": network,
            "components": {name: part for name, part in (usual | components).items() if part},
            "bus": {"unserved_price": 5},
            "splits": {"test": {"max_episodes": 1}},
        },
        overrides or {},
    )


def step(site, command=None, stressor=None, worlds=1):
    """The signals after one step."""
    sim = site.simulator("test", worlds, [site.stressor(stressor)] if stressor else [])
    sim.reset(sim.timeline.draw(np.arange(worlds)))
    sim.step(command or mg.Command())
    assert_conserved(site, sim.signals)
    return sim.signals


def assert_conserved(site, signals):
    """What the components feed, less what they are served, is what the network loses. All signals are finite."""
    bus, network = signals["bus"], signals["network"]
    fed = sum(signals[name]["power_kw"].sum(axis=1, keepdims=True) for name in site.components)
    lost = network["loss_kw"] + network["shunt_kw"]
    np.testing.assert_allclose(fed + bus["unserved_kw"] - bus["surplus_kw"], lost, atol=1e-6, rtol=1e-7)
    np.testing.assert_allclose(network["unserved_kw"].sum(axis=1, keepdims=True), bus["unserved_kw"], atol=1e-9)
    assert all(np.isfinite(value).all() for own in signals.values() for value in own.values())
