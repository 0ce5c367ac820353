"""A user's component can do what a built-in one does, with public names alone."""

import logging

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.components import Battery, ChargeLimits, FlexibleLoad, LiveLimits
from marl_grid.deploy.manifest import manifest
from marl_grid.sim.simulator import example_signals
from tests.sites import battery, day, everything, figures, grid, load, random_policy, source

PRICES = {"buy": {0: 0.1, 12: 0.5}}


def own(kind, **fields):
    return {"type": f"{__name__}:{kind.__name__}", **fields}


class Flywheel(mg.Component):
    """Stores 12 kWh without losses."""

    storage = True
    signal_units = {"spin": "share of top speed"}

    def ranges(self):
        return {"power_kw": (-3.0, 3.0)}

    def start(self, context):
        return {"spin": 0.0}

    def limits(self, own, context):
        return np.maximum((own["spin"] - 1) * 12 / context.hours, -3), np.minimum(own["spin"] * 12 / context.hours, 3)

    def advance(self, own, context, power_kw):
        return {"spin": own["spin"] - power_kw * context.hours / 12}

    def formulate(self, builder):
        charge, discharge, spin = (builder.variables(0.0, most) for most in (3.0, 3.0, 1.0))
        builder.require(spin - spin.before(builder.own["spin"]) - (charge - discharge) * builder.hours / 12, 0.0, 0.0)
        return builder.storage_power(charge, discharge)

    def live_limits(self):
        return LiveLimits(fallback_kw=-0.5, charge=ChargeLimits(12, 12, signal="spin"))

    def metrics(self, name):
        return {"top_spin": (f"{name}.spin", "max")}


class Neighbour(mg.Component):
    """Sells up to 2 kW at 0.2."""

    bus_role = "grid"

    def ranges(self):
        return {"power_kw": (0.0, 2.0)}

    def start(self, context):
        return {"neighbour_cost": 0.0}

    def limits(self, own, context):
        return 0.0, 2.0

    def advance(self, own, context, power_kw):
        return {"neighbour_cost": power_kw * context.hours * 0.2}

    def supply_price_in(self, context):
        return 0.2

    def formulate(self, builder):
        imported, exported = builder.grid_power(*builder.limits())
        builder.spend(imported * (0.2 * builder.hours))
        return imported - exported


def test_a_store_is_planned_and_has_metrics():
    site = day(series=PRICES, load=load(1), wheel=own(Flywheel), grid=grid("buy"))
    assert figures(site, "optimum", "cost planned_cost top_spin") == pytest.approx([2.4, 2.4, 1])
    assert figures(site, "mpc", "cost") == pytest.approx([2.4])


def test_a_store_is_exported_with_its_limits_and_units():
    agent = {"agents.a": {"act": {"component": "wheel"}, "observe": {"spin": "wheel.spin"}}}
    site = day(fields=agent, load=load(1), wheel=own(Flywheel), grid=grid())
    found = manifest(site, random_policy(site))["agents"]["a"]
    charge = {"measured": "wheel.spin", "min": 0, "discharge_kw_per_soc": 12, "charge_kw_per_soc": 12}
    assert found["outputs"]["wheel.power_kw"] == {"unit": "kW", "min": -3, "max": 3, "fallback": -0.5, "charge": charge}
    assert found["inputs"]["wheel.spin"] == {"unit": "share of top speed"}


def test_a_grid_is_planned_and_can_have_an_outage():
    site = day(["grid", "next"], PRICES, load=load(3), grid=grid("buy"), next=own(Neighbour))
    calm = 12 * 3 * 0.1 + 12 * (2 * 0.2 + 0.5)
    for controller in ("optimum", "mpc"):
        assert figures(site, controller, "cost") == pytest.approx([calm])
        found = figures(site, controller, "cost unserved_kwh", "outage next at 14:00 for 2h")
        assert found == pytest.approx([calm + 2 * 2 * 0.3, 0])


TWO_GRIDS = {
    "the cheaper one up to its limit": ({"a": grid(0.4), "b": grid(0.1, max_import_kw=2)}, 24 * (0.2 + 0.4)),
    "a peak charge on the cheaper one": ({"a": grid(0.1, peak_price=3), "b": grid(0.2)}, 24 * 0.6),
    "exports to the one that pays": ({"a": grid(0.4), "b": grid(0.5, sell_price=0.2), "pv": source(5)}, -24 * 0.4),
    "power passed on": ({"a": grid(0.1, max_import_kw=7), "b": grid(0.5, sell_price=0.3)}, 24 * (0.7 - 1.2)),
    "a battery filled from both": (
        {"a": grid("buy", max_import_kw=3.5), "b": grid(0.3, max_import_kw=1), "battery": battery(12, 3)},
        12 * 0.35 + (6 + 12) * 0.3 + 12 * 0.5,
    ),
}


@pytest.mark.parametrize("name", TWO_GRIDS)
def test_several_grids(name):
    parts, cost = TWO_GRIDS[name]
    site = day(["a", "b"], PRICES, load=load(3), **parts)
    assert figures(site, "optimum", "cost planned_cost") == pytest.approx([cost, cost])
    assert figures(site, "mpc", "cost unserved_kwh") == pytest.approx([cost, 0])


