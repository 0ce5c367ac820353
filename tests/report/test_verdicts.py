import re

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.actors import MlpActor
from tests.resilience.hand import MODES, site
from tests.sites import Script, Steady, battery, car, day, grid, load

# Power is cheap for three hours and then dear. The rule empties the battery at once, and pays 6.2 an episode.
TARIFF = {"series.price.values": [0.1] * 3 + [1] * 3, "splits.test.max_episodes": 8}
PATIENT = Script(battery=[0, 0, 0, 0, 2, 2])
CLOUD = "scale pv 0.5 at 1 for 2h"


class Sheds(mg.Controller):
    """Empties the battery as the rule does, and buys nothing."""

    def command(self, sim):
        return mg.Command(modes=[["battery"]], mode=np.zeros(sim.t.shape, dtype=int))


def steady(scenario, share):
    """A policy that always discharges at a share of the battery's rating."""
    return mg.Policy(scenario, {"ems": MlpActor(((np.zeros((1, 1), "f"), np.full(1, share, "f")),), (0,))})


@pytest.fixture
def tones(tmp_path):
    """The colours of a report's boxes, and then `good` if any figure is green."""

    def read(result):
        page = result.to_html(tmp_path / "report.html").read_text().rpartition("<main>")[2]
        return re.findall(r'class="verdict (good|bad|plain)"', page) + ["good"] * ('class="good"' in page)

    return read


def test_a_controller_that_is_better_in_every_way_is_green(tones):
    result = mg.stress(site(TARIFF), {"mine": PATIENT, "baseline": "rule"}, CLOUD, require="cost<=7")
    assert "mine beats baseline on cost" in str(result) and "mine holds in all 8" in str(result)
    assert tones(result) == ["good", "good", "good"]


@pytest.mark.parametrize("rivals", [{}, {"idle": "idle"}, {"rule": "idle"}])
def test_nothing_is_green_without_the_rule(tones, rivals):
    result = mg.stress(site(TARIFF), {"mine": PATIENT} | rivals, CLOUD, require="cost<=7")
    assert tones(result) == ["plain", "plain"]


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_holding_and_meeting_a_requirement_are_not_green_for_a_loser(tones, mode):
    result = mg.stress(site(TARIFF), ["idle", "rule"], CLOUD, require="cost<=99", **mode)
    assert "Every run meets" in str(result) and "idle holds" in str(result)
    assert tones(result) == ["plain", "bad"]


def test_a_search_cannot_show_that_green_is_deserved(tones):
    result = mg.stress(site(TARIFF), {"mine": PATIENT, "rule": "rule"}, CLOUD, **MODES["search"])
    assert tones(result) == ["plain", "plain"]


@pytest.mark.parametrize(("price", "tone"), [(0, "bad"), (0.01, "plain")])
def test_a_saving_from_unserved_load_is_no_win(tones, price, tone):
    scenario = site(TARIFF | {"bus.unserved_price": price})
    result = mg.evaluate(scenario, {"mine": Sheds(), "rule": "rule"})
    assert "mine leaves more load unserved than rule (8.000 against 0 kWh), though it is lower on cost" in str(result)
    assert "beats" not in str(result)
    assert ("costs nothing here" in str(result), tones(result)) == (price == 0, [tone])
    assert "good" not in tones(mg.stress(scenario, {"mine": Sheds(), "rule": "rule"}, CLOUD))
    assert "But mine leaves more load unserved than rule" in str(
        mg.evaluate(scenario, {"rule": "rule", "mine": Sheds()})
    )


@pytest.mark.parametrize(("episodes", "tone"), [(1, "plain"), (8, "bad")])
def test_a_win_that_turns_under_stress_is_not_green(tones, episodes, tone):
    scenario = site(TARIFF | {"splits.test.max_episodes": episodes})
    result = mg.stress(scenario, {"mine": PATIENT, "rule": "rule"}, "scale price 50 at 0 for 2h")
    assert "mine beats rule on cost, unstressed" in str(result)
    assert "The mean cost of mine is higher than that of rule under scale price 50" in str(result)
    assert tones(result) == ["plain", tone]


def test_one_winner_does_not_colour_a_loser(tones):
    scenario = site(TARIFF)
    winner, loser = steady(scenario, 1 / 3), steady(scenario, -1)
    assert tones(mg.evaluate(scenario, {"a": winner, "rule": "rule"})) == ["good"]
    assert tones(mg.evaluate(scenario, {"a": winner, "b": loser, "rule": "rule"})) == ["bad"]


