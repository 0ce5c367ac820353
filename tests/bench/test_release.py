"""The benchmarks against the first release. They check what is measured, never how fast."""

import json
import sys

import pytest

import marl_grid as mg
from marl_grid.bench import PEERS, Absent, release
from marl_grid.bench.commands import run_command
from marl_grid.cli import main

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a command's CPU time and memory")


def stand_in(peers, program):
    package = peers / "release" / "marl_grid"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "__main__.py").write_text(program)
    return package.parent


@linux
@pytest.mark.slow
def test_the_baseline_is_the_other_version_and_each_side_has_its_own_memory(tmp_path, capfd, monkeypatch):
    monkeypatch.setenv(PEERS, "")  # The command sets it, and this undoes that.
    stand_in(tmp_path, "held = b'x' * 900 * 2**20")
    with pytest.raises(SystemExit, match="0"):
        main(["bench", "--json", "--quick", "--only", "meters_vs_release", "--peers", str(tmp_path)])
    (result,) = json.loads(capfd.readouterr().out)
    assert 50 < result["ours_peak_mb"] < 900 <= result["baseline_peak_mb"] < 1000


def test_a_command_that_fails_gives_no_figure(tmp_path):
    with pytest.raises(mg.InputError, match="marl-grid demo failed: out of order"):
        run_command(["demo"], tmp_path, stand_in(tmp_path, "raise SystemExit('out of order')"))


def test_without_the_release_its_benchmarks_say_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setenv(PEERS, str(tmp_path))
    with pytest.raises(Absent, match="make peers"):
        next(release.stress(True))


def test_the_export_has_every_minute_in_local_time(tmp_path):
    release.write_export(tmp_path / "export.csv", 100)
    stamps = [line[:16] for line in (tmp_path / "export.csv").read_text().splitlines()[1:]]
    assert len(stamps) == 100 * 1440
    assert stamps[stamps.index("2014-03-30 01:59") + 1] == "2014-03-30 03:00"
