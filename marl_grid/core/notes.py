"""Warnings that would otherwise repeat for each agent or step."""

import functools
import logging


@functools.cache
def warn_once(sentence: str) -> None:
    """Log a warning, unless this process has already logged it."""
    logging.getLogger("marl_grid").warning("%s", sentence)
