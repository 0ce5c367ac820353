"""The progress of a search, on standard error."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from marl_grid.core.progress import counting
from marl_grid.core.text import counted
from marl_grid.studies.search.ledger import Trial
from marl_grid.studies.search.methods import Method


@contextmanager
def shown(method: Method, deadline: float) -> Iterator[Callable[[], None]]:
    """Show one bar for the block, and a line for each trial that ends. Gives the function that updates both.

    The bar counts validations. If the number of trials is open, it counts the seconds to the `deadline` instead.
    """
    started, each = time.monotonic(), method.plan.validations
    if method.limit is None:
        title, total = "Seconds", math.ceil(max(deadline - started, 0))
    else:
        title, total = "Searching", each * max(method.limit, len(method.trials))

    def progress() -> int:
        if method.limit is None:
            return int(time.monotonic() - started)
        return sum(each if trial.ended else len(trial.curve) for trial in method.trials.values())

    unended, done = method.unended(), progress()

    def update() -> None:
        nonlocal unended, done
        for trial in unended:
            if trial.ended:
                print(_outcome(trial), file=sys.stderr)
        unended, before, done = method.unended(), done, progress()
        count(done - before)

    with counting(title, total, True, done=done, percent=method.limit is not None) as count:
        yield update


def _outcome(trial: Trial) -> str:
    outcome = f"score {trial.score:.5g}" if trial.state in ("finished", "stopped") else trial.state
    return f"trial {trial.name}: {outcome} after {counted(len(trial.curve), 'validation')}"
