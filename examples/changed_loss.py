"""PPO with a loss of your own, which makes the battery gentler: `python examples/changed_loss.py [STEPS]`.

In this folder, the same algorithm runs as `marl-grid train site --algo changed_loss:GentlePpo --out runs/gentle`.
"""

import sys
from pathlib import Path

import marl_grid as mg
from marl_grid.rl import Ppo, PpoLearner


class GentleLearner(PpoLearner):
    def policy_loss(self, batch, ratio, outputs):
        """PPO's loss, and a penalty on the size of the mean action."""
        return super().policy_loss(batch, ratio, outputs) + self.options["penalty"] * outputs.square().sum(-1)


class GentlePpo(Ppo):
    learner_class = GentleLearner
    options = {"penalty": 0.1}  # `training.algo_options.penalty` sets it, and `tune` can search over it.


def main(steps=200_000):
    sys.path.append(str(Path(__file__).parent))
    site = mg.load("campus", {"training.validations": 2})
    policies = {
        penalty: mg.train(
            site, "changed_loss:GentlePpo", steps=steps, overrides={"training.algo_options.penalty": penalty}
        )
        for penalty in (0.0, 10.0)
    }
    result = mg.evaluate(site, {f"penalty {penalty:g}": policy for penalty, policy in policies.items()})
    table = result.summary().set_index("controller")[["cost"]]
    table["mean_battery_kw"] = [result.trace(name)["battery.power_kw"].abs().mean() for name in table.index]
    print(table)
    return table


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
