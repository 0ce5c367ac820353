"""Commands that share an `--out`, paths that cannot be used, and output that cannot be written."""

import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.core.locks import locked_file, locked_folder
from marl_grid.meters import read_table
from tests.sites import random_policy, site

STORED = Path(__file__).parents[1] / "stored" / "format-1"
SEARCH = ["-c", "rule", "--stressor", "outage grid at 01:00..02:00 for 1h", "--search", "--samples", 40]
WRITE_FOLDERS = [
    "train site.yaml --steps 64 --out {}",
    "train site.yaml --steps 64 --seeds 2 --out {}",
    "evaluate site.yaml -c rule --out {}",
    "stress run -c rule --out {}",
    "demo --steps 64 --out {}",
    "tune site.yaml --trials 1 --out {}",
    "export run --out {}",
    "data inspect meter.csv --out {}",
]
WRITE_FILES = {
    "init meter.csv --out {}": "new.yaml",
    "data generate --out {}": "new.csv",
    "data generate --out days.csv --report {}": "new.html",
    "data inspect meter.csv --out {}": "new.html",
}
READ = [
    "show {}",
    "train {} --out new",
    "tune {} --out new",
    "evaluate {} -c rule --out new",
    "stress site.yaml -c {}",
    "export {} --out new",
    "init {} --out new.yaml",
    "init meter.csv --prices {} --out new.yaml",
    "data inspect {}",
    "data generate --like {} --out new.csv",
    "bench --peers {}",
]
BAD_PATHS = {"nul": "a\0b", "long": "a" * 300, "long inside": "new/" + "a" * 300, "deep": "abc/" * 1500, "loop": "loop"}
bad_paths = pytest.mark.parametrize("path", BAD_PATHS.values(), ids=BAD_PATHS)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(site().to_yaml())
    Path("meter.csv").write_text("time,load_kw\n" + "".join(f"2024-01-01 {hour:02}:00,1\n" for hour in range(24)))
    Path("loop").symlink_to("loop")
    shutil.copytree(STORED / "run", "run")


def contents(folder="."):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def command(line, path):
    return [word.format(path) for word in line.split()]


@pytest.mark.parametrize(
    ("line", "out", "hold"),
    [
        *((line, "out", locked_folder) for line in WRITE_FOLDERS),
        *((*pair, locked_file) for pair in WRITE_FILES.items()),
    ],
)
def test_a_second_command_is_refused_and_writes_nothing(cli, line, out, hold):
    with hold(out):
        before = contents()
        assert cli(*command(line, out)) == (2, "", f"Error: {out} is being written by another command\n")
        assert contents() == before


def test_the_lock_is_held_during_the_work_and_leaves_nothing(cli, monkeypatch):
    evaluate = mg.evaluate

    def while_a_training_starts(*arguments, **options):
        with pytest.raises(mg.WriteError, match="another command"):
            mg.train("site.yaml", out="out")
        return evaluate(*arguments, **options)

    monkeypatch.setattr(mg, "evaluate", while_a_training_starts, raising=False)
    assert cli("evaluate", "site.yaml", "-c", "rule", "--out", "out")[0] == 0
    assert names("out") == {"report.html", "summary.json", "episodes.csv"}


def test_a_lock_that_comes_and_goes_has_one_holder_at_a_time():
    Path("out").mkdir()

    def count_turns(_):
        turns = 0
        for _ in range(300):
            with suppress(mg.WriteError), locked_folder("out"):
                Path("out/mine").touch(exist_ok=False)
                Path("out/mine").unlink()
                turns += 1
        return turns

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(count_turns, range(4))) > 0
    assert not names("out")


def test_the_lock_file_of_a_killed_command_stops_nobody(cli):
    Path("out").mkdir()
    Path("out/.lock").touch()
    assert cli("export", "run", "--out", "out")[0] == 0
    assert ".lock" not in names("out")


def test_a_report_replaces_no_file_of_a_search_or_a_run(cli):
    Path("search").mkdir()
    Path("search/search.json").write_text("{}")
    assert "holds a search" in cli("evaluate", "site.yaml", "-c", "rule", "--out", "search")[2]
    assert cli("evaluate", "site.yaml", "-c", "rule", "--out", "run")[0] == 0
    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {"tables": ["episodes"]}))
    assert "holds a run, whose episodes.csv" in cli("evaluate", "site.yaml", "-c", "rule", "--out", "run")[2]


def test_an_earlier_worst_case_goes_with_its_report_unless_it_is_the_users(cli):
    assert cli("stress", "site.yaml", *SEARCH, "--out", "out")[0] == 0
    (case,) = Path("out").glob("worst-*.yaml")
    written = case.read_text()
    Path("child.yaml").write_text(f"extends: {case}")
    for scenario in case, "child.yaml":
        assert f"not part of this report: {case.name}" in cli("stress", scenario, "-c", "rule", "--out", "out")[2]

    case.write_text(written.replace("capacity_kwh: 5", "capacity_kwh: 6"))
    assert case.name in cli("evaluate", "site.yaml", "-c", "rule", "--out", "out")[2]
    case.write_text(written)
    Path("out/worst-copy.yaml").write_text(written)
    Path("out/worst-empty.yaml").touch()
    assert cli("evaluate", "site.yaml", "-c", "rule", "--out", "out")[0] == 0
    assert {path.name for path in Path("out").glob("worst-*")} == {"worst-copy.yaml", "worst-empty.yaml"}