class Stubborn(Script):
    """Keeps to its set-points in an outage too."""

    def command(self, sim):
        return mg.Command(super().command(sim).power_kw, order=["grid"])


class Seer(Script):
    foresight = "full"


def test_an_opponent_that_wins_is_recommended_and_nothing_is_green(tones):
    scenario = site(TARIFF)
    agents = {"agents": steady(scenario, 1 / 3), "rule": "rule"}
    assert tones(mg.stress(scenario, agents, CLOUD, require="cost<=7")) == ["good", "good", "good"]
    result = mg.stress(scenario, agents | {"patient": PATIENT, "optimum": "optimum"}, CLOUD, require="cost<=7")
    assert re.search(r"\n\nRecommended: patient, ahead of agents on cost, unstressed.*\nagents beats rule", str(result))
    assert "patient is the one to beat. agents loses to patient on cost" in str(result)
    assert tones(result) == ["plain", "bad"]


@pytest.mark.parametrize("name", ["rule-tuned", "mpc-learned"])
def test_the_strong_opponents_are_recommended_by_name(name):
    scenario = site(TARIFF | {"series.price.known_ahead": True})
    assert f"Recommended: {name}," in str(mg.evaluate(scenario, {"a": steady(scenario, 1), "rule": "rule", name: name}))


def test_what_knows_the_future_is_never_recommended(tones):
    scenario = site(TARIFF)
    others = {"seer": Seer(battery=[0, 0, 0, 0, 2, 2])} | {name: name for name in ("rule", "optimum", "mpc-perfect")}
    result = mg.evaluate(scenario, {"agents": steady(scenario, 1 / 3)} | others)
    assert "Recommended: agents," in str(result) and tones(result) == ["good"]


def test_agents_ahead_of_the_best_opponent_are_said_to_be(tones):
    result = mg.evaluate(site(TARIFF), {"mine": PATIENT, "rule": "rule", "half": Script(battery=[2, 0, 0, 0, 0, 2])})
    assert "half is the one to beat. mine beats half on cost" in str(result) and "Recommended: mine," in str(result)
    assert tones(result) == ["good"]


def test_an_opponent_that_saves_by_serving_less_is_not_recommended():
    scenario = site(TARIFF | {"bus.unserved_price": 0.01})
    text = str(mg.evaluate(scenario, {"mine": PATIENT, "rule": "rule", "sheds": Sheds()}))
    assert "But sheds leaves more load unserved than mine" in text and "Recommended: mine" in text
    half = Script(battery=[2, 0, 0, 0, 0, 2])
    assert "Recommended: patient" in str(mg.evaluate(scenario, {"mine": half, "sheds": Sheds(), "patient": PATIENT}))


def test_a_recommendation_names_its_doubts():
    scenario = site(TARIFF | {"splits.test.max_episodes": 2})
    text = str(mg.stress(scenario, {"rule": "rule", "patient": PATIENT}, "scale price 50 at 0 for 2h"))
    assert "2 episodes are too few to rule out chance. The mean cost of patient is higher than that of rule" in text
    text = str(
        mg.stress(
            scenario, {"rule": "rule", "patient": Stubborn(battery=[0, 0, 0, 0, 2, 2])}, "outage grid at 0 for 2h"
        )
    )
    assert "But patient leaves more load unserved than rule under outage grid" in text


def test_an_opponent_has_to_win_against_all_agents():
    scenario, half = site(TARIFF), Script(battery=[2, 1, 0, 0, 0, 1])
    text = str(mg.evaluate(scenario, {"a": steady(scenario, 1 / 3), "b": steady(scenario, -1), "half": half}))
    assert "b loses to half" in text and "Recommended: a," in text


def test_the_idle_factory_fails_though_it_never_breaks(tones):
    result = mg.stress(mg.load("factory", {"splits.test.max_episodes": 3}), "idle", require="broken<=0")
    assert "idle fails in" in str(result) and "holds" not in str(result)
    assert tones(result) == ["bad", "bad"]


