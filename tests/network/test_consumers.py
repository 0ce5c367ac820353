"""Whatever runs a scenario works on a network, or refuses it by name."""

import pickle

import numpy as np
import pytest
import torch

import marl_grid as mg
from marl_grid.bench import power_flow
from marl_grid.control.genetic import Genetic
from marl_grid.deploy.channels import output_limits
from marl_grid.evaluation.fitting import fit
from marl_grid.evaluation.survival import run_survival
from marl_grid.rl.algorithms.gradient.probe import state_signals
from marl_grid.rl.algorithms.gradient.worlds import TensorVectorEnv
from marl_grid.studies.sizing.designs import design
from tests.network.feeders import BATTERY, street

SWITCHING = {"act": {"component": "tie", "channel": "closed", "levels": 2}, "observe": {"volts": "tie.voltage_pu"}}


def with_agents(overrides=None):
    """A battery at each of two buses, whose agents see only their own voltage."""
    agent = {
        "act": [{"component": "store"}, {"component": "store", "channel": "reactive_kvar"}],
        "observe": {"volts": {"signal": "store.voltage_pu", "offset": 1, "scale": 0.05}},
    }
    store = BATTERY | {"count": 2, "bus": ["b", "c"], "start_kwh": 200, "max_kw": 20, "inverter_kva": 25}
    prices = {"network.voltage_price": 100, "network.min_voltage_pu": 0.99, "network.overload_price": 20}
    return street({"agents.home": agent, "network.max_loading": 0.3} | prices | (overrides or {}), store=store)


def stressed(line):
    return {"splits.train.stressors": [line], "splits.train.stressed": 0.5}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        stressed("trip bc"),
        stressed("outage grid"),
        {"components.grid.max_import_kw": 30},
        {"components.homes.profile": 77, "network.transformers.trafo.kva": 1000},
        {"components.shop.profile": 5000} | stressed("trip bc"),
    ],
    ids=["connected", "islands", "outage", "limited", "near the nose", "collapsed"],
)
def test_gradients_are_those_of_finite_differences(changes):
    worlds = TensorVectorEnv(with_agents(changes), 4, torch.device("cpu"))
    actions = torch.tensor(np.random.default_rng(0).uniform(-0.2, 0.2, (4, 2, 2)), requires_grad=True)
    way = torch.tensor(np.random.default_rng(1).normal(size=(4, 2, 2)))

    def reward(given):
        worlds.reset(np.arange(4))
        return worlds.advance({"home": given}).reward

    (gradient,) = torch.autograd.grad(reward(actions).sum(), actions)
    expected = (reward(actions + 1e-4 * way) - reward(actions - 1e-4 * way)).detach() / 2e-4
    assert torch.isfinite(gradient).all()
    assert worlds.sim.signals["network"]["collapsed"].any() == ("components.shop.profile" in changes)
    np.testing.assert_allclose((gradient * way).sum((1, 2)), expected, rtol=1e-3, atol=1e-3)


def test_gradient_finds_the_state_of_a_networked_site():
    assert ("store", "stored_kwh") in state_signals(with_agents(stressed("trip bc")))


def test_agents_see_their_own_bus_and_close_ties_in_an_environment():
    site = with_agents({"agents.operator": SWITCHING, "components.store.grid_forming": False} | stressed("trip ab"))
    env = mg.parallel_env(site.override({"splits.train.stressed": 1}), signals=["bus.unserved_kw"])
    env.reset(seed=0)
    for closed, unserved_kw in (0, 50), (1, 0):
        env = pickle.loads(pickle.dumps(env))
        seen, *_, info = env.step({"operator": closed, "home_0": np.zeros(2), "home_1": np.zeros(2)})
        assert info["operator"]["bus.unserved_kw"] == unserved_kw
    assert seen["home_0"] < seen["home_1"] < 0


def test_a_controller_reads_the_layout_and_cannot_change_it():
    class Restorer(mg.Controller):
        def command(self, sim):
            layout = sim.network.layout
            assert not layout.min_voltage_pu.flags.writeable
            dark = sim.measured["network"]["energised"].min(axis=1, keepdims=True) == 0
            ties = [switch.name for switch in layout.switches if switch.commandable]
            return mg.Command(closed={name: np.maximum(dark, sim.measured[name]["closed"]) for name in ties})

    found = mg.stress(street(), Restorer(), ["trip ab at 1:00"]).records()[-1]
    assert (found["unserved_kwh"], found["switch_operations"]) == (50, 1)


def test_controllers_that_only_simulate_run_on_a_network_and_are_reported(monkeypatch, tmp_path):
    for name, value in {"POPULATION": (8, 8), "GENERATIONS": (1, 1), "_fits": {}}.items():
        monkeypatch.setattr(fit, name, value)
    site = with_agents({"splits.train.max_episodes": 2})
    result = mg.stress(site, ["rule", "rule+guard", "rule-tuned", "50-50", Genetic(8, 2)], ["trip ab at 1:00 for 2h"])
    assert (result.summary()["network_loss_kwh"] > 1).all() and len(result.summary()) == 10
    result.to_html(tmp_path / "report.html")
    assert "trip ab" in (tmp_path / "report.html").read_text()


def test_the_guard_and_an_export_refuse_an_agents_switch():
    site = street({"agents.operator": SWITCHING})
    with pytest.raises(mg.InputError, match="switch tie"):
        mg.evaluate(site, "rule+guard")
    with pytest.raises(mg.InputError, match="switch tie"):
        output_limits(site, "tie", "closed")


@pytest.mark.parametrize(("forming", "chance"), [(True, 1), (False, 0)])
def test_survival_needs_a_grid_forming_unit(forming, chance):
    site = street(store=BATTERY | {"bus": "b", "grid_forming": forming})
    assert run_survival(site, "idle", "2h", lole=False).summary["survival_probability"][0] == chance


def test_a_design_keeps_the_imported_components():
    site = mg.Scenario.build(
        {"step_minutes": 60, "network": {"builtin": "ieee33"}, "components": {"store": BATTERY | {"bus": 17}}}
    )
    assert design(site, {"components.store.capacity_kwh": 0}).components.keys() == site.components.keys() - {"store"}


def test_the_benchmarks_contenders_solve_the_same_flows(monkeypatch):
    monkeypatch.setattr(power_flow, "FLOWS", 8)
    assert next(power_flow.ours(True)).value > 0 and next(power_flow.power_grid_model(True)).value > 0
