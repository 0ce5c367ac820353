"""How a study is cut into pieces, and how it is resumed from them."""

import json
import threading
from contextlib import nullcontext

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Filtered, Mix, Mpc
from marl_grid.core import progress, storage
from marl_grid.evaluation import pieces
from marl_grid.evaluation.resilience import sampling, trial
from marl_grid.evaluation.survival import shares
from marl_grid.report.result import Result
from marl_grid.studies.scoring import store
from marl_grid.studies.scoring.fingerprint import Fingerprints
from tests.resilience.hand import Reader, proportional, site

OUTAGE = "outage grid at random for 1h..3h"
DAYS = {"splits.test.max_episodes": 4, "components.battery.availability": 0.8}
STUDIES = {
    "plain": {"stressors": OUTAGE},
    "samples": {"stressors": [OUTAGE, "scale load 2 at 2 for 1h"], "samples": 40},
    "sweep": {"stressors": OUTAGE, "sweep": True, "samples": 24},
    "search": {"stressors": OUTAGE, "search": True, "samples": 16},
    "contingencies": {"contingencies": True, "window": "at random for 2h"},
    "survival": {"survival": "3h", "samples": 60},
}


@pytest.fixture
def stored(monkeypatch):
    """Lists the pieces that are stored. Ctrl-C comes once there are `stored.most`."""

    class Keys(list):
        most = None

    keys, put = Keys(), store.Store.put

    def counted(self, key, result):
        put(self, key, result)
        keys.append(key)
        if len(keys) == keys.most:
            raise KeyboardInterrupt

    monkeypatch.setattr(store.Store, "put", counted)
    monkeypatch.setattr(Result, "to_html", lambda self, path: path)
    monkeypatch.setattr("marl_grid.report.survival_result.SurvivalResult.to_html", lambda self, path: path)
    return keys


def interrupt(stored, after, *arguments, **options):
    stored.most = len(stored) + after
    with pytest.raises(KeyboardInterrupt):
        mg.stress(*arguments, **options)


@pytest.mark.parametrize("mode", STUDIES)
def test_a_resumed_study_runs_only_what_is_missing_and_ends_the_same(mode, stored, tmp_path):
    scenario = site(DAYS)
    controllers = {"rule": "rule", "agent": proportional(scenario)}
    whole = mg.stress(scenario, controllers, **STUDIES[mode], out=tmp_path / "whole")
    needed = set(stored)
    stored.clear()
    interrupt(stored, 3, scenario, controllers, **STUDIES[mode], out=tmp_path / "cut")
    resumed = mg.stress(scenario, controllers, **STUDIES[mode], out=tmp_path / "cut", resume=True)

    assert set(stored) == needed and len(needed) > 3 and not set(stored[:3]) & set(stored[3:])
    assert resumed.records() == whole.records() == mg.stress(scenario, controllers, **STUDIES[mode]).records()
    assert (tmp_path / "cut/episodes.csv").read_bytes() == (tmp_path / "whole/episodes.csv").read_bytes()
    assert not (tmp_path / "whole" / store.FOLDER).exists() and (tmp_path / "cut" / store.FOLDER).exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 1}, "its `seed` is 0, but here it is 1"),
        ({"samples": 41}, "its `samples` is 40, but here it is 41"),
        ({"scenario": site({"components.battery.max_kw": 3})}, "components.battery.max_kw is 2, but here it is 3"),
        ({"scenario": site({"series.sun.values": [2] * 192})}, "series.sun.values has changed"),
        ({"controllers": {"c": Reader("grid.power_kw")}}, "its controller c has changed"),
        ({"controllers": "rule"}, "its list of controllers is c, but here it is rule"),
    ],
)
def test_the_pieces_of_another_study_are_refused_by_name(change, cause, stored, tmp_path):
    study = {"scenario": site(), "controllers": {"c": Reader("battery.soc")}, "out": tmp_path, **STUDIES["samples"]}
    interrupt(stored, 1, **study)
    with pytest.raises(mg.InputError, match=cause):
        mg.stress(**study | change, resume=True)
    mg.stress(**study, resume=True)  # with the very controller that has run before
    assert len(stored) == 2


def test_a_study_without_resume_leaves_the_pieces_of_another(stored, tmp_path, caplog):
    study = {"scenario": site(), "controllers": "rule", "out": tmp_path, **STUDIES["samples"]}
    interrupt(stored, 1, **study)
    mg.stress(**study, seed=1)
    assert "holds pieces of another study" in caplog.text
    mg.stress(**study, resume=True)
    assert "Resuming with 1 finished piece." in caplog.text


@pytest.mark.parametrize("harm", ["cut short", "flipped", "newer version"])
def test_a_piece_that_cannot_be_trusted_is_run_again(harm, stored, tmp_path, monkeypatch):
    study = {"scenario": site(), "controllers": "rule", "out": tmp_path, "resume": True, **STUDIES["samples"]}
    expected = mg.stress(**study).records()
    file = max(tmp_path.glob("*/*/*.pieces"))
    data = file.read_bytes()
    if harm == "newer version":
        monkeypatch.setattr(store, "__version__", "99")
    else:
        file.write_bytes(data[:-100] + (b"" if harm == "cut short" else bytes(100)))
    assert mg.stress(**study).records() == expected
    assert len(stored) == (4 if harm == "newer version" else 3)


