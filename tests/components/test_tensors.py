"""A component's step gives on tensors what it gives on NumPy arrays, and has the right gradients."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import marl_grid as mg
from marl_grid.components import Battery, Context
from marl_grid.components.registry import TYPES
from tests.sites import battery, day, grid, load, source

WORLDS = 5
LINE = {"base_kva": 50, "resistance_pu": 0.3, "reactance_pu": 0.2, "dead_band_pu": 0.01}
TARIFF = {"buy_price": "price", "sell_price": 0.1, "max_import_kw": "kw", "peak_price": 2, "co2_kg_per_kwh": 0.4}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "wear_price": 0.1, "end_kwh": 8, "shortfall_price": 1}
FLEET = {"type": "generator", "count": 3, "min_kw": 1, "max_kw": 3, "no_load_cost": 0.3, "linear_cost": 0.2}
HEAT = {"max_kw": 3, "outside_c": "kw", "discomfort_price": 1, "reheat_price": 0.2, "start_spread_k": 1}
PARTS = {
    "source": source("kw", max_kw=4),
    "constant source": source(2),
    "load": load("kw", critical_share=0.4, power_factor=0.9),
    "follower": {"type": "follower", "profile": "kw", "max_kw": 6, "ramp_kw": 2, "cap_at_profile": True},
    "battery": battery(10, 4, 5, count=2, inverter_kva=4, **LOSSY),
    "nonlinear": battery(10, 4, 5, nonlinear={}),
    "generators": FLEET | {"ramp_kw": 2},
    "quadratic": FLEET | {"quadratic_cost": 0.05},
    "flexible": {"type": "flexible-load", "max_kw": 4, "ramp_kw": 1},
    "grid": grid(**TARIFF, line=LINE, min_power_factor=0.95),
    "market": {"type": "market", "households": 2, "transformer_kw": 2, "overload_price": 1, **TARIFF},
    "car": {"type": "car", "count": 2, "max_kw": 2, "missed_price": 1, "energy_factor": "kw", "arrival": [10, 13]},
    "heat pump": HEAT | {"type": "heat-pump", "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 5, "count": 2},
    "reversible": HEAT
    | {"type": "heat-pump", "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 5, "gains_kw": "kw"}
    | {"cools": True, "keeps_band": True, "power_factor": 0.9},
    "water heater": HEAT | {"type": "water-heater", "litres": 400, "draw_l_per_h": "kw"},
    "appliance": {"type": "appliance", "cycle": [[1, 3], [1.5, 1]], "window": [2, 12], "missed_price": 1, "count": 2},
    "array": {"type": "pv-array", "irradiance": "sun", "temperature": "kw", "missed_price": 1},
    "constant array": {"type": "pv-array", "irradiance": 700},
}


def tensors(value):
    if isinstance(value, dict):
        return {key: tensors(each) for key, each in value.items()}
    return torch.tensor(np.array(value)).requires_grad_(value.dtype == float)


def run(fields, convert, steps=14, asked=None):
    """Every result of a component's methods, over some steps of random requests."""
    series = {"kw": {0: 3, 5: 5, 9: 1}, "price": {0: 0.3, 4: -0.1, 8: 0.5}, "sun": {0: 0, 3: 300, 8: 950}}
    site = day([], series, part=fields)
    part, sim, rng = site.components["part"], site.simulator("test", WORLDS), np.random.default_rng(0)
    sim.reset(sim.timeline.draw(np.arange(WORLDS)))
    own, outlook, found = convert(sim.signals["part"]), sim.outlook(steps, stressed=False), []

    def random(low, high, units=part.count):
        return convert(rng.uniform(low, high, (WORLDS, units)))

    for t in range(steps):
        inputs, clock = (convert({k: v[t] for k, v in each.items()}) for each in (outlook.series, outlook.clock))
        context = Context(1.0, inputs, clock, sim.seeds, convert(np.full((WORLDS, 1), t == steps - 1)))
        context = replace(context, power_kw={"homes": random(-4, 4, 2)}, reactive_kvar={"homes": random(-2, 2, 2)})
        if "setting" in part.ranges():
            own["setting"] = random(0.3, 0.6)
        low, high = part.limits(own, context)
        if "power_kw" in part.ranges() and not part.passive:
            low, high = part.derate(low, high, random(0.8, 1, 1))
        wanted = part.request(own, context, own.get("setting")) + (random(-4, 4) if asked is None else asked[t])
        power = part.take_up(part.project(wanted, low, high), random(-1, 1, 1), low, high)
        own = own | {"power_kw": power, "setpoint_kw": power}
        own |= part.advance(own, context, power)
        others = low, high, part.cut_back(power, low, high), part.reactive(power, random(-3, 3))
        found += [value for value in (*own.values(), *others, *(part.demand(power) or ())) if value is not None]
    return found


