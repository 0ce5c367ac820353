"""`s3://` in every command, and a store that fails, against the mock in `store.py`."""

import json
import os
import shutil
from pathlib import Path

import pytest
import yaml

import marl_grid as mg
from marl_grid.core import s3, storage
from marl_grid.core.storage import fetched, held_folder
from marl_grid.runs.bucket import opened
from tests.cluster.store import Store, serving
from tests.training.toys import small_factory


@pytest.fixture
def store(monkeypatch, tmp_path):
    """Whatever AWS's library might ask, the instance metadata address included, is this server."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)
    monkeypatch.setattr(storage, "_PAUSE_SECONDS", 0)
    with serving(store := Store()) as address:
        settings = {"ENDPOINT_URL": address, "ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret"}
        settings |= {"CONFIG_FILE": "config", "SHARED_CREDENTIALS_FILE": "credentials"}
        settings |= {"EC2_METADATA_SERVICE_ENDPOINT": address, "EC2_METADATA_DISABLED": ""}
        for name, value in settings.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        yield store
    assert not list(tmp_path.glob("marl-grid-*")) and not Path("s3:").exists()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A folder with a scenario and a run of it."""
    folder = tmp_path_factory.mktemp("local")
    (folder / "site.yaml").write_text(small_factory(steps=64).to_yaml())
    mg.train(folder / "site.yaml", out=folder / "run", progress=False)
    return folder


@pytest.fixture
def site(store, local):
    """The scenario. Its run is at `s3://b/team/run`, and the keys are limited to `team/`."""
    for file in filter(Path.is_file, (local / "run").rglob("*")):
        store.objects[f"team/{file.relative_to(local).as_posix()}"] = file.read_bytes()
    store.allowed = "team/"
    return local / "site.yaml"


@pytest.fixture
def ok(cli):
    def run(*arguments):
        status, out, message = cli(*arguments)
        assert status == 0 and "marl-grid-" not in message + out, message
        return out + message if "--json" not in arguments else json.loads(out)

    return run


def test_a_stored_run_scores_as_the_local_one_without_its_checkpoints(store, site, local, ok):
    def costs(run):
        names = (run, f"{run}+guard", f"pv={run}+rule")
        rows = ok("evaluate", site, *(f"-c{name}" for name in names), "--split", "validation", "--json")
        return [row["cost"] for row in rows]

    assert costs("s3://b/team/run") == costs(local / "run")
    assert mg.load_policy("s3://b/team/run/").progress == mg.load_policy(local / "run").progress
    assert mg.load("s3://b/team/run").to_yaml() == mg.load(local / "run").to_yaml()
    assert not [request for request in store.requests if "checkpoints" in request.key or request.method != "GET"]


def test_a_report_replaces_an_earlier_one_and_spares_the_rest(store, site, ok, cli):
    store.objects |= {"team/report/bills.csv": b"old", "team/report/mine/notes.txt": b"mine"}
    said = ok("evaluate", site, "-c", "rule", "--out", "s3://b/team/report")
    assert "Report: s3://b/team/report/report.html" in said and "not part of this report: bills.csv" in said
    assert store.under("team/report") == {"report.html", "summary.json", "episodes.csv", "bills.csv", "mine/notes.txt"}
    assert store.objects["team/report/mine/notes.txt"] == b"mine"
    study = ["--stressor", "scale pv 0.5 at 10:00 for 2h", "--require", "cost<=-99999", "--out", "s3://b/team/stress"]
    status, _, message = cli("stress", site, "-c", "rule", *study)
    assert status == 1 and "summary.json" in store.under("team/stress"), message
    store.objects["team/search/search.json"] = b"{}"
    assert "s3://b/team/search holds a search" in cli("evaluate", site, "-c", "rule", "--out", "s3://b/team/search")[2]


def test_an_export_goes_from_a_prefix_to_a_prefix(store, site, local, ok, cli):
    listed = ok("export", "s3://b/team/run", "--out", "s3://b/team/export", "--verbose")
    assert "s3://b/team/export/manifest.json" in listed
    ok("export", local / "run", "--out", "here")
    assert {name: store.objects[f"team/export/{name}"] for name in store.under("team/export")} == {
        file.name: file.read_bytes() for file in Path("here").iterdir()
    }
    assert "s3://b/team/export already holds" in cli("export", local / "run", "--out", "s3://b/team/export")[2]


def test_a_site_goes_from_its_meter_data_to_a_design(store, ok, cli):
    ok("data", "generate", "--days", 21, "--every", 60, "--out", "s3://b/days.csv", "--report", "s3://b/days.html")
    Path("days.csv").write_bytes(store.objects["days.csv"])
    assert "s3://b/page/index.html" in ok("data", "inspect", "days.csv", "--out", "s3://b/page")
    assert "marl-grid train s3://b/site.yaml" in ok(
        "init", "days.csv", "--timezone", "UTC", "--out", "s3://b/site.yaml"
    )
    assert yaml.safe_load(store.objects["site.yaml"])["series"]["pv"]["file"] == str(Path("days.csv").resolve())
    assert "s3://b/site.yaml exists" in cli("init", "days.csv", "--out", "s3://b/site.yaml")[2]
    sizes = ["--vary", "parameters.battery_kwh=10,20", "--survival", "none", "--no-optimum"]
    ok("size", "s3://b/site.yaml", "-c", "rule", *sizes, "--out", "s3://b/sizes")
    assert {"days.html", "page/index.html", "sizes/designs.csv", "sizes/chosen.yaml"} <= store.objects.keys()
    store.objects["relative.yaml"] = store.objects["site.yaml"].replace(os.fsencode(Path.cwd()), b".")
    assert "by a relative path" in cli("show", "s3://b/relative.yaml")[2]


