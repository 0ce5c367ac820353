"""Small sites and stand-in policies for tests."""

import numpy as np

import marl_grid as mg
from marl_grid.control.actors import MlpActor


def site(overrides=None):
    """A day of four hours: PV, a load, a battery with one agent, and a grid."""
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": 4,
            "series": {"pv": {"values": [0, 6, 6, 0]}, "load": {"values": [2, 2, 2, 5]}},
            "components": {
                "pv": {"type": "source", "profile": "pv"},
                "load": {"type": "load", "profile": "load"},
                "battery": {"type": "battery", "capacity_kwh": 5, "max_kw": 3, "start_kwh": 0},
                "grid": {"type": "grid", "buy_price": 0.3, "sell_price": 0.1},
            },
            "bus": {"order": ["grid"], "unserved_price": 10},
            "splits": {"test": {"max_episodes": 1}},
            "agents": {"ems": {"act": {"component": "battery"}, "observe": {"soc": "battery.soc", "pv": "series.pv"}}},
        },
        overrides or {},
    )


def day(order=("grid",), series=None, fields=None, **components):
    """One day of hours. A series is a table of times of day, and unserved load costs 5."""
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": 24,
            "series": {name: {"daily": table} for name, table in (series or {}).items()},
            "components": components,
            "bus": {"order": list(order), "unserved_price": 5},
            "splits": {"test": {"max_episodes": 1}},
        },
        fields or {},
    )


def load(profile, **fields):
    return {"type": "load", "profile": profile, **fields}


def source(profile, **fields):
    return {"type": "source", "profile": profile, **fields}


def battery(capacity_kwh, max_kw, start_kwh=0, **fields):
    return {"type": "battery", "capacity_kwh": capacity_kwh, "max_kw": max_kw, "start_kwh": start_kwh, **fields}


def grid(buy_price=0.3, **fields):
    return {"type": "grid", "buy_price": buy_price, **fields}


def car(arrival, departure, energy_kwh, max_kw=11, **fields):
    ranges = {"arrival": [arrival] * 2, "departure": [departure] * 2, "energy_kwh": [energy_kwh] * 2}
    return {"type": "car", "max_kw": max_kw, "missed_price": 2, **ranges, **fields}


def figures(scenario, controller, names, stressor=None):
    """The means of some metrics, which are named in one string."""
    result = mg.stress(scenario, {"c": controller}, stressor) if stressor else mg.evaluate(scenario, {"c": controller})
    return [result.records()[-1][name] for name in names.split()]


class Steady(mg.Controller):
    """Sends the same set-points, and other fields of a command, in every step."""

    def __init__(self, fields=None, **power_kw):
        self._fields, self._power_kw = fields or {}, power_kw

    def command(self, sim):
        return mg.Command({name: np.full((sim.n, 1), float(kw)) for name, kw in self._power_kw.items()}, **self._fields)


def everything(overrides=None):
    """Every built-in kind of component, action and observation at once, on synthetic days."""
    watch = {
        "past": {"signal": "bus.imbalance_kw", "window": 3, "lag": 1},
        "means": {"signal": "series.load", "window": 2, "block": 4},
        "yesterday": {"forecast": "pv", "window": 2},
        "hour": "clock.day_sin",
    }
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": 30,
            "series": {
                "pv": {"synthetic": {"pv": {"peak_kw": 20}}},
                "load": {"synthetic": {"load": {"minimum_kw": [2, 4], "work_kw": 12, "extra_kw": 2}}},
                "homes": {"values": [1, 2, 0.5], "spread": {"days": 3, "size": 0.5}},
                "price": {"daily": {"07:00": 0.3, "21:00": -0.05}},
            },
            "components": {
                "pv": {"type": "source", "profile": "pv", "max_kw": 18},
                "load": {"type": "load", "profile": "load", "critical_share": 0.5, "power_factor": 0.9},
                "homes": {"type": "load", "profile": "homes", "count": 3},
                "mill": {"type": "follower", "profile": "load", "consumes": True, "max_kw": 9, "ramp_kw": 2},
                "cell": {"type": "battery", "capacity_kwh": 3.3, "min_kwh": 0.4, "max_kw": 3, "nonlinear": {}},
                "packs": {
                    **{"type": "battery", "count": 3, "capacity_kwh": 6, "max_kw": 2, "random_start": True},
                    **{"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "inverter_kva": 2.5},
                },
                "diesel": {"type": "generator", "min_kw": 1, "max_kw": 5, "ramp_kw": 2, "linear_cost": 0.4},
                "pump": {"type": "flexible-load", "max_kw": 4},
                "grid": {"type": "grid", "buy_price": "price", "max_import_kw": 4, "max_export_kw": 1, "peak_price": 1},
            },
            "bus": {"order": ["grid", "cell", "diesel", "packs", "pv"], "unserved_price": 5, "shed_price": 1},
            "agents": {
                "plant": {
                    "act": [
                        {"component": "diesel", "kind": "increment", "levels": 5},
                        {"component": "cell"},
                        {"component": "pump"},
                        {"component": "pv"},
                        {"component": "mill", "kind": "increment"},
                    ],
                    "observe": watch,
                },
                "home": {
                    "act": [
                        {"component": "packs", "kind": "share"},
                        {"component": "packs"},
                        {"component": "packs", "channel": "reactive_kvar"},
                    ],
                    "observe": watch | {"soc": "packs.soc"},
                    "reward": {"loss": "-packs.loss_kw"},
                },
            },
        },
        overrides or {},
    )


def random_actions(groups, n, rng):
    """Any actions, also past the ends of a continuous range."""
    draws = {group: rng.random((n, group.count, len(group.levels))) for group in groups}
    return {g.name: np.where(g.levels, np.floor(draw * g.levels), 3 * draw - 1.5) for g, draw in draws.items()}


def random_policy(scenario, seed=0):
    """An untrained policy whose actions depend on what it sees."""
    rng, actors = np.random.default_rng(seed), {}
    for name, agent in scenario.agents.items():
        shapes = [(agent.obs_size, 8), (8, sum(levels or 1 for levels in agent.levels))]
        layers = tuple((rng.normal(size=shape).astype("f"), rng.normal(size=shape[1]).astype("f")) for shape in shapes)
        actors[agent.policy or name] = MlpActor(layers, agent.levels)
    return mg.Policy(scenario, actors)


class Script(mg.Controller):
    """Sends set-points from lists, one for each step."""

    def __init__(self, **power_kw):
        self._power_kw = power_kw

    def command(self, sim):
        return mg.Command(power_kw={name: np.array(values, float)[sim.t] for name, values in self._power_kw.items()})


def trace(scenario, controller="rule"):
    """The first episode's signals, and its metrics."""
    result = mg.evaluate(scenario, {"c": controller})
    frame = result.trace("c")
    return frame[frame.episode == 0], result.records()[0]
