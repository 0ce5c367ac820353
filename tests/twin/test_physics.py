"""The equations, each against a solution found another way."""

from itertools import pairwise

import numpy as np
import pytest
import rainflow as reference
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from marl_grid.physics import ageing, circuit, rainflow
from marl_grid.physics.thermal import lumped_temperature


def streamed(signals, weight):
    """The running count after each step of (steps, signals)."""
    turns, totals = rainflow.first_turns(signals[0]), [np.zeros(signals.shape[1])]
    for before, value in pairwise(signals):
        turns, rise = rainflow.count(turns, before, value, weight)
        totals.append(totals[-1] + rise)
    assert turns.shape == (signals.shape[1], rainflow.DEPTH)
    return np.array(totals)


def counted(signal, weight):
    padded = [*signal, signal[-1]]  # the package finds no cycle in fewer than three values
    cycles = reference.extract_cycles(padded)
    return sum(count * weight(mean - depth / 2, mean + depth / 2) for depth, mean, count, _, _ in cycles)


def test_the_example_of_astm_e1049():
    loads = np.array([-2.0, 1, -3, 5, -1, 3, -4, 4, -2])[:, None]
    counts = {depth: streamed(loads, lambda a, b, d=depth: (abs(a - b) == d) * 1.0)[-1, 0] for depth in range(1, 11)}
    assert {depth: count for depth, count in counts.items() if count} == {3: 0.5, 4: 1.5, 6: 0.5, 8: 1.0, 9: 0.5}


@given(st.lists(st.integers(0, 8), min_size=2, max_size=30))
def test_every_step_agrees_with_the_rainflow_package_despite_ties_and_plateaus(levels):
    signal = np.array(levels) / 8
    totals = streamed(signal[:, None], ageing.cycle_damage)[:, 0]
    expected = [counted(signal[:end], ageing.cycle_damage) for end in range(2, len(signal) + 1)]
    np.testing.assert_allclose(totals[1:], expected, rtol=1e-9, atol=1e-18)


def test_a_batch_of_long_signals_agrees_with_the_rainflow_package():
    steps = np.random.default_rng(0).normal(size=(3000, 12)) * np.geomspace(0.003, 0.5, 12)
    signals = np.clip(0.6 + 0.5 * np.sin(np.cumsum(steps, axis=0)), 0.2, 1)
    totals = streamed(signals, ageing.cycle_damage)
    np.testing.assert_allclose(totals[-1], [counted(signal, ageing.cycle_damage) for signal in signals.T], rtol=1e-9)
    assert np.diff(totals, axis=0).min() > -1e-15, "damage never heals"


@pytest.mark.parametrize(("order", "last", "error"), [(1, [], 1e-9), (-1, [], 1e-9), (-1, [1.0], 0.02)])
def test_more_open_ranges_than_are_remembered(order, last, error):
    swings = (np.linspace(0.01, 0.45, 100) * (-1) ** np.arange(100))[::order]
    signal = np.append(0.5 + swings, last)
    total = streamed(signal[:, None], ageing.cycle_damage)[-1, 0]
    assert total == pytest.approx(counted(signal, ageing.cycle_damage), rel=error)


@pytest.mark.parametrize("seconds", [1, 60, 3600])
@pytest.mark.parametrize("amps", [-40.0, 25.0])
def test_the_circuit_follows_its_differential_equation(seconds, amps):
    ocv, r0, r1, c1, branch = 360.0, 0.09, 0.12, 400.0, 2.0

    def slopes(_, state):
        return [(amps - state[0] / r1) / c1, (ocv - r0 * amps - state[0]) * amps]

    end, joules = solve_ivp(slopes, (0, seconds), [branch, 0], rtol=1e-10, atol=1e-10).y[:, -1]
    equivalent = circuit.mean_equivalent(ocv, r0, r1, c1, branch, seconds)
    assert circuit.branch_voltage(branch, amps, r1, c1, seconds) == pytest.approx(end)
    assert circuit.power(amps, *equivalent) == pytest.approx(joules / seconds)
    assert circuit.current(joules / seconds, *equivalent) == pytest.approx(amps)


def test_current_limits():
    assert circuit.current_limits(360.0, 0.2, 300, 400) == pytest.approx((200, 300))
    assert circuit.current_limits(360.0, 0.2, 10, 350) == pytest.approx((0, 900))


def test_the_temperature_follows_its_differential_equation():
    end = solve_ivp(lambda _, t: (80 - (t - 10) / 0.2) / 1e5, (0, 7200), [30.0], rtol=1e-10, atol=1e-10).y[0, -1]
    assert lumped_temperature(30.0, 10.0, 80.0, 1e5, 0.2, 7200) == pytest.approx(end)


def test_ageing_at_known_points():
    assert ageing.temperature_stress(25) == ageing.charge_stress(0.5) == ageing.health(0) == 1
    assert ageing.temperature_stress(35) == pytest.approx(1.9552, rel=1e-4)
    assert ageing.cycle_damage(0, 1) == pytest.approx(1 / 17_000)
    assert ageing.cycle_damage(0.6, 0.4) == pytest.approx(1 / (1.4e5 * 0.2**-0.501 - 1.23e5))
    assert ageing.cycle_damage(0.3, 0.3) == 0
    assert ageing.fade_rate(0.01) == pytest.approx((ageing.health(0.01 - 1e-7) - ageing.health(0.01 + 1e-7)) / 2e-7)


@pytest.mark.parametrize("health", [1, 0.97, 0.8, 0.1])
def test_damage_is_the_inverse_of_health(health):
    assert ageing.health(ageing.damage_at(health)) == pytest.approx(health, abs=1e-12)
