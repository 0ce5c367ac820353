"""Small random sites with odd orders and prices, and a controller that commands anything."""

import os

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

import marl_grid as mg

STEPS = 6


def on_many_sites(usual):
    """Seeded settings. `MARL_GRID_RANDOM_SITES` asks for a long run."""
    count = int(os.environ.get("MARL_GRID_RANDOM_SITES", usual))
    return settings(max_examples=count, phases=[Phase.generate], suppress_health_check=list(HealthCheck))


def sites(**wishes):
    """The data of a scenario, and a stressor. One seed draws them, since Hypothesis's own draws repeat themselves."""
    return st.integers(0, 2**32).map(lambda seed: site_for(seed, **wishes))


def site_for(seed, one_battery=False, floating=False):
    """With `one_battery`, nothing else links the steps. With `floating`, some sites have an `objective`."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def options(**choices):
        return {key: pick(*each) for key, each in choices.items()}

    def battery():
        sizes = {"type": "battery", "capacity_kwh": 6, "min_kwh": 1, "max_kw": 3, "shortfall_price": 0.4}
        sizes |= options(charge_efficiency=[0.8, 1], discharge_efficiency=[0.9, 1], wear_price=[0, 0.03])
        return sizes | options(end_kwh=[None, 4], count=[1, 2][: 1 + linked], random_start=[False, True])

    def generator():
        costs = options(linear_cost=[0.2, 0.9], no_load_cost=[0.3, 0], quadratic_cost=[0.1, 0])
        sizes = options(min_kw=[1, 0], count=[1, 2], ramp_kw=[None, 1.5][: 1 + linked])
        return {"type": "generator", "max_kw": 4} | costs | sizes

    linked = not one_battery and rng.random() < 0.65
    parts = {
        "pv": {"type": "source", "profile": "pv"},
        "load": {"type": "load", "profile": "load"} | options(critical_share=[1, 1, 0.4, 0], count=[1, 2]),
        "battery": battery() | options(nonlinear=[None, {}][: 1 if linked or one_battery else 2]),
    }
    stressors = ["scale pv 0.3 at 02:00 for 2h", "capacity battery 0.4 at 03:00", "derate battery 0.3 at 01:00 for 3h"]
    stressors += ["scale load 2 at 01:00 for 2h"]
    if one_battery or pick(True, False):
        parts["diesel"] = generator()
        stressors += ["trip diesel at 02:00 for 1h", "derate diesel 0.4 at 03:00"]
    if rng.random() < 0.65:
        parts["grid"] = {"type": "grid", "buy_price": "buy", "sell_price": "sell", "co2_kg_per_kwh": 0.3}
        parts["grid"] |= options(max_import_kw=[1e9, "cap"], max_export_kw=[1e9, 1], co2_price=[0, 0.1])
        parts["grid"] |= options(peak_price=[0, 0.5][: 1 + linked])
        stressors += ["outage grid at 02:00 for 2h", "scale buy 3 at 04:00", "scale sell 20 at 03:00 for 2h"]
    pump = {"type": "flexible-load", "max_kw": 2} | options(ramp_kw=[None, 0.7], start_kw=[0, 2])
    mill = {"type": "follower", "profile": "cap", "max_kw": 3, "ramp_kw": 1}
    car = {"type": "car", "max_kw": 3, "arrival": [0.5, 2], "departure": [4, 7], "energy_kwh": [2, 9]}
    extras = {
        "pump": pump,
        "mill": mill | options(consumes=[True, False], cap_at_profile=[False, True]),
        "car": car | options(missed_price=[1, 8], count=[1, 2]),
        "spare": battery(),
        "turbine": generator(),
        "shop": {"type": "load", "profile": "cap"} | options(critical_share=[1, 0.5]),
    }
    parts |= {name: part for name, part in extras.items() if linked and rng.random() < 0.35}
    stressors += ["scale mill 0.5 at 01:00 for 3h"] * ("mill" in parts)
    if not one_battery:
        quiet = pick(*(name for name in parts if name not in ("pv", "load", "shop")))
        stressors += [f"{kind} {quiet} at 02:00 for 3h" for kind in ("silent", "fallback")]

    order = [name + pick("", "", "", "+", "-") for name in rng.permutation(list(parts)).tolist() if rng.random() < 0.6]
    if "grid" in parts and (one_battery or parts["battery"]["nonlinear"] is not None):  # as a dynamic programme needs
        order.insert(rng.integers(len(order) + 1), "grid")
    spans = {"pv": (-0.3, 8), "load": (-0.3, 5), "cap": (0, 4), "buy": (-0.2, 0.6), "sell": (-0.2, 0.3)}
    series = {name: rng.uniform(*span, STEPS).round(2) for name, span in spans.items()}
    series["pv"] *= rng.random(STEPS) < pick(1, 0.5, 0.2)
    for name in ("pv", "load"):  # a profile may be negative now and then, but not on the whole
        series[name] = np.abs(series[name]) if series[name].sum() < 0.01 else series[name]
    more = add_flexible_demand(np.random.default_rng([seed, 1]), parts, series, order) if linked else []
    source = {
        "step_minutes": 60,
        "episode": STEPS,
        "series": {name: {"values": values.tolist()} for name, values in series.items()},
        "components": parts,
        "bus": {"order": order, "unserved_price": 3} | options(shed_price=[None, 0.5, 0.1]),
        "splits": {"test": {"max_episodes": 1}},
    }
    if rng.random() < 0.1:
        source["bus"] = {"order": order}
    if floating and linked and rng.random() < 0.3:
        source["objective"] = {"tracking": 2, "imbalance": 1, "control": 0.5}
    return source, pick(pick(*stressors), *more)


def add_flexible_demand(rng, parts, series, order):
    """Give some sites a heat pump, a water heater or an appliance. Returns stressors for those."""

    def options(**choices):
        return {key: each[rng.integers(len(each))] for key, each in choices.items()}

    def heat():
        shared = {"max_kw": 2, "outside_c": "outside", "reheat_price": 0.2, "start_spread_k": 1.5}
        return shared | options(discomfort_price=[0.1, 2], count=[1, 2])

    house = {"type": "heat-pump", "loss_kw_per_k": 0.3, "capacity_kwh_per_k": 2}
    washer = {"type": "appliance", "cycle": [[0.5, 3], [1, 1]], "missed_price": 4}
    extras = {
        "house": house | heat() | options(cools=[False, True], gains_kw=[0, "cap"], min_c=[20, "comfort"]),
        "boiler": {"type": "water-heater", "litres": 150, "draw_l_per_h": "draw"} | heat(),
        "washer": washer | options(window=[[1, 5], [22, 9], [0, 2.5]], opening_spread=[0, 1], count=[1, 2]),
    }
    spans, stressors = {"outside": (-10, 30), "comfort": (18, 22), "draw": (0, 60)}, []
    for name in (name for name in extras if rng.random() < 0.25):
        parts[name] = extras[name]
        series |= {key: rng.uniform(*span, STEPS).round(2) for key, span in spans.items()}
        stressors += [f"{kind} at 01:00 for 3h" for kind in (f"derate {name} 0.4", f"trip {name}", f"silent {name}")]
        stressors += ["add outside -12 at 01:00"] * (name != "washer")
        if rng.random() < 0.3:
            order.insert(rng.integers(len(order) + 1), name + "+")
    return stressors


class Erratic(mg.Controller):
    """Random set-points, also far beyond any rating. Unless it `keeps_order`, it also gives orders of its own."""

    def __init__(self, keeps_order=True):
        self._keeps_order = keeps_order

    def start(self, scenario, sim):
        self._rng, self._parts = np.random.default_rng(0), dict(sorted(scenario.components.items()))

    def command(self, sim):
        rng, command = self._rng, mg.Command()
        for name, part in self._parts.items():
            shape = sim.n, part.count
            wanted = rng.uniform(-4, 4, shape) * rng.choice([0, 1, 1, 30], shape)
            command.power_kw[name] = np.where((rng.random(shape) < 0.7) & (name == "pv"), 99.0, wanted)
        command.power_kw = {name: kw for name, kw in command.power_kw.items() if rng.random() < 0.8}
        command.shed_kw = rng.uniform(-2, 4, (sim.n, 1)) if rng.random() < 0.3 else None
        if not self._keeps_order and rng.random() < 0.6:
            names = list(self._parts)
            command.modes = [
                [name + rng.choice(["", "+", "-"]) for name in rng.choice(names, size)] for size in range(4)
            ]
            command.mode = rng.integers(4, size=(sim.n, 1))
        return command
