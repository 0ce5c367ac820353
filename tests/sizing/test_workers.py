"""Ray's tasks give the results of one process, and need none of its files."""

import logging
import shutil

import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.cluster import tasks
from marl_grid.studies.sizing import stages
from tests.resilience.hand import proportional
from tests.sizing.hand import site

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def ray():
    with mg.local_ray(2):
        yield


@pytest.mark.parametrize("count", [None, 2])
def test_values_notes_and_errors_come_in_the_order_of_the_items(count, caplog):
    def divide(shared, item):
        logging.getLogger("marl_grid").warning("odd" if item % 2 else "even")
        if item <= 0:
            raise mg.FileError(f"not by {item}")
        return shared / item

    done = []
    with tasks.workers(12, count) as pool:
        assert pool.map(divide, [1, 2, 3, 4], lambda: done.append(1)) == [12, 6, 4, 3]
        with pytest.raises(mg.FileError, match=r"^not by 0$"):
            pool.map(divide, [1, 0, -1][: 2 if count else 3])
    assert len(done) == 4 and caplog.messages == ["odd", "even"]


def test_sizing_on_workers_that_have_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "FULL_FITS", 1)
    (folder := tmp_path / "files").mkdir()
    stamps = pd.date_range("2023-01-01", periods=6 * 48, freq="30min", name="time")
    pd.DataFrame({"pv_kw": 6.0 * stamps.hour.isin(range(10, 14))}, stamps).to_csv(folder / "sun.csv")
    changes = {"series.sun": {"file": str(folder / "sun.csv"), "column": "pv_kw"}, "step_minutes": 30}
    changes |= {"components.battery.availability": 0.9}
    proportional(site(changes)).save(folder)
    options = {"survival": "2h", "samples": 50, "optimum": False, "progress": False}

    def records(**more):
        return [
            mg.size(site(changes), "series.sun.scale=0.5,1", controller, **options, **more).record()
            for controller in ("rule-tuned", f"battery={folder}+rule")
        ]

    here, mapped = records(), tasks.Workers.map

    def without_the_files(*arguments):
        shutil.move(folder, tmp_path / "gone")
        try:
            return mapped(*arguments)
        finally:
            shutil.move(tmp_path / "gone", folder)

    monkeypatch.setattr(tasks.Workers, "map", without_the_files)
    assert records(workers=2) == here
    assert [row["fitted"] for row in here[0]["designs"]] == ["own", "refined"]
