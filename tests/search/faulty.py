"""PPO that goes wrong in its first step, in the way that an option says."""

from marl_grid.rl import Ppo
from marl_grid.rl.problem import Diverged


class Faulty(Ppo):
    options = {"fault": "none"}

    def training_step(self):
        if not self.steps and self.options["fault"] != "none":
            raise {"diverge": Diverged("the weights are not finite"), "fail": KeyError("a bug")}[self.options["fault"]]
        super().training_step()
