"""What holds for any site under any actions."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from tests.sites import everything, random_actions, site, trace

SITES = {"everything": everything(), "factory": mg.load("factory")}
each_site = pytest.mark.parametrize("scenario", SITES.values(), ids=SITES)
EPS = 1e-9


def play(worlds, seeds, actions):
    """All observations and rewards, as (numbers, worlds)."""
    seen = list(worlds.reset(np.array(seeds)).values())
    for action in actions:
        step = worlds.step(action)
        seen += [*step.obs.values(), *step.rewards.values()]
    return np.concatenate([values.reshape(worlds.n, -1) for values in seen], axis=1).T


def script(worlds, steps, seed=0):
    rng = np.random.default_rng(seed)
    return [random_actions(worlds.groups, worlds.n, rng) for _ in range(steps)]


@each_site
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), hold=st.integers(1, 30))
def test_energy_is_conserved_and_limits_hold(scenario, seed, hold):
    worlds, rng = ScenarioVectorEnv(scenario, 16), np.random.default_rng(seed)
    worlds.reset(seed + np.arange(16))
    for t in range(worlds.sim.timeline.steps):
        if t % hold == 0:  # held actions drive components to their limits
            actions = random_actions(worlds.groups, 16, rng)
        before = worlds.sim.signals
        worlds.step(actions)
        after = worlds.sim.signals
        powers = np.concatenate([after[name]["power_kw"] for name in scenario.components], axis=1)
        np.testing.assert_allclose(powers.sum(axis=1), after["bus"]["imbalance_kw"][:, 0], atol=EPS)
        for name, part in scenario.components.items():
            power = after[name]["power_kw"]
            low, high = part.ranges().get("power_kw", (-np.inf, 0))
            assert (low - EPS <= power).all() and (power <= high + EPS).all(), name
            if ramp := getattr(part, "ramp_kw", None):
                assert (np.abs(power - before[name]["power_kw"]) <= ramp + EPS).all(), name
            if least := getattr(part, "min_kw", None):
                assert ((power == 0) | (power >= least)).all()
            if part.storage:
                check_battery(part, before[name]["stored_kwh"], after[name], scenario.hours)


def check_battery(battery, before, after, hours):
    power, stored = after["power_kw"], after["stored_kwh"]
    assert (battery.min_kwh <= stored).all() and (stored <= battery.capacity_kwh).all()
    if battery.nonlinear:  # equations (2) and (3), written out
        soc, size = before / battery.capacity_kwh, np.abs(power)
        ohms = 0.01 + 0.06 / np.where(power > 0, soc, 1.1 - soc)
        loss = 1e3 * (ohms * size**2 + battery.capacity_kwh * 0.06 * (1 - soc) / soc * size) / 51.8**2
    else:
        loss = np.where(power > 0, 1 / battery.discharge_efficiency - 1, battery.charge_efficiency - 1) * power
    np.testing.assert_allclose(stored - before, (-power - loss) * hours, atol=EPS)
    if battery.inverter_kva:
        assert (np.hypot(power, after["reactive_kvar"]) <= battery.inverter_kva + EPS).all()


@each_site
def test_n_worlds_equal_n_single_runs(scenario):
    seeds, together = [5, 0, 2**40, 7], ScenarioVectorEnv(scenario, 4)
    actions = script(together, 30)
    seen = play(together, seeds, actions)
    for at, seed in enumerate(seeds):
        own = [{name: action[[at]] for name, action in step.items()} for step in actions]
        np.testing.assert_allclose(
            play(ScenarioVectorEnv(scenario, 1), [seed], own)[:, 0], seen[:, at], rtol=1e-6, atol=1e-9
        )


@each_site
def test_seed_0_repeats_and_a_second_episode_equals_the_first(scenario):
    worlds = ScenarioVectorEnv(scenario, 2)
    actions = script(worlds, 29)
    first = play(worlds, [0, 0], actions)
    np.testing.assert_array_equal(play(worlds, [0, 0], actions), first)
    np.testing.assert_array_equal(play(ScenarioVectorEnv(scenario, 2), [0, 0], actions), first)
    assert not np.array_equal(play(worlds, [1, 1], actions), first)


def test_a_masked_reset_starts_one_world_afresh_and_leaves_the_other():
    scenario = everything(
        {"splits.train.stressors": ["delay packs.soc 2 + scale pv 0..1 at random for 5h"], "splits.train.stressed": 1}
    )
    mixed, steady, fresh = (ScenarioVectorEnv(scenario, 2) for _ in range(3))
    actions = script(mixed, 20)
    for worlds in (mixed, steady):
        play(worlds, [1, 2], actions[:7])
    mixed.reset(np.array([99, 3]), np.array([False, True]))
    fresh.reset(np.array([3, 3]))
    for action in actions[7:]:
        obs = [worlds.step(action).obs["home"] for worlds in (mixed, steady, fresh)]
        np.testing.assert_array_equal(obs[0][0], obs[1][0])
        np.testing.assert_array_equal(obs[0][1], obs[2][1])


def test_an_episode_does_not_depend_on_its_length():
    short, long = ScenarioVectorEnv(everything({"episode": 24}), 2), ScenarioVectorEnv(everything({"episode": 72}), 2)
    episodes = long.sim.timeline.draw(np.array([1, 2]))
    outlooks = []
    for worlds in (short, long):
        worlds.sim.reset(episodes)
        outlooks.append(worlds.sim.outlook(24, stressed=False).series)
    for name in ("pv", "load"):
        np.testing.assert_array_equal(outlooks[0][name], outlooks[1][name])


@each_site
def test_a_restored_state_continues_exactly(scenario):
    worlds, other = ScenarioVectorEnv(scenario, 3), ScenarioVectorEnv(pickle.loads(pickle.dumps(scenario)), 3)
    actions = script(worlds, 12)
    play(worlds, [1, 2, 3], actions[:6])
    other.set_state(pickle.loads(pickle.dumps(worlds.get_state())))
    for action in actions[6:]:
        np.testing.assert_equal(other.step(action), worlds.step(action))


def factory_on(pv):
    series = {"series.pv": {"values": list(pv)}, "series.load": {"values": [50.0]}, "splits.train.synthetic": 0}
    return mg.load("factory", series)


@pytest.mark.parametrize("step", [1, 2, 40, 95])
def test_changing_future_inputs_changes_no_observation(step):
    calm = np.linspace(10, 200, 96)
    changed = np.where(np.arange(96) >= step, 77.0, calm)
    first, second = ScenarioVectorEnv(factory_on(calm), 1), ScenarioVectorEnv(factory_on(changed), 1)
    actions = script(first, step + 1)
    # After `step` steps, step number `step` is the one being decided.
    np.testing.assert_array_equal(play(first, [0], actions[:step]), play(second, [0], actions[:step]))
    assert not np.array_equal(first.step(actions[step]).obs["pv"], second.step(actions[step]).obs["pv"])


def test_a_spike_lands_on_its_own_row(tmp_path):
    rows = [
        f"2024-03-{day:02} {hour:02}:00,{9 if (day, hour) == (10, 13) else 1}"
        for day in range(1, 11)
        for hour in range(24)
    ]
    (tmp_path / "load.csv").write_text("\n".join(["time,load kW", *rows]))
    load = {"file": str(tmp_path / "load.csv"), "column": "load kW"}
    result = mg.evaluate(site({"series.load": load, "series.pv.values": [0], "episode": 24, "splits": {}}), "idle")
    frame = result.trace("idle")
    for column in ("series.load", "load.demand_kw", "grid.import_kw", "bus.cost"):
        assert str(frame.time[frame[column].idxmax()]) == "2024-03-10 13:00:00"
    assert frame["clock.hour"][frame["series.load"].idxmax()] == 13


def test_the_same_kwh_at_10_15_and_60_minutes():
    series = {
        "series.pv": {"dataset": "bundled", "column": "pv-1", "scale": 4},
        "series.load": {"dataset": "bundled", "column": "household-1", "scale": 5},
        "episode": "3d",
    }
    totals = []
    for minutes in (10, 15, 60):
        frame, _ = trace(site(series | {"step_minutes": minutes}), "idle")
        totals.append(frame[["pv.power_kw", "load.demand_kw", "grid.power_kw"]].sum() * minutes / 60)
    assert totals[1].abs().min() > 1
    np.testing.assert_allclose(totals, [totals[1]] * 3, rtol=1e-6)
