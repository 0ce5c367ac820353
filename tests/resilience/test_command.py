import json

import pytest

import marl_grid as mg
from tests.resilience.hand import proportional, site

OUTAGE = ("--stressor", "outage grid at 1 for 2h")


class Untouchable(mg.Controller):
    def start(self, scenario, sim):
        raise AssertionError("it ran")


@pytest.fixture
def file(tmp_path):
    (tmp_path / "site.yaml").write_text(site({"series.spare": {"values": [1]}}).to_yaml())
    return tmp_path / "site.yaml"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--stressor", "scale pw 0.5"), "unknown series or component 'pw'"),
        (("--stressor", "trip batery"), "Did you mean 'battery'?"),
        (("--stressor", "silent nobody"), "unknown agent 'nobody'"),
        (("--stressor", "scael pv 0.5"), "Did you mean 'scale'?"),
        (("--stressor", "cloudy"), "unknown stressor 'cloudy'"),
        (("--stressor", "noise battery 1"), "name one of battery.clipped_kw"),
        (("--stressor", "bias battery.sco 1"), "Did you mean 'battery.soc'?"),
        (("--stressor", "scale pv 0.5 at 6"), "outside the episode, which lasts 6 hours"),
        (("--stressor", "scale pv 0.5 at 5 for 2h"), "outside the episode"),
        (("--stressor", "scale pv 0.5 at random for 7h", "--search"), "outside the episode"),
        (("--stressor", "scale pv 0.5 at 1 for 10min"), "shorter than a step"),
        (("--stressor", "scale pv 0.5 at noon"), "cannot read 'noon' as a time"),
        (("--stressor", "scale pv 1"), "would do nothing"),
        (("--stressor", "scale pv -1"), "must not be negative"),
        (("--stressor", "scale pv 0.9..0.1"), "from low to high"),
        (("--stressor", "scale pv"), "needs a value"),
        (("--stressor", "delay battery.soc 1.5"), "whole number of steps"),
        (("--stressor", "scale battery 0.5"), "derate or trip it instead"),
        (("--stressor", "add grid 1"), "name its series (price)"),
        (("--stressor", "scale spare 2"), "no component reads the series 'spare'"),
        (("--stressor", "capacity pv 0.5"), "not a battery"),
        (("--stressor", "outage battery"), "not a grid connection"),
        (("--stressor", "silent load"), "takes no commands"),
        (("--stressor", "no_such_module:f load 1"), "no_such_module"),
        ((), "the scenario has none"),
        ((*OUTAGE, "--require", "unserved_kw<=5"), "Did you mean 'unserved_kwh'?"),
        ((*OUTAGE, "--require", "unserved_kwh"), "cannot read the requirement"),
        ((*OUTAGE, "--require", "cost<=nan"), "cannot read the requirement"),
        ((*OUTAGE, "--samples", 0), "samples: give a whole number from 1 to"),
        ((*OUTAGE, "--samples", 10**12), "samples: give a whole number"),
        ((*OUTAGE, "--samples", 3, "--search"), "from 16 to"),
        ((*OUTAGE, "--sweep", "--search"), "either a sweep or a search"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(cli, file, arguments, words):
    out = file.with_name("out")
    status, printed, error = cli("stress", file, "-c", f"{__name__}:Untouchable", "--out", out, *arguments)
    assert (status, printed, out.exists()) == (2, "", False)
    assert words in error


@pytest.mark.parametrize("command", [("evaluate",), ("stress", *OUTAGE)])
def test_a_folder_that_cannot_be_written_is_refused_first(cli, file, command):
    status, _, error = cli(*command, file, "-c", f"{__name__}:Untouchable", "--out", file / "below")
    assert (status, "cannot write in" in error) == (2, True)


def test_a_sensor_fault_that_nobody_reads_is_refused():
    policy = proportional(site())
    with pytest.raises(mg.InputError, match=r"not read by a or b or c, .* read: battery\.soc, battery\.stored_kwh$"):
        mg.stress(site(), {"a": policy, "b": "rule", "c": "optimum"}, "trip pv + bias series.load 1")
    with pytest.raises(mg.InputError, match=r"read: .*bus\.net_load_kw"):
        mg.stress("factory", "rule", "noise bus.imbalance_kw 5")


def test_the_scenarios_own_sensor_fault_only_gives_a_note(caplog):
    mg.stress(site({"stressors": {"drift": "bias battery.soc 0.1"}}), "rule")
    assert "battery.soc is not read by rule" in caplog.text


def test_a_run_that_is_the_same_as_the_unstressed_one_is_pointed_out(cli):
    night, options = "scale pv 0.2 at 00:00 for 2h", ("stress", "island", "-c", "rule", "--json", "--stressor")
    status, out, error = cli(*options, night)
    assert (status, json.loads(out)[1]["affected"]) == (0, 0)
    assert f"{night} had no effect on rule" in error
    assert f"its part '{night}' changes nothing" in cli(*options, f"trip diesel + {night}")[2]
    assert "Note" not in cli(*options, "scale pv 0.2 + trip diesel")[2]


@pytest.mark.parametrize(
    ("requirements", "unmet"),
    [
        (["unserved_kwh<=4"], []),
        (["unserved_kwh<4"], ["unserved_kwh<4"]),
        (["cost < 100", "critical_served>=95%"], ["critical_served>=0.95"]),
        (["survival_hours>=1", "worst5_unserved_kwh==0"], ["survival_hours>=1", "worst5_unserved_kwh==0"]),
    ],
)
def test_requirements_set_the_exit_status_and_nothing_is_lost(cli, file, requirements, unmet):
    options = [word for text in requirements for word in ("--require", text)]
    status, out, error = cli("stress", file, "-c", "idle", *OUTAGE, "--json", *options)
    assert (status, [row["unmet"] for row in json.loads(out)]) == (int(bool(unmet)), [[], unmet])
    assert error.count("Failed: idle fails") == len(unmet)


def test_evaluate_takes_requirements_and_saves_before_it_fails(cli, file, tmp_path):
    assert cli("evaluate", file, "-c", "rule", "--require", "cost<=5")[0] == 0
    status, _, error = cli(
        "evaluate", file, "-c", "rule", "-c", "idle", "--require", "cost<=5", "--out", tmp_path / "o"
    )
    assert (status, error.splitlines()[-1]) == (1, "Failed: idle fails cost<=5 unstressed, with 6.")
    assert {path.name for path in (tmp_path / "o").iterdir()} == {"report.html", "summary.json", "episodes.csv"}
    assert cli("evaluate", file, "-c", "rule", "--require", "dip_area_kwh<=5")[0] == 2


def test_an_undefined_metric_never_passes():
    result = mg.stress(site(), "idle", OUTAGE[1], require="inverse_resilience<=1")
    assert result.unmet() == ["idle fails inverse_resilience<=1: the metric is undefined."]


def test_a_stressor_that_is_not_run_does_not_stop_a_scenario():
    flat = site({"stressors": {"spike": "scale price 3"}, "components.grid.buy_price": 1})
    assert mg.evaluate(flat, "idle").records()[0]["cost"] == 12
