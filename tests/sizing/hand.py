"""A site whose designs can be worked out on paper."""

import marl_grid as mg

CAPACITY = "components.battery.capacity_kwh"
YEARLY = (1 - 1.05**-10) / 0.05
"""The worth today of 1 a year, for 10 years at 5%."""
NIGHT_RATE = {"series.price": {"daily": {"00:00": 0.1, "10:00": 0.5}}, "series.sun": {"values": [0]}}


def site(overrides=None):
    """A load of 2 kW at 0.5 a kWh, and 16 kWh of spare PV each day. A kWh of battery saves 182.5 a year, up to 16."""
    days = {
        "train": ["2023-01-01", "2023-01-03"],
        "validation": ["2023-01-04"] * 2,
        "test": ["2023-01-05", "2023-01-06"],
    }
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "series": {"sun": {"daily": {"10:00": 6, "14:00": 0}}, "price": {"daily": {"00:00": 0.5}}},
            "components": {
                "pv": {"type": "source", "profile": "sun"},
                "load": {"type": "load", "profile": 2},
                "battery": {"type": "battery", "capacity_kwh": 8, "max_kw": 10, "start_kwh": 0},
                "grid": {"type": "grid", "buy_price": "price"},
            },
            "bus": {"order": ["battery", "grid"], "unserved_price": 10},
            "splits": {name: {"periods": periods} for name, periods in days.items()},
            "agents": {
                "ems": {
                    "act": {"component": "battery"},
                    "observe": {"soc": {"signal": "battery.soc", "scale": 1}},
                    "reward": {"cost": {"signal": "bus.cost", "weight": -1}},
                }
            },
            "economics": {"years": 10, "discount_rate": 0.05, "capital": {"battery": {"per": {"capacity_kwh": 500}}}},
        },
        overrides or {},
    )


def size(values="8,16,24", overrides=None, controller="rule", **options):
    options = {"survival": None, "optimum": False, "progress": False} | options
    return mg.size(site(overrides), {CAPACITY: values}, controller, **options)