@pytest.mark.parametrize("controller", ["optimum", "mpc"])
def test_an_unbounded_profit_between_grids_is_refused(controller):
    with pytest.raises(mg.InputError, match=r"components\.a: .*no limit bounds"):
        mg.evaluate(day(["a"], load=load(1), a=grid(0.1), b=grid(0.5, sell_price=0.3)), controller)


class Labelled(Battery):
    label: str = "east"

    def metrics(self, name):
        return {"fullest": (f"{name}.soc", "max")}


class Leak:
    def advance(self, own, context, power_kw):
        return super().advance(own | {"stored_kwh": own["stored_kwh"] * 0.9}, context, power_kw)


class Leaky(Leak, Labelled):
    pass


def test_a_subclass_is_planned_as_its_parent_only_if_it_steps_alike(caplog):
    same, changed = (
        day(series=PRICES, load=load(1), battery=battery(12, 3) | own(kind), grid=grid("buy"))
        for kind in (Labelled, Leaky)
    )
    with caplog.at_level(logging.WARNING):
        assert figures(same, "optimum", "cost fullest") + figures(same, "mpc", "cost") == pytest.approx([2.4, 1, 2.4])
        assert not caplog.text
        mg.evaluate(changed, "mpc")
    assert "components.battery is planned as its parent: Leaky changes advance of Battery" in caplog.text
    with pytest.raises(mg.InputError, match=r"components\.battery .*Leaky changes advance of Battery"):
        mg.evaluate(changed, "optimum")


class Faulty(FlexibleLoad):
    fault: str

    def formulate(self, builder):
        power = builder.variables(-np.inf if self.fault == "finite bounds" else -1.0, 0.0)
        return {"must return": None, "shape": power[:2]}.get(
            self.fault, power * (power if self.fault == "linear" else 1)
        )


@pytest.mark.parametrize("fault", ["must return", "shape", "finite bounds", "linear"])
def test_a_faulty_formulation_is_named(fault):
    with pytest.raises(mg.InputError, match=rf"components\.pump: .*{fault}"):
        mg.evaluate(day(pump=own(Faulty, max_kw=1, fault=fault), grid=grid()), "optimum")


class Undeclared(Flywheel):
    signal_units = {"hum": "dB"}

    def start(self, context):
        return super().start(context) | {"hum": 0.0, "heat": 0.0}


def test_a_class_that_declares_units_declares_them_all():
    with pytest.raises(mg.InputError, match=r"components\.wheel: Undeclared.signal_units lacks the signal 'heat'"):
        day(wheel=own(Undeclared), grid=grid())
    for site in (everything(), *map(mg.load, ("household", "community", "tracker", "campus"))):
        signals = example_signals(site)
        for name, part in site.components.items():
            assert {key for key in signals[name] if key[0] != "_"} <= set(part.declared_units())


FIRST_MANUAL = """
from marl_grid.control.optimise.linear import Linear
from marl_grid.control.optimise.model import Model, family
from marl_grid.sim.components.dispatchable import FlexibleLoad


class Pump(FlexibleLoad):
    wear_price: float = 0.01

    def start(self, context):
        return super().start(context) | {"wear_cost": 0.0}

    def advance(self, own, context, power_kw):
        return {"wear_cost": -power_kw * self.wear_price * context.hours}


@family(Pump)
def pump(model: Model, name: str, part: Pump) -> Linear:
    taken = model.variables(0.0, part.max_kw * model.window.share(name))
    if part.ramp_kw:
        change = taken - taken.before(-model.window.state[name]["power_kw"])
        model.require(change, low=-part.ramp_kw, high=part.ramp_kw)
    model.spend(name, taken * (part.wear_price * model.hours))
    return -taken
"""


def test_the_first_releases_way_to_formulate_still_works(monkeypatch):
    exec(FIRST_MANUAL, names := {"__name__": __name__})
    monkeypatch.setitem(globals(), "Pump", names["Pump"])
    pump = own(names["Pump"], max_kw=20, ramp_kw=5, start_kw=20, wear_price=0.5)
    site = day(pump=pump, grid=grid(0.1))
    assert figures(site, "optimum", "wear_cost cost planned_cost") == pytest.approx([15, 18, 18])
    assert figures(site, "mpc", "cost") == pytest.approx([18])


@pytest.mark.parametrize(
    "path",
    [
        *(f"components.profiled:{name}" for name in ("Source", "Load", "Follower")),
        *(f"components.dispatchable:{name}" for name in ("Generator", "FlexibleLoad")),
        *(f"components.{path}" for path in ("array:PvArray", "array:Module", "grid:Line", "base:Context", "car:Car")),
        "plant:Bus",
    ],
)
def test_the_class_paths_in_stored_checkpoints_resolve(path):
    module, name = path.split(":")
    assert getattr(__import__(f"marl_grid.sim.{module}", fromlist=[name]), name).__name__ == name