def test_a_rule_is_stored_and_used(store, ok, cli, monkeypatch):
    file = next((Path(__file__).parents[1] / "stored/rule-1").glob("*.json"))
    monkeypatch.setattr(mg.control.TunedRule, "fit", lambda site: mg.control.TunedRule.load(file))
    assert "Rule: s3://b/rule.json" in ok("fit", "factory", "--out", "s3://b/rule.json")
    assert mg.control.TunedRule.load("s3://b/rule.json").numbers == mg.control.TunedRule.load(file).numbers
    assert "s3://b/rule.json already holds a rule" in cli("fit", "factory", "--out", "s3://b/rule.json")[2]


def test_python_saves_to_a_prefix_and_trains_from_one(store, site):
    result = mg.evaluate(site, "rule")
    assert result.save("s3://b/team/saved") == "s3://b/team/saved/report.html"
    assert result.to_html("s3://b/team/page.html") == "s3://b/team/page.html" and "team/page.html" in store.objects
    imitation = {"training.start_from": "s3://b/team/run", "training.imitation_steps": 100}
    mg.train(site, overrides=imitation, progress=False).save("s3://b/team/saved")
    assert store.under("team/saved") == {"report.html", "summary.json", "episodes.csv", "policy.safetensors"}
    with pytest.raises(mg.InputError, match="as a string"):
        result.save(Path("s3://b/team/saved"))


@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        ("s3://b/team/absent", "there is no run folder s3://b/team/absent"),
        ("s3://b/team/run/checkpoints", "s3://b/team/run/checkpoints is not a run folder"),
        ("s3://b/other/run", "cannot use s3://b/other/run: AccessDenied"),
        ("s3://absent/run", "there is no bucket absent"),
        ("gs://b/run", "s3://BUCKET/PREFIX"),
    ],
)
def test_a_controller_that_is_not_there(site, cli, controller, cause):
    status, _, message = cli("evaluate", site, "-c", controller)
    assert status == 2 and cause in message


def test_the_region_is_that_of_the_variables_or_else_of_the_config_file(store, monkeypatch):
    def region():
        storage.exists("s3://b/run")
        return store.requests[-1].signature.split("/")[2]

    assert region() == "us-east-1"
    Path("config").write_text("[default]\nregion = eu-north-1\n")
    assert region() == "eu-north-1"
    monkeypatch.setenv("AWS_REGION", "ap-south-1")
    assert region() == "ap-south-1"


@pytest.mark.parametrize("opted_in", [False, True])
def test_the_metadata_address_is_asked_only_if_the_user_opts_in(store, monkeypatch, opted_in):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "false" * opted_in)
    Path("config").write_text("[default]\ndefaults_mode = auto\n")
    store.allowed = "team/"
    with pytest.raises(mg.FileError, match="No keys were found"):
        mg.load_policy("s3://b/run")
    assert any(request.bucket == "latest" for request in store.requests) == opted_in


def test_the_last_save_outlasts_many_failures(store, site, ok):
    failures = [503] * 10
    store.fault = lambda request: b'"ended_by": "steps"' in request.body and failures and failures.pop()
    ok("train", site, "--out", "s3://b/team/new")
    assert not failures and json.loads(store.objects["team/new/run.json"])["ended_by"] == "steps"


def test_a_large_file_goes_in_parts_which_are_discarded_if_one_fails(store, monkeypatch, caplog):
    monkeypatch.setattr(s3, "_MULTIPART_BYTES", 2**20)
    with held_folder("s3://b/big") as folder:
        (folder.path / "replay").write_bytes(data := os.urandom(9 * 2**20))
        store.fault = lambda request: request.query.get("partNumber") == "2" and 503
        folder.publish()
        assert "each save tries again" in caplog.text and not store.uploads and store.under("big") == {".lock"}
        store.fault = lambda request: None
    assert store.objects == {"big/replay": data}
    store.uploads = {"run/checkpoints/replay": {}, "runner/other": {}}
    with opened("s3://b/run", whole=True):
        assert list(store.uploads) == ["runner/other"]


def test_a_missing_lock_is_no_takeover_unless_an_upload_was_replaced(store, monkeypatch):
    monkeypatch.setattr(s3, "_BEAT_SECONDS", 600)
    with pytest.raises(mg.WriteError, match="another command has taken over") as raised:  # noqa: SIM117
        with held_folder("s3://b/run") as folder:
            del store.objects["run/.lock"]
            (folder.path / "one").write_text("ours")
            folder.publish(must=True)
            assert store.objects["run/one"] == b"ours"
            store.objects["run/one"] = b"theirs"
            (folder.path / "two").write_text("ours")
    assert store.objects == {"run/one": b"theirs"}
    assert f"kept in {folder.path}" in str(raised.value) and (folder.path / "two").exists()
    shutil.rmtree(folder.path.parent)


def test_work_is_uploaded_when_it_is_interrupted_and_fetched_to_resume(store):
    with pytest.raises(KeyboardInterrupt), held_folder("s3://b/study") as folder:
        for name in "kept", "dropped", ".half.partial":
            (folder.path / name).write_text(name)
        raise KeyboardInterrupt
    with held_folder("s3://b/study", only=["kept"]) as folder:
        assert (folder.path / "kept").read_text() == "kept"
        (folder.path / "dropped").unlink()
    assert store.objects == {"study/kept": b"kept"}


def test_a_key_cannot_lead_out_of_its_copy(store, tmp_path):
    store.objects |= {"run/../../escaped": b"x", "run//rooted": b"x", "run/folder/": b"", "run/plain": b"x"}
    with fetched("s3://b/run") as copy:
        assert [file for file in tmp_path.rglob("*") if file.is_file()] == [copy / "plain"]
