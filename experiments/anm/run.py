"""ANM6-Easy: our model against gym-anm's, and agents and baselines scored in both."""

from __future__ import annotations

import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import differential_evolution

import marl_grid as mg
from experiments.anm.replay import Ruled, Uncontrolled, agreement, returns
from experiments.anm.rule import LineRule
from experiments.common import Experiment
from marl_grid.control import Mpc, Optimum
from marl_grid.core.base import Array
from marl_grid.deploy.folder import export_run

HERE, DAY = Path(__file__).parent, 96
PUBLISHED = {"PPO": -93.6, "SAC": -56.1, "MPC, constant forecasts": -129.1, "MPC, perfect forecasts": -14.7}
"""Henry and Ernst (arXiv 2103.07932), as a third party quotes them."""
THEIR_MPC = {"planning_steps": 32, "safety_margin": 0.96}
FOR_PLANNERS = {"network.max_loading": 0.98, "network.max_voltage_pu": 1.01}
"""Our planners limit the current, so they would raise the voltage to pass more power than the benchmark allows."""
RULE_BOUNDS = LineRule((16e3, 19e3), (15e3, 19e3), (28e3, 36e3), (2e3, 18e3), (20e3, 100e3))


class Budget(NamedTuple):
    """The size of a run. Without `training_steps` it has the scenario's."""

    seeds: int = 3
    training_steps: int | None = None
    generations: int = 20
    """The generations of the search for the rule's settings."""
    starts: int = 50
    """The number of episodes in gym-anm."""
    steps: int = 3000
    """The length of an episode."""
    random_steps: int = 960
    """The steps over which the two simulators are compared."""
    planned_starts: int = 8
    planned_steps: int = 3 * DAY
    """Our planners are slow, so they get fewer and shorter episodes."""


QUICK = Budget(
    seeds=1, training_steps=96, generations=1, starts=2, steps=12, random_steps=30, planned_starts=1, planned_steps=4
)
QUICK_SETTINGS = {"training.gradient.worlds": 4, "training.validations": 1, "splits.validation.episode": "3h"}


class Entrant(NamedTuple):
    """A controller for our simulator, and the judge's arguments for it. One that runs on one side lacks the other."""

    name: str
    ours: mg.Controller | None
    theirs: list[str]


def judged(python: Path, *arguments: str) -> pd.DataFrame:
    done = subprocess.run([python, HERE / "judge.py", *arguments], check=True, stdout=subprocess.PIPE)
    return pd.DataFrame(json.loads(done.stdout))


def tuned_rule(scenario: mg.Scenario, budget: Budget) -> LineRule:
    """The settings with the best return over a fifth of an episode, from twelve times of day."""
    firsts = np.arange(0, DAY, DAY // 12)

    def loss(settings: Array) -> Array:
        rule = LineRule(*settings.repeat(len(firsts), axis=1)[..., None])
        found = returns(scenario, Ruled(rule), np.tile(firsts, settings.shape[1]), budget.steps // 5)
        return -found.reshape(-1, len(firsts)).mean(axis=1)

    options = {"popsize": 8, "tol": 0, "seed": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    return LineRule(
        *differential_evolution(loss, RULE_BOUNDS, maxiter=budget.generations, **options).x.round().tolist()
    )


def make_entrants(experiment: Experiment, scenario: mg.Scenario, budget: Budget) -> Iterator[Entrant]:
    for seed in range(budget.seeds):
        name = f"gradient-{seed}"
        policy = experiment.train(name, scenario, budget.training_steps, seed)
        export_run(experiment.runs / name, export := experiment.runs / f"{name}-export", overwrite=True)
        yield Entrant(name, policy, ["export", str(export)])
    rule = tuned_rule(scenario, budget)
    experiment.table("rule", pd.DataFrame([rule]))
    yield Entrant("tuned line rule", Ruled(rule), ["rule", json.dumps(rule._asdict())])
    yield Entrant("uncontrolled", Uncontrolled(), [])
    yield Entrant("gym-anm's MPC", None, ["mpc", json.dumps(THEIR_MPC)])


def against_planners(scenario: mg.Scenario, entrants: Sequence[Entrant], budget: Budget) -> pd.DataFrame:
    """The mean returns of our planners and of the others on the same short episodes, in our simulator."""
    firsts, tight = np.arange(0, DAY, DAY // budget.planned_starts), scenario.override(FOR_PLANNERS)
    pairs = {each.name: (scenario, each.ours) for each in entrants if each.ours}
    pairs |= {"mpc": (tight, Mpc()), "optimum": (tight, Optimum())}
    rows = [(name, returns(*pair, firsts, budget.planned_steps).mean()) for name, pair in pairs.items()]
    return pd.DataFrame(rows, columns=["controller", "return"])


def half_interval(values: pd.Series) -> float:
    """Half the width of the 95% interval of the mean."""
    return stats.t.ppf(0.975, len(values) - 1) * values.sem()


def in_gym_anm(
    python: Path, entrants: Sequence[Entrant], ours: pd.DataFrame, budget: Budget
) -> dict[str, pd.DataFrame]:
    """The return from each of gym-anm's starts, their summary, and one episode again without the judge's shortcut."""
    steps, entrants = f"--steps={budget.steps}", [each for each in entrants if each.theirs]
    found = {each.name: judged(python, *each.theirs, steps, f"--starts={budget.starts}") for each in entrants}
    starts = found[entrants[0].name][["start", "first_step", "start_kwh"]]
    theirs = pd.DataFrame({name: table["return"] for name, table in found.items()})
    lead = theirs.sub(theirs["tuned line rule"], axis=0)
    summary = {
        "return": theirs.mean(),
        "interval": theirs.apply(half_interval),
        "over_the_rule": lead.mean(),
        "over_the_rule_interval": lead.apply(half_interval),
        "ours_at_those_times": ours.loc[starts["first_step"]].mean(),
        "steps_taken": pd.Series({name: table["steps_taken"].sum() for name, table in found.items()}),
    }
    whole = judged(python, *entrants[0].theirs, steps, "--every-step")
    return {
        "starts": starts.join(theirs),
        "in-gym-anm": pd.DataFrame(summary, index=theirs.columns).reset_index(names="controller"),
        "shortcut": pd.concat([found[entrants[0].name][:1], whole]),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    budget = QUICK if experiment.quick else Budget()
    scenario = mg.load(HERE / "scenario.yaml", QUICK_SETTINGS if experiment.quick else {})
    entrants = list(make_entrants(experiment, scenario, budget))
    experiment.table("runs", experiment.efforts(each.name for each in entrants[: budget.seeds]))

    times = np.arange(DAY)
    ours = pd.DataFrame(
        {each.name: returns(scenario, each.ours, times, budget.steps) for each in entrants if each.ours}
    )
    means = {**ours.mean(), **{f"published: {name}": value for name, value in PUBLISHED.items()}}
    experiment.table("comparison", pd.DataFrame(means.items(), columns=["controller", "return"]))
    experiment.table("planners", against_planners(scenario, entrants, budget))

    if not (python := Path(os.environ.get("MARL_GRID_PEERS", ".peers"), "gym-anm", "bin", "python")).exists():
        print(f"\nNothing was run inside gym-anm, because {python} is missing. Run `make gym-anm`.")
        return
    experiment.table("agreement", agreement(scenario, judged(python, "record", f"--steps={budget.random_steps}")))
    for name, table in in_gym_anm(python, entrants, ours, budget).items():
        experiment.table(name, table)


if __name__ == "__main__":
    main()
