import pytest


@pytest.fixture
def tapes_played(monkeypatch):
    """A list that gains the tape for each call of one."""
    from marl_grid.rl.tape import Tape

    played, play = [], Tape.__call__
    monkeypatch.setattr(Tape, "__call__", lambda tape: played.append(tape) or play(tape))
    return played
