"""Slips in a user's controller or component that NumPy or the solver would let pass."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.components import Battery
from tests.sites import site

THREE = {"splits.test.max_episodes": 3}


class Fixed(mg.Controller):
    def __init__(self, **command):
        self.given = command

    def command(self, sim):
        return mg.Command(**self.given)


class FlatCost(Battery):
    def start(self, context):
        return super().start(context) | {"own_cost": 0.0}

    def advance(self, own, context, power_kw):
        return super().advance(own, context, power_kw) | {"own_cost": abs(power_kw[:, 0])}


class Heater(mg.Component):
    """It earns 1 for each kWh that it takes. Its formulation says `planned`."""

    planned: float

    def ranges(self):
        return {"power_kw": (-1.0, 0.0)}

    def start(self, context):
        return {"heat_cost": 0.0}

    def limits(self, own, context):
        return -1.0, 0.0

    def advance(self, own, context, power_kw):
        return {"heat_cost": power_kw * context.hours}

    def formulate(self, builder):
        taken = builder.variables(0.0, 1.0)
        builder.spend(taken * (-self.planned * builder.hours))
        return -taken


@pytest.mark.parametrize(
    "command",
    [{"power_kw": {"battery": np.ones(3)}}, {"share": {"battery": np.ones((3, 2))}}, {"shed_kw": np.ones(3)}],
)
def test_a_command_of_the_wrong_shape_is_refused(command):
    with pytest.raises(mg.InputError, match=r"Fixed: .* must have \(worlds, units\): \(3, 1\)"):
        mg.evaluate(site(THREE), Fixed(**command))


def test_what_broadcasts_rightly_is_taken():
    scenario = site(THREE | {"components.battery.count": 2})
    shapes = [(), (2,), (1, 2), (3, 1), (3, 2)]
    controllers = {str(shape): Fixed(power_kw={"battery": np.full(shape, -1.0)}) for shape in shapes}
    assert mg.evaluate(scenario, controllers).summary().cost.nunique() == 1


def test_a_command_to_a_load_is_said_to_do_nothing(caplog):
    mg.evaluate(site(), ["rule", "mpc", "optimum"])
    assert "cannot be commanded" not in caplog.text
    mg.evaluate(site(), Fixed(power_kw={"load": -5.0}))
    assert "Fixed commands load, which cannot be commanded" in caplog.text


def test_a_signal_without_the_axis_of_the_units_is_refused():
    with pytest.raises(mg.InputError, match=r"components\.battery: its signal own_cost has the shape \(3,\)"):
        mg.evaluate(site(THREE | {"components.battery.type": f"{__name__}:FlatCost"}), "idle")


@pytest.mark.parametrize("planned", [1.0, 2.0])
def test_a_formulation_that_the_simulator_contradicts_is_named(planned, caplog):
    mg.evaluate(site({"components.heater": {"type": f"{__name__}:Heater", "planned": planned}}), "optimum")
    assert ("Check that the formulate of heater" in caplog.text) == (planned == 2)
