"""Filters for the tests to name."""

import numpy as np

import marl_grid as mg


class Ramp(mg.control.Filter):
    """Lets a component's set-point change by at most `kw` in a step, and counts the steps in which it acts."""

    def __init__(self, kw=1.0, component="battery"):
        self.kw, self.component = kw, component

    def check(self, scenario):
        if self.component not in scenario.components:
            raise mg.InputError(f"it needs a component called {self.component}")

    def start(self, scenario, sim):
        return {"last_kw": np.zeros((sim.n, 1)), "cuts": np.zeros((sim.n, 1))}

    def apply(self, sim, command, state):
        asked = command.power_kw.get(self.component, 0.0)
        given = command.power_kw[self.component] = np.clip(
            asked, state["last_kw"] - self.kw, state["last_kw"] + self.kw
        )
        state["last_kw"] = given
        state["cuts"] += given != asked
        return command

    def results(self, state):
        return {"ramp_cuts": state["cuts"]}


class Halve(mg.control.Filter):
    def apply(self, sim, command, state):
        for values in (*command.power_kw.values(), *command.share.values()):
            values /= 2
        return command


class Peek(mg.control.Filter):
    def apply(self, sim, command, state):
        sim.measured["now"]["pv"]
        return command


class DeclaredPeek(Peek):
    foresight = "present"
