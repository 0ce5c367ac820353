"""Why an episode went wrong, in a sentence."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.evaluation.conditions import Condition, conditions
from marl_grid.evaluation.elements import HIGHEST, LOADING, LOWEST
from marl_grid.evaluation.resilience.scores import beyond_kw, violation
from marl_grid.evaluation.study import Run, Study
from marl_grid.evaluation.trace import Trace
from marl_grid.report.buses import breaches
from marl_grid.report.page import number
from marl_grid.sim.simulator import Simulator

_WORTH_NAMING = 0.2
"""A condition is named if it held for this share of the harm."""
_MOST_NAMED = 4


class Cause(NamedTuple):
    """What went wrong in a run's worst episode."""

    episode: int
    start: pd.Timestamp
    text: str
    components: list[dict[str, Any]]
    """The `component` and `state` of each that the text names, and for a lasting state `since`."""

    def record(self) -> dict[str, Any]:
        """As plain data."""
        start = self.start.isoformat()
        return {"episode": self.episode, "start": start, "cause": self.text, "components": self.components}


def cause_of(study: Study, run: Run) -> Cause | None:
    """The cause in a run's worst episode. There is none without a shortfall, violation, ending or rise in cost."""
    if (key := (run.controller, run.stressor)) not in study.causes:
        study.causes[key] = _cause_of(study, run)
    return study.causes[key]


def _cause_of(study: Study, run: Run) -> Cause | None:
    if (found := study.to_explain(run)) is None:
        return None
    episode, short = found
    trace = study.episode(run.controller, run.stressor, run, episode)
    sim = study.scenario.simulator(study.split, 1, [study.stressors[run.stressor]] if run.stressor else [])
    sim.reset(trace.episodes)
    story = _Story(trace, sim)
    if short:
        text = story.shortfall() or story.violation()
    else:
        text = story.cost(study.episode(run.controller, None, run, episode))
    return Cause(episode, study.starts(trace.episodes)[0], text, story.named) if text else None