def test_resume_needs_a_folder_and_a_format_that_is_known(cli, stored, tmp_path):
    (tmp_path / "site.yaml").write_text(site().to_yaml())
    command = ["stress", tmp_path / "site.yaml", "-c", "rule", "--stressor", OUTAGE, "--resume"]
    assert cli(*command)[::2] == (2, "Error: --resume continues the study in a folder, so it needs --out\n")
    assert cli(*command, "--out", tmp_path / "out")[0] == 0
    (file,) = tmp_path.glob("out/*/*/study.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format": 2}))
    status, _, errors = cli(*command, "--out", tmp_path / "out")
    assert status == 2 and "has format 2" in errors


def test_pieces_reach_s3_while_the_study_runs_and_are_resumed_from_there(stored, monkeypatch):
    objects, uploaded, put = {}, threading.Event(), store.Store.put

    class Bucket(storage.Bucket):
        def __init__(self, url):
            self.url = url

        leased = reaching = nullcontext
        names, held, read, delete = lambda *_, **__: set(objects), lambda _: True, objects.get, objects.pop

        def upload(self, name, file):
            objects[name] = file.read_bytes()
            if name.endswith(".pieces"):
                uploaded.set()

    def killed_after_the_upload(self, key, result):
        put(self, key, result)
        assert uploaded.wait(600)
        patched.setattr(Bucket, "upload", lambda *_: None)
        raise KeyboardInterrupt

    monkeypatch.setattr(storage, "Bucket", Bucket)
    monkeypatch.setattr(store, "PUBLISH_SECONDS", 0.01)
    study = {"scenario": site(), "controllers": "rule", **STUDIES["samples"]}
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(store.Store, "put", killed_after_the_upload)
        mg.stress(**study, out="s3://bucket/study")
    mg.stress(**study, out="s3://bucket/study", resume=True)
    assert len(stored) == 2 and json.loads(objects["summary.json"]) == mg.stress(**study).records()


def test_a_data_file_counts_by_its_content_and_not_by_its_place(tmp_path):
    def fields(name, kw):
        (tmp_path / name).write_text("kw\n" + f"{kw}\n" * 192)
        return Fingerprints().fields(site({"series.sun": {"file": str(tmp_path / name), "column": "kw"}}))

    assert fields("a.csv", 1) == fields("b.csv", 1) != fields("b.csv", 2)


def test_controllers_that_act_differently_have_different_checksums():
    def scaled(gain):
        return lambda obs: gain * obs

    def made():
        other, locked = proportional(site()), Reader("battery.soc")
        other.actors["ems"].layers[0][0][:] = 2
        locked.lock = threading.Lock()
        mixes = [Mix({"idle": name}) for name in ("battery", "grid")]
        guarded = [Filtered("rule", mg.control.Guard(reserve=share)) for share in (0.1, 0.2)]
        functions = [mg.control.from_function(each) for each in (scaled(1), scaled(2), lambda obs: -obs)]
        found = [proportional(site()), other, locked, Mpc(), Mpc(1), *mixes, *guarded, *functions]
        for controller in found:
            controller.check(site())
        return found

    first, second = ([Fingerprints().of(each) for each in made()] for _ in range(2))
    assert first == second and len(set(first)) == len(first)


@pytest.mark.parametrize("mode", ["plain", "samples", "survival"])
def test_cutting_a_slow_controllers_batch_changes_no_digit(mode, monkeypatch):
    rough = {"episode": 12, "series.sun.values": np.random.default_rng(0).random(192).tolist()}
    scenario = site(DAYS | rough | {"splits.test.max_episodes": 3, "components.load.count": 2})
    study = STUDIES[mode] | ({} if mode == "plain" else {"samples": 4})
    assert len(pieces.parts_of(slice(0, 3), Mpc(), scenario)) == 3
    cut = mg.stress(scenario, "mpc", **study).records()
    for module in trial, sampling:
        monkeypatch.setattr(module, "parts_of", lambda batch, *_: [batch])
    monkeypatch.setattr(shares, "_cut", lambda job, whole: [whole])
    assert mg.stress(scenario, "mpc", **study).records() == cut


def test_many_outages_are_shared_out_without_changing_one(monkeypatch):
    scenario = site(DAYS)
    controllers, run, sizes = {"rule": "rule", "agent": proportional(scenario)}, shares.Share.run, []
    whole = mg.stress(scenario, controllers, survival="3h", samples=200)
    monkeypatch.setattr(shares, "_UNITS_FOR_A_STEP", 20)
    monkeypatch.setattr(shares.Share, "run", lambda self, job: sizes.append(len(self.outages)) or run(self, job))
    shared = mg.stress(scenario, controllers, survival="3h", samples=200)
    assert sum(sizes) == 400 and max(sizes) < 100
    assert shared.records() == whole.records() and shared.survival.outages.equals(whole.survival.outages)


@pytest.mark.parametrize("mode", STUDIES)
def test_the_progress_ends_at_its_total(mode, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUICK_SECONDS", 0)
    counts, call = [], progress._Task.__call__

    def noted(task, amount=1, **options):
        counts.append(amount * (task.title in ("Episodes", "Outages")))
        call(task, amount, **options)

    monkeypatch.setattr(progress._Task, "__call__", noted)
    mg.stress(site(DAYS), "rule", **STUDIES[mode])
    printed, errors = capsys.readouterr()
    assert f": {sum(counts)} of {sum(counts)}" in errors and not printed
    mg.stress(site(DAYS), "rule", OUTAGE, progress=False)
    assert not capsys.readouterr().err
