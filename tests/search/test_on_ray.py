"""Searches on Ray Tune. `tests/cluster/test_tune.py` loses a host in one."""

import json
import signal
import subprocess
import sys
import time

import pytest
from ray import tune

import marl_grid as mg
from examples.own_tuner import main as own_tuner
from marl_grid.studies.search import tuner
from marl_grid.studies.search.ledger import Ledger, Trial
from tests.search.small import SMALL, run_here
from tests.sites import site

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def one_ray():
    with mg.local_ray(2):
        yield


def test_a_search_survives_sigterm_and_equals_an_unbroken_one_whatever_the_workers(
    tmp_path, cli, browser_page, monkeypatch
):
    scenario, out = tmp_path / "site.yaml", tmp_path / "search"
    scenario.write_text(site(SMALL | {"search.parallel": 2}).to_yaml())
    command = [sys.executable, "-m", "marl_grid", "tune", scenario, "--out", out, "--trials", "500", "--workers", "1"]
    with subprocess.Popen(command, start_new_session=True) as first:
        while len(Ledger(out).trials()) < 2 and first.poll() is None:
            time.sleep(0.1)
        assert "another command" in cli("tune", scenario, "--out", out, "--resume")[2]
        first.send_signal(signal.SIGTERM)
    assert first.returncode == 128 + signal.SIGTERM and (out / "best.yaml").exists()
    assert "--resume" in cli("tune", scenario, "--out", out)[2]
    assert "another seed" in cli("tune", scenario, "--out", out, "--resume", "--seed", 1)[2]

    wanted = max(len(Ledger(out).trials()) + 2, 9)
    status, text, notes = cli("tune", scenario, "--out", out, "--trials", wanted, "--resume", "--workers", 2)
    trials = Ledger(out).trials()
    assert (status, len(trials)) == (0, wanted) and f"trial {wanted - 1:03}: score" in notes
    assert {trial.state for trial in trials} == {"finished", "stopped"}
    best = min(trials, key=lambda trial: trial.score)
    assert f"{best.score:.5g}" in text
    assert best.score < 0.9 * mg.load_policy(out / "best").progress[0]["score"]
    assert mg.evaluate(scenario, out / "best", split="validation").records()[0]["cost"] == pytest.approx(best.score)
    assert mg.load(out / "best.yaml").training.ppo.lr == pytest.approx(best.point["training.ppo.lr"], rel=1e-3)

    monkeypatch.setattr(tuner, "run_trials", run_here)
    mg.tune(scenario, out=tmp_path / "unbroken", trials=wanted)
    assert (tmp_path / "unbroken/trials.csv").read_text() == (out / "trials.csv").read_text()

    browser_page.goto((out / "report.html").as_uri())
    assert f"Trial {best.name} is the best" in browser_page.inner_text(".verdict")
    assert browser_page.locator("#trials tr").count() == wanted + 1
    assert browser_page.locator("#importance .js-plotly-plot").count() == 4


class Listener(tune.Callback):
    def __init__(self):
        self.results, self.completed = [], []

    def on_trial_result(self, iteration, trials, trial, result, **info):
        self.results.append(json.loads(json.dumps(result)))  # Trackers need plain data.

    def on_trial_complete(self, iteration, trials, trial, **info):
        self.completed.append(trial.config["trial"])


def test_pbt_goes_on_in_one_process_when_the_last_members_of_a_round_diverge_and_fail(tmp_path):
    space = {"training.ppo.lr": {"low": 1e-4, "high": 0.02}}
    space |= {"training.algo_options.fault": {"one_of": ["none", "diverge", "fail"]}}
    changes = {"training.algo": "tests.search.faulty:Faulty", "search.method": "pbt", "search.space": space}
    scenario, ledger, heard = site(SMALL | changes), Ledger(tmp_path), Listener()
    ledger.open({"scenario": scenario.to_yaml(), "seed": 0}, resume=False, overwrite=False)
    for number, point in enumerate([(1e-4, 0), (0.01, 0), (0.01, 1), (0.01, 2)]):
        ledger.note(Trial(number, dict(zip(space, point, strict=True))))

    with pytest.raises(mg.InputError, match=r"1 trial failed\. The first: KeyError: 'a bug'"):
        mg.tune(scenario, out=tmp_path, resume=True, workers=1, progress=False, track=heard)
    weak, strong, diverged = ledger.trials()
    assert [trial.state for trial in (weak, strong, diverged)] == ["finished", "finished", "diverged"]
    assert weak.curve[0] == strong.curve[0] and weak.point["training.ppo.lr"] != 1e-4
    assert json.loads((tmp_path / "best" / "run.json").read_text())["steps"] == 8192
    assert sorted(heard.completed) == ["000", "001", "002", "003"]
    scored = [result for result in heard.results if "score" in result]
    assert [result["training_iteration"] for result in scored] == [1, 1, 2, 2, 3, 3, 4, 4]
    assert len({result["pid"] for result in heard.results}) == 1


def test_the_algorithms_work_in_a_users_own_tuner():
    assert own_tuner(36_864).config["changes"]["training.ppo.lr"] == 2e-3
