"""A fitted rule on a site: the logic that the simulator runs, in the place of an agent's network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.control.tuned.logic import Rule, State
from marl_grid.deploy.runtime.decision import Decision
from marl_grid.deploy.runtime.limits import balance_inputs, balanced, limited
from marl_grid.deploy.runtime.readings import Readings
from marl_grid.deploy.runtime.unit import Unit

REACTIVE_LOAD = "present.net_load_kvar"


class RuleUnit(Unit):
    """The rule gives starting powers and a balancing order. The set-points are the powers after that order's turns."""

    def __init__(
        self, spec: Mapping[str, Any], step_seconds: float, max_age_seconds: float | None, place: int | None = None
    ) -> None:
        described = spec["rule"]
        try:
            self._rule = rule = Rule(described["site"], described["numbers"])
            ones = {name: np.ones((1, len(rule.ahead) if _is_forecast(name) else 1)) for name in rule.inputs}
            rule.decide(ones, {})
            self._floats = described["site"]["kind"] == "floating"
            self._modes = [None] if self._floats else list(spec["balancing"]["modes"])
            self._reactive_shares = {name: float(share) for name, share in described["reactive_shares"].items()}
            if len(self._modes) != len(rule.orders):
                raise ValueError("its orders are not those under balancing")
        except (LookupError, TypeError, ValueError, ArithmeticError, AttributeError) as error:
            raise ValueError(f"manifest.json: rule is missing or damaged: {error!r:.80}") from None
        super().__init__(spec, step_seconds, max_age_seconds, place)

    def reset(self) -> None:
        super().reset()
        self._memory: State = {}

    def _forget_recent(self) -> None:
        super()._forget_recent()
        self._starts: dict[str, float] = {}

    def observe(self, readings: Readings) -> tuple[dict[str, Any], list[str]]:
        """The rule's readings, each (1, columns), and the problems that keep it from deciding."""
        problems, ahead, given = readings.problems(self._rule.inputs), self._rule.ahead, {}
        for name in (name for name in self._rule.inputs if name in readings.values):
            values = readings.values[name]
            if _is_forecast(name) and len(values) <= ahead[-1]:
                problems.append(f"{name} is too short: {len(values)} of {ahead[-1] + 1} values")
            elif not _is_forecast(name) and len(values) > 1:
                problems.append(f"{name} is not 1 value but {len(values)}")
            else:
                given[name] = values[None, ahead if _is_forecast(name) else [0]]
        if problems:
            self._forget_trends()
        return given, problems

    def decide(self, inputs: Sequence[Mapping[str, Any]]) -> list[tuple[Any, Any]]:
        """What an `OnnxModel` gives for its units: here the rule's decision, and no recurrent state."""
        return [(self._rule.decide(readings, self._memory), self._state) for readings in inputs]

    def conclude(
        self,
        readings: Readings,
        problems: list[str],
        command: Any,
        state: Any,
        overrides: Mapping[str, float] | None = None,
    ) -> Decision:
        before = dict(self.last)
        decision = super().conclude(readings, problems, command, state, overrides)
        if self._floats:
            return decision
        self._starts, self.last = self.last, before
        self.last, _, problem = self.balance(readings)
        phrases = (phrase for text in (decision.problem, problem) if text for phrase in text.split("; "))
        return Decision(dict(self.last), decision.mode, "; ".join(dict.fromkeys(phrases)) or None)

    def proposal(self, readings: Readings, problems: list[str], command: Any) -> dict[str, float]:
        powers = (f"{name}.power_kw" for name in self._rule.outputs)
        return dict.fromkeys(powers, np.nan) if problems else self._decode(command, readings)[0]

    def balance(self, readings: Readings) -> Decision:
        """All set-points for the present net load. The inverters supply the reactive load as far as they have room."""
        setpoints = balanced(self.balancing, self._mode, self._starts, readings, self.last)
        needed = balance_inputs(self.balancing) + [REACTIVE_LOAD] * bool(self._reactive_shares)
        for name, share in self._reactive_shares.items():
            wanted = share * readings.number(REACTIVE_LOAD)
            limits = self.spec["outputs"][name]
            setpoints[name] = limited(name, wanted if np.isfinite(wanted) else None, limits, readings, setpoints)
        return Decision(setpoints, None, "; ".join(readings.problems(needed)) or None)

    def _decode(self, command: Any, readings: Readings) -> tuple[dict[str, float], str | None]:
        wanted = {f"{name}.power_kw": np.asarray(kw, dtype=float).item() for name, kw in command.power_kw.items()}
        return wanted, self._modes[command.order.item()]

    def skip(self, steps: int) -> None:
        super().skip(steps)
        self._forget_trends()

    def _forget_trends(self) -> None:
        """On a floating bus it remembers only the last step. Elsewhere it keeps daily means, which outlast a gap."""
        if self._floats:
            self._memory = {}

    def get_state(self) -> dict[str, Any]:
        memory = {key: np.asarray(value).item() for key, value in self._memory.items()}
        return super().get_state() | {"rule": memory, "starts": dict(self._starts)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._memory = {key: np.full((1, 1), value) for key, value in state["rule"].items()}
        self._starts = dict(state["starts"])


def _is_forecast(name: str) -> bool:
    return name.startswith("forecast.")
