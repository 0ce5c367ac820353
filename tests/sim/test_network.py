"""The single bus keeps the network's contract, and a running simulator can be branched."""

import copy
import pickle

import numpy as np
import pytest

import marl_grid as mg
from tests.sites import day, everything, grid, load, trace

LINE = {"base_kva": 100, "resistance_pu": 0.2, "reactance_pu": 0.5}


def test_the_bus_takes_injections_and_gives_imbalance_voltage_and_flows():
    network = day(load=load(8), grid=grid(max_import_kw=5, line=LINE)).build_network()
    limits = {"load": (-8.0, -8.0), "grid": (-5.0, 5.0)}
    injections = network.inject({"load": np.array([[-8.0], [-2.0]]), "grid": np.zeros((2, 1))}, limits, limits)
    network.balance(injections, mg.Command(), {}, None)
    flow = network.solve(injections, {"load": np.array([[-2.0], [0.0]])})
    assert injections.power_kw["grid"].tolist() == [[5], [2]] and flow.imbalance_kw.tolist() == [[-3], [0]]
    assert flow.voltage_pu[:, 0] == pytest.approx([0.98, 0.996]) and flow.flow_kw.shape[1] == 0


class Voltmeter(mg.Component):
    def start(self, context):
        return {"reading_pu": 0.0}

    def limits(self, own, context):
        return 0.0, 0.0

    def advance(self, own, context, power_kw):
        return {"reading_pu": context.voltage_pu + 0 * power_kw}


@pytest.mark.parametrize(("line", "volts"), [(LINE, 1 - (0.2 * 8 + 0.5 * 6) / 100), (None, 1)])
def test_a_component_reads_the_voltage_of_its_bus(line, volts):
    site = day(load=load(8, power_factor=0.8), meter={"type": f"{__name__}:Voltmeter"}, grid=grid(line=line))
    assert trace(site)[0]["meter.reading_pu"].to_numpy() == pytest.approx(volts)


@pytest.mark.parametrize("branch", [copy.deepcopy, lambda sim: pickle.loads(pickle.dumps(sim))])
def test_a_copy_of_a_running_simulator_continues_identically(branch):
    site = everything()
    faults = site.stressor("delay packs.soc 2 + noise series.load 1 + trip diesel at random for 3h")
    sim = site.simulator("train", 3, [faults])

    def play(each):
        seen = []
        for t in range(6):
            each.step(mg.Command({"packs": np.full((3, 3), np.sin(t))}))
            if t == 2:  # new synthetic days in one world
                each.reset(each.timeline.draw(np.array([7])), np.array([False, True, False]))
            seen.append((each.signals, each.measured))
        return seen

    sim.reset(sim.timeline.draw(np.arange(3)))
    play(sim)
    sim.reset(sim.timeline.draw(np.array([4])), np.array([False, True, False]))
    sim.step(mg.Command())
    other = branch(sim)
    np.testing.assert_equal(play(other), play(sim))


def test_a_deep_copy_shares_the_data():
    sim = day([], series={"kw": {0: 1}}, load=load("kw")).simulator("train", 2)
    sim.reset(sim.timeline.draw(np.arange(2)))
    other = copy.deepcopy(sim)
    assert other.timeline is sim.timeline and other.plant is sim.plant and other.t is not sim.t
    assert all(a is b for a, b in zip(other.feed.read_only(), sim.feed.read_only(), strict=True))
    assert sim.feed.read_only()
