"""What a controller can and cannot learn from its view."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.actors import MlpActor
from marl_grid.task.view import LEVELS
from tests.sites import site

TARIFF = {"series.price": {"daily": {"00:00": 0.1, "02:00": 0.4}}, "components.grid.buy_price": "price"}


class Probe(mg.Controller):
    """Keeps what a function reads in each step."""

    def __init__(self, read, foresight="none"):
        self.read, self.foresight, self.seen = read, foresight, []

    def command(self, sim):
        self.seen.append(self.read(sim))
        return mg.Command()


def seen(read, foresight="none", stressor=None):
    probe = Probe(read, foresight)
    mg.stress(site(TARIFF), probe, stressor) if stressor else mg.evaluate(site(TARIFF), probe)
    return probe.seen[-4:]


ROUTES = {
    "now.pv": ("present", lambda sim: sim.measured["now"]["pv"]),
    "now.load": ("present", lambda sim: sim.signals["now"].get("load")),
    "now.": ("present", lambda sim: dict(sim.measured["now"])),
    "series.load": ("present", lambda sim: sim.outlook(1, stressed=False).series["load"]),
    "ahead('load')": ("present", lambda sim: sim.feed.ahead("load", sim.t)),
    "series.pv": ("forecast", lambda sim: sim.outlook(3, stressed=False).series["pv"]),
    "ahead('pv')": ("forecast", lambda sim: sim.feed.ahead("pv", sim.t + 1)),
    "feed.ahead('pv')": ("forecast", lambda sim: sim.feed.ahead("pv", sim.t - 9)),
    "tables.pv": ("forecast", lambda sim: sim.timeline.tables["pv"]),
    "stressed=True": ("full", lambda sim: sim.outlook(3, stressed=True)),
    "sim.stress": ("full", lambda sim: sim.stress.start),
    "feed.at": ("full", lambda sim: sim.feed.at(sim.t)),
    "feed.state": ("full", lambda sim: sim.feed.state()),
    "timeline.models": ("full", lambda sim: sim.timeline.models),
    "episodes.seed": ("full", lambda sim: sim.episodes.seed),
    "episodes.knobs": ("full", lambda sim: sim.episodes.knobs),
    "sim.following": ("full", lambda sim: sim.following()),
    "sim.replicas": ("full", lambda sim: sim.replicas(0, 1)),
    "sim.get_state": ("full", lambda sim: sim.get_state()),
    "sim.step": ("full", lambda sim: sim.step),
}


@pytest.mark.parametrize("what", ROUTES)
def test_each_route_to_the_future_takes_its_foresight(what):
    needed, read = ROUTES[what]
    for foresight in LEVELS[: LEVELS.index(needed)]:
        with pytest.raises(mg.InputError) as error:
            seen(read, foresight)
        assert all(words in str(error.value) for words in ("Probe read", what, f'Declare foresight = "{needed}"'))
    assert len(seen(read, needed)) == 4


def test_start_gets_the_view_too():
    class Early(mg.control.Idle):
        def start(self, scenario, sim):
            sim.outlook(4, stressed=False).series["pv"]

    with pytest.raises(mg.InputError, match="Early read"):
        mg.evaluate(site(), Early())


def test_published_series_and_the_past_stay_readable():
    assert seen(lambda sim: sim.measured["now"]["price"].item()) == [0.1, 0.1, 0.4, 0.4]
    assert seen(lambda sim: sim.outlook(3).series["price"].ravel().tolist())[0] == [0.1, 0.1, 0.4]
    assert seen(lambda sim: sim.measured["series"]["pv"].item())[1:] == [0, 6, 6]
    assert seen(lambda sim: (sim.n, sim.t.item(), sim.length.item(), sim.timeline.day))[2] == (1, 2, 4, 24)


def test_a_forecast_shows_no_stressor():
    line = "scale load 2 at 2 for 1h"
    assert seen(lambda sim: sim.outlook(4).series["load"].ravel().tolist(), "forecast", line)[0] == [2, 2, 2, 5]
    assert seen(lambda sim: sim.measured["now"]["load"].item(), "present", line) == [2, 2, 4, 5]


def test_the_seeds_are_not_those_that_the_world_draws_from():
    own, true = (seen(lambda sim: sim.seeds.item(), foresight)[0] for foresight in ("forecast", "full"))
    assert own != true and own == seen(lambda sim: sim.seeds.item())[3]


@pytest.mark.parametrize(
    "write",
    [
        lambda sim: sim.measured["battery"]["stored_kwh"].fill(5),
        lambda sim: sim.signals["now"]["price"].fill(0),
        lambda sim: sim.measured["battery"].__setitem__("stored_kwh", 5),
        lambda sim: sim.t.fill(3),
        lambda sim: sim.length.fill(1),
        lambda sim: sim.timeline.tables["price"].fill(0),
        lambda sim: sim.timeline.clock.fill(0),
        lambda sim: setattr(sim, "t", 3),
    ],
)
def test_nothing_can_be_written(write):
    with pytest.raises((ValueError, AttributeError), match=r"read-only|__setitem__"):
        seen(write, "forecast")


def test_measurements_that_are_kept_stay_those_of_their_step():
    assert [measured["clock"]["hour"].item() for measured in seen(lambda sim: sim.measured)] == [0, 1, 2, 3]


def test_an_unknown_foresight_and_a_missing_command_are_refused():
    with pytest.raises(mg.InputError, match="unknown foresight 'forcast'"):
        seen(len, "forcast")

    class Mute(mg.Controller):
        def command(self, sim):
            pass

    with pytest.raises(mg.InputError, match=r"Mute must return a marl_grid\.Command"):
        mg.evaluate(site(), Mute())


def test_a_subclass_of_mpc_is_held_to_its_foresight():
    class Peeking(mg.control.Mpc):
        def start(self, scenario, sim):
            super().start(scenario, sim)
            sim.timeline.tables["pv"]

    with pytest.raises(mg.InputError, match=r"Peeking read sim\.timeline\.tables\.pv"):
        mg.evaluate(site(), Peeking())


def coming_pv(signals):
    return signals["now"]["pv"]


def policy_on(scenario):
    size = scenario.resolved_agents()["ems"].obs_size
    return mg.Policy(
        scenario, {"ems": MlpActor(((np.full((size, 1), -0.3, np.float32), np.zeros(1, np.float32)),), (0,))}
    )


def test_a_policy_is_labelled_by_what_its_observations_need_here():
    by_function = site({"agents.ems.observe.next": {"function": f"{__name__}:coming_pv", "scale": 1}})
    by_name = site({"agents.ems.observe.next": {"signal": "now.pv", "scale": 1}})
    first, second = (mg.evaluate(each, policy_on(each)).records()[0] for each in (by_function, by_name))
    assert first["foresight"] == "present" and first["cost"] == second["cost"]

    published = site({"series.pv.known_ahead": True, "agents.ems.observe.next": {"forecast": "pv", "method": "noisy"}})
    assert mg.evaluate(published, policy_on(published)).records()[0]["foresight"] == "none"
    assert mg.evaluate(site(), policy_on(published)).records()[0]["foresight"] == "forecast"
