import hashlib
import os
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest

from marl_grid.core.base import InputError
from marl_grid.profiles.datasets import DATASETS, dataset_file, dataset_series, fetch

CONTENT = b"time,kW\n"
ROOT = os.environ.get("MARL_GRID_DATA")
needs_data = pytest.mark.skipif(not ROOT or not Path(ROOT).is_dir(), reason="MARL_GRID_DATA is not set")


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A data set of one file on a loopback server, and an empty cache."""
    source = tmp_path / "server" / "data" / "a.csv"
    source.parent.mkdir(parents=True)
    source.write_bytes(CONTENT)
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "server"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def stop():
        server.shutdown()
        server.server_close()

    files = {"a.csv": {"folder": "data", "sha256": hashlib.sha256(CONTENT).hexdigest()}}
    entry = {"url": f"http://127.0.0.1:{server.server_port}", "credit": "a test", "files": files}
    monkeypatch.setitem(DATASETS, "toy", entry)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    monkeypatch.delenv("MARL_GRID_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield SimpleNamespace(source=source, requests=requests, stop=stop, cache=tmp_path / "cache")
    stop()


def test_reading_never_downloads(toy):
    with pytest.raises(InputError, match="marl-grid data fetch toy"):
        dataset_file("toy", "a.csv")
    assert toy.requests == []


def test_fetch_downloads_once_and_repairs_damage(toy):
    assert fetch("toy") == fetch("toy") == toy.cache / "toy"
    assert toy.requests == ["/data/a.csv"]
    dataset_file("toy", "a.csv").write_bytes(b"cut")
    fetch("toy")
    assert dataset_file("toy", "a.csv").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda toy: toy.source.write_bytes(b"other"), "wrong SHA-256"),
        (lambda toy: toy.source.unlink(), "answered 404"),
        (lambda toy: toy.stop(), "connection failed"),
    ],
    ids=["corrupt", "absent", "server down"],
)
def test_a_failed_download_names_the_cause_and_leaves_no_file(toy, fault, message):
    fault(toy)
    with pytest.raises(InputError, match=message):
        fetch("toy")
    assert not [path for path in toy.cache.rglob("*") if path.is_file()]


def test_an_own_folder_is_checked_and_never_written(toy, tmp_path, monkeypatch):
    own = tmp_path / "own" / "toy"
    monkeypatch.setenv("MARL_GRID_DATA", str(own.parent))
    with pytest.raises(InputError, match="unset MARL_GRID_DATA"):
        fetch("toy")
    assert not own.parent.exists()
    own.mkdir(parents=True)
    (own / "a.csv").write_bytes(b"other")
    with pytest.raises(InputError, match="differs"):
        fetch("toy")
    (own / "a.csv").write_bytes(CONTENT)
    assert fetch("toy") / "a.csv" == dataset_file("toy", "a.csv") == own / "a.csv"
    assert toy.requests == []
    assert not toy.cache.exists()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(dataset_file, "dear", "x"), "Did you mean 'deer'"),
        (partial(dataset_file, "aew", "b.csv"), "Did you mean 'B.csv'"),
        (partial(dataset_series, "gym4real", "temprature"), "Did you mean 'temperature'"),
        (partial(dataset_series, "aew", "pv"), "meter file"),
    ],
)
def test_a_wrong_name_gets_a_hint(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_damaged_file_is_bad_input(tmp_path, monkeypatch):
    (tmp_path / "gym4real").mkdir()
    (tmp_path / "gym4real" / "profiles_test.csv").write_text("370,371\n1,2\n")
    monkeypatch.setenv("MARL_GRID_DATA", str(tmp_path))
    with pytest.raises(InputError, match="damaged"):
        dataset_series("gym4real", "household-370")


@needs_data
@pytest.mark.parametrize("name", ["aew", "deer", "gym4real"])
def test_the_pinned_hashes_are_those_of_the_public_files(name):
    assert fetch(name) == Path(ROOT) / name


@needs_data
def test_deer_has_training_years_first_and_the_test_year_last():
    pv = dataset_series("deer", "pv")
    assert pv.groupby(pv.index.year).size().to_dict() == {2013: 8760, 2014: 8760, 2015: 8760}
    np.testing.assert_array_equal(pv.loc["2015"], np.load(dataset_file("deer", "BelgiumPV_prod_test.npy")))


@needs_data
def test_gym4real_gives_the_reference_trading_cost_with_an_idle_battery():
    pv, buy, sell = (dataset_series("gym4real", name).loc["2019"] for name in ("pv", "buy", "sell"))
    costs = {}
    for number in range(390, 398):
        net = dataset_series("gym4real", f"household-{number}").loc["2019"] - pv
        costs[number] = (net * buy.where(net > 0, sell)).sum()
    assert [np.mean(list(costs.values())), costs[390], costs[396]] == pytest.approx([191.68, 336.53, -46.62], abs=0.005)


@needs_data
def test_gym4real_households_keep_their_dates_in_a_leap_year_and_temperature_is_celsius():
    load, temperature = dataset_series("gym4real", "household-370"), dataset_series("gym4real", "temperature")
    assert load.index.equals(pd.date_range("2015", "2020", freq="h", inclusive="left"))
    np.testing.assert_array_equal(load.loc["2016-03":"2016-12"], load.loc["2019-03":"2019-12"])
    assert temperature.loc["2019-01-01"].to_numpy() == pytest.approx([278.391 - 273.15] * 24)
