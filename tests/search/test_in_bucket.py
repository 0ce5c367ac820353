"""A search under an `s3://` prefix. A dictionary stands in for the store, whose client `tests/cluster` tests."""

import pytest

import marl_grid as mg
from marl_grid.core.s3 import Bucket
from marl_grid.studies.search import sitting
from tests.search.small import SMALL
from tests.sites import site

OUT = "s3://runs/search"


@pytest.fixture
def objects(monkeypatch):
    """The objects under the prefix, by name."""
    stored = {}
    methods = {
        "_connect": lambda self: None,
        "etags": lambda self: {name: str(hash(data)) for name, data in stored.items()},
        "has": lambda self, name: name in stored,
        "read": lambda self, name: stored.get(name),
        "write": lambda self, name, data: stored.update({name: data}),
        "upload": lambda self, name, file: stored.update({name: file.read_bytes()}),
        "delete": lambda self, name: stored.pop(name, None),
        "discard_unfinished": lambda self: None,
    }
    for name, method in methods.items():
        monkeypatch.setattr(Bucket, name, method)
    return stored


def test_a_search_that_is_killed_during_an_upload_resumes(objects, without_ray, tmp_path, cli, monkeypatch):
    (scenario := tmp_path / "site.yaml").write_text(site(SMALL | {"search.steps": 1024}).to_yaml())
    upload, at_the_kill = Bucket.upload, {}

    def watch(self, name, file):
        if name == "trials/000/checkpoints/000000000768/checksums.json" and not at_the_kill:
            at_the_kill.update(objects)
        upload(self, name, file)

    monkeypatch.setattr(Bucket, "upload", watch)
    monkeypatch.setattr(sitting, "_PUBLISH_SECONDS", 0)
    monkeypatch.setattr(sitting, "_PUBLISH_SHARE", float("inf"))
    status, text, _ = cli("tune", scenario, "--out", OUT, "--trials", 2)
    assert status == 0 and f"{OUT}/best.yaml" in text
    unbroken = objects["trials.csv"]

    objects.clear()
    objects.update({name: data for name, data in at_the_kill.items() if name != ".lock"})
    assert "trials/000/checkpoints/000000000768/algorithm_state.pkl" in objects and "trials.csv" not in objects
    assert f"{OUT} already holds a search" in cli("tune", scenario, "--out", OUT)[2]
    mg.tune(scenario, out=OUT, trials=2, resume=True)
    assert objects["trials.csv"] == unbroken and {"report.html", "best/policy.safetensors"} <= objects.keys()

    mg.tune(scenario, out=OUT, trials=1, seed=1, overwrite=True)
    assert {name.split("/")[1] for name in objects if name.startswith("trials/")} == {"000"}
