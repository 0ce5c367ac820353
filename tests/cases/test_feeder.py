import marl_grid as mg

OWN = {"pv", "load", "car", "heating"}


def test_an_agent_sees_only_its_own_home_the_clock_the_tariff_and_the_weather():
    site = mg.load("feeder")
    terms = site.agents["home"].observe.values()
    read = {name for term in terms for name in term.names()}
    assert {name for name in read if name.split(".")[0] not in {*OWN, "clock"}} == {"series.outside", "now.tariff"}
    assert not any(term.function or "total(" in term.source or "mean(" in term.source for term in terms)
    assert len({tuple(site.components[name].bus) for name in OWN}) == 1


def test_without_control_it_breaks_each_limit_and_the_curves_help_the_voltage():
    days = {"episode": "1d", "splits.validation.max_episodes": 12, "stressors": None}
    idle, curves = mg.evaluate(mg.load("feeder", days), ["idle", "ieee1547"], split="validation").records()
    assert min(idle[f"{kind}_hours"] for kind in ("under_voltage", "over_voltage", "overload")) > 0.5
    assert 0 < curves["voltage_violation_hours"] < idle["voltage_violation_hours"]
    assert idle["collapses"] == idle["discomfort_hours"] == curves["discomfort_hours"] == 0
