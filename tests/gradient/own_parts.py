"""Components and filters as users would write them."""

import math

import numpy as np

import marl_grid as mg


class Flywheel(mg.Component):
    def ranges(self):
        return {"power_kw": (-2.0, 2.0)}

    def start(self, context):
        return {"energy_kwh": 1.0}

    def limits(self, own, context):
        return -2.0, np.clip(own["energy_kwh"], 0, 2)

    def advance(self, own, context, power_kw):
        return {"energy_kwh": self.after_friction(own["energy_kwh"] - power_kw)}

    def after_friction(self, energy_kwh):
        return energy_kwh - 0.1 * np.tanh(energy_kwh)


class Looping(Flywheel):
    def after_friction(self, energy_kwh):
        return np.array([[math.tanh(x)] for x in energy_kwh[:, 0]])


class Exotic(Flywheel):
    def after_friction(self, energy_kwh):
        return np.sinc(energy_kwh)


class Writing(Flywheel):
    def after_friction(self, energy_kwh):
        result = np.zeros(energy_kwh.shape)
        result[:] = energy_kwh
        return result


class Cap(mg.control.Filter):
    def apply(self, sim, command, state):
        assert type(sim.measured["battery"]["soc"]) is np.ndarray
        command.power_kw["battery"] = np.maximum(command.power_kw["battery"], -1.5)
        return command