def test_every_built_in_type_is_compared():
    assert {fields["type"] for fields in PARTS.values()} == set(TYPES) - {"twin", "curve-battery"}


@pytest.mark.parametrize("name", PARTS)
def test_tensors_agree_with_arrays_and_have_finite_gradients(name):
    asked = np.random.default_rng(1).uniform(-4, 4, (14, WORLDS, PARTS[name].get("count", 1)))
    leaf = tensors(asked)
    expected, found = run(PARTS[name], lambda value: value, asked=asked), run(PARTS[name], tensors, asked=leaf)
    for array, tensor in zip(expected, found, strict=True):
        assert torch.is_tensor(tensor) or np.ndim(tensor) == 0
        np.testing.assert_allclose(tensor.detach() if torch.is_tensor(tensor) else tensor, array, 1e-10, 1e-10)
    sum(value.sum() for value in found if torch.is_tensor(value)).backward()
    leaf.grad = torch.zeros_like(leaf) if name == "appliance" else leaf.grad  # it starts or it does not
    assert leaf.grad.isfinite().all() and (leaf.grad.any() or name in ("load", "appliance"))


@pytest.mark.parametrize("name", ["battery", "nonlinear", "grid", "market", "heat pump", "water heater"])
def test_gradients_agree_with_finite_differences(name):
    rng = np.random.default_rng(2)
    asked = rng.uniform(-3, 3, (6, WORLDS, PARTS[name].get("count", 1)))
    leaf = tensors(asked)
    sum(value.sum() for value in run(PARTS[name], tensors, 6, leaf) if torch.is_tensor(value)).backward()
    for direction in rng.normal(size=(2, *asked.shape)):
        up, down = (run(PARTS[name], lambda value: value, 6, asked + step * direction) for step in (1e-6, -1e-6))
        slope = sum(np.sum(a - b) for a, b in zip(up, down, strict=True)) / 2e-6
        assert (leaf.grad.numpy() * direction).sum() == pytest.approx(slope, rel=1e-5) and abs(slope) > 0.01


def test_the_gradient_of_an_arrays_power_by_its_duty_cycle():
    array = day([], pv=PARTS["constant array"]).components["pv"]
    duty = torch.tensor([[0.41], [0.6]], dtype=torch.float64, requires_grad=True)
    context = Context(1.0, {}, {"hour": torch.zeros(2, 1, dtype=torch.float64)}, np.zeros((2, 1)), duty < 0)
    assert torch.autograd.gradcheck(lambda setting: array.request({}, context, setting), duty)


class Leaky(Battery):
    def advance(self, own, context, power_kw):
        return super().advance(own | {"stored_kwh": np.minimum(own["stored_kwh"], 9)}, context, power_kw)


@pytest.mark.parametrize("kind", ["twin", f"{__name__}:Leaky"])
def test_a_component_that_cannot_take_tensors_is_refused_by_name(kind):
    with pytest.raises(mg.InputError, match=f"{kind} does not run on tensors"):
        run(battery(10, 4) | {"type": kind}, tensors)
