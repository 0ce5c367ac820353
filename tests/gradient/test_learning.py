"""`gradient` as an algorithm."""

import numpy as np
import pytest
import torch

import marl_grid as mg
from marl_grid.rl import compat
from marl_grid.rl.models.shortcut import ShortcutMLP
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from tests.gradient.test_worlds import SCENARIOS
from tests.sites import battery, day, grid, load, site
from tests.training.toys import CONTINUOUS, finish, through_a_checkpoint, toy, weights


def problem(scenario, steps, training=None, **settings):
    settings = {"worlds": 8, "horizon": 4, "hidden": [16], "critic_hidden": [16]} | settings
    fields = {"algo": "gradient", "steps": steps, "validations": 2, "gradient": settings} | (training or {})
    return Problem.of(scenario.override({f"training.{key}": value for key, value in fields.items()}))


def night_tariff():
    """Power costs 0.1 until 04:00, and 0.5 from 12:00. Doing nothing costs 7.2, and the optimum 5.6."""
    agent = {"act": {"component": "battery"}, "observe": {"price": "now.price", "soc": "battery.soc"}}
    series = {"load": {"00:00": 1}, "price": {"00:00": 0.1, "04:00": 0.1, "12:00": 0.5}}
    fields = {"agents": {"ems": agent}, "splits.validation.max_episodes": 1}
    return day(series=series, fields=fields, load=load("load"), battery=battery(4, 1), grid=grid("price"))


@pytest.mark.parametrize(("critic", "least", "most"), [(True, 5.6, 5.75), (False, 6.3, 7.3)])
def test_the_critic_carries_the_worth_of_stored_energy_beyond_the_horizon(critic, least, most):
    algo = finish(problem(night_tariff(), 12_000, worlds=48, horizon=2, lr=0.02, critic=critic))
    assert least - 1e-6 <= algo.budget.history[-1]["score"] <= most


@pytest.mark.parametrize(("name", "model"), [("stressed", "mlp"), ("filter", "mlp"), ("own", "gru")])
def test_a_run_from_a_checkpoint_equals_the_unbroken_run(name, model, tmp_path):
    short = problem(SCENARIOS[name]().override({"splits.validation.max_episodes": 1}), 144, {"model": model}, horizon=3)
    start, unbroken = weights(build(short)), weights(finish(short))
    np.testing.assert_equal(weights(through_a_checkpoint(build(short), tmp_path)), unbroken)
    assert all(not np.array_equal(start[key], unbroken[key]) for key in start)


def test_the_unit_of_the_rewards_makes_no_difference():
    scaled = (site({"agents.ems.reward": {"cost": {"signal": "bus.cost", "weight": -w}}}) for w in (0.01, 1000))
    small, large = (weights(finish(problem(each, 200, horizon=2))) for each in scaled)
    for key in small:
        np.testing.assert_allclose(small[key], large[key], atol=2e-3)


def test_weight_decay_shrinks_the_actors():
    free, decayed = (weights(finish(problem(site(), 400, lr=0.03, weight_decay=decay))) for decay in (0, 10))
    size = [sum(np.square(values).sum() for key, values in each.items() if "actor" in key) for each in (free, decayed)]
    assert size[1] < 0.5 * size[0]


def test_a_stored_actor_includes_the_shortcut():
    torch.manual_seed(0)
    net = ShortcutMLP(2, [3, 5, 4, 2], "tanh", np.random.default_rng(0).normal(size=(2, 3, 4)))
    torch.nn.init.normal_(net.shortcut)
    x = torch.randn(2, 7, 3)
    np.testing.assert_allclose(net.frozen()(x.numpy()), net(x).detach(), atol=1e-5)


@pytest.mark.parametrize(
    ("training", "cause"),
    [({"runners": 1}, "training.runners"), ({"sequence": 4, "model": "gru"}, "training.sequence")],
)
def test_settings_without_an_effect_are_refused(training, cause):
    with pytest.raises(mg.InputError, match=cause):
        build(problem(site(), 100, training))


def test_what_has_no_gradient_is_refused():
    with pytest.raises(mg.InputError, match="outside environment"):
        build(toy(CONTINUOUS, algo="gradient"))
    with pytest.raises(mg.InputError, match="cannot take the discrete actions"):
        build(problem(mg.load("factory"), 100))


def test_rllib_settings_take_effect_or_are_refused():
    config = mg.rllib_config(problem(site(), 100).scenario)
    algo = config.copy().training(lr=0.01, train_batch_size=24).env_runners(rollout_fragment_length=2).build_algo()
    assert (algo.settings.lr, algo.settings.worlds, algo.settings.horizon) == (0.01, 12, 2)
    with pytest.raises(mg.InputError, match="on_sample_end"):
        config.callbacks(on_sample_end=print).build_algo()


def test_hardening_reaches_the_worlds_of_the_learner():
    scenario = site({"stressors": {"dull": "scale pv 0.5"}, "splits.validation.max_episodes": 1})
    hardening = {"stressed": 1, "sensor_faults": 0, "worst_cases": 0}
    algo = finish(problem(scenario, 32, {"harden": True, "hardening": hardening, "validations": 1}))
    assert (compat.local_learner(algo.learner_group).worlds.sim.stress.choice >= 0).all()