def test_an_export_replaces_the_earlier_agents_and_no_other_file(cli):
    assert cli("export", "run", "--out", "out")[0] == 0
    Path("out/mine.onnx").touch()
    other = site({"agents": {"other": {"act": {"component": "battery"}, "observe": {"soc": "battery.soc"}}}})
    random_policy(other).save("second")
    Path("second/scenario.yaml").write_text(other.to_yaml())
    assert cli("export", "second", "--out", "out", "--overwrite")[0] == 0
    assert names("out") == {"other.onnx", "mine.onnx", "manifest.json", "marl_grid_runtime.py"}


@pytest.mark.parametrize("line", ["evaluate site.yaml -c {} --out out", "export run --out out --overwrite"])
def test_a_disk_that_fills_half_way_leaves_the_earlier_files_together(cli, monkeypatch, line):
    assert cli(*command(line, "rule"))[0] == 0
    Path("out/ems.onnx").write_text("earlier")
    before, room = contents("out"), iter(range(2))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", fsync)
    status, _, error = cli(*command(line, "idle"))
    assert (status, error) == (2, "Error: cannot write out: No space left on device\n")
    assert contents("out") == before


@bad_paths
def test_a_bad_path_is_refused_by_every_command(cli, path):
    before = contents()
    lines = [command(line, path) for line in READ + WRITE_FOLDERS]
    lines += [command(line, f"{path}/{name}") for line, name in WRITE_FILES.items()]
    lines += [["evaluate", "site.yaml", "-c", "rule", "--set", f"series.pv={{file: {json.dumps(path)}, column: a}}"]]
    for line in lines:
        status, out, error = cli(*line)
        assert (status, out, "Error: " in error) == (2, "", True), line
        assert contents() == before, line


@bad_paths
def test_a_bad_path_is_a_file_error_or_a_write_error(path, monkeypatch):
    Path("extends.yaml").write_text(f"extends: {json.dumps(path)}")
    Path("file.yaml").write_text(f"extends: site.yaml\nseries: {{pv: {{file: {json.dumps(path)}, column: a}}}}")
    for read in mg.load, mg.load_policy, mg.gym_env, read_table, lambda path: mg.evaluate(site(), path):
        with pytest.raises(mg.FileError):
            read(path)
    with pytest.raises(mg.FileError):
        mg.load("extends.yaml")
    with pytest.raises(mg.InputError, match=r"path|no file"):
        mg.evaluate("file.yaml", "rule")
    result = mg.evaluate(site(), "rule")
    training = [lambda out: mg.train(site(), out=out), lambda out: mg.tune(site(), out=out)]
    for write in *training, random_policy(site()).save, result.save, lambda out: result.to_html(f"{out}/page.html"):
        with pytest.raises(mg.WriteError, match="cannot write"):
            write(path)


def test_the_longest_name_that_the_system_takes_is_written(cli):
    assert cli("data", "generate", "--days", 1, "--out", name := "a" * 251 + ".csv")[0] == 0
    assert Path(name).read_text().startswith("time,")


def test_a_file_that_is_no_table_is_a_file_error():
    with pytest.raises(mg.FileError, match=r"cannot read site\.yaml"):
        read_table("site.yaml")


def run(line, **streams):
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | streams
    done = subprocess.run([sys.executable, "-m", "marl_grid", *line.split()], text=True, **streams)
    return done.returncode, done.stderr


needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and limits on files")


@needs_linux
@pytest.mark.parametrize("line", ["--help", "--version", "schema", "data inspect meter.csv"])
def test_standard_output_on_a_full_disk_or_a_closed_pipe(line):
    with Path("/dev/full").open("w") as full:
        assert run(line, stdout=full) == (2, "Error: cannot write to standard output: No space left on device\n")
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as closed:
        assert run(line, stdout=closed) == (141, "")


@needs_linux
def test_the_report_is_saved_when_nothing_can_be_printed():
    with Path("/dev/full").open("w") as full:
        assert run("evaluate site.yaml -c rule --out out", stdout=full, stderr=full)[0] == 2
    assert json.loads(Path("out/summary.json").read_text())[0]["controller"] == "rule"


@needs_linux
@pytest.mark.parametrize("suffix", ["xlsx", "csv", "parquet"])
def test_a_table_that_does_not_fit_gives_one_line(suffix, monkeypatch):
    import resource

    before = contents()
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # Python would leave cut-off byte code behind
    done = run(
        f"data generate --out a.{suffix}", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
    )
    assert done == (2, f"Error: cannot write a.{suffix}: File too large\n")
    assert contents() == before
