"""Random URDB rates, and sites that are billed by a tariff."""

import datetime as dt
import json

import numpy as np

import marl_grid as mg

METERING = ["net_metering", "net_metering_credits", "net_billing", "net_billing_carryover"]
"""In the order of SAM's `ur_metering_option`."""


def site(tariff, net_kw, first="2018-01-01", days=None, step_minutes=60, battery=None, fields=None):
    """A net load, which may be negative, behind a grid. The whole test split is one episode."""
    net_kw = np.atleast_1d(np.asarray(net_kw, dtype=float))
    start = dt.date.fromisoformat(first)
    last = start + dt.timedelta((days or len(net_kw) * step_minutes // 1440) - 1)
    parts = {"load": {"type": "load", "profile": "load"}, "pv": {"type": "source", "profile": "pv"}}
    parts |= {"battery": {"type": "battery", "start_kwh": 0, **battery}} if battery else {}
    return mg.Scenario.build(
        {
            "step_minutes": step_minutes,
            "currency": "USD",
            "series": {"load": {"values": net_kw.clip(0).tolist()}, "pv": {"values": (-net_kw).clip(0).tolist()}},
            "components": parts | {"grid": {"type": "grid", "tariff": tariff}},
            "bus": {"order": ["grid"], "unserved_price": 100},
            "splits": {name: {"periods": [start, last]} for name in ("train", "validation", "test")}
            | {"in_sample": True},
        },
        fields or {},
    )


def bills(scenario, controller="idle"):
    """The monthly bills, which add up to the cost."""
    result = mg.evaluate(scenario, {"c": controller})
    table = result.bills()
    assert np.isclose(table.total.sum(), result.records()[0]["cost"], rtol=1e-9)
    return table


def saved(folder, rate, name="rate.json"):
    (folder / name).write_text(json.dumps(rate))
    return str(folder / name)


def random_net_kw(rng, steps, day=24):
    """About 20 kW of load, less PV that gives a surplus in some months."""
    hour, turn = np.arange(steps) % day * 24 / day, np.arange(steps) / (365 * day)
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * (1 - 0.7 * np.cos(2 * np.pi * (turn - rng.uniform(0, 0.3))))
    load = rng.gamma(6, 20 / 6, steps) * rng.uniform(0.6, 1.4, 13)[(turn * 12).astype(int)]
    return load - rng.uniform(30, 70) * sun * rng.uniform(0.5, 1, steps)


def random_rate(rng, energy_tiers=None, kwh=5000):
    """Seasons, periods, tiers of any prices, flat and timed demand charges, and fixed and minimum charges."""

    def schedule(periods):
        seasons = [np.repeat(rng.integers(periods, size=6), np.diff([0, *cuts, 24])) for cuts in _cuts(rng)]
        return [seasons[season].tolist() for season in np.sort(rng.integers(3, size=12))]

    def structure(periods, tiers, size, prices, **more):
        ends = [{"max": float(end)} for end in np.cumsum(rng.uniform(0.3, 1, tiers - 1) * size)] + [{}]
        return [
            [{key: rng.uniform(*span) for key, span in prices.items()} | end | more for end in ends]
            for _ in range(periods)
        ]

    daily, periods = rng.random() < 0.3, int(rng.integers(1, 5))
    prices = {"rate": (0.08, 0.35), "adj": (-0.01, 0.02), "sell": (0.01, 0.07)}
    tiers, unit = energy_tiers or int(rng.integers(1, 4)), "kWh daily" if daily else "kWh"
    per, months = [("month", 1), ("year", 12)][rng.integers(2)]
    return {
        "energyratestructure": structure(periods, tiers, kwh / (30 if daily else 1), prices, unit=unit),
        **{f"energy{days}schedule": schedule(periods) for days in ("weekday", "weekend")},
        "flatdemandstructure": structure(2, int(rng.integers(1, 3)), 50, {"rate": (0, 6)}),
        "flatdemandmonths": rng.integers(2, size=12).tolist(),
        "demandratestructure": structure(3, int(rng.integers(1, 4)), 30, {"rate": (0, 5), "adj": (0, 1)}),
        **{f"demand{days}schedule": schedule(3) for days in ("weekday", "weekend")},
        "fixedchargefirstmeter": rng.uniform(0, 50) * months,
        "fixedchargeunits": f"$/{per}",
        "mincharge": rng.uniform(500, 2500) * months,
        "minchargeunits": f"$/{per}",
    }


def _cuts(rng):
    return [np.sort(rng.choice(np.arange(1, 24), 5, replace=False)) for _ in range(3)]
