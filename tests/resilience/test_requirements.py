import json

import pytest

import marl_grid as mg
from tests.resilience.hand import MODES, site

# Eight episodes import 2 kW, but for one hour of 8 kW in the last.
PEAK = {"series.load.values": [3] * 47 + [9], "series.sun.values": [1] * 48, "splits.test.max_episodes": None}
DEAR = "scale price 2 at 1 for 2h"


def unmet(result):
    return [row["unmet"] for row in result.records()]


@pytest.mark.parametrize(
    ("text", "met"),
    [
        ("peak_import_kw<=3", True),
        ("worst:peak_import_kw<=3", False),
        ("worst:peak_import_kw<=8", True),
        ("worst:peak_import_kw<8", False),
        ("peak_import_kw>2", True),
        (" worst: peak_import_kw >= 2 ", True),
        ("worst:peak_import_kw>2", False),
        ("worst:peak_import_kw==2", False),
        ("worst:peak_import_kw==8", False),
        ("worst:critical_served==100%", True),
    ],
)
def test_a_limit_on_every_episode(text, met):
    assert (mg.evaluate(site(PEAK), "idle", require=text).unmet() == []) == met


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_every_mode_checks_every_episode(mode):
    limits = ["worst:peak_import_kw<=7.9", "worst:peak_import_kw<=8", "worst:import_kwh>12"]
    result = mg.stress(site(PEAK), "idle", DEAR, require=limits, **mode)
    assert unmet(result) == [[limits[0], limits[2]]] * 2
    assert result.unmet()[0] == "idle fails worst:peak_import_kw<=7.9 unstressed in its worst episode, with 8."


def test_a_limit_is_exact_among_many_samples():
    scenario = site({"metrics.m": {"signal": "0.1", "reduce": "max"}})
    result = mg.stress(scenario, "idle", DEAR, samples=2100, require="worst:m<=0.1")
    assert result.unmet() == [] and "misses" not in str(result)


def test_a_sweep_and_a_search_can_rest_on_an_absolute_score():
    # The last episode has 2 kW to spare in its last hour, and the others 8.
    options = (site(PEAK), "idle", "add load 5 at 5 for 1h")
    need = "worst:beyond_tolerance_kwh<=1"
    found = mg.stress(*options, sweep=True, require=need).records()[1]["sweep"]
    assert (found["metric"], found["breaking_point"]) == ("worst:beyond_tolerance_kwh", "add load 4 at 05:00 for 1h")
    row = mg.stress(*options, search=True, samples=1024, require=need).records()[1]
    assert (row["beyond_tolerance_kwh"], row["search"]["mildest_value"]) == pytest.approx((3, 1), abs=0.05)


@pytest.mark.parametrize(("text", "words"), [("worst:worst5_cost<=1", "Write worst:cost"), ("best:cost<=1", "cannot")])
def test_a_limit_that_means_nothing_is_refused(text, words):
    with pytest.raises(mg.InputError, match=words):
        mg.evaluate(site(), "idle", require=text)


def odd(signal):
    """The load of the four episodes is 3, 0, 3 and 1 kW."""
    load = {"series.load.values": [3] * 6 + [0] * 6 + [3] * 6 + [1] * 6, "splits.test.max_episodes": None}
    return site(load | {"metrics.m": {"signal": signal, "reduce": "max"}})


@pytest.mark.parametrize("flags", [(), ("--samples", 2100), ("--sweep",), ("--search", "--samples", 64)])
@pytest.mark.parametrize("signal", ["1 / load.demand_kw", "1 / load.demand_kw - 1 / (load.demand_kw - 1)"])
def test_an_infinite_episode_fails_a_limit_and_leaves_the_json_strict(cli, tmp_path, flags, signal):
    (tmp_path / "site.yaml").write_text(odd(signal).to_yaml())
    options = ("-c", "idle", "-c", "rule", "--stressor", DEAR, "--require", "m<=9", "--json", "--out", tmp_path / "out")
    status, out, error = cli("stress", tmp_path / "site.yaml", *options, *flags)
    rows = json.loads(out, parse_constant=pytest.fail)
    assert rows == json.loads((tmp_path / "out" / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (status, [(row["m"], row["unmet"]) for row in rows]) == (1, [(None, ["m<=9"])] * 4)
    assert "idle fails m<=9 unstressed, with inf" in error


def test_an_infinite_mean_is_shown_and_an_undefined_episode_is_passed_over():
    result = mg.evaluate(odd("1 / load.demand_kw"), "idle", require="m>=9")
    assert (result.unmet(), result.summary().m[0], "infinite" in str(result)) == ([], float("inf"), True)
    result = mg.evaluate(odd("load.demand_kw / load.demand_kw"), "idle", require=["m==1", "worst:m==1"])
    assert (result.unmet(), result.records()[0]["m"]) == ([], 1)