def test_the_worst_episode_is_the_one_with_most_shortfall():
    # The grid gives 10 kW. The surge adds 2 kWh of shortfall on the second day, and none to the first day's 30.
    load = {"series.load.values": [3] + [17] * 5 + [3] * 18 + [11] + [3] * 23, "series.sun.values": [1] * 48}
    days = site(load | {"episode": 24, "splits.test.max_episodes": None})
    text = str(mg.stress(days, "idle", "add load 2 at 0 for 1h"))
    assert "on 01 Jan 2024 at 01:00: 30.00 kWh unserved, to which the stressor adds nothing" in text


def test_a_required_shortfall_is_the_limit_for_failing():
    outage = (site(), "idle", "outage grid at 1 for 1h")
    sheddable = (site({"components.load.critical_share": 0}), *outage[1:])
    assert "idle fails" in str(mg.stress(*sheddable))
    assert "idle holds" in str(mg.stress(*sheddable, require="beyond_tolerance_kwh<=2"))
    assert "idle fails" in str(mg.stress(*outage, require="beyond_tolerance_kwh<=2"))


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_a_users_metric_keeps_its_name_and_does_not_sway_the_verdict(mode):
    own = {"beyond_tolerance_kwh": {"signal": "0 * bus.cost"}, "critical_survived": {"signal": "1", "reduce": "max"}}
    scenario = site(TARIFF | {"metrics": own})
    result = mg.stress(scenario, "idle", "outage grid at 1 for 2h", require="beyond_tolerance_kwh<=99", **mode)
    row = result.records()[1]
    assert (row["beyond_tolerance_kwh"], row["critical_survived"], row["unmet"]) == (0, 1, [])
    assert row["intervals"]["critical_survived"] is None
    assert "idle fails in" in str(result) and "fails if it has any energy unserved" in str(result)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (day(car=car(8, 16, 40), grid=grid()), "cars miss up to 40.00 kWh"),
        (day(fields={"bus.tolerance_kw": 1}, load=load(1), grid=grid()), "8.000 kWh of load go unserved"),
    ],
)
def test_holding_is_not_green_while_needs_go_unmet(tones, scenario, words):
    result = mg.stress(scenario, "rule", "outage grid at 8 for 8h")
    assert words in str(result) and "good" not in tones(result)[:1]


def test_the_optimum_may_come_first(tones):
    result = mg.evaluate(site(), ["optimum", "rule"])
    assert tones(result) and "planned_cost" not in str(result)


@pytest.mark.parametrize(("kw", "named"), [(4.1, False), (9, True)])
def test_on_a_floating_bus_a_worse_balance_is_named_only_beyond_chance(kw, named):
    """The battery's power is free, and the generator's is dear."""
    fields = {"episode": 1, "objective": {"control": 1}, "splits.test.max_episodes": 24}
    fields |= {"series.kw": {"values": [1, 3, 1.2, 3.2, 0.9, 2.9] * 4}}
    scenario = day(
        [], fields=fields, load=load("kw"), battery=battery(99, 9, 50), gas={"type": "generator", "max_kw": 1}
    )
    result = mg.evaluate(scenario, {"steady": Steady(battery=kw), "other": Steady(gas=0.01)})
    steady, other = result.summary().balance_mae_kw
    assert steady > other and ("keeps the balance less well" in str(result)) == named


def test_a_score_that_is_one_of_the_scenarios_metrics_ranks_the_controllers(tones):
    """Waiting for the dear hours saves money, but leaves the battery full for longer."""
    scenario = site(TARIFF | {"metrics.stored": {"signal": "battery.soc"}, "score": "stored"})
    result = mg.evaluate(scenario, {"mine": PATIENT, "rule": "rule"})
    mine, rule = result.records()
    assert mine["cost"] < rule["cost"] and mine["stored"] > rule["stored"]
    for text in str(result), result._brief():
        assert "Recommended: rule, ahead of mine on stored" in text
    assert "mine loses to rule on stored" in str(result)
    assert mine["versus"]["rule"]["stored"]["difference"] == pytest.approx(mine["stored"] - rule["stored"])
    assert tones(result) == ["bad"]


@pytest.mark.parametrize(("weight", "named"), [(100, True), (0.001, False)])
def test_a_formula_that_ranks_otherwise_is_pointed_out(weight, named):
    scenario = site(TARIFF | {"metrics.stored": {"signal": "battery.soc"}, "score": f"cost + {weight} * stored"})
    text = mg.evaluate(scenario, {"mine": PATIENT, "rule": "rule"})._brief()
    assert "mine, ahead of rule on cost" in text and ("By the scenario's score, rule is ahead of mine" in text) == named
