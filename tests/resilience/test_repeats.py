"""Samples that repeat each other are run once, and give what they would have given if each had been run."""

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.control import Filtered
from marl_grid.control.actors import MlpActor
from marl_grid.evaluation.resilience import batch, repeats, sampling, trial
from tests.resilience.hand import proportional, site

SAMPLES = 400
DAYS = {"splits.test.max_episodes": 3, "series.sun.values": np.random.default_rng(0).random(192).tolist()}
OUTAGE = "outage grid at random for 2h"


@pytest.fixture
def simulated(monkeypatch):
    """Lists the number of episodes in each rollout. A batch holds 50 of them."""
    counts, rollout = [], batch.rollout
    monkeypatch.setattr(trial, "_STEPS_AT_ONCE", 300)
    monkeypatch.setattr(batch, "rollout", lambda *given: counts.append(len(given[2])) or rollout(*given))
    return counts


def compare_with_running_each(monkeypatch, simulated, scenario, controller, stressors, samples=SAMPLES):
    """The episodes that the study simulated, if its results are those of simulating every sample and its twin."""
    result = mg.stress(scenario, {"c": controller}, stressors, samples=samples)
    count = sum(simulated)
    simulated.clear()
    monkeypatch.setattr(sampling, "may_repeat", lambda *_: False)
    expected = mg.stress(scenario, {"c": controller}, stressors, samples=samples)
    assert sum(simulated) == 2 * samples
    pd.testing.assert_frame_equal(result.episodes(), expected.episodes(), check_exact=True)
    pd.testing.assert_frame_equal(result.summary(), expected.summary(), rtol=1e-12)
    for ours, theirs in zip(result.records(), expected.records(), strict=True):
        assert ours["intervals"]["cost"] == pytest.approx(theirs["intervals"]["cost"])
    return count


@pytest.mark.parametrize("controller", ["rule", "rule+guard", "policy"])
def test_each_day_and_each_start_of_a_fixed_stressor_is_run_once(controller, simulated, monkeypatch):
    scenario = site(DAYS)
    controller = proportional(scenario) if controller == "policy" else controller
    count = compare_with_running_each(
        monkeypatch, simulated, scenario, controller, [OUTAGE, "scale load 2 at 1 for 4h"]
    )
    assert count == 3 + 3 * 5 + 3 * 3  # Two hours fit into an episode of six in five ways, and four hours in three.


def test_a_solver_runs_them_once_too(simulated, monkeypatch):
    assert compare_with_running_each(monkeypatch, simulated, site(DAYS), "optimum", "outage grid at 0 for 6h", 8) == 6


@pytest.mark.parametrize("stressor", ["scale load 1..3 at random for 2h", "noise battery.soc 0.2 at 0 for 6h"])
def test_stressed_episodes_that_differ_still_share_their_twins(stressor, simulated, monkeypatch):
    scenario = site(DAYS)
    count = compare_with_running_each(monkeypatch, simulated, scenario, proportional(scenario), stressor)
    assert 0.98 * SAMPLES < count - 3 <= SAMPLES


def test_a_stressor_that_turns_out_to_draw_is_run_for_every_sample(simulated, monkeypatch):
    scenario, distinct = site(DAYS), repeats.distinct
    monkeypatch.setattr(sampling, "distinct", lambda episodes, *_: distinct(episodes))
    noise = "noise battery.soc 0.2 at 0 for 6h"
    assert compare_with_running_each(monkeypatch, simulated, scenario, proportional(scenario), noise) > SAMPLES


@pytest.mark.parametrize(
    "randomness",
    [
        {"components.battery.random_start": True},
        {"components.battery.availability": 0.999},
        {"series.sun.spread": {"size": 0.2}},
        {"agents.ems.observe.soc": {"forecast": "sun", "method": "noisy", "scale": 1}},
    ],
    ids=["start", "rare failure", "spread", "forecast"],
)
def test_episodes_that_draw_from_their_seeds_are_all_run(randomness, simulated, monkeypatch):
    scenario = site(DAYS | randomness)
    assert compare_with_running_each(monkeypatch, simulated, scenario, proportional(scenario), OUTAGE) >= 2 * SAMPLES


def test_a_study_of_repeating_samples_resumes_from_its_pieces(simulated, tmp_path):
    study = {"scenario": site(DAYS), "controllers": "rule", "stressors": OUTAGE, "samples": SAMPLES}
    expected = mg.stress(**study, out=tmp_path, resume=True).records()
    simulated.clear()
    assert mg.stress(**study, out=tmp_path, resume=True).records() == expected and not simulated


class Dice(mg.Controller):
    def start(self, scenario, sim):
        self.kw = np.random.default_rng().random((sim.n, 1))

    def command(self, sim):
        return mg.Command(power_kw={"battery": self.kw})


class Jitter(mg.control.Filter):
    def apply(self, sim, command, state):
        return mg.Command(power_kw={"battery": np.random.default_rng().random((sim.n, 1))})


@pytest.mark.parametrize(
    "controller",
    [
        Dice(),
        Filtered("rule", Jitter()),
        mg.control.from_function(lambda obs: np.random.default_rng().random(obs.shape) / 4),
    ],
    ids=["controller", "filter", "function"],
)
def test_a_users_code_with_its_own_generator_gives_every_twin_its_own_cost(controller, simulated):
    table = mg.stress(site(DAYS), {"c": controller}, OUTAGE, samples=SAMPLES).episodes()
    assert table[table["stressor"].isna()]["cost"].round(9).nunique() > SAMPLES / 2


def test_a_stressor_that_changes_nothing_affects_no_episode_of_a_wide_network():
    """OpenBLAS would round an episode and its twin differently, as they have other places in their batches."""
    scenario, random = site({"splits.test.max_episodes": 6, "series.sun.values": [0] * 192}), np.random.default_rng(0)
    layers = [(random.normal(0, 0.3, shape), random.normal(0, 0.3, shape[1])) for shape in ((1, 64), (64, 64), (64, 1))]
    actor = MlpActor(tuple((weight.astype("f"), bias.astype("f")) for weight, bias in layers), (0,))
    result = mg.stress(scenario, mg.Policy(scenario, {"ems": actor}), "scale pv 0.5 at 1 for 2h", sweep=True)
    stressed = result.episodes().dropna(subset="stressor")
    assert len(stressed) > 100 and not stressed["cost_rise"].any()
