"""A small search, and a way to run a search's trials without Ray."""

from marl_grid.studies.search.trainable import REPORT, Training

SMALL = {
    "agents.ems.observe.next": "now.pv",
    "agents.ems.reward": {
        "cost": {"signal": "bus.cost", "weight": -1},
        "wear": {"signal": "abs(battery.power_kw)", "weight": 0},
    },
    "training.ppo": {"worlds": 16, "horizon": 16, "minibatch": 128, "hidden": [16], "critic_hidden": [16], "lr": 2e-3},
    "search": {
        "steps": 8192,
        "validations": 4,
        "space": {
            "training.ppo.lr": {"low": 2e-3, "high": 3e-2, "log": True},
            "training.ppo.epochs": {"one_of": [2, 4]},
            "agents.ems.reward.wear.weight": {"low": -0.02, "high": 0},
        },
    },
}


def run_here(sitting, *arguments):
    """Takes the place of `tuner.run_trials`. It runs the trials one after another in this process."""
    while not sitting.halted and (trial := next((t for t in sitting.method.unended() if t.may_run), None)):
        training = Training(sitting.job(trial))
        while sitting.take(trial, training.step()[REPORT]):
            pass
        training.stop()
    sitting.raise_failures()
