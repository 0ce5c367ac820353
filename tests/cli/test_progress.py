"""Progress on standard error, under a clock that the tests move."""

import logging
import re
import sys
from types import SimpleNamespace

import pytest

from marl_grid.core import progress
from marl_grid.core.progress import counting, showing, waiting


@pytest.fixture
def wait(monkeypatch):
    """Move the clock on, and let the display see it, as its thread would."""
    now = [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(progress, "QUICK_SECONDS", 3.0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 3600)

    def move(seconds, redraw=True):
        now[0] += seconds
        if redraw and progress._state.display:
            progress._state.display.update()

    return move


def in_a_terminal(monkeypatch, columns=100):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", str(columns))


def screen(written):
    """The lines that a terminal would be left with."""
    lines, row = [""], 0
    for part in re.split(r"(\x1b\[[\d;?]*\w|\n|\r)", written):
        if part == "\n":
            row += 1
            lines += [""] * (row == len(lines))
        elif part == "\x1b[1A":
            row -= 1
        elif part == "\x1b[2K":
            lines[row] = ""
        elif not part.startswith(("\x1b", "\r")):
            lines[row] += part
    return "\n".join(lines).rstrip().splitlines()


def test_quick_work_shows_no_progress(wait, capsys):
    with counting("Episodes", 2, True) as count, waiting("Solving"):
        wait(2)
        count(2)
    assert capsys.readouterr() == ("", "")


def test_the_time_left_leaves_out_the_start_up(wait, capsys):
    with counting("Training", 10, True, percent=True) as count:
        wait(100, redraw=False), count()
        wait(20, redraw=False), count(note="best 3")
    assert capsys.readouterr().err == "Training: 10%\nTraining: 20%, about 0:02:40 left, best 3\n"


def test_a_block_follows_the_one_around_it_and_is_otherwise_quiet(wait, capsys):
    def solve():
        with counting("Solving", 1) as count:
            wait(30), count()
        return capsys.readouterr().err

    assert not solve()
    with showing():
        assert "Solving: 1 of 1" in solve()
        with counting("Episodes", 5, False):
            assert not solve()
    with counting("Episodes", 5, True):
        assert solve() == "Episodes: 0 of 5; Solving: 0 of 1\n"
    assert not solve()


def test_many_nested_blocks_give_few_lines(wait, capsys):
    with counting("Episodes", 100, True) as count:
        for _ in range(100):
            with counting("Solving", 4) as solved:
                for _ in range(4):
                    wait(1), solved()
            count()
    lines = capsys.readouterr().err.splitlines()
    assert 400 / 60 < len(lines) < 400 / 10 and lines[-1] == "Episodes: 100 of 100"


def test_work_that_counts_nothing_still_gives_a_line_each_minute(wait, capsys):
    with waiting("Starting Ray", True):
        for _ in range(70):
            wait(1)
    assert capsys.readouterr().err == "Starting Ray...\nStarting Ray... 0:01:03 so far\n"


def test_a_terminal_has_a_row_for_each_block_and_keeps_only_the_main_one(wait, capsys, monkeypatch):
    in_a_terminal(monkeypatch)
    monkeypatch.setattr(logging.getLogger("marl_grid"), "propagate", False)
    with waiting("Scoring", True), counting("Episodes [red]", 2000) as count:
        count(1500, earlier=True)
        with counting("Solving", 4):
            wait(5)
            logging.getLogger("marl_grid").warning("A note.")
            note, outer, inner = screen(written := capsys.readouterr().err)
            assert note == "A note." and re.fullmatch(r"Episodes \[red\] .{20}  1,500 of 2,000  0:00:05", outer)
            assert re.fullmatch(r"Solving .{20}  0 of 4  0:00:05", inner)
        count(500)
    note, kept = screen(written + capsys.readouterr().err)
    assert note == "A note." and "2,000 of 2,000" in kept


def test_a_narrow_terminal_drops_whole_figures(wait, capsys, monkeypatch):
    in_a_terminal(monkeypatch, 60)
    with counting("Training", 10, True, percent=True) as count:
        wait(5), count(10, note="800,000 steps, best score 1.2345")
    (row,) = screen(capsys.readouterr().err)
    assert row.endswith("100%  0:00:05  800,000 steps") and len(row) < 60