class _Story:
    """Finds the worst stretch of one episode, and names what held in it."""

    def __init__(self, trace: Trace, sim: Simulator) -> None:
        self._trace, self._sim = trace, sim
        self._day: date | None = None
        self.named: list[dict[str, Any]] = []

    def shortfall(self) -> str | None:
        """The unbroken stretch with the most energy beyond the tolerance, or the step that ended the episode."""
        trace = self._trace
        imbalance, harm = trace.signals["bus"]["imbalance_kw"][:, 0], beyond_kw(trace)[:, 0]
        ended = ""
        if not trace.completed.all():
            last = int(np.argmin(trace.completed[:, 0]))
            names = [name for name, met in trace.signals["ending"].items() if met[last, 0]]
            ended = f"the episode met the ending {' and '.join(names)}"
            if abs(imbalance[last]) <= trace.scenario.bus.tolerance_kw + 1e-6:
                return f"At {self._time(last)} {ended}, and nothing was served after that."
            harm = np.abs(imbalance) * (np.arange(len(harm)) == last)
        if not harm.any():  # a controller with randomness of its own can do better when it is run again
            return None
        first, end = _worst_stretch(harm, np.sign(imbalance))
        upward, peak_kw = imbalance[first] < 0, np.abs(imbalance[first:end]).max()
        size = f"{'up to ' * (end - first > 1)}{number(peak_kw)} kW"
        what = f"the site was short by {size}" if upward else f"the site had {size} too much"
        opening = f"From {self._time(first)} to {self._time(end)} {what}{f', and {ended}' * bool(ended)}"
        weights = _only(harm, first, end)
        held, spare_kw = conditions(trace, self._sim, bool(upward))
        if faults := [*self._tripped(weights), *self._dark(weights)]:
            # The room that a unit has left is of no use to a part of the network that it cannot reach.
            causes = [*self._held([each for each in held if each.begins_after is not None], weights), *faults]
            return f"{opening}: {_listed(causes)}.{self._guard(weights)}"
        causes = list(self._held(held, weights))
        if spare := self._spare(spare_kw, weights):
            peak = int(np.argmax(weights))
            causes += (jump := list(self._jump(peak, imbalance[peak])))
            surprised = jump and weights[peak] >= (1 - _WORTH_NAMING) * weights.sum()
            if not surprised and all(each["component"] != spare[0] for each in self.named):
                self.named.append({"component": spare[0], "state": "not called on"})
                causes.append(f"the {spare[0]} could have covered up to {number(spare[1])} kW but was not told to")
        causes = causes or ["no component had much room to make up for it"]
        return f"{opening}: {_listed(causes)}.{self._guard(weights)}"

    def violation(self) -> str | None:
        """The unbroken stretch in which a network was farthest beyond its limits, and the episode's extremes."""
        trace, layout = self._trace, self._sim.network.layout
        if not layout or not (harm := violation(trace)[:, 0]).any():
            return None
        first, end = _worst_stretch(harm, np.ones(len(harm)))
        text = f"From {self._time(first)} to {self._time(end)} the network was beyond its limits"
        if causes := list(self._tripped(weights := _only(harm, first, end))):
            text += f": {_listed(causes)}"
        if found := breaches(layout, *(trace.elements[key][0] for key in (LOWEST, HIGHEST, LOADING))):
            text += f". In this episode {_listed(found)}"
        return f"{text}.{self._guard(weights)}"

    def _tripped(self, weights: Array) -> Iterator[str]:
        """The lines, transformers and switches that stressors had opened."""
        for name, where in self._sim.stress.tripped(np.arange(len(weights))[:, None, None]).items():
            if _weighs(where.ravel(), weights):
                self.named.append({"component": name, "state": "out of service"})
                yield f"{name} was out of service"

    def _dark(self, weights: Array) -> Iterator[str]:
        if layout := self._sim.network.layout:
            network = self._trace.signals["network"]
            supplied = network["energised"][weights > 0, 0].min() * len(layout.buses)
            if _weighs(network["collapsed"][:, 0] > 0, weights):
                yield "the voltage collapsed"
            if dark := round(layout.in_service.sum() - supplied):
                yield f"{dark:,} of {len(layout.buses):,} buses went dark"

    def cost(self, twin: Trace) -> str | None:
        """The cost that rose most over the unstressed twin's, and the stretch in which it did."""
        trace = self._trace
        rises = {
            (owner, key): (values - twin.signals[owner][key])[:, 0]
            for owner in ("bus", *trace.scenario.components)
            for key, values in trace.signals[owner].items()
            if key.endswith("_cost")
        }
        (owner, key), rise = max(rises.items(), key=lambda item: item[1].sum())
        if rise.sum() <= 0:
            return None
        first, end = _worst_stretch(harm := np.maximum(rise, 0.0), np.ones(len(rise)))
        weights, money = _only(harm, first, end), trace.scenario.currency
        text = f"The {owner}'s {key.replace('_', ' ')} rose by {number(rise.sum())} {money}, most of all from "
        text += f"{self._time(first)} to {self._time(end)}, by {number(weights.sum())} {money}"
        supplies = owner == "bus" or trace.scenario.components[owner].bus_role in ("grid", "generator")
        causes = list(self._held(conditions(trace, self._sim, True)[0], weights)) if supplies else []
        return f"{text}{f': {_listed(causes)}' if causes else ''}.{self._guard(weights)}"

    def _jump(self, step: int, imbalance_kw: float) -> Iterator[str]:
        """A change in a load or a source that made at least half of a step's imbalance."""
        trace, changes = self._trace, {}
        for name, part in trace.scenario.components.items():
            if part.passive and step:
                before, after = trace.signals[name]["power_kw"][step - 1 : step + 1, 0]
                changes[name] = (after - before) / imbalance_kw, abs(after) - abs(before)
        name = max(changes, key=lambda name: changes[name][0], default="")
        if name and changes[name][0] >= 0.5:
            verb = "rose" if changes[name][1] > 0 else "fell"
            self.named.append({"component": name, "state": f"{verb} suddenly"})
            yield f"the {name} {verb} by {number(abs(changes[name][1]))} kW in one step at {self._time(step)}"

    def _held(self, held: list[Condition], weights: Array) -> Iterator[str]:
        weighty = sorted((each for each in held if _weighs(each.steps, weights)), key=lambda c: -weights[c.steps].sum())
        for each in sorted(weighty[:_MOST_NAMED], key=lambda each: each.begins_after is None):
            self.named.append({"component": each.component, "state": each.words})
            if each.begins_after is None:
                yield f"the {each.component} was {each.words}"
                continue
            harmed = np.flatnonzero(weights)
            began = int(np.flatnonzero(~np.append(False, each.steps[: harmed[each.steps[harmed]][0]]))[-1])
            began += each.begins_after * (began > 0 or bool(self._moved_at_first(each.component)))
            self.named[-1]["since"] = self._stamp(began).isoformat()
            yield f"the {each.component} was {each.words} {'by' if began > harmed[-1] else 'from'} {self._time(began)}"

    def _moved_at_first(self, name: str) -> bool:
        return bool(abs(self._trace.signals[name]["power_kw"][0, 0]) > 1e-6)

    def _spare(self, spare_kw: dict[str, Array], weights: Array) -> tuple[str, float] | None:
        """The component that could have covered most of the imbalance, and how much, if all had room to matter."""
        gap_kw = np.abs(self._trace.signals["bus"]["imbalance_kw"][:, 0])
        room = {name: float(np.minimum(kw, gap_kw) @ weights) for name, kw in spare_kw.items()}
        name = max(room, key=lambda name: room[name], default=None)
        if name is None or sum(room.values()) < _WORTH_NAMING * (gap_kw @ weights):
            return None
        return name, float(np.minimum(spare_kw[name], gap_kw)[weights > 0].max())

    def _guard(self, weights: Array) -> str:
        signals, deeds = self._trace.signals.get("guard", {}), []
        for kind, words in (("rejected.", "rejected {}"), ("fallback.", "had the fallback rule run {}")):
            names = [
                key[len(kind) :]
                for key, on in signals.items()
                if key.startswith(kind) and _weighs(on[:, 0] > 0, weights)
            ]
            deeds += [words.format(", ".join(names))] * bool(names)
        return f" The guard {' and '.join(deeds)}." if deeds else ""

    def _stamp(self, step: int) -> pd.Timestamp:
        times = self._trace.time[:, 0]
        over = max(step - len(times) + 1, 0)
        return pd.Timestamp(times[step - over]) + pd.Timedelta(hours=over * self._trace.scenario.hours)

    def _time(self, step: int) -> str:
        """The start of a step. In an episode of several days, it has the date unless that was the last one named."""
        stamp = self._stamp(step)
        several = self._stamp(0).date() != self._stamp(len(self._trace.time) - 1).date()
        dated, self._day = several and stamp.date() != self._day, stamp.date()
        return f"{stamp:%H:%M{':%S' * bool(stamp.second)}{' on %d %b' * dated}}"


def _worst_stretch(harm: Array, sides: Array) -> tuple[int, int]:
    """The first step and the end of the unbroken stretch on one side with the most harm."""
    starts = np.flatnonzero(np.diff((harm > 0) * sides, prepend=np.nan) != 0)
    at = int(np.argmax(np.add.reduceat(harm, starts)))
    return int(starts[at]), int(np.append(starts, len(harm))[at + 1])


def _only(values: Array, first: int, end: int) -> Array:
    steps = np.arange(len(values))
    return values * ((steps >= first) & (steps < end))


def _weighs(steps: Array, weights: Array) -> bool:
    return bool(weights[steps].sum() >= _WORTH_NAMING * weights.sum())


def _listed(phrases: list[str]) -> str:
    return ", ".join([*phrases[:-1], f"and {phrases[-1]}"]) if len(phrases) > 1 else phrases[0]
