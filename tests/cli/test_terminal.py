"""What the commands print: how much of it, and how wide."""

import io
import json
import re
import sys
import warnings
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.bench import BENCHMARKS
from marl_grid.cli import main
from marl_grid.control.run_record import RunRecord
from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.text import columns_of, wrapped
from marl_grid.report import training
from tests.network.feeders import street
from tests.resilience.hand import proportional, site
from tests.sites import random_policy

STORED = Path(__file__).parents[1] / "stored" / "format-1"
LONG = "runs/" + "-".join(["a-long-name"] * 5)
OUTAGES = ["--stressor", "outage grid at 1 for 2h", "--stressor", "scale pv 0.5 at 1 for 2h + outage grid at 2 for 3h"]
MANY = [word for name in (f"{LONG}/seed-0", LONG, "rule", "idle", "optimum") for word in ("-c", name)]
COMMANDS = {
    "evaluate": ["evaluate", "site.yaml", *MANY, "--require", "cost<=99"],
    "stress": ["stress", "site.yaml", *MANY, *OUTAGES],
    "sweep": ["stress", "site.yaml", "-c", LONG, "-c", "rule", *OUTAGES[:2], "--sweep", "--samples", 8],
    "search": ["stress", "site.yaml", "-c", LONG, "-c", "rule", *OUTAGES[:2], "--search", "--samples", 16],
    "survival": ["stress", "site.yaml", "-c", LONG, "-c", "idle", "--survival", "3h"],
    "contingencies": ["stress", "site.yaml", "-c", LONG, "-c", "rule", "--contingencies"],
    "network": ["stress", "street.yaml", "-c", "idle", "-c", "rule", "--stressor", "scale homes 3 at 01:00 for 1h"],
    "size": ["size", "site.yaml", "-c", "rule", "--vary", "components.battery.capacity_kwh=5..60:5", "--no-optimum"],
    "inspect": ["data", "inspect", "meter.csv"],
    "generate": ["data", "generate", "--days", 2, "--out", "days.csv", "--force"],
}
COMMANDS["size"] += ["--survival", "2h"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(site().to_yaml())
    Path("street.yaml").write_text(street().to_yaml())
    for seed in range(2):
        random_policy(site(), seed).save(f"{LONG}/seed-{seed}")
    name = "[bold]負荷 " * 9 + "load_kw"
    Path("meter.csv").write_text(f"time,{name}\n" + "".join(f"2024-01-01 {hour:02}:00,1\n" for hour in range(24)))


@pytest.fixture
def run(capsys, monkeypatch):
    """Standard output and standard error as they are written, in a pipe or in a terminal of some columns."""

    def call(*words, columns=None):
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            if columns:
                patch.setattr(sys.stdout, "isatty", lambda: True)
                patch.setenv("COLUMNS", str(columns))
            main(list(map(str, words)))
        printed = capsys.readouterr()
        assert not stop.value.code, printed.err
        return printed

    return call


def widest(*texts):
    return max(columns_of(line) for text in texts for line in text.splitlines())


def figures(text):
    return set(re.findall(r"\d[\d,]*\.\d+", text))


@pytest.mark.parametrize("words", COMMANDS.values(), ids=COMMANDS)
def test_a_command_is_short_by_default_and_never_too_wide(run, words):
    short, full = run(*words), run(*words, "--verbose", columns=80)
    assert widest(*short) <= 100 and widest(*full) <= 80
    assert len(short.out.splitlines()) <= 40


def test_a_narrow_terminal_loses_no_figure_and_no_name(run):
    wide, narrow = (run(*COMMANDS["stress"], "--verbose", columns=columns).out for columns in (100, 72))
    result = mg.stress("site.yaml", MANY[1::2], OUTAGES[1::2])
    assert figures(wide) == figures(narrow) == figures(str(result)) and len(figures(wide)) > 20
    assert wide.count(LONG) >= len(result.summary()) and narrow.count(f"{LONG}/seed-0") >= 3


@pytest.mark.parametrize("words", [["scenarios"], ["init", "meter.csv", "--out", "new.yaml", "--allow-implausible"]])
def test_other_commands_fit_too(run, words):
    Path("meter.csv").write_text(
        "time,load_kw\n" + "".join(f"2024-01-{1 + at // 24:02} {at % 24:02}:00,{1 + at % 3}\n" for at in range(240))
    )
    assert widest(*run(*words)) <= 100


def test_an_export_names_its_files_and_with_verbose_their_paths(run):
    words = ["export", STORED / "run", "--out", LONG, "--overwrite"]
    short, paths = run(*words).out, run(*words, "--verbose").out.splitlines()
    assert len(paths) == 3 and all(Path(path).is_file() and f"\n{Path(path).name}  " in short for path in paths)
    assert f"Export: {LONG}\n" in short


def test_benchmarks_give_one_row_each(run, monkeypatch):
    def measure(name, benchmark, quick):
        sides = dict.fromkeys(("ours", "baseline", "ours_peak_mb", "baseline_peak_mb"), 1000000.0)
        ranges = {f"{side}_range": [1234.5, 23456.7] for side in ("ours", "baseline", "ratio")}
        result = {"name": name, "ratio": 12345.6, "unit": benchmark.unit, "note": "a long note " * 20}
        return result | sides | ranges | {"goal": benchmark.goal, "goal_met": benchmark.goal and False}

    monkeypatch.setattr("marl_grid.bench.measure.measure", measure)
    short, full = run("bench"), run("bench", "--verbose")
    assert widest(*short, *full) <= 100 and short.out.count("12,345.60") == len(BENCHMARKS)
    assert "long note" in full.out and "long note" not in short.out


def test_a_training_shows_its_first_best_and_last_validation():
    record = json.loads((STORED / "run/run.json").read_text()) | {"steps": 400, "best": {"score": 1, "steps": 200}}
    rows = [{"steps": 100 * at, "seconds": at, "score": score} for at, score in enumerate([9, 5, 1, 3, 2])]
    short, full = (training.of_run(RunRecord(**record), rows, site(), verbose) for verbose in (False, True))
    cells = [line.split()[:4] for line in short.splitlines()[-3:]]
    assert cells == [["untrained", "0", "0", "9"], ["best", "200", "2", "1"], ["last", "400", "4", "2"]]
    assert len(full.splitlines()) == len(short.splitlines()) + 2
    assert short.startswith("Trained with the algorithm ") and "the score selects the best policy" in short


def test_a_meter_files_figures_are_labelled_and_rounded(run):
    rows = "".join(f"2024-01-{1 + at // 24:02} {at % 24:02}:00,{10.001 + at % 3}\n" for at in range(240))
    Path("meter.csv").write_text("time,load_kw\n" + rows)
    assert " 2,640 " in run("data", "inspect", "meter.csv").out
    assert "Means over all days: " in run("init", "meter.csv", "--out", "new.yaml", "--allow-implausible").out
    assert "the training days' mean load" in Path("new.yaml").read_text()


def test_the_demo_ends_in_a_verdict_one_table_and_its_report(run, monkeypatch):
    load = mg.load
    monkeypatch.setattr(mg, "load", lambda name, changes: load(name, changes | {"splits.test.max_episodes": 1}))
    monkeypatch.setattr(mg, "train", lambda scenario, **options: random_policy(scenario), raising=False)
    printed, errors = run("demo")
    heading, verdict, table, legend, ending = printed.split("\n\n")
    assert widest(printed, errors) <= 100 and len(printed.splitlines()) <= 30 and "Note" not in errors
    assert "test split" in heading and "policy on objective" in verdict and "Lower is better" in legend
    assert [line.split()[0] for line in table.splitlines()[-4:]] == ["Controller", "policy", "rule", "optimum"]
    rule = json.loads(Path("marl-grid-demo/summary.json").read_text())
    assert f"{next(row['objective'] for row in rule if row['controller'] == 'rule'):.4g}" in table
    assert Path(re.search("^Report: (.*)", ending, re.M)[1]).is_file()


def test_a_warning_is_printed_once_and_never_among_the_json(run):
    Path("site.yaml").write_text(site({"metrics.m": {"signal": "1 / battery.power_kw"}}).to_yaml())
    for flags in [], ["--verbose"]:
        printed, errors = run("evaluate", "site.yaml", "-c", "idle", *flags)
        assert (printed.count("Warning: m is infinite"), errors) == (1, "")
    printed, errors = run("evaluate", "site.yaml", "-c", "idle", "--json", "--out", "out")
    assert json.loads(printed)[0]["m"] is None and errors.count("m is infinite") == 1 and "Report: " in errors


class Noisy(mg.Controller):
    """Warns as a library would, and as a user's own file would."""

    def command(self, sim):
        for text, file in ("of a library", "/venv/site-packages/ray/a.py"), ("of my own", "mine.py"):
            warnings.warn_explicit(text, UserWarning, file, 1)
        return mg.Command()


@pytest.mark.parametrize(("flags", "shown"), [([], {"of my own"}), (["--verbose"], {"of my own", "of a library"})])
def test_a_librarys_warnings_need_verbose(run, flags, shown):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run("evaluate", "site.yaml", "-c", f"{__name__}:Noisy", *flags)
    assert {str(each.message) for each in caught} == shown


def test_what_limits_a_result_stays_in_the_short_output(run):
    proportional(site()).save("one")
    printed = run("evaluate", "site.yaml", "-c", "one", "-c", "rule", "-c", "optimum", "--split", "train").out
    assert all(words in printed for words in ("in-sample", "one training run", "knows the future"))


def test_a_failed_requirement_leads_the_verdict_and_its_list_is_short(cli):
    words = ["stress", "site.yaml", "-c", "rule", "-c", "idle", *OUTAGES, "--require", "cost<=0"]
    status, printed, errors = cli(*words)
    assert status == 1 and "\n\nThe requirements are not met by rule and idle.\n" in printed
    assert errors.count("fails cost<=0") == 5 and "Failed: 1 more" in errors
    assert cli(*words, "--verbose")[2].count("fails cost<=0") == 6


def test_a_path_to_copy_stays_whole(run):
    out = "/".join(["a folder with spaces"] * 6)
    assert f"Report:\n{out}/report.html\n" in run("evaluate", "site.yaml", "-c", "rule", "--out", out).out


def test_a_users_text_stays_text(run, monkeypatch):
    words = ["evaluate", "site.yaml", "-c", "rule", "--set", r'name="[red]Müller\e[2J :smile:"']
    assert run(*words).out.startswith("[red]Müller [2J :smile:, test split")
    monkeypatch.setattr(sys, "stdout", plain := io.TextIOWrapper(io.BytesIO(), "ascii"))
    run(*words)
    assert plain.buffer.getvalue().startswith(b"[red]M?ller")


def test_a_table_wraps_its_headings_then_moves_long_names_and_then_splits():
    names, costs = TextColumn("Name", ["a", "b" * 90], True), TextColumn("Yearly cost (EUR)", ["1,234.5", "6"])
    assert aligned([names._replace(cells=["a", "b"]), costs]).splitlines() == [
        "Name  Yearly cost (EUR)",
        "a               1,234.5",
        "b                     6",
    ]
    assert aligned([names, costs, costs]).splitlines()[-3:] == [
        "a     1,234.5  1,234.5",
        "b" * 90,
        " " * 12 + "6        6",
    ]
    parts = aligned([names, *[costs] * 20]).split("\n\n")
    assert len(parts) > 1 and all("b" * 90 in part and widest(part) <= 100 for part in parts)
    assert sum(part.count("1,234.5") for part in parts) == 20


def test_prose_breaks_between_words_but_not_within_a_quoted_argument():
    assert wrapped("a " * 45 + "use 'pv=kWh total' here", "  ") == "a " * 45 + "use\n  'pv=kWh total' here"
    assert wrapped("x" * 120 + " y") == "x" * 120 + "\ny"
    assert wrapped("負荷 " * 21).splitlines() == [" ".join(["負荷"] * 20), "負荷"]


def test_a_message_names_the_flag_in_a_shell_and_the_argument_in_python(cli, caplog):
    assert "--window says when" in cli("stress", "site.yaml", "-c", "rule", "--window", "for 1h")[2]
    with pytest.raises(mg.InputError, match=r"^`window` says when the failures of contingencies=True happen"):
        mg.stress("site.yaml", "rule", window="for 1h")
    assert "cannot go with --survival none" in cli(*COMMANDS["size"], "--survival", "none", "--samples", 5)[2]
    with pytest.raises(mg.InputError, match=r"^`samples` counts outages, so it cannot go with survival=None$"):
        mg.size("site.yaml", ["components.battery.max_kw=1,2"], "rule", survival=None, samples=5)
    with pytest.raises(mg.InputError, match="my--out/--seed"):
        mg.stress("my--out/--seed", "rule")


@pytest.mark.parametrize("group", [[], ["data"]])
def test_no_summary_of_a_command_is_cut(run, group):
    commands = run(*group, "--help", columns=80).out.partition("Commands:\n")[2].splitlines()
    assert commands and all(line.endswith(".") and not line.endswith("...") for line in commands)
