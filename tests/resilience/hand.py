"""A site small enough to work out on paper."""

import numpy as np

import marl_grid as mg
from marl_grid.control.actors import MlpActor

MODES = {
    "plain": {},
    "samples": {"samples": 40},
    "many samples": {"samples": 2100},
    "sweep": {"sweep": True},
    "search": {"search": True, "samples": 64},
}


def site(overrides=None):
    """Six hours: 1 kW of PV and 3 kW of load, half of it critical, 4 kWh in the battery, and a grid that balances."""
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": 6,
            "series": {"sun": {"values": [1] * 192}, "load": {"values": [3]}, "price": {"values": [0.5]}},
            "components": {
                "pv": {"type": "source", "profile": "sun"},
                "load": {"type": "load", "profile": "load", "critical_share": 0.5},
                "battery": {"type": "battery", "capacity_kwh": 8, "max_kw": 2, "start_kwh": 4},
                "grid": {"type": "grid", "buy_price": "price", "max_import_kw": 10},
            },
            "bus": {"order": ["grid"], "unserved_price": 10},
            "splits": {"test": {"max_episodes": 1}},
            "agents": {
                "ems": {"act": {"component": "battery"}, "observe": {"soc": {"signal": "battery.soc", "scale": 1}}}
            },
        },
        overrides or {},
    )


def proportional(scenario):
    """A policy that discharges at its rating times the charge that it measures."""
    return mg.Policy(scenario, {"ems": MlpActor(((np.ones((1, 1), "f"), np.zeros(1, "f")),), (0,))})


class Reader(mg.Controller):
    """Commands nothing, and keeps a measured signal as it was at each decision."""

    foresight = "present"

    def __init__(self, signal):
        self.owner, self.key = signal.split(".")

    def start(self, scenario, sim):
        self.seen = []

    def command(self, sim):
        self.seen.append(sim.measured[self.owner][self.key][:, 0] + np.zeros(sim.n))
        return mg.Command(order=[])


def run(line, controller="idle", overrides=None):
    """The trace and the record of the stressed run."""
    result = mg.stress(site(overrides), {"c": controller}, line)
    return result.trace("c", line), result.records()[1]


def halve(values, value, progress):
    return values * 0.5**value * progress
