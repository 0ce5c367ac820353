"""The signals that a user asks an environment to put into `info`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.expression import parse
from marl_grid.scenario.checks import at, signal_names
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.simulator import Simulator, example_signals

SignalChoice = str | Sequence[str] | Mapping[str, str]
"""Signals or expressions of signals. A mapping gives each a key of its own."""


class InfoSignals:
    """Expressions of a scenario's signals, by their key in `info`."""

    def __init__(self, scenario: Scenario, split: str, signals: SignalChoice) -> None:
        texts = [signals] if isinstance(signals, str) else signals
        if isinstance(texts, Mapping):
            pairs = list(texts.items())
        else:
            pairs = [(text, text) for text in texts] if isinstance(texts, Sequence) else [(texts, texts)]
        if not all(isinstance(word, str) for pair in pairs for word in pair):
            raise InputError(f"signals must be a list of expressions, or a dict of them by name, not {signals!r:.80}")
        self.expressions = dict(pairs)
        for key, text in self.expressions.items():
            with at("signals"):
                _check(scenario.for_split(split), text)
                if key == "final_obs" or key.startswith("_"):
                    raise InputError(f"the key {key!r} is kept for the environment's own use")

    def read(self, sim: Simulator) -> dict[str, Array]:
        """The true values after the last step: (worlds,), or (worlds, units) for a signal that has several units."""
        values = {}
        for key, text in self.expressions.items():
            value = parse(text).evaluate(sim.signals) + np.zeros((sim.n, 1))
            values[key] = value[:, 0] if value.shape[1] == 1 else value
        return values

    def read_one(self, sim: Simulator) -> dict[str, float | Array]:
        """The same for a simulator of one world: a float, or (units,)."""
        return {key: value.item() if value.ndim == 1 else value[0] for key, value in self.read(sim).items()}


def _check(scenario: Scenario, text: str) -> None:
    example, expression = example_signals(scenario), parse(text)
    known = signal_names(example)
    if missing := expression.names - known:
        raise unknown("signal", min(missing), known)
    try:
        with np.errstate(all="ignore"):
            expression.evaluate(example)
    except ValueError as error:
        raise InputError(f"cannot compute {text}: {error}") from None
