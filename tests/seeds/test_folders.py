"""A folder of seeds is one controller. The seeds here are policies made by hand, so each figure can be worked out."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marl_grid as mg
from marl_grid.control import Filtered, Mix
from marl_grid.control.actors import MlpActor
from tests.resilience import hand

STORED = Path(__file__).parents[1] / "stored/format-1"
OUTAGE = "outage grid at 02:00 for 2h"
PRICES = np.random.default_rng(0).uniform(0.2, 0.8, 8).repeat(6).tolist()
SITE = hand.site({"series.price.values": PRICES, "splits.test.max_episodes": 8})
GAINS = {"good": [0.7, 0.8, 0.9, 1.0, 0.05], "poor": [0.1, 0.2, 0.3]}


def policy(gain):
    """The more of its charge it uses, the less it buys."""
    return mg.Policy(SITE, {"ems": MlpActor(((np.full((1, 1), gain, "f"), np.zeros(1, "f")),), (0,))})


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(SITE.to_yaml())
    for name, gains in GAINS.items():
        for seed, gain in enumerate(gains):
            policy(gain).save(f"{name}/seed-{seed}")
            Path(f"{name}/seed-{seed}/progress.csv").write_text(f"steps,score\n0,9\n100,{5 - gain}\n200,{3 - gain}\n")


def alone(name, metric="cost", suffix="", *stress, **options):
    """The last row of each seed, scored without the others."""
    run = mg.stress if stress else mg.evaluate
    seeds = [f"{name}/seed-{seed}{suffix}" for seed in range(len(GAINS[name]))]
    return [run(SITE, seed, *stress, **options).records()[-1][metric] for seed in seeds]


def test_the_figures_are_those_of_the_seeds_scored_alone(cli):
    status, printed, _ = cli("evaluate", "site.yaml", "-c", "good", "-c", "poor", "-c", "idle", "--json", "--out", "r")
    good, poor, idle = json.loads(printed)
    costs, others = alone("good"), alone("poor")
    assert status == 0 and (good["controller"], good["episodes"]) == ("good", 8) and "seeds" not in idle
    assert good["cost"] == pytest.approx(np.mean(costs))
    own = good["seeds"]["metrics"]["cost"]
    assert own["values"] == costs and own["iqm"] == pytest.approx(stats.trim_mean(costs, 0.25))
    assert own["interval"][0] < own["iqm"] < own["interval"][1] and good["seeds"]["intervals_over"] == "seeds and days"
    over_seeds = stats.t.interval(0.95, 4, np.mean(costs), stats.sem(costs))
    assert good["intervals"]["cost"][0] < over_seeds[0] and good["intervals"]["cost"][1] > over_seeds[1]

    gap = good["versus"]["poor"]["cost"]
    assert gap["difference"] == pytest.approx(np.mean(costs) - np.mean(others))
    assert (gap["probability_of_improvement"], gap["differs"]) == (0.8, False)
    mirrored = poor["versus"]["good"]["cost"]["probability_interval"]
    assert gap["probability_interval"] == pytest.approx([1 - mirrored[1], 1 - mirrored[0]])
    assert idle["versus"]["good"]["cost"]["probability_of_improvement"] == 0

    episodes = pd.read_csv("r/episodes.csv")
    assert episodes[episodes.controller == "good"].groupby("seed").cost.mean().tolist() == pytest.approx(costs)
    assert episodes[episodes.controller == "idle"].seed.isna().all()
    assert pd.read_csv("r/seeds-each.csv").cost.tolist() == pytest.approx(costs + others)
    assert pd.read_csv("r/seeds-iqm.csv").query("metric == 'cost'").iqm[0:1].item() == pytest.approx(own["iqm"])
    assert len(pd.read_csv("r/seeds-chances.csv").query("metric == 'cost'")) == 6
    curve = pd.read_csv("r/seeds-learning.csv").query("controller == 'good'")
    assert curve.iqm.tolist() == pytest.approx([9, 4.2, 2.2]) and (curve.low < curve.iqm).tolist() == [
        False,
        True,
        True,
    ]


def test_the_terminal_and_the_page_show_them(browser_page):
    result = mg.evaluate(SITE, ["good", "poor", "idle"])
    text = str(result)
    assert "Interquartile mean of the seeds, with 95% intervals over seeds and days" in text
    assert "A new seed beats poor with a chance of 80% (" in text and "training run" not in text
    browser_page.goto(result.to_html("report.html").resolve().as_uri())
    assert "80% (" in browser_page.inner_text("#seeds")
    browser_page.locator("#learning").scroll_into_view_if_needed()
    browser_page.wait_for_selector("#learning .js-fill", state="attached")
    assert browser_page.locator("#learning .js-fill").count() == 2


def test_single_runs_are_not_taken_for_their_methods():
    text = str(mg.evaluate(SITE, ["good/seed-0", "good/seed-1"]))
    assert "The days tell these two policies apart" in text and "is real" not in text
    assert "this compares these policies and not their methods" in text
    assert "judges that policy and not its method" in str(mg.evaluate(SITE, ["good/seed-0", "idle"]))


def test_folders_differ_only_if_their_seeds_do():
    def stressed(first, second):
        named = {key: mg.Seeds(dict(enumerate(map(policy, gains)))) for key, gains in (("a", first), ("b", second))}
        return mg.stress(SITE, named, OUTAGE)

    alike, apart = stressed([0.1, 0.5, 0.9], [0.2, 0.4, 0.6]), stressed([0.88, 0.9, 0.92], [0.38, 0.4, 0.42])
    assert not alike.compare("a", "b").differs.any() and "more load" not in str(alike) and "is real" not in str(alike)
    assert apart.compare("a", "b").differs.all() and "a leaves more load unserved than b" in str(apart)


def test_with_one_episode_the_interval_is_over_the_seeds_alone():
    result = mg.evaluate(hand.site(), ["poor", "idle"])
    row = result.records()[0]
    costs = row["seeds"]["metrics"]["cost"]["values"]
    assert row["intervals"]["cost"] == pytest.approx(stats.t.interval(0.95, 2, np.mean(costs), stats.sem(costs)))
    assert row["seeds"]["intervals_over"] == "seeds" and row["versus"]["idle"]["cost"]["differs"] is None


@pytest.mark.parametrize("mode", ["plain", "samples", "sweep", "search"])
def test_every_mode_of_stress(mode):
    options = hand.MODES[mode] | ({"samples": 32} if mode == "sweep" else {})
    result = mg.stress(SITE, ["poor", "rule"], OUTAGE, **options)
    row, lost = result.records()[1], alone("poor", "unserved_kwh", "", OUTAGE, **options)
    assert (row["controller"], row["stressor"]) == ("poor", OUTAGE)
    assert row["seeds"]["metrics"]["unserved_kwh"]["values"] == lost
    assert row["unserved_kwh"] == pytest.approx(lost[row["seeds"]["shown"]] if mode == "search" else np.mean(lost))
    assert f"with seed {row['seeds']['shown']}" in str(result) and "of its 3 seeds" in str(result)
    assert 'id="seeds"' in result.save("report").read_text()


def test_survival():
    site = SITE.override({"components.battery.start_kwh": 8})
    result = mg.stress(site, ["good", "idle"], survival="2h", require="survival_probability>=0.99")
    each = [mg.stress(site, f"good/seed-{seed}", survival="2h").records()[0] for seed in range(5)]
    row, chances = result.records()[0], [row["survival_probability"] for row in each]
    assert len(set(chances)) > 1 and row["seeds"]["metrics"]["survival_probability"]["values"] == chances
    assert row["survival_probability"] == row["curve"][-1]["survival_probability"] == pytest.approx(np.mean(chances))
    assert sum(cause["probability"] for cause in row["causes"]) == pytest.approx(1 - np.mean(chances))
    assert result.unmet()[0].startswith(f"good (seed {np.argmin(chances)}) has survival_probability")
    assert "probability_of_improvement" in row["versus"]["idle"]["survival_probability"]
    assert "over seeds and outages" in str(result) and 'id="outage-seeds"' in result.save("report").read_text()


def test_a_requirement_holds_for_every_seed():
    costs = alone("good")
    result = mg.evaluate(SITE, "good", require=f"cost<={(np.mean(costs) + max(costs)) / 2}")
    assert len(result.unmet()) == 1 and result.unmet()[0].startswith("good with seed 4 fails cost<=")
    assert not mg.evaluate(SITE, "good", require=f"cost<={max(costs)}").unmet()


def test_filters_and_mixes_apply_to_each_seed():
    def costs(controller):
        return mg.evaluate(SITE, {"it": controller}).seeds.each.cost.tolist()

    seeds = mg.Seeds(dict(enumerate(map(policy, GAINS["poor"]))))
    guarded = alone("poor", suffix="+guard:reserve=0.4")
    assert costs("poor+guard:reserve=0.4") == guarded != alone("poor")
    assert costs(Filtered(seeds, "guard")) == costs(Filtered(Path("poor"), "guard")) == costs("poor+guard")
    assert costs("battery=poor+rule") == costs(Mix({seeds: "battery"})) == costs(Mix({"poor": "battery"}))
    assert set(mg.evaluate(SITE, "poor").trace("poor").seed) == {0, 1, 2}
    with pytest.raises(mg.InputError, match="mixes 3 seeds with 5"):
        mg.evaluate(SITE, "battery=poor+good")


def test_a_stored_folder_opens_and_what_is_left_out_is_named(caplog):
    shutil.copytree(STORED / "seeds", "old")
    shutil.copytree("old/seed-0", "old/seed-7")
    assert mg.evaluate(STORED / "pair.yaml", "old").seeds.each.seed.tolist() == [0, 1]
    assert "are not in seeds.json, and are left out: 7" in caplog.text
    Path("good/seed-2/policy.safetensors").unlink()
    assert mg.evaluate(SITE, "good").seeds.each.seed.tolist() == [0, 1, 3, 4]
    assert "have no policy, and are left out: 2" in caplog.text
    shutil.rmtree("old/seed-1")
    with pytest.raises(mg.InputError, match="fewer than two trained seeds"):
        mg.evaluate(STORED / "pair.yaml", "old")


def test_what_needs_one_run_names_the_best_seed(cli):
    seeds, site = STORED / "seeds", STORED / "pair.yaml"
    advice = f"Give {seeds / 'seed-0'}, which scored best on validation"
    with pytest.raises(mg.FileError) as refusal:
        mg.load_policy(seeds)
    assert advice in str(refusal.value)
    assert advice in cli("export", seeds, "--out", "exported")[2]
    assert advice in cli("size", site, "--vary", "components.battery.max_kw=1,2", "-c", seeds)[2]


def test_a_search_explains_the_case_that_it_found_and_its_intervals():
    result = mg.stress(SITE, ["poor", "idle"], OUTAGE, search=True, samples=32)
    text = str(result)
    assert "the grid was out of service" in text and "the grid could have covered" not in text
    assert [row["seeds"]["intervals_over"] for row in result.records()[:2]] == ["seeds and days", "seeds"]
    assert "under a stressor over seeds alone" in text and "need not have the highest cost" in text


def test_seeds_print_their_numbers_and_a_search_points_to_its_best_run(cli):
    assert "seeds 3, 4" in repr(mg.Seeds({3: policy(0.1), 4: policy(0.2)}))
    Path("search.json").write_text("{}")
    assert "Give its best run" in cli("evaluate", "site.yaml", "-c", ".")[2]
