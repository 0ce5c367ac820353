"""Kinds of notes. All are warnings of the logger `marl_grid`, and the command line chooses which of them to print."""

import functools
import logging

_log = logging.getLogger("marl_grid")
IN_RESULT, DETAIL = "in the result", "detail"
"""The values of a log record's `kind`."""


@functools.cache
def warn_once(sentence: str) -> None:
    """Log a warning that would otherwise repeat for each agent or step, unless this process has already logged it."""
    _log.warning("%s", sentence)


def warn_of_result(sentence: str) -> None:
    """Log a warning that the printed result holds too, so that it also reaches whoever reads only the figures."""
    _log.warning("%s", sentence, extra={"kind": IN_RESULT})


def note_detail(text: str) -> None:
    """Log what does not change how a result should be read. A command's short output leaves it out."""
    _log.warning("%s", text, extra={"kind": DETAIL})
