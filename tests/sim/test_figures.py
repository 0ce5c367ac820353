"""Figures that several components, or an early ending, have a part in."""

import numpy as np
import pytest
from pytest import approx

import marl_grid as mg
from marl_grid.evaluation.metrics import means
from tests.sites import Steady, battery, car, day, figures, grid, load, trace


def test_cars_make_their_own_trips_whatever_their_rating():
    def trips(max_kw):
        cars = {name: {"type": "car", "max_kw": kw, "missed_price": 3} for name, kw in (("a", max_kw), ("b", 11))}
        frame, _ = trace(day(fields={"episode": "7d"}, grid=grid(), **cars), "idle")
        return frame["a.hours_left"].tolist(), frame["b.hours_left"].tolist(), frame["a.charged_kwh"].iloc[-1]

    a, b, energy = trips(11)
    assert a != b and trips(11.001) == (a, b, approx(energy))


def test_batteries_draw_their_own_starting_charge():
    frame, _ = trace(day(grid=grid(), **dict.fromkeys("ab", battery(10, 1, random_start=True))), "idle")
    assert frame["a.soc"][0] != frame["b.soc"][0]


def test_peaks_at_different_times_do_not_add_up():
    line = {"base_kva": 100, "resistance_pu": 0.1, "reactance_pu": 0}
    grids = {"a": grid(max_import_kw="limit", line=line), "b": grid(line=line)}
    site = day(["a", "b"], {"limit": {0: 10, 12: 0}}, load=load(10), **grids)
    assert figures(site, "rule", "peak_import_kw max_voltage_deviation_pu import_kwh") == approx([10, 0.01, 240])


def test_like_batteries_that_work_against_each_other_both_count():
    class Swap(mg.Controller):
        def command(self, sim):
            return mg.Command({"pair": np.array([[1.0, -1.0]])})

    assert figures(day(grid=grid(), pair=battery(10, 1, 5, count=2)), Swap(), "battery_throughput_kwh") == [10]


def emptied(**extra):
    store = battery(10, 5, 10, end_kwh=10, shortfall_price=100)
    agents = {"ems": {"act": {"component": "battery"}, "observe": {"soc": "battery.soc"}}}
    fields = {"endings.empty": "battery.soc < 0.05", "agents": agents}
    return day(fields=fields, load=load(5), battery=store, grid=grid(), **extra)


def test_an_early_ending_pays_the_shortfall():
    assert figures(emptied(), "rule", "shortfall_cost unserved_cost cost") == approx([1000, 550, 1550])


@pytest.mark.parametrize("worlds", [1, 2])
def test_an_agent_is_charged_that_shortfall_too(worlds):
    env = mg.vector_env(emptied(), worlds)
    env.reset(seed=0)
    assert [env.step(np.ones((worlds, 1)))[1][0] for _ in range(2)] == approx([0, -1000])


def test_cars_miss_their_energy_after_an_ending():
    site = emptied(car=car(1, 20, 30))
    found = figures(site, Steady(battery=5), "car_charged_kwh car_missed_kwh missed_cost cost")
    assert found == approx([11, 19, 38, 1550 + 3.3 + 38])


def test_a_mean_drops_only_undefined_episodes():
    assert means({"a": np.array([1, np.nan]), "b": np.array([1, np.inf])}) == {"a": 1, "b": np.inf}
