"""`training.start_from`."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.demonstrations import demonstrate
from marl_grid.control.registry import controller_for
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.rl import imitation
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.sim.command import Command
from marl_grid.task.actions import Action
from tests.gradient.test_learning import night_tariff
from tests.training.toys import CONTINUOUS, finish, through_a_checkpoint, toy, weights

OPTIMUM, IDLE = 5.6, 7.2


class ByPrice(mg.Controller):
    def command(self, sim):
        return mg.Command(power_kw={"battery": np.where(sim.measured["now"]["price"] > 0.3, 1.0, -1.0)})


@pytest.fixture(autouse=True)
def few_updates(monkeypatch):
    monkeypatch.setattr(imitation, "_UPDATES", 40)


def taught(teacher=f"{__name__}:ByPrice", levels=0, **training):
    training = {"start_from": teacher, "imitation_steps": 600, "steps": 256, "validations": 2} | training
    changes = {"agents.ems.act": {"component": "battery", "levels": levels}}
    return night_tariff().override(changes | {f"training.{key}": value for key, value in training.items()})


def first_score(scenario):
    algo = build(Problem.of(scenario))
    algo.validate()
    return algo.best.score, algo


@pytest.mark.parametrize(
    ("algo", "levels", "model"),
    [
        ("ppo", 3, "mlp"),
        ("gradient", 0, "mlp"),
        ("td3", 0, "mlp"),
        ("sac", 0, "mlp"),
        ("dqn", 3, "mlp"),
        ("ppo", 0, "gru"),
    ],
)
def test_the_agents_begin_as_good_as_their_teacher(algo, levels, model):
    score, trained = first_score(taught(algo=algo, levels=levels, model=model))
    assert score == pytest.approx(OPTIMUM, abs=0.1)
    for name, values in (own := weights(trained)).items():
        if name.startswith(("target_actor", "target_q")):
            np.testing.assert_equal(values, own[name.removeprefix("target_")])


def test_the_teacher_of_hardened_runs_teaches_no_other():
    hardening = {"start_from": f"{__name__}:ByPrice", "score": "cost", "stressors": ["scale load 1.2"]}
    plain, hardened = (taught(None, algo="gradient", hardening=hardening, harden=on) for on in (False, True))
    assert first_score(plain)[0] > OPTIMUM + 1
    assert first_score(hardened)[0] == pytest.approx(OPTIMUM, abs=0.1)


def test_an_earlier_run_is_found_beside_the_scenario_file(tmp_path):
    first_score(taught(algo="ppo", levels=3))[1].best_policy().save(tmp_path / "earlier")
    (tmp_path / "site.yaml").write_text(taught("earlier", algo="gradient").to_yaml())
    assert first_score(mg.load(tmp_path / "site.yaml"))[0] == pytest.approx(OPTIMUM, abs=0.1)


def test_a_resumed_run_does_not_imitate_again(tmp_path):
    problem = Problem.of(taught(algo="gradient", gradient={"worlds": 8, "horizon": 4}))
    np.testing.assert_equal(weights(through_a_checkpoint(build(problem), tmp_path)), weights(finish(problem)))


@pytest.mark.parametrize("name", ["village", "household", "factory", "site"])
def test_the_actions_that_are_shown_do_what_the_teacher_does(name):
    """Modes, shares, increments and the grid's set-point. The factory's rule has the agents' levels."""
    scenario = mg.load(name, {"splits.train.episode": "1d", "splits.train.stressors": None})
    teacher = controller_for("80-20" if name == "household" else "rule", scenario)
    episodes = scenario.timeline("train").draw(np.arange(3))
    lesson, worlds = demonstrate(scenario, teacher, episodes), ScenarioVectorEnv(scenario, 3)
    worlds.start(episodes)
    for t in range(episodes.length.min() - 1):
        obs = worlds.step({agent: actions[t] for agent, actions in lesson.actions.items()}).obs
        for agent, seen in obs.items():
            np.testing.assert_allclose(seen, lesson.obs[agent][t + 1], atol=1e-4)


@pytest.mark.parametrize(
    "fields", [{"range": (-2, 6)}, {"range": (1, 5), "reverse": True}, {"range": (0, 9), "step": 2}]
)
def test_encoding_undoes_decoding(fields):
    signals, command = {"battery": {"setpoint_kw": np.full((5, 1), 3.0)}}, Command()
    for levels, values in (0, np.linspace(-1, 1, 5)), (5, np.arange(5.0)):
        action = Action(component="battery", levels=levels, **fields)
        action.decode(values[:, None], signals, command)
        np.testing.assert_allclose(action.encode(command.power_kw["battery"], signals)[:, 0], values, atol=1e-12)


def test_a_teacher_that_does_not_exist_or_fit_is_refused():
    with pytest.raises(mg.InputError, match=r"training.start_from.*rulle"):
        first_score(taught("rulle"))
    with pytest.raises(mg.InputError, match="start_from needs a scenario"):
        toy(CONTINUOUS, start_from="rule")
